-- For `ticklake plot`: the views besides `trades` that have a price, as pieces for _merged in ohlcv.sql.

CREATE MACRO _bars_as_candles() AS TABLE
SELECT * REPLACE (coalesce(open, close) AS open, coalesce(high, close) AS high, coalesce(low, close) AS low),
       coalesce(_seconds(timeframe), 0) AS seconds, 0 AS choice
FROM bars WHERE close IS NOT NULL;

CREATE MACRO _prices_as_candles(priced) AS TABLE
SELECT *, price AS open, price AS high, price AS low, price AS close, NULL::DOUBLE AS open_interest,
       0::BIGINT AS seconds, 0 AS choice
FROM query_table(priced) WHERE price IS NOT NULL;

-- A quote with one side leaves the other as it was.
CREATE MACRO _quotes_as_candles() AS TABLE
WITH priced AS (
    SELECT *, list_avg([last_value(bid_price IGNORE NULLS) OVER so_far,
                        last_value(ask_price IGNORE NULLS) OVER so_far]) AS price, NULL::DOUBLE AS volume
    FROM quotes WINDOW so_far AS (PARTITION BY source_id, date ORDER BY seq)
)
FROM _prices_as_candles('priced');

CREATE MACRO _orders_as_candles() AS TABLE
WITH priced AS (SELECT *, size AS volume FROM orders) FROM _prices_as_candles('priced');

CREATE MACRO _depth_as_candles() AS TABLE
WITH priced AS (SELECT *, NULL::DOUBLE AS volume FROM depth) FROM _prices_as_candles('priced');

-- The trades that a heat map shows: those of the days, in the list `days`, that have a book.
CREATE MACRO _booked_trades(days) AS TABLE
SELECT date, epoch_us(coalesce(ts_recv, ts)) AS us, side, price, size
FROM trades WHERE isfinite(price) AND list_contains(days, date - DATE '1970-01-01');

-- A mark for each side in each interval of `step` microseconds, by the clock that books() uses.
CREATE MACRO _depth_trades(days, step) AS TABLE
SELECT date, make_timestamptz(_slot(us, step) * step) AS ts, coalesce(side, 'unknown side') AS side,
       coalesce(sum(price * size) / nullif(sum(size), 0), avg(price)) AS price, coalesce(sum(size), 0) AS size
FROM _booked_trades(days) GROUP BY ALL;
