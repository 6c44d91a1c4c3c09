-- ohlcv(symbol, width) and ohlcv_all(width): bars from trades and stored bars. docs/views.md has the rules.
--
-- This is the general way, which needs nothing but DuckDB. It has four steps:
--   1. Every trade and stored bar becomes a piece. A piece has a bar's columns, the `seconds` that it lasts,
--      and a `preference`, of which the lowest is the best. Where a better kind covers its time, it is dropped.
--   2. The pieces that are in a session add up to parts. A part is what one kind of record from one source gives
--      one bar on one day.
--   3. Stored bars of a day or more are chosen by day, among themselves and against the other parts.
--   4. The parts that are kept add up to bars.
-- timeframes.sql says how time is cut. ohlcv_shortcuts.sql has quicker ways to the same answer.
--
-- A macro's argument is pasted in as it was written, so it could be taken for any column that it stands beside.
-- Each macro that users call therefore takes its arguments in a SELECT with no FROM and no alias, and names
-- views as `main.x`, which no CTE of the user's can shadow. An argument called `x_table` is the name of a table.


-- Step 1: pieces

-- What bars are made of. A session may have rows of another `date`, so where dates choose sessions, the planner
-- gives these two some more days than the views have, and has `_wanted_sessions` say which are wanted.
CREATE MACRO _input_trades() AS TABLE FROM main.trades;

CREATE MACRO _input_bars() AS TABLE FROM main.bars;

CREATE MACRO _wanted_sessions() AS TABLE
SELECT NULL::DATE AS first_wanted_day, NULL::DATE AS last_wanted_day;

CREATE MACRO _pieces_of_trades(trades_table) AS TABLE
SELECT unix_ns, date, instrument, seq, source_id, format,
       price AS open, price AS high, price AS low, price AS close, size AS volume, open_interest,
       0::BIGINT AS seconds,
       0::BIGINT AS preference
FROM query_table(trades_table);

-- The lake's trades. For one query, the planner may put a macro that reads minute summaries in its place.
CREATE MACRO _trades_as_pieces() AS TABLE
WITH lake_trades AS NOT MATERIALIZED (FROM main._input_trades())
FROM _pieces_of_trades('lake_trades');

-- The stored trade bars that can make a width. The finest are preferred, and with `prefers_the_width` those of
-- the very width come before them, as in an export. A bar of one tick may have only a close.
CREATE MACRO _trade_bars_as_pieces(asked_width, prefers_the_width) AS TABLE
WITH usable AS MATERIALIZED (FROM _stored_timeframes(asked_width) WHERE makes_the_width)
SELECT unix_ns, date, bar.instrument, seq, source_id, format,
       coalesce(open, CASE WHEN seconds = 0 THEN close END) AS open,
       coalesce(high, CASE WHEN seconds = 0 THEN close END) AS high,
       coalesce(low, CASE WHEN seconds = 0 THEN close END) AS low,
       close, volume, open_interest, seconds,
       CASE WHEN prefers_the_width AND is_the_width THEN 0 ELSE seconds + 1 END AS preference
FROM main._input_bars() AS bar
JOIN usable ON bar.instrument IS NOT DISTINCT FROM usable.instrument AND bar.timeframe = usable.timeframe
WHERE basis = 'trade';

-- When a piece is over. A trade takes up its nanosecond.
CREATE MACRO _end_of_piece(time_ns, seconds) AS time_ns + greatest(_nanoseconds(seconds), 1);

-- Drops each piece of under a day that reaches into a stretch of a better kind. A stretch runs from the first to
-- the last piece that a source has on one `date`, so the choice is the same whatever zone is asked for.
-- Where there is only one kind, the planner puts a macro that drops nothing in its place, and in that of step 3.
CREATE MACRO _uncovered_pieces(pieces_table) AS TABLE
WITH stretches AS MATERIALIZED (
    SELECT instrument, preference, date, min(unix_ns) AS first_ns, _end_of_piece(max(unix_ns), seconds) AS end_ns
    FROM query_table(pieces_table)
    WHERE seconds < _day_seconds()
    GROUP BY instrument, preference, seconds, source_id, date
), nearby AS (
    -- Two sources' dates for one time are at most two days apart.
    SELECT *, date + unnest([-2, -1, 0, 1, 2]) AS near_date FROM stretches
), covers AS (
    SELECT worse.instrument, worse.preference, worse.date, better.first_ns, better.end_ns
    FROM stretches AS worse
    JOIN nearby AS better ON worse.instrument IS NOT DISTINCT FROM better.instrument AND worse.date = near_date
    WHERE better.preference < worse.preference AND better.first_ns < worse.end_ns AND worse.first_ns < better.end_ns
)
SELECT piece.*
FROM query_table(pieces_table) AS piece
ANTI JOIN covers
  ON piece.instrument IS NOT DISTINCT FROM covers.instrument AND piece.preference = covers.preference
 AND piece.date = covers.date
 AND piece.unix_ns < covers.end_ns AND _end_of_piece(piece.unix_ns, piece.seconds) > covers.first_ns;


