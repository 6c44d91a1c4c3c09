-- Widths of bars, and the grid by which they cut time. ingest/common/timeframes.py spells timeframes alike.

CREATE MACRO _day_seconds() AS 86400;

-- Where lengths are compared, a month counts as 30 days.
CREATE MACRO _month_seconds() AS 2592000;

CREATE MACRO _nanoseconds(seconds) AS seconds::BIGINT * 1000000000;

-- The interval that a user means by an interval, or by a timeframe as `bars` spells it. DuckDB wants `mon`.
CREATE MACRO _as_width(width) AS
CASE WHEN regexp_full_match(width::VARCHAR, '[0-9]+mo') THEN width::VARCHAR || 'n'
     ELSE width::VARCHAR END::INTERVAL;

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

-- One row that says how time is cut into bars:
--   width_name    the width as a timeframe
--   width_ns      its length
--   width_months  its months, or 0
--   width_days    its days, or 0 if it is under a day
--   zone          in which days are cut. It is NULL with neither a zone nor an opening: days then follow `date`.
--   shift         from midnight of a session's `date` to its opening, which from noon on is on the day before
CREATE MACRO _grid(asked_width, asked_zone, asked_opens) AS TABLE
SELECT _timeframe(span) AS width_name,
       1000 * _microseconds(span) AS width_ns,
       _months(span)::INTEGER AS width_months,
       CASE WHEN _microseconds(span) < 86_400_000_000 THEN 0
            WHEN _months(span) > 0 AND span = to_months(_months(span)::INTEGER) THEN 30 * _months(span)
            WHEN _months(span) = 0 AND epoch_us(span) % 86_400_000_000 = 0 THEN epoch_us(span) // 86_400_000_000
            ELSE error('a width over a day must be whole days or months') END::INTEGER AS width_days,
       CASE WHEN zone IS NOT NULL OR opening_time IS NOT NULL THEN coalesce(zone, 'UTC') END AS zone,
       to_microseconds(CASE WHEN opening_time IS NULL THEN 0
                            WHEN hour(opening_time) >= 12 THEN epoch_us(opening_time) - 86_400_000_000
                            ELSE epoch_us(opening_time) END) AS shift
FROM (SELECT _as_width(asked_width), asked_zone::VARCHAR, asked_opens::TIME) AS asked(span, zone, opening_time);

-- When the session of a day opens.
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
FROM _grid(asked_width, NULL, NULL),
     (SELECT DISTINCT instrument, timeframe, _seconds(timeframe) AS seconds FROM main._files() WHERE basis = 'trade');
