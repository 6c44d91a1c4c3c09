-- Widths of bars, and the grid by which they cut time. ingest/common/timeframes.py spells timeframes alike,
-- and ingest/common/trading_hours.py has the same sessions. Tests hold each pair together.

CREATE MACRO _day_seconds() AS 86400;

-- Where lengths are compared, a month counts as 30 days.
CREATE MACRO _month_seconds() AS 2592000;

CREATE MACRO _nanoseconds(seconds) AS seconds::BIGINT * 1000000000;

-- A count and a unit in DuckDB's spelling. It is NULL if the unit is none of a timeframe's.
CREATE MACRO _spelled_out(digits, unit) AS
digits || MAP {'s': ' seconds', 'm': ' minutes', 'min': ' minutes', 'h': ' hours', 'd': ' days', 'w': ' weeks',
               'mo': ' months', 'mn': ' months', 'y': ' years'}[lower(unit)];

-- The interval that a user means by a timeframe or an interval. `1M` is a month, while `1m` and `M1` are a minute.
CREATE MACRO _as_width(width) AS
coalesce(CASE WHEN regexp_full_match(width::VARCHAR, '[0-9]+M') THEN width::VARCHAR || 'onths'
              WHEN regexp_full_match(width::VARCHAR, '[0-9]+[A-Za-z]+|[A-Za-z]+[0-9]+')
              THEN _spelled_out(regexp_extract(width::VARCHAR, '[0-9]+'), regexp_extract(width::VARCHAR, '[A-Za-z]+'))
         END, width::VARCHAR)::INTERVAL;

CREATE MACRO _months(span) AS 12 * year(span) + month(span);

-- The length of an interval, with a month as 30 days.
CREATE MACRO _microseconds(span) AS
CASE WHEN span > INTERVAL 0 SECONDS
     THEN epoch_us(to_days(30 * _months(span)::INTEGER) + (span - to_months(_months(span)::INTEGER)))
     ELSE error('the width must be a positive interval') END;

-- An interval as a timeframe, in the longest unit that divides it.
CREATE MACRO _timeframe(span) AS
CASE WHEN _months(span) > 0 THEN _months(span) || 'mo'
     WHEN epoch_us(span) % 604_800_000_000 = 0 THEN epoch_us(span) // 604_800_000_000 || 'w'
     WHEN epoch_us(span) % 86_400_000_000 = 0 THEN epoch_us(span) // 86_400_000_000 || 'd'
     WHEN epoch_us(span) % 3_600_000_000 = 0 THEN epoch_us(span) // 3_600_000_000 || 'h'
     WHEN epoch_us(span) % 60_000_000 = 0 THEN epoch_us(span) // 60_000_000 || 'm'
     WHEN epoch_us(span) % 1_000_000 = 0 THEN epoch_us(span) // 1_000_000 || 's'
     WHEN epoch_us(span) % 1000 = 0 THEN epoch_us(span) // 1000 || 'ms'
     ELSE epoch_us(span) || 'us' END;

-- The length of a stored timeframe. It is NULL for one that is not understood.
CREATE MACRO _seconds(stored_timeframe) AS
CASE WHEN stored_timeframe = 'tick' THEN 0
     ELSE try_cast(regexp_extract(stored_timeframe, '^[0-9]+') AS BIGINT)
          * MAP {'s': 1, 'm': 60, 'h': 3600, 'd': 86400, 'w': 604800, 'mo': 2592000}
                [regexp_replace(stored_timeframe, '^[0-9]+', '')] END;

-- One row that describes a width:
--   width_name    the width as a timeframe
--   width_ns      its length
--   width_months  its months, or 0
--   width_days    its days, or 0 if it is under a day
CREATE MACRO _width(asked_width) AS TABLE
SELECT _timeframe(span) AS width_name,
       1000 * _microseconds(span) AS width_ns,
       _months(span)::INTEGER AS width_months,
       CASE WHEN _microseconds(span) < 86_400_000_000 THEN 0
            WHEN _months(span) > 0 AND span = to_months(_months(span)::INTEGER) THEN 30 * _months(span)
            WHEN _months(span) = 0 AND epoch_us(span) % 86_400_000_000 = 0 THEN epoch_us(span) // 86_400_000_000
            ELSE error('a width over a day must be whole days or months') END::INTEGER AS width_days
FROM (SELECT _as_width(asked_width)) AS asked(span);

-- The exchange calendars that can be asked for, by each `spelling` in upper case, and their sessions.
-- SQL cannot work them out, so both are empty until ingest/query/bars/calendars.py puts others in their place.
CREATE MACRO _calendars() AS TABLE
SELECT '' AS spelling, '' AS exchange, '' AS calendar_zone, NULL::TIME AS usual_opening, NULL::TIME AS usual_close
WHERE false;

CREATE MACRO _sessions() AS TABLE
SELECT '' AS exchange, NULL::DATE AS day, 0::BIGINT AS opens_ns, 0::BIGINT AS break_starts_ns,
       0::BIGINT AS break_ends_ns, 0::BIGINT AS closes_ns,
       0::BIGINT AS previous_opens_ns, 0::BIGINT AS next_opens_ns, 0::BIGINT AS later_opens_ns
WHERE false;

