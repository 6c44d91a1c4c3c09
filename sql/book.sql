-- book(symbol, moment): the order book after every record received up to and including the moment.
-- books(symbol, every): the same at each multiple of an interval. ohlcv.sql says why both begin with `asked`.
--
-- `_replays` comes from the catalog. It says which source an instrument's book is replayed from, and when.

-- What changes a book. In depth, `size` is a level's new size. In an order log it is added to the level,
-- and `restarts` empties the book first. `level_key` is what names a level besides its price. Sizes are summed
-- before they are scaled, so that a level which is used up comes to exactly 0.
CREATE TYPE _book AS STRUCT (
    received TIMESTAMPTZ, is_log BOOLEAN, restarts BOOLEAN,
    side VARCHAR, level_key VARCHAR, price DOUBLE, size DOUBLE, size_units DOUBLE, size_divisor DOUBLE
);

CREATE VIEW _replays AS
SELECT * FROM catalog_replays;

CREATE MACRO book(symbol, moment) AS TABLE
WITH asked(name, until) AS MATERIALIZED (SELECT symbol::VARCHAR, moment::TIMESTAMPTZ
), chosen AS MATERIALIZED (
    SELECT instrument, source_id, is_log, _time(earliest_ns) AS earliest, until
    FROM main._replays(), asked WHERE instrument = name AND epoch_us(until) >= from_us AND epoch_us(until) < until_us
), changes AS MATERIALIZED (
    SELECT seq, is_log, restarts, side, level_key, price, size, size_units, size_divisor
    FROM main._book()
    WHERE instrument = (SELECT instrument FROM chosen) AND source_id = (SELECT source_id FROM chosen)
      AND is_log = (SELECT is_log FROM chosen) AND ts >= (SELECT earliest FROM chosen)
      AND received <= (SELECT until FROM chosen) AND date <= (SELECT until::DATE + 2 FROM chosen)
), resting AS (
    SELECT arg_max_null(side, seq) AS side, price,
           _size(CASE WHEN bool_or(is_log) THEN sum(size) ELSE arg_max(size, seq) END, min(size_units), min(size_divisor)) AS size
    FROM changes
    WHERE seq >= (SELECT coalesce(max(seq), 0) FROM changes WHERE restarts)
    GROUP BY level_key, price
)
SELECT side, row_number() OVER (PARTITION BY side ORDER BY CASE side WHEN 'bid' THEN -price ELSE price END) AS level,
       price, size
FROM resting
WHERE size > 0 AND side IS NOT NULL
ORDER BY side DESC, level;

-- The number of the first multiple of a step that is not before a time.
CREATE MACRO _slot(us, step) AS us // step + (us % step > 0)::BIGINT;

