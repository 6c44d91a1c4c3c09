-- ohlcv(symbol, width) and ohlcv_all(width): bars from trades and stored bars. docs/views.md has the rules.
--
-- This is the general way, which needs nothing but DuckDB. It has four steps:
--   1. Every trade and stored bar becomes a piece. A piece has a bar's columns, the `seconds` that it lasts,
--      and a `preference`, of which the lowest is the best.
--   2. Pieces add up to parts. A part is what one kind of record from one source gives one bar on one day.
--   3. Of an instrument's parts on each day, those with the best preference are kept.
--   4. The parts that are kept add up to bars.
-- timeframes.sql says how time is cut. ohlcv_shortcuts.sql has quicker ways to the same answer.
--
-- A macro's argument is pasted in as it was written, so it could be taken for any column that it stands beside.
-- Each macro that users call therefore takes its arguments in a SELECT with no FROM and no alias, and names
-- views as `main.x`, which no CTE of the user's can shadow. An argument called `x_table` is the name of a table.


-- Step 1: pieces

CREATE MACRO _pieces_of_trades(trades_table) AS TABLE
SELECT unix_ns, date, instrument, seq, source_id, format,
       price AS open, price AS high, price AS low, price AS close, size AS volume, open_interest,
       0::BIGINT AS seconds,
       0::BIGINT AS preference
FROM query_table(trades_table);

-- The lake's trades. For one query, the planner may put a macro that reads minute summaries in its place.
CREATE MACRO _trades_as_pieces() AS TABLE
WITH lake_trades AS NOT MATERIALIZED (FROM main.trades)
FROM _pieces_of_trades('lake_trades');

-- The stored trade bars that can make a width. The finest are preferred, and with `prefers_the_width` those of
-- the very width come before them, as in an export. A bar of one tick may have only a close.
CREATE MACRO _trade_bars_as_pieces(asked_width, prefers_the_width) AS TABLE
WITH usable AS MATERIALIZED (FROM _stored_timeframes(asked_width) WHERE makes_the_width)
SELECT unix_ns, date, instrument, seq, source_id, format,
       coalesce(open, CASE WHEN seconds = 0 THEN close END) AS open,
       coalesce(high, CASE WHEN seconds = 0 THEN close END) AS high,
       coalesce(low, CASE WHEN seconds = 0 THEN close END) AS low,
       close, volume, open_interest, seconds,
       CASE WHEN prefers_the_width AND is_the_width THEN 0 ELSE seconds + 1 END AS preference
FROM main.bars JOIN usable USING (instrument, timeframe)
WHERE basis = 'trade';


-- Step 2: parts

-- One number that orders rows by time and then by `seq`. DuckDB compares it sooner than a pair.
CREATE MACRO _place(time_ns, row_seq) AS time_ns::HUGEINT * 9223372036854775807 + row_seq;

CREATE MACRO _seq_of_place(place, time_ns) AS (place - _place(time_ns, 0))::BIGINT;

-- `opening` is when a part's bar opens, or 0 if bars are a day or wider. `bar_day` is the day by which it then
-- falls into a bar: a weekly bar from a Sunday is that of the week which starts on the next day.
CREATE MACRO _parts(pieces_table, grid_table) AS TABLE
WITH dated AS (
    SELECT *,
           CASE WHEN zone IS NULL OR seconds >= _day_seconds() THEN date
                ELSE _session_day(unix_ns, date, zone, shift) END AS day
    FROM query_table(pieces_table), query_table(grid_table)
), placed AS (
    SELECT *,
           CASE WHEN width_days > 0 THEN 0
                WHEN zone IS NOT NULL THEN unix_ns - (unix_ns - _session_start(day, zone, shift)) % width_ns
                -- A stored bar of the very width stays where it is.
                WHEN _nanoseconds(seconds) = width_ns THEN unix_ns
                ELSE _round_down(unix_ns, width_ns) END AS opening,
           _place(unix_ns, seq) AS place
    FROM dated
)
SELECT instrument, preference, seconds, day, opening, source_id,
       any_value(format) AS format,
       CASE WHEN seconds = 7 * _day_seconds() AND dayname(day) = 'Sunday' THEN day + 1 ELSE day END AS bar_day,
       min(place) AS first_place, max(place) AS last_place,
       min(unix_ns) AS first_ns, max(unix_ns) AS last_ns,
       arg_min(open, place) AS open, max(high) AS high, min(low) AS low, arg_max(close, place) AS close,
       fsum(volume) AS volume, arg_max(open_interest, place) AS open_interest
