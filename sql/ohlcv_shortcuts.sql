-- Quicker ways to the answer of ohlcv.sql. ingest/query/bars/ decides from the catalog where each is the same.

-- Steps 2 to 4 as one GROUP BY, for pieces that all last `piece_seconds`, which is at most a day, with no zone.
-- The `grid_` arguments are constants from _width, so DuckDB drops each branch of a CASE that they rule out.
-- `piece_order` is an expression that orders the pieces of a bar. `is_in_seq_order` says that `seq` does, since
-- they are of one segment whose time never falls.
CREATE MACRO _plain_bars(pieces_table, piece_seconds, piece_order, is_in_seq_order,
                         grid_name, grid_ns, grid_months, grid_days) AS TABLE
WITH placed AS (
    SELECT *,
           CASE WHEN grid_days > 0 THEN epoch_ns(_first_day(date, grid_months, grid_days))
                WHEN _nanoseconds(piece_seconds) = grid_ns THEN unix_ns
                ELSE _round_down(unix_ns, grid_ns) END AS bar,
           piece_order AS place
    FROM query_table(pieces_table)
), added_up AS (
    SELECT CASE WHEN grid_days > 0 AND _nanoseconds(piece_seconds) = grid_ns THEN greatest(min(unix_ns), bar)
                ELSE bar END AS unix_ns,
           CASE WHEN grid_days > 0 THEN make_timestamp_ns(bar)::DATE ELSE min(date) END AS date,
           instrument,
           CASE WHEN is_in_seq_order THEN min(seq) ELSE arg_min(seq, place) END AS seq,
           CASE WHEN is_in_seq_order THEN any_value(source_id) ELSE arg_min(source_id, place) END AS source_id,
           CASE WHEN is_in_seq_order THEN any_value(format) ELSE arg_min(format, place) END AS format,
           grid_name AS timeframe, 'trade' AS basis,
           arg_min(open, place) AS open, max(high) AS high, min(low) AS low, arg_max(close, place) AS close,
           fsum(volume) AS volume, arg_max(open_interest, place) AS open_interest
    FROM placed
    GROUP BY bar, instrument
    HAVING CASE WHEN grid_days > 0 OR piece_seconds = 0 THEN true
                WHEN max(placed.unix_ns) + _nanoseconds(piece_seconds) > bar + grid_ns
                THEN _refuse_a_bar_across_two(instrument, max(placed.unix_ns), grid_name)
                ELSE true END
)
SELECT _time(unix_ns) AS ts, * FROM added_up;

-- The bars that `_ohlcv` would give, in its order.
CREATE MACRO _bars_of_symbols(bars_table, asked_symbols, is_for_all) AS TABLE
SELECT bar.*
FROM query_table(bars_table) AS bar, _symbols(asked_symbols)
WHERE is_for_all OR instrument = wanted_symbol
ORDER BY unix_ns, instrument;

-- The few pieces of each minute that add up to what all its trades do. The trades are of one segment.
-- They stand where real trades stood: the first, the last, the first and last with a price, and the last with
-- an open interest. So they sort among other pieces as those did. Mostly these are only two.
CREATE MACRO _minute_summary(trades_table) AS TABLE
WITH placed AS (
    SELECT *, _place(unix_ns, seq) AS place FROM query_table(trades_table)
), minutes AS MATERIALIZED (
    SELECT min(place) AS first_place,
           max(place) AS last_place,
           min(CASE WHEN price IS NOT NULL THEN place END) AS open_place,
           max(CASE WHEN price IS NOT NULL THEN place END) AS close_place,
           max(CASE WHEN open_interest IS NOT NULL THEN place END) AS open_interest_place,
           arg_min(price, place) AS open, max(price) AS high, min(price) AS low, arg_max(price, place) AS close,
           fsum(size) AS volume, arg_max(open_interest, place) AS open_interest,
           -- Whole numbers add up to the same in any order, while their sum is far below 2^53.
           coalesce(bool_and(size = trunc(size)) AND sum(abs(size)) < 1e11, true) AS has_whole_sizes
    FROM placed
    GROUP BY unix_ns // _nanoseconds(60)
), pieces AS (
    SELECT first_place AS place, high, low, volume, has_whole_sizes FROM minutes
    UNION ALL BY NAME SELECT last_place AS place FROM minutes
    UNION ALL BY NAME SELECT open_place AS place, open FROM minutes
    UNION ALL BY NAME SELECT close_place AS place, close FROM minutes
    UNION ALL BY NAME SELECT open_interest_place AS place, open_interest FROM minutes
)
SELECT (place // _place(1, 0))::BIGINT AS unix_ns,
       (place % _place(1, 0))::BIGINT AS seq,
       any_value(COLUMNS(['open', 'high', 'low', 'close', 'volume', 'open_interest', 'has_whole_sizes']))
FROM pieces
WHERE place IS NOT NULL
GROUP BY place
ORDER BY place;
