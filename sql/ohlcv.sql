-- ohlcv(symbol, width) and ohlcv_all(width): bars from trades and stored bars. docs/views.md has the rules.
--
-- A macro's argument is pasted in as it was written, so it could be taken for any column that it stands beside.
-- Each macro that users call therefore takes its arguments in a SELECT with no FROM and no alias, and names
-- views as `main.x`, which no CTE of the user's can shadow.

-- An interval, or a timeframe as `bars` spells it.
CREATE MACRO _as_width(given) AS
CASE WHEN regexp_full_match(given::VARCHAR, '[0-9]+mo') THEN given::VARCHAR || 'n' ELSE given::VARCHAR END::INTERVAL;

CREATE MACRO _months(span) AS 12 * year(span) + month(span);

-- With a month as 30 days.
CREATE MACRO _microseconds(span) AS
CASE WHEN span > INTERVAL 0 SECONDS THEN epoch_us(to_days(30 * _months(span)::INTEGER) + (span - to_months(_months(span)::INTEGER)))
     ELSE error('the width must be a positive interval') END;

CREATE MACRO _timeframe(span) AS
CASE WHEN _months(span) > 0 THEN _months(span) || 'mo'
     WHEN epoch_us(span) % 604800000000 = 0 THEN epoch_us(span) // 604800000000 || 'w'
     WHEN epoch_us(span) % 86400000000 = 0 THEN epoch_us(span) // 86400000000 || 'd'
     WHEN epoch_us(span) % 3600000000 = 0 THEN epoch_us(span) // 3600000000 || 'h'
     WHEN epoch_us(span) % 60000000 = 0 THEN epoch_us(span) // 60000000 || 'm'
     WHEN epoch_us(span) % 1000000 = 0 THEN epoch_us(span) // 1000000 || 's'
     WHEN epoch_us(span) % 1000 = 0 THEN epoch_us(span) // 1000 || 'ms'
     ELSE epoch_us(span) || 'us' END;

-- A stored timeframe's length. NULL for one that is not understood.
CREATE MACRO _seconds(spelled) AS
CASE WHEN spelled = 'tick' THEN 0
     ELSE try_cast(regexp_extract(spelled, '^[0-9]+') AS BIGINT)
          * MAP {'s': 1, 'm': 60, 'h': 3600, 'd': 86400, 'w': 604800, 'mo': 2592000}[regexp_replace(spelled, '^[0-9]+', '')] END;

-- One row that says how time is cut. With neither a zone nor an opening, `zone` is NULL.
CREATE MACRO _grid(given_width, given_zone, given_opens) AS TABLE
SELECT _timeframe(span) AS spelled, _months(span)::INTEGER AS months, 1000 * _microseconds(span) AS width_ns,
       CASE WHEN _microseconds(span) < 86400000000 THEN 0
            WHEN _months(span) > 0 AND span = to_months(_months(span)::INTEGER) THEN 30 * _months(span)
            WHEN _months(span) = 0 AND epoch_us(span) % 86400000000 = 0 THEN epoch_us(span) // 86400000000
            ELSE error('a width over a day must be whole days or months') END::INTEGER AS days,
       CASE WHEN zone IS NOT NULL OR opening IS NOT NULL THEN coalesce(zone, 'UTC') END AS zone,
       -- From midnight of a session's `date` to its opening, which may be on the evening before.
       to_microseconds(coalesce(epoch_us(opening) - CASE WHEN hour(opening) >= 12 THEN 86400000000 ELSE 0 END, 0)) AS shift
FROM (SELECT _as_width(given_width), given_zone::VARCHAR, given_opens::TIME) AS asked(span, zone, opening);

CREATE MACRO _session_ns(day, zone, shift) AS
CASE WHEN zone IS NULL THEN epoch_ns(day) ELSE epoch_ns(timezone(zone, day::TIMESTAMP + shift)) END;

-- Weeks start on Monday.
CREATE MACRO _first_day(day, months, days) AS
CASE WHEN days <= 1 THEN day WHEN months > 0 THEN time_bucket(to_months(months), day) ELSE time_bucket(to_days(days), day) END;