FROM placed
GROUP BY opening, day, seconds, preference, instrument, source_id;


-- Step 3: the choice among kinds of record

-- A weekly or monthly bar stands for all its days, and is kept only if it is the best on each of them.
CREATE MACRO _preferred_parts(parts_table) AS TABLE
WITH recorded AS (
    SELECT DISTINCT instrument, preference, day, bar_day,
           CASE WHEN seconds % _month_seconds() = 0 THEN seconds // _month_seconds() ELSE 0 END::INTEGER AS months,
           greatest(seconds // _day_seconds(), 1)::INTEGER AS days
    FROM query_table(parts_table)
), periods AS (
    SELECT *, _first_day(bar_day, months, days) AS first_day FROM recorded
), measured AS (
    SELECT *, CASE WHEN months > 0 THEN (first_day + to_months(months))::DATE - first_day ELSE days END AS day_count
    FROM periods
), claims AS (
    SELECT instrument, preference, day, first_day + unnest(range(day_count))::INTEGER AS claimed_day FROM measured
), judged AS (
    SELECT *, min(preference) OVER (PARTITION BY instrument, claimed_day) AS best_preference FROM claims
), kept AS (
    SELECT instrument, preference, day FROM judged GROUP BY ALL HAVING min(best_preference) = preference
)
FROM query_table(parts_table) SEMI JOIN kept USING (instrument, preference, day);


-- Step 4: bars

CREATE MACRO _refuse_a_bar_across_two(symbol, bar_ns, timeframe_name) AS
error(format('{} has a stored bar from {} UTC that reaches past the end of a {} bar. '
             || 'Give the time at which its sessions open with `opens`, and their `timezone`.',
             symbol, make_timestamp_ns(bar_ns), timeframe_name));

CREATE MACRO _refuse_a_time_counted_twice(symbol, time_ns) AS
error(format('{} has two kinds of record at {} UTC that are dated to different days, and would be counted twice. '
             || 'Give the `timezone` in which to cut days.', symbol, make_timestamp_ns(time_ns)));

CREATE MACRO _bars_of_parts(parts_table, grid_table) AS TABLE
WITH described AS (
    SELECT *,
           _first_day(bar_day, width_months, width_days) AS first_day,
           seconds = _day_seconds()::BIGINT * width_days AS is_the_width,
           seconds < _day_seconds() AS is_intraday,
           last_ns + _nanoseconds(seconds) AS end_ns
    FROM query_table(parts_table), query_table(grid_table)
), stamped AS (
    SELECT *,
           CASE WHEN width_days = 0 THEN opening ELSE epoch_ns(first_day) END AS bar,
           CASE WHEN width_days = 0 OR is_the_width THEN day ELSE first_day END AS bar_date,
           CASE WHEN width_days = 0 THEN opening
                -- A stored bar of the very width is never stamped earlier than it was.
                WHEN is_the_width THEN greatest(first_ns, _session_start(day, zone, shift))
                ELSE _session_start(first_day, zone, shift) END AS stamp,
           -- The time by which a stored bar must end, if there is one.
           CASE WHEN seconds = 0 OR NOT is_intraday THEN NULL
                WHEN zone IS NULL THEN CASE WHEN width_days = 0 THEN opening + width_ns END
                -- The day's last interval may be short, and a stored bar that opens with it is its own.
                WHEN last_ns = opening THEN NULL
                WHEN width_days = 0 THEN least(opening + width_ns, _session_start(day + 1, zone, shift))
                ELSE _session_start(day + 1, zone, shift) END AS closing,
           -- Where `date` is in another zone for each source, the days that were chosen apart may overlap.
           is_intraday AND lag(preference) OVER in_time <> preference AND lag(end_ns) OVER in_time > first_ns
               AS is_counted_twice,
           -- Two sources may have a row with the same time and `seq`.
           (first_place, source_id) AS first_row,
           (last_place, source_id) AS last_row
    FROM described
    WINDOW in_time AS (PARTITION BY instrument, is_intraday ORDER BY first_ns, preference DESC)
)
SELECT _time(min(stamp)) AS ts, min(stamp) AS unix_ns, min(bar_date) AS date, instrument,
       _seq_of_place(min(first_place), min(first_ns)) AS seq,
       arg_min(source_id, first_row) AS source_id, arg_min(format, first_row) AS format,
       width_name AS timeframe, 'trade' AS basis,
       arg_min(open, first_row) AS open, max(high) AS high, min(low) AS low, arg_max(close, last_row) AS close,
       fsum(volume) AS volume, arg_max(open_interest, last_row) AS open_interest
FROM stamped
WHERE CASE WHEN end_ns > closing THEN _refuse_a_bar_across_two(instrument, last_ns, width_name)
           WHEN is_counted_twice THEN _refuse_a_time_counted_twice(instrument, first_ns)
           ELSE true END
GROUP BY instrument, bar, width_name;


-- The steps together

-- Steps 2 to 4, for any pieces. Charts and exports make some of their own.
CREATE MACRO _bars_of_pieces(pieces_table, asked_width, asked_zone, asked_opens) AS TABLE
WITH grid AS MATERIALIZED (FROM _grid(asked_width, asked_zone, asked_opens)),
     all_parts AS MATERIALIZED (FROM _parts(pieces_table, 'grid')),
     kept_parts AS (FROM _preferred_parts('all_parts'))
FROM _bars_of_parts('kept_parts', 'grid');

-- A row for a symbol, or for each different one of a list.
CREATE MACRO _symbols(asked_symbols) AS TABLE
SELECT DISTINCT unnest(CASE WHEN typeof(symbols) LIKE '%]' THEN try_cast(symbols AS VARCHAR[])
                            ELSE [symbols::VARCHAR] END) AS wanted_symbol
FROM (SELECT asked_symbols) AS asked(symbols);

-- For one query, the planner may put a plain aggregate in this macro's place.
CREATE MACRO _ohlcv(asked_symbols, is_for_all, asked_width, asked_source, asked_zone, asked_opens, asked_prefer,
                    prefers_the_width) AS TABLE
WITH asked(source_start, preference_of_bars) AS MATERIALIZED (
    -- Trades have the preference 0. This puts every stored bar after them, or every one before.
    SELECT asked_source::VARCHAR,
           CASE asked_prefer WHEN 'trades' THEN 1 WHEN 'bars' THEN -1_000_000_000_000
                ELSE error('prefer is ''trades'' or ''bars''') END
), wanted_symbols AS MATERIALIZED (
    FROM _symbols(asked_symbols)
), all_pieces AS NOT MATERIALIZED (
    FROM main._trades_as_pieces()
    UNION ALL
    SELECT piece.* REPLACE (preference_of_bars + piece.preference AS preference)
    FROM _trade_bars_as_pieces(asked_width, prefers_the_width) AS piece, asked
), wanted_pieces AS NOT MATERIALIZED (
    SELECT piece.*
    FROM all_pieces AS piece, wanted_symbols, asked
    WHERE (is_for_all OR instrument = wanted_symbol)
      AND (source_start IS NULL OR starts_with(source_id, source_start))
      AND preference_of_bars <> 0  -- This has `prefer` checked even where there are no stored bars.
)
FROM _bars_of_pieces('wanted_pieces', asked_width, asked_zone, asked_opens)
ORDER BY unix_ns, instrument;

CREATE MACRO ohlcv(symbol, width, source := NULL, timezone := NULL, opens := NULL, prefer := 'trades') AS TABLE
FROM main._ohlcv(symbol, false, width, source, timezone, opens, prefer, false);

CREATE MACRO ohlcv_all(width, source := NULL, timezone := NULL, opens := NULL, prefer := 'trades') AS TABLE
FROM main._ohlcv(NULL, true, width, source, timezone, opens, prefer, false);

-- For a warning: by instrument, the days whose only stored bars cannot make a width.
CREATE MACRO _days_left_out(asked_width) AS TABLE
WITH recorded AS (
    SELECT instrument, date, makes_the_width, timeframe
    FROM main.bars JOIN _stored_timeframes(asked_width) USING (instrument, timeframe)
    WHERE basis = 'trade'
    UNION ALL
    SELECT DISTINCT instrument, date, true, NULL FROM main._trades_as_pieces()
), left_out AS (
    SELECT instrument, date, min(timeframe) AS timeframe FROM recorded GROUP BY ALL HAVING NOT bool_or(makes_the_width)
)
SELECT instrument, count(*) AS days, min(date) AS first_date, min(timeframe) AS timeframe
FROM left_out
GROUP BY ALL
ORDER BY ALL;