-- Each level is followed through the moments at which it changes, and then spread over those that it lasts.
CREATE MACRO books(symbol, every, levels := 10) AS TABLE
WITH asked(name, most, step) AS MATERIALIZED (
    SELECT symbol::VARCHAR, levels::BIGINT,
           CASE WHEN _months(_as_width(every)) = 0 THEN _microseconds(_as_width(every))
                ELSE error('books: months have no fixed length') END
), records AS NOT MATERIALIZED (
    SELECT b.*, step FROM main._book() AS b, asked WHERE instrument = name
), outline AS MATERIALIZED (
    SELECT date, source_id, is_log, CASE WHEN restarts THEN seq END AS restart, step,
           epoch_us(min(received)) AS first_us, epoch_us(max(received)) AS last_us
    FROM records GROUP BY ALL
), days AS MATERIALIZED (
    -- The moments that are given, numbered from 0, so that nothing is spread over the nights between.
    SELECT *, (sum(last_slot - first_slot + 1) OVER (ORDER BY first_slot) - (last_slot - first_slot + 1))::BIGINT AS first_turn
    FROM (
        SELECT greatest(opens_at, max(last_slot) OVER (ORDER BY opens_at ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING) + 1) AS first_slot,
               last_slot
        FROM (SELECT _slot(greatest(min(first_us), min(w.start_us)), step) AS opens_at,
                     _slot(least(max(last_us), min(w.end_us)) + 1, step) - 1 AS last_slot
              FROM outline, main._wanted() AS w WHERE date BETWEEN w.start_date AND w.end_date GROUP BY date, step)
    ) WHERE last_slot >= first_slot
), eras AS MATERIALIZED (
    -- A stretch in which the book is one source's records from one restart on.
    SELECT row_number() OVER () AS era, source_id, is_log, restart, _slot(from_us, step) AS from_slot, _slot(until_us, step) AS until_slot
    FROM (
        SELECT source_id, is_log, restart, step, greatest(from_us, first_us) AS from_us,
               least(until_us, min(first_us) OVER (PARTITION BY source_id, is_log, from_us ORDER BY restart DESC
                                                   ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING)) AS until_us
        FROM (SELECT source_id, is_log, coalesce(restart, -1) AS restart, min(first_us) FILTER (restart IS NOT NULL) AS first_us
              FROM (FROM outline UNION ALL BY NAME SELECT DISTINCT source_id, is_log FROM outline) GROUP BY ALL)
        JOIN main._replays() USING (source_id, is_log), asked WHERE instrument = name
    )
    WHERE _slot(from_us, step) < _slot(until_us, step)
      AND _slot(until_us, step) > (SELECT min(first_slot) FROM days) AND _slot(from_us, step) <= (SELECT max(last_slot) FROM days)
), changes AS (
    SELECT era, is_log, level_key, price, greatest(_slot(epoch_us(received), step), from_slot) AS slot, until_slot,
           max(seq) AS seq, sum(size) AS added, arg_max({side: side, size: size}, seq) AS latest,
           min(size_units) AS size_units, min(size_divisor) AS size_divisor
    FROM records JOIN eras USING (source_id, is_log)
    WHERE seq >= restart AND _slot(epoch_us(received), step) < until_slot
    GROUP BY ALL
), lives AS (
    SELECT price, slot, lead(slot, 1, until_slot) OVER so_far AS next_slot, (arg_max(latest, seq) OVER so_far).side AS side,
           _size(CASE WHEN is_log THEN sum(added) OVER so_far ELSE (arg_max(latest, seq) OVER so_far).size END,
                 size_units, size_divisor) AS size
    FROM changes WINDOW so_far AS (PARTITION BY era, level_key, price ORDER BY slot ROWS UNBOUNDED PRECEDING)
), spans AS (
    SELECT side = 'bid' AS is_bid, CASE WHEN is_bid THEN -price ELSE price END AS distance, price, size,
           born.first_turn + greatest(slot - born.first_slot, 0) AS from_turn,
           coalesce(ended.first_turn + greatest(next_slot - ended.first_slot, 0),
                    (SELECT max(first_turn + last_slot - first_slot + 1) FROM days)) AS until_turn
    FROM (FROM lives WHERE size > 0 AND side IS NOT NULL)
    ASOF JOIN days AS born ON slot <= born.last_slot
    ASOF LEFT JOIN days AS ended ON next_slot <= ended.last_slot
), blocks AS MATERIALIZED (
    SELECT * REPLACE (greatest(from_turn, 256 * block) AS from_turn, least(until_turn, 256 * block + 256) AS until_turn)
    FROM (SELECT *, unnest(range(from_turn // 256, (until_turn + 255) // 256)) AS block FROM spans)
), reaches AS (
    -- Most levels are far from the best. Where enough last through a block of moments, none behind them can show.
    SELECT block, is_bid, min(distance, most)[any_value(most)] AS reach
    FROM (SELECT block, is_bid, distance FROM blocks GROUP BY ALL HAVING sum(until_turn - from_turn) = 256), asked
    GROUP BY block, is_bid
), spread AS (
    SELECT is_bid, distance, price, size, unnest(range(from_turn, until_turn)) AS turn
    FROM blocks LEFT JOIN reaches USING (block, is_bid) WHERE reach IS NULL OR distance <= reach
), sides AS MATERIALIZED (
    SELECT turn, is_bid, min_by(price, distance, most) AS prices, min_by(size, distance, most) AS sizes
    FROM spread, asked GROUP BY turn, is_bid
)
SELECT make_timestamptz(slot * step) AS ts, name AS instrument,
       coalesce(bids.prices, []) AS bid_prices, coalesce(bids.sizes, []) AS bid_sizes,
       coalesce(asks.prices, []) AS ask_prices, coalesce(asks.sizes, []) AS ask_sizes
FROM (SELECT unnest(range(first_slot, last_slot + 1)) AS slot,
             unnest(range(first_turn, first_turn + last_slot - first_slot + 1)) AS turn FROM days)
LEFT JOIN (FROM sides WHERE is_bid) AS bids USING (turn)
LEFT JOIN (FROM sides WHERE NOT is_bid) AS asks USING (turn), asked
ORDER BY slot;

-- The request's own --start and --end, which `_book` leaves out since a replay needs all that came before.
CREATE VIEW _wanted AS
SELECT start_us, end_us, _day(start_day) AS start_date, _day(end_day) AS end_date FROM catalog_wanted;