-- Step 2: parts

-- One number that orders rows by time and then by `seq`. DuckDB compares it sooner than a pair.
CREATE MACRO _place(time_ns, row_seq) AS time_ns::HUGEINT * 9223372036854775807 + row_seq;

CREATE MACRO _seq_of_place(place, time_ns) AS (place - _place(time_ns, 0))::BIGINT;

CREATE MACRO _refuse_a_bar_across_an_opening(symbol, bar_ns) AS
error(format('{} has a stored bar from {} UTC that begins outside a session and ends inside it. '
             || 'Give `opens` and `closes` that fit its bars.', symbol, make_timestamp_ns(bar_ns)));

-- Whether a bar opens with the next day's session, or after it if that opens on the evening before.
CREATE MACRO _opens_the_next_day(bar_ns, bar_date, zone, next_opens_ns) AS
coalesce(bar_ns = next_opens_ns
         OR (bar_ns > next_opens_ns AND next_opens_ns < _session_start(bar_date + 1, zone, INTERVAL 0 DAYS)), false);

-- Each piece with its grid and its `day`: that of the last session to open by its time. A bar of a day or more
-- keeps its `date`, unless it opens the next day's session, as a bar from the evening before does.
CREATE MACRO _dated_pieces(pieces_table, grid_table) AS TABLE
SELECT piece.*, grid.*,
       CASE WHEN zone IS NULL THEN date
            WHEN grid.exchange IS NULL AND seconds < _day_seconds() THEN _session_day(unix_ns, date, zone, shift)
            WHEN grid.exchange IS NULL
            THEN date + _opens_the_next_day(unix_ns, date, zone, _session_start(date + 1, zone, shift))::INTEGER
            WHEN near.day IS NULL THEN error(format('the calendar {} has no rules for {}', grid.exchange, date))
            WHEN seconds >= _day_seconds()
            THEN date + _opens_the_next_day(unix_ns, date, zone, near.next_opens_ns)::INTEGER
            WHEN unix_ns >= near.later_opens_ns THEN date + 2
            WHEN unix_ns >= near.next_opens_ns THEN date + 1
            WHEN unix_ns >= near.opens_ns THEN date
            WHEN unix_ns < near.previous_opens_ns THEN date - 2
            ELSE date - 1 END AS day
FROM query_table(pieces_table) AS piece
CROSS JOIN query_table(grid_table) AS grid
LEFT JOIN main._sessions() AS near ON near.exchange = grid.exchange AND near.day = date;

-- The dated pieces that are in a wanted session. A stored bar is in the session in which it opens.
CREATE MACRO _pieces_in_session(pieces_table, grid_table) AS TABLE
WITH timed AS (
    SELECT piece.*, session.opens_ns AS calendar_opens_ns,
           CASE WHEN piece.exchange IS NULL
                THEN CASE WHEN closing_shift IS NULL OR seconds >= _day_seconds() THEN true
                          ELSE unix_ns < _session_start(piece.day, zone, closing_shift) END
                WHEN seconds > _day_seconds() THEN true
                WHEN seconds = _day_seconds() THEN opens_ns < closes_ns
                ELSE (unix_ns >= opens_ns AND unix_ns < break_starts_ns)
                     OR (unix_ns >= break_ends_ns AND unix_ns < closes_ns) END AS is_in_session,
           -- For a stored bar that is not, this is when trading starts again.
           CASE WHEN is_in_session OR seconds = 0 OR seconds >= _day_seconds() THEN NULL
                WHEN piece.exchange IS NULL THEN _session_start(piece.day + 1, zone, shift)
                WHEN unix_ns < opens_ns THEN opens_ns
                WHEN unix_ns < break_ends_ns AND break_ends_ns < closes_ns THEN break_ends_ns
                ELSE next_opens_ns END AS resumes_ns
    FROM _dated_pieces(pieces_table, grid_table) AS piece
    LEFT JOIN main._sessions() AS session ON session.exchange = piece.exchange AND session.day = piece.day
)
SELECT timed.*
FROM timed, main._wanted_sessions()
WHERE CASE WHEN day < first_wanted_day OR day > last_wanted_day THEN false
           WHEN _end_of_piece(unix_ns, seconds) > resumes_ns THEN _refuse_a_bar_across_an_opening(instrument, unix_ns)
           ELSE is_in_session END;

