-- Macros for `ticklake plot`.

-- Candles. Each _VIEW_as_pieces macro turns a view's rows into pieces that _bars_of_pieces adds up.
-- ohlcv.sql says what a piece is. Its `preference` is 0 here, since none competes.

-- Stored bars. A price that a bar lacks is taken to be its close.
CREATE MACRO _bars_as_pieces() AS TABLE
SELECT * REPLACE (coalesce(open, close) AS open, coalesce(high, close) AS high, coalesce(low, close) AS low),
       coalesce(_seconds(timeframe), 0) AS seconds,
       0 AS preference
FROM bars
WHERE close IS NOT NULL;

-- A piece of no length for each row of the table that `priced` names, which has a `price` and a `volume`.
CREATE MACRO _prices_as_pieces(priced) AS TABLE
SELECT *, price AS open, price AS high, price AS low, price AS close,
       NULL::DOUBLE AS open_interest,
       0::BIGINT AS seconds,
       0 AS preference
FROM query_table(priced)
WHERE price IS NOT NULL;

-- The mid price. A quote with one side leaves the other as it was.
CREATE MACRO _quotes_as_pieces() AS TABLE
WITH priced AS (
    SELECT *,
           list_avg([last_value(bid_price IGNORE NULLS) OVER so_far,
                     last_value(ask_price IGNORE NULLS) OVER so_far]) AS price,
           NULL::DOUBLE AS volume
    FROM quotes
    WINDOW so_far AS (PARTITION BY source_id, date ORDER BY seq)
)
FROM _prices_as_pieces('priced');

-- The prices of orders, with their sizes as the volume.
CREATE MACRO _orders_as_pieces() AS TABLE
WITH priced AS (SELECT *, size AS volume FROM orders)
FROM _prices_as_pieces('priced');

-- The prices of the levels that changed.
CREATE MACRO _depth_as_pieces() AS TABLE
WITH priced AS (SELECT *, NULL::DOUBLE AS volume FROM depth)
FROM _prices_as_pieces('priced');

-- The heat map. `days` lists the days that have a book, as numbers of days since 1970.

-- The trades of those days. They are timed as books() times the book: by receipt, where that is known.
CREATE MACRO _trades_on_days(days) AS TABLE
SELECT date, epoch_us(coalesce(ts_recv, ts)) AS received_us, side, price, size
FROM trades
WHERE isfinite(price) AND list_contains(days, date - DATE '1970-01-01');

-- Each side's trades in each interval, at the interval's end. The price is the mean, by size if they have any.
CREATE MACRO _trades_by_interval(days, interval_us) AS TABLE
SELECT date,
       make_timestamptz(_slot(received_us, interval_us) * interval_us) AS ts,
       coalesce(side, 'unknown side') AS side,
       coalesce(sum(price * size) / nullif(sum(size), 0), avg(price)) AS price,
       coalesce(sum(size), 0) AS size
FROM _trades_on_days(days)
GROUP BY ALL;
