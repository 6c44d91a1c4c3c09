-- book(symbol, moment): the order book after every record received up to and including the moment.

-- What changes a book. In depth, `size` is a level's new size. In an order log it is added to the level,
-- and `restarts` empties the book first. `level_key` is what names a level besides its price.
CREATE TYPE _book AS STRUCT (
    received TIMESTAMPTZ, is_log BOOLEAN, restarts BOOLEAN,
    side VARCHAR, level_key VARCHAR, price DOUBLE, size DOUBLE
);

-- Beside the parameters all names start with `_`, for the reason given in ohlcv.sql.
CREATE MACRO book(symbol, moment) AS TABLE
WITH _begun AS (
    SELECT * FROM (
        SELECT instrument AS _instrument, source_id AS _source, map_contains(views, 'orders') AS _is_log,
               first_day AS _day_number, first_recv_ns AS _first_ns, first_ns AS _earliest_ns
        FROM _files WHERE views['_book'] > 0
    ) AS _candidates
    WHERE _instrument = symbol AND _time(_first_ns) <= moment::TIMESTAMPTZ
), _chosen AS (
    -- The latest day's source; within a day, depth before an order log, and then the latest to begin.
    SELECT _source, _is_log, min(_earliest_ns) AS _earliest_ns FROM _begun
    GROUP BY _source, _is_log
    ORDER BY max(_day_number) DESC, _is_log, min(_first_ns) DESC, _source
    LIMIT 1
), _changes AS MATERIALIZED (
    SELECT unnest(_change) FROM (
        SELECT {seq: seq, is_log: is_log, restarts: restarts, side: side, level_key: level_key,
                price: price, size: size} AS _change,
               instrument AS _instrument, date AS _date, received AS _received
        FROM _book
        WHERE source_id = (SELECT _source FROM _chosen) AND is_log = (SELECT _is_log FROM _chosen)
          AND ts >= (SELECT _time(_earliest_ns) FROM _chosen)
    ) AS _recorded
    WHERE _instrument = symbol AND _received <= moment::TIMESTAMPTZ AND _date <= moment::TIMESTAMPTZ::DATE + 2
), _levels AS (
    SELECT arg_max_null(side, seq) AS side, price,
           CASE WHEN bool_or(is_log) THEN sum(size) ELSE arg_max(size, seq) END AS size
    FROM _changes
    WHERE seq >= (SELECT coalesce(max(seq), 0) FROM _changes WHERE restarts)
    GROUP BY level_key, price
)
SELECT side, row_number() OVER (PARTITION BY side ORDER BY CASE side WHEN 'bid' THEN -price ELSE price END) AS level,
       price, size
FROM _levels
WHERE size > 0 AND side IS NOT NULL
ORDER BY side DESC, level;