-- `opening` is when a part's bar opens, or 0 if bars are a day or wider. `bar_day` is the day by which it then
-- falls into a bar: a weekly bar from a Sunday is that of the week which starts on the next day.
CREATE MACRO _parts(pieces_table, grid_table) AS TABLE
WITH placed AS (
    SELECT *,
           CASE WHEN width_days > 0 THEN 0
                WHEN exchange IS NOT NULL THEN unix_ns - (unix_ns - calendar_opens_ns) % width_ns
                WHEN zone IS NOT NULL THEN unix_ns - (unix_ns - _session_start(day, zone, shift)) % width_ns
                -- A stored bar of the very width stays where it is.
                WHEN _nanoseconds(seconds) = width_ns THEN unix_ns
                ELSE _round_down(unix_ns, width_ns) END AS opening,
           CASE WHEN seconds < _day_seconds() THEN false
                ELSE unix_ns = coalesce(calendar_opens_ns, _session_start(day, zone, shift)) END AS opens_its_session,
           _place(unix_ns, seq) AS place
    FROM _pieces_in_session(pieces_table, grid_table)
)
SELECT instrument, preference, seconds, date, day, opening, source_id,
       any_value(format) AS format, bool_or(opens_its_session) AS opens_its_session,
       CASE WHEN seconds = 7 * _day_seconds() AND dayname(day) = 'Sunday' THEN day + 1 ELSE day END AS bar_day,
       min(place) AS first_place, max(place) AS last_place,
       min(unix_ns) AS first_ns, max(unix_ns) AS last_ns,
       arg_min(open, place) AS open, max(high) AS high, min(low) AS low, arg_max(close, place) AS close,
       fsum(volume) AS volume, arg_max(open_interest, place) AS open_interest
FROM placed
GROUP BY opening, date, day, seconds, preference, instrument, source_id;


-- Step 3: the choice of days