-- The rows of `_sessions` for one calendar, from lists that have a time in seconds for each day from the first.
-- A day with no trading has a session of no length, at the next opening.
CREATE MACRO _listed_sessions(calendar_name, first_date, openings, break_starts, break_ends, closings) AS TABLE
WITH listed AS (
    SELECT first_date + unnest(range(len(openings)))::INTEGER AS day,
           _nanoseconds(unnest(openings)) AS opens_ns,
           _nanoseconds(unnest(break_starts)) AS break_starts_ns,
           _nanoseconds(unnest(break_ends)) AS break_ends_ns,
           _nanoseconds(unnest(closings)) AS closes_ns
)
SELECT calendar_name AS exchange, *,
       lag(opens_ns) OVER by_day AS previous_opens_ns,
       lead(opens_ns) OVER by_day AS next_opens_ns,
       lead(opens_ns, 2) OVER by_day AS later_opens_ns
FROM listed
WINDOW by_day AS (ORDER BY day);

CREATE MACRO _refuse_a_missing_calendar(calendar_name) AS
error(format('the sessions of the calendar {0} are not loaded. Write its name as a constant or a parameter. '
             || 'For your own connection or client, pass calendar=''{0}'' to connect() or views(), '
             || 'or --calendar {0} to `ticklake views`.', calendar_name));

-- One row that says how time is cut into bars. It has the columns of `_width`, and:
--   zone           in which days are cut. It is NULL with no zone, hours or calendar: days then follow `date`.
--   exchange       the calendar whose rows of `_sessions` are the sessions, or NULL if every day has the same hours
--   shift          from midnight of a session's `date` to its opening. A session that opens from noon on and
--                  runs past midnight is that of the day on which it closes.
--   closing_shift  from that midnight to its close, or NULL if it lasts until the next opening
CREATE MACRO _grid(asked_width, asked_zone, asked_opens, asked_closes, asked_calendar) AS TABLE
WITH asked(zone_name, opening_time, closing_time, calendar_name) AS (
    SELECT asked_zone::VARCHAR, asked_opens::TIME, asked_closes::TIME, asked_calendar::VARCHAR
), timed AS (
    SELECT *,
           coalesce(epoch_us(opening_time), 0) AS opening_us,
           CASE WHEN epoch_us(closing_time) > opening_us THEN epoch_us(closing_time)
                ELSE coalesce(epoch_us(closing_time), opening_us) + 86_400_000_000 END AS closing_us,
           CASE WHEN hour(opening_time) >= 12 AND closing_us > 86_400_000_000 THEN 86_400_000_000
                ELSE 0 END AS earlier_by_us
    FROM asked
)
SELECT measures.*,
       CASE WHEN calendar_name IS NULL
            THEN coalesce(zone_name, CASE WHEN coalesce(opening_time, closing_time) IS NOT NULL THEN 'UTC' END)
            WHEN exchange IS NULL THEN _refuse_a_missing_calendar(calendar_name)
            WHEN zone_name <> calendar_zone OR opening_time <> usual_opening OR closing_time <> usual_close
            THEN error(format('the calendar {} has the hours {} to {} in {}: leave out `timezone`, `opens` and `closes`',
                              exchange, usual_opening, usual_close, calendar_zone))
            ELSE calendar_zone END AS zone,
       exchange,
       to_microseconds(opening_us - earlier_by_us) AS shift,
       CASE WHEN closing_time IS NOT NULL THEN to_microseconds(closing_us - earlier_by_us) END AS closing_shift
FROM _width(asked_width) AS measures, timed LEFT JOIN main._calendars() ON upper(calendar_name) = spelling;

-- When the session of a day opens, where there is no calendar. With `closing_shift`, it is when it closes.
CREATE MACRO _session_start(day, zone, shift) AS
CASE WHEN zone IS NULL THEN epoch_ns(day) ELSE epoch_ns(timezone(zone, day::TIMESTAMP + shift)) END;

-- The day of the session that a row's time is in. It is within two days of the row's `date`, whatever the two
-- zones. Looking from there is quick, since a file mostly has one `date`, and DuckDB then works out each
-- opening once and not for each row.
CREATE MACRO _session_day(time_ns, row_date, zone, shift) AS
CASE WHEN time_ns < _session_start(row_date, zone, shift)
     THEN CASE WHEN time_ns >= _session_start(row_date - 1, zone, shift) THEN row_date - 1 ELSE row_date - 2 END
     WHEN time_ns < _session_start(row_date + 1, zone, shift) THEN row_date
     WHEN time_ns < _session_start(row_date + 2, zone, shift) THEN row_date + 1
     ELSE row_date + 2 END;

-- The first day of the period, of some months or else of some days, that a day is in. Weeks start on Monday.
CREATE MACRO _first_day(day, months, days) AS
CASE WHEN days <= 1 THEN day
     WHEN months > 0 THEN time_bucket(to_months(months), day)
     ELSE time_bucket(to_days(days), day) END;

-- The last multiple of a width that is not after a time. Before 1970, DuckDB's remainder is negative.
CREATE MACRO _round_down(time_ns, step_ns) AS
CASE WHEN time_ns >= 0 THEN time_ns - time_ns % step_ns
     ELSE time_ns - (time_ns % step_ns + step_ns) % step_ns END;

-- Each instrument's timeframes of trade bars, and whether they can make bars of a width.
CREATE MACRO _stored_timeframes(asked_width) AS TABLE
SELECT instrument, timeframe, seconds,
       timeframe = width_name AS is_the_width,
       coalesce(CASE WHEN timeframe = 'tick' THEN true
                     WHEN timeframe LIKE '%mo' THEN width_months > 0 AND width_months % (seconds // _month_seconds()) = 0
                     WHEN width_months > 0 THEN _day_seconds() % seconds = 0
                     ELSE width_ns % (seconds::HUGEINT * 1_000_000_000) = 0 END, false) AS makes_the_width
FROM _width(asked_width),
     (SELECT DISTINCT instrument, timeframe, _seconds(timeframe) AS seconds FROM main._files() WHERE basis = 'trade');
