-- For `ticklake plot`: the views besides `trades` that have a price, as pieces for _merged in ohlcv.sql.

CREATE MACRO _bars_as_candles() AS TABLE
SELECT * REPLACE (coalesce(open, close) AS open, coalesce(high, close) AS high, coalesce(low, close) AS low)
FROM bars WHERE close IS NOT NULL;

-- A quote with one side leaves the other as it was.
CREATE MACRO _quotes_as_candles() AS TABLE
SELECT *, mid AS open, mid AS high, mid AS low, mid AS close, NULL::DOUBLE AS volume, NULL::DOUBLE AS open_interest
FROM (
    SELECT *, list_avg([last_value(bid_price IGNORE NULLS) OVER so_far,
                        last_value(ask_price IGNORE NULLS) OVER so_far]) AS mid
    FROM quotes WINDOW so_far AS (PARTITION BY source_id, date ORDER BY seq)
) WHERE mid IS NOT NULL;

CREATE MACRO _orders_as_candles() AS TABLE
SELECT *, price AS open, price AS high, price AS low, price AS close, size AS volume, NULL::DOUBLE AS open_interest
FROM orders;

CREATE MACRO _depth_as_candles() AS TABLE
SELECT *, price AS open, price AS high, price AS low, price AS close, NULL::DOUBLE AS volume,
       NULL::DOUBLE AS open_interest
FROM depth;