-- A bar of a day or more stands for all its days, and is kept only if it is the best on each of them. Shorter parts
-- are kept unless such a bar is.
--
-- A daily bar that opens with its session competes with that session's parts. Of any other only the `date` is
-- known, so a `date` of trades that is split between two sessions must take the place of one bar and not of two.
CREATE MACRO _preferred_parts(parts_table) AS TABLE
WITH kinds AS (
    SELECT instrument, preference, seconds, date, day, bar_day, bool_or(opens_its_session) AS opens_its_session
    FROM query_table(parts_table)
    GROUP BY ALL
), recorded AS (
    SELECT *,
           CASE WHEN seconds >= _day_seconds() OR bool_or(opens_its_session) OVER (PARTITION BY instrument) THEN bar_day
                WHEN bool_or(day = date) OVER (PARTITION BY instrument, preference, date) THEN date
                ELSE day END AS contested_day,
           CASE WHEN seconds % _month_seconds() = 0 THEN seconds // _month_seconds() ELSE 0 END::INTEGER AS months,
           greatest(seconds // _day_seconds(), 1)::INTEGER AS days
    FROM kinds
), periods AS (
    SELECT *, _first_day(contested_day, months, days) AS first_day FROM recorded
), measured AS (
    SELECT *, CASE WHEN months > 0 THEN (first_day + to_months(months))::DATE - first_day ELSE days END AS day_count
    FROM periods
), claims AS (
    SELECT instrument, preference, date, day, seconds >= _day_seconds() AS is_long,
           first_day + unnest(range(day_count))::INTEGER AS claimed_day
    FROM measured
), compared AS (
    SELECT *, preference = min(preference) OVER (PARTITION BY instrument, claimed_day) AS is_best FROM claims
), judged AS (
    SELECT *, is_long AND bool_and(is_best) OVER (PARTITION BY instrument, preference, day) AS wins FROM compared
), kept AS (
    SELECT instrument, preference, date, day
    FROM judged
    QUALIFY wins OR NOT (is_long OR bool_or(wins) OVER (PARTITION BY instrument, claimed_day))
)
SELECT part.*
FROM query_table(parts_table) AS part
SEMI JOIN kept
  ON part.instrument IS NOT DISTINCT FROM kept.instrument AND part.preference = kept.preference
 AND part.date = kept.date AND part.day = kept.day;


-- Step 4: bars

CREATE MACRO _refuse_a_bar_across_two(symbol, bar_ns, timeframe_name) AS
error(format('{} has a stored bar from {} UTC that reaches past the end of a {} bar. '
             || 'Give the time at which its sessions open with `opens`, and their `timezone`.',
             symbol, make_timestamp_ns(bar_ns), timeframe_name));

CREATE MACRO _bars_of_parts(parts_table, grid_table) AS TABLE
WITH described AS (
    SELECT *,
           _first_day(bar_day, width_months, width_days) AS first_day,
           seconds = _day_seconds()::BIGINT * width_days AS is_the_width,
           seconds < _day_seconds() AS is_intraday,
           last_ns + _nanoseconds(seconds) AS end_ns
    FROM query_table(parts_table), query_table(grid_table)
), stamped AS (
    SELECT part.*,
           CASE WHEN width_days = 0 THEN opening ELSE epoch_ns(first_day) END AS bar,
           CASE WHEN width_days = 0 OR is_the_width THEN part.day ELSE first_day END AS bar_date,
           CASE WHEN width_days = 0 THEN opening
                -- A stored bar of the very width is never stamped earlier than it was.
                WHEN is_the_width THEN greatest(first_ns, coalesce(session.opens_ns, _session_start(part.day, zone, shift)))
                ELSE coalesce(first_session.opens_ns, _session_start(first_day, zone, shift)) END AS stamp,
           -- The time by which a stored bar must end, if there is one.
           CASE WHEN seconds = 0 OR NOT is_intraday THEN NULL
                WHEN zone IS NULL THEN CASE WHEN width_days = 0 THEN opening + width_ns END
                -- The day's last interval may be short, and a stored bar that opens with it is its own.
                WHEN last_ns = opening THEN NULL
                ELSE least(CASE WHEN width_days = 0 THEN opening + width_ns END,
                           coalesce(session.next_opens_ns, _session_start(part.day + 1, zone, shift))) END AS closing,
           -- Two sources may have a row with the same time and `seq`.
           (first_place, source_id) AS first_row,
           (last_place, source_id) AS last_row
    FROM described AS part
    LEFT JOIN main._sessions() AS session ON session.exchange = part.exchange AND session.day = part.day
    LEFT JOIN main._sessions() AS first_session
           ON first_session.exchange = part.exchange AND first_session.day = first_day
)
SELECT _time(min(stamp)) AS ts, min(stamp) AS unix_ns, min(bar_date) AS date, instrument,
       _seq_of_place(min(first_place), min(first_ns)) AS seq,
       arg_min(source_id, first_row) AS source_id, arg_min(format, first_row) AS format,
       width_name AS timeframe, 'trade' AS basis,
       arg_min(open, first_row) AS open, max(high) AS high, min(low) AS low, arg_max(close, last_row) AS close,
       fsum(volume) AS volume, arg_max(open_interest, last_row) AS open_interest
FROM stamped
WHERE CASE WHEN end_ns > closing THEN _refuse_a_bar_across_two(instrument, last_ns, width_name) ELSE true END
GROUP BY instrument, bar, width_name;


-- The steps together

-- Steps 2 to 4, for any pieces. Charts and exports make some of their own.
CREATE MACRO _bars_of_pieces(pieces_table, asked_width, asked_zone, asked_opens, asked_closes, asked_calendar) AS TABLE
WITH grid AS MATERIALIZED (FROM _grid(asked_width, asked_zone, asked_opens, asked_closes, asked_calendar)),
     all_parts AS MATERIALIZED (FROM _parts(pieces_table, 'grid')),
     kept_parts AS (FROM main._preferred_parts('all_parts'))
FROM _bars_of_parts('kept_parts', 'grid');

-- A row for a symbol, or for each different one of a list.
CREATE MACRO _symbols(asked_symbols) AS TABLE
SELECT DISTINCT unnest(CASE WHEN typeof(symbols) LIKE '%]' THEN try_cast(symbols AS VARCHAR[])
                            ELSE [symbols::VARCHAR] END) AS wanted_symbol
FROM (SELECT asked_symbols) AS asked(symbols);

-- For one query, the planner may put a plain aggregate in this macro's place.
CREATE MACRO _ohlcv(asked_symbols, is_for_all, asked_width, asked_source, asked_zone, asked_opens, asked_prefer,
                    prefers_the_width, asked_closes, asked_calendar) AS TABLE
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
), uncovered_pieces AS NOT MATERIALIZED (
    FROM main._uncovered_pieces('wanted_pieces')
)
FROM _bars_of_pieces('uncovered_pieces', asked_width, asked_zone, asked_opens, asked_closes, asked_calendar)
ORDER BY unix_ns, instrument;

CREATE MACRO ohlcv(symbol, width, source := NULL, timezone := NULL, opens := NULL, prefer := 'trades',
                   closes := NULL, calendar := NULL) AS TABLE
FROM main._ohlcv(symbol, false, width, source, timezone, opens, prefer, false, closes, calendar);

CREATE MACRO ohlcv_all(width, source := NULL, timezone := NULL, opens := NULL, prefer := 'trades',
                   closes := NULL, calendar := NULL) AS TABLE
FROM main._ohlcv(NULL, true, width, source, timezone, opens, prefer, false, closes, calendar);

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