-- Each instrument's timeframes of trade bars, and whether they can make bars of the grid's width.
CREATE MACRO _timeframes(given_width) AS TABLE
SELECT instrument, timeframe, seconds, timeframe = g.spelled AS is_same,
       coalesce(CASE WHEN timeframe = 'tick' THEN true
                     WHEN timeframe LIKE '%mo' THEN g.months > 0 AND g.months % (seconds // 2592000) = 0
                     WHEN g.months > 0 THEN 86400 % seconds = 0
                     ELSE g.width_ns % (seconds::HUGEINT * 1000000000) = 0 END, false) AS fits
FROM _grid(given_width, NULL, NULL) AS g,
     (SELECT DISTINCT instrument, timeframe, _seconds(timeframe) AS seconds FROM main._files() WHERE basis = 'trade');

-- `pieces` names a table of rows to merge. Beside a bar's columns, each has the `seconds` that it lasts and a
-- `choice`: of an instrument's pieces on one day, only those with the lowest are used.
CREATE MACRO _merged(pieces, given_width, given_zone, given_opens) AS TABLE
WITH g AS MATERIALIZED (FROM _grid(given_width, given_zone, given_opens)
), dated AS (
    -- A session's day is within two of `date`, whatever the two zones. Looking from there is quick, since a
    -- file mostly has one `date`, and DuckDB then works out each opening once and not for each row.
    SELECT p.*, g.*,
           CASE WHEN zone IS NULL OR seconds >= 86400 THEN date
                WHEN unix_ns < _session_ns(date, zone, shift)
                THEN CASE WHEN unix_ns >= _session_ns(date - 1, zone, shift) THEN date - 1 ELSE date - 2 END
                WHEN unix_ns < _session_ns(date + 1, zone, shift) THEN date
                WHEN unix_ns < _session_ns(date + 2, zone, shift) THEN date + 1 ELSE date + 2 END AS day
    FROM query_table(pieces) AS p, g
), placed AS (
    SELECT *, CASE WHEN days > 0 THEN 0
                   WHEN zone IS NOT NULL THEN unix_ns - (unix_ns - _session_ns(day, zone, shift)) % width_ns
                   WHEN seconds * 1000000000 = width_ns THEN unix_ns
                   WHEN unix_ns >= 0 THEN unix_ns - unix_ns % width_ns
                   ELSE unix_ns - (unix_ns % width_ns + width_ns) % width_ns END AS opening,
           unix_ns::HUGEINT * 9223372036854775807 + seq AS place
    FROM dated
), parts AS MATERIALIZED (
    -- A weekly bar from a Sunday is that of the week which starts on the next day.
    SELECT instrument, choice, seconds, day, opening, source_id, any_value(format) AS format,
           day + (seconds = 604800 AND dayofweek(day) = 0)::INTEGER AS anchor,
           min(place) AS first_place, max(place) AS last_place,
           min(unix_ns) AS first_ns, max(unix_ns) AS last_ns, arg_min(open, place) AS open, max(high) AS high, min(low) AS low,
           arg_max(close, place) AS close, fsum(volume) AS volume, arg_max(open_interest, place) AS open_interest
    FROM placed GROUP BY opening, day, seconds, choice, instrument, source_id
), claims AS (
    -- A weekly or monthly bar stands for all its days, and is used only if it is the first choice on each.
    SELECT instrument, choice, day, start + unnest(range(
               CASE WHEN seconds >= 2592000 AND seconds % 2592000 = 0 THEN (start + to_months((seconds // 2592000)::INTEGER))::DATE - start
                    ELSE greatest(seconds // 86400, 1) END))::INTEGER AS claimed
    FROM (SELECT DISTINCT instrument, choice, seconds, day,
                 _first_day(anchor, CASE WHEN seconds % 2592000 = 0 THEN seconds // 2592000 ELSE 0 END::INTEGER, (seconds // 86400)::INTEGER) AS start
          FROM parts)
), chosen AS (
    SELECT instrument, choice, day
    FROM (SELECT *, min(choice) OVER (PARTITION BY instrument, claimed) AS best FROM claims)
    GROUP BY ALL HAVING min(best) = choice
), stamped AS (
    SELECT *,
           -- A stored bar of the very width is never stamped earlier than it was.
           CASE WHEN days = 0 THEN opening
                WHEN seconds = 86400::BIGINT * days THEN greatest(first_ns, _session_ns(day, zone, shift))
                ELSE _session_ns(_first_day(anchor, months, days), zone, shift) END AS stamp,
           CASE WHEN days = 0 THEN opening ELSE epoch_ns(_first_day(anchor, months, days)) END AS bar,
           CASE WHEN days > 0 AND seconds <> 86400::BIGINT * days THEN _first_day(anchor, months, days) ELSE day END AS first_day,
           CASE WHEN seconds = 0 OR seconds >= 86400 THEN NULL
                WHEN zone IS NULL THEN CASE WHEN days = 0 THEN opening + width_ns END
                WHEN days = 0 THEN least(opening + width_ns, _session_ns(day + 1, zone, shift))
                ELSE _session_ns(day + 1, zone, shift) END AS closing,
           -- Where `date` is in another zone for each source, the days that were chosen apart may overlap.
           seconds < 86400 AND lag(choice) OVER turn <> choice AND lag(last_ns + seconds * 1000000000) OVER turn > first_ns AS is_doubled
    FROM (FROM parts SEMI JOIN chosen USING (instrument, choice, day)), g
    WINDOW turn AS (PARTITION BY instrument, seconds < 86400 ORDER BY first_ns, choice DESC)
)
SELECT _time(min(stamp)) AS ts, min(stamp) AS unix_ns, min(first_day) AS date, instrument,
       (min(first_place) - min(first_ns)::HUGEINT * 9223372036854775807)::BIGINT AS seq,
       arg_min(source_id, first_place) AS source_id, arg_min(format, first_place) AS format,
       spelled AS timeframe, 'trade' AS basis, arg_min(open, first_place) AS open, max(high) AS high, min(low) AS low,
       arg_max(close, last_place) AS close, fsum(volume) AS volume, arg_max(open_interest, last_place) AS open_interest
FROM stamped
WHERE CASE WHEN last_ns + seconds * 1000000000 > closing AND NOT (zone IS NOT NULL AND last_ns = opening)
           THEN error(format('{} has a stored bar from {} UTC that reaches past the end of a {} bar. '
                             || 'Give the time at which its sessions open with `opens`, and their `timezone`.',
                             instrument, make_timestamp_ns(last_ns), spelled))
           WHEN is_doubled
           THEN error(format('{} has two kinds of record at {} UTC that are dated to different days, and would be counted twice. '
                             || 'Give the `timezone` in which to cut days.', instrument, make_timestamp_ns(first_ns)))
           ELSE true END
GROUP BY instrument, bar, spelled;

CREATE MACRO _trades_as_candles() AS TABLE
SELECT ts, unix_ns, date, instrument, seq, source_id, format, price AS open, price AS high, price AS low, price AS close,
       size AS volume, open_interest, 0::BIGINT AS seconds, 0::BIGINT AS choice
FROM main.trades;

-- `same_first` puts stored bars of the very width before finer ones, as an export does.
CREATE MACRO _bars_for(given_symbol, is_for_all, given_width, given_source, given_zone, given_opens, given_prefer, same_first) AS TABLE
WITH asked(name, source_start, bars_from) AS MATERIALIZED (
    SELECT given_symbol::VARCHAR, given_source::VARCHAR,
           CASE given_prefer WHEN 'trades' THEN 1 WHEN 'bars' THEN -1099511627776
                ELSE error('prefer is ''trades'' or ''bars''') END
), usable AS MATERIALIZED (
    FROM _timeframes(given_width) WHERE fits
), candles AS NOT MATERIALIZED (
    SELECT c.* FROM (
        FROM _trades_as_candles()
        UNION ALL
        SELECT ts, unix_ns, date, instrument, seq, source_id, format,
               coalesce(open, CASE WHEN seconds = 0 THEN close END), coalesce(high, CASE WHEN seconds = 0 THEN close END),
               coalesce(low, CASE WHEN seconds = 0 THEN close END), close, volume, open_interest, seconds,
               bars_from + CASE WHEN same_first AND is_same THEN 0 ELSE seconds + 1 END
        FROM main.bars JOIN usable USING (instrument, timeframe), asked WHERE basis = 'trade'
    ) AS c, asked
    WHERE (is_for_all OR instrument = name) AND (source_start IS NULL OR starts_with(source_id, source_start)) AND bars_from <> 0
)
FROM _merged('candles', given_width, given_zone, given_opens) ORDER BY unix_ns, instrument;

CREATE MACRO ohlcv(symbol, width, source := NULL, timezone := NULL, opens := NULL, prefer := 'trades') AS TABLE
FROM _bars_for(symbol, false, width, source, timezone, opens, prefer, false);

CREATE MACRO ohlcv_all(width, source := NULL, timezone := NULL, opens := NULL, prefer := 'trades') AS TABLE
FROM _bars_for(NULL, true, width, source, timezone, opens, prefer, false);

-- For a warning: by instrument, the days whose only bars cannot make the width.
CREATE MACRO _days_left_out(given_width) AS TABLE
WITH recorded AS (
    SELECT instrument, date, fits, timeframe FROM main.bars JOIN _timeframes(given_width) USING (instrument, timeframe)
    WHERE basis = 'trade'
    UNION ALL SELECT DISTINCT instrument, date, true, NULL FROM main.trades
)
SELECT instrument, count(*) AS days, min(date) AS first_date, min(timeframe) AS timeframe
FROM (SELECT instrument, date, min(timeframe) AS timeframe FROM recorded GROUP BY ALL HAVING NOT bool_or(fits))
GROUP BY ALL ORDER BY ALL;
