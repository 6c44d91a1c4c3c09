-- book(symbol, moment) gives the order book after every record received up to and including the moment.
-- books(symbol, every) gives the same at each multiple of an interval.
-- ohlcv.sql says why both first take their arguments in a SELECT of their own.

-- A row of `_book` is a record that changes a book. In depth, `size` is a level's new size. In an order log it is
-- added to the level, and `restarts` empties the book first. `level_key` is what names a level besides its price.
-- Sizes are summed before they are scaled, so that a level which is used up comes to exactly 0.
CREATE TYPE _book AS STRUCT (
    received TIMESTAMPTZ, is_log BOOLEAN, restarts BOOLEAN,
    side VARCHAR, level_key VARCHAR, price DOUBLE, size DOUBLE, size_units DOUBLE, size_divisor DOUBLE
);

-- This comes from the catalog. It says which source an instrument's book is replayed from, and when.
CREATE VIEW _replays AS
SELECT * FROM catalog_replays;

-- These are the request's --start and --end. `_book` ignores them, since a replay needs all that came before.
CREATE VIEW _wanted AS
SELECT start_us, end_us, _day(start_day) AS start_date, _day(end_day) AS end_date FROM catalog_wanted;

CREATE MACRO book(symbol, moment) AS TABLE
WITH asked(name, until) AS MATERIALIZED (
    SELECT symbol::VARCHAR, moment::TIMESTAMPTZ
), chosen AS MATERIALIZED (
    -- This is the one source that the book comes from at that moment.
    SELECT instrument, source_id, is_log, _time(earliest_ns) AS earliest, until
    FROM main._replays(), asked
    WHERE instrument = name AND epoch_us(until) >= from_us AND epoch_us(until) < until_us
), changes AS MATERIALIZED (
    -- These are its records so far. The conditions on `ts` and `date` only let DuckDB skip files.
    SELECT seq, is_log, restarts, side, level_key, price, size, size_units, size_divisor
    FROM main._book()
    WHERE instrument = (SELECT instrument FROM chosen)
      AND source_id = (SELECT source_id FROM chosen)
      AND is_log = (SELECT is_log FROM chosen)
      AND received <= (SELECT until FROM chosen)
      AND ts >= (SELECT earliest FROM chosen)
      AND date <= (SELECT until::DATE + 2 FROM chosen)
), resting AS (
    -- Each level gets the side and the size that the records since the last restart leave it with.
    SELECT arg_max_null(side, seq) AS side,
           price,
           _size(CASE WHEN bool_or(is_log) THEN sum(size) ELSE arg_max(size, seq) END,
                 min(size_units), min(size_divisor)) AS size
    FROM changes
    WHERE seq >= (SELECT coalesce(max(seq), 0) FROM changes WHERE restarts)
    GROUP BY level_key, price
)
SELECT side,
       row_number() OVER (PARTITION BY side ORDER BY CASE side WHEN 'bid' THEN -price ELSE price END) AS level,
       price,
       size
FROM resting
WHERE size > 0 AND side IS NOT NULL
ORDER BY side DESC, level;


-- books() follows each level through the moments at which it changes, and then spreads it over those that it lasts.
-- Its steps are the macros below, and their arguments are the names of the tables that earlier steps gave. books()
-- runs them over all the days at once, and ingest/query/books/replaying.py runs them a day at a time.
--
-- A `slot` numbers the multiples of the interval from 1970 on. A `tick` numbers only those that get a row, so that
-- nothing is spread over the nights between. An `era` is a time in which the book is made of one source's records
-- from one restart on. A range includes its `from_` and its `last_`, and ends before its `until_`.

-- This is the first slot that is not before a time.
CREATE MACRO _slot(us, step) AS us // step + (us % step > 0)::BIGINT;

-- This is the length of the interval in microseconds.
CREATE MACRO _book_step(every) AS
CASE WHEN _months(_as_width(every)) = 0 THEN _microseconds(_as_width(every))
     ELSE error('books: months have no fixed length') END;

-- This gives the instrument's records, each with the length of the interval.
CREATE MACRO _book_records(request_table) AS TABLE
SELECT record.*, step
FROM main._book() AS record, query_table(request_table)
WHERE instrument = name;

-- This gives the times that each source covers on each day. A record that restarts the book gets a row to itself.
CREATE MACRO _book_outline(records_table) AS TABLE
SELECT date, source_id, is_log, step,
       CASE WHEN restarts THEN seq END AS restart_seq,
       epoch_us(min(received)) AS first_us,
       epoch_us(max(received)) AS last_us,
       count(*) AS record_count
FROM query_table(records_table)
GROUP BY ALL;

-- This gives the slots of each day that get a row, and the tick of the first of them.
CREATE MACRO _book_days(outline_table) AS TABLE
WITH recorded AS (
    SELECT _slot(greatest(min(first_us), min(start_us)), step) AS opening_slot,
           _slot(least(max(last_us), min(end_us)) + 1, step) - 1 AS last_slot,
           sum(record_count)::BIGINT AS record_count
    FROM query_table(outline_table), main._wanted()
    WHERE date BETWEEN start_date AND end_date
    GROUP BY date, step
), disjoint AS (
    -- Where two days overlap, the slots that they share go to the day that began first.
    SELECT greatest(opening_slot, max(last_slot) OVER earlier_days + 1) AS first_slot, last_slot, record_count
    FROM recorded
    WINDOW earlier_days AS (ORDER BY opening_slot ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING)
)
SELECT first_slot, last_slot, record_count,
       last_slot - first_slot + 1 AS slot_count,
       (sum(slot_count) OVER (ORDER BY first_slot) - slot_count)::BIGINT AS first_tick
FROM disjoint
WHERE last_slot >= first_slot;

-- This gives the eras, cut to the slots that get a row.
CREATE MACRO _book_eras(request_table, outline_table, days_table) AS TABLE
WITH restarts AS (
    -- Every source also starts from an empty book, which counts as a restart before its first record.
    SELECT DISTINCT source_id, is_log, -1 AS restart_seq, NULL::BIGINT AS restart_us
    FROM query_table(outline_table)
    UNION ALL
    SELECT source_id, is_log, restart_seq, min(first_us)
    FROM query_table(outline_table)
    WHERE restart_seq IS NOT NULL
    GROUP BY ALL
), in_slots AS (
    -- An era ends when the source's turn does, or when a later restart is received.
    SELECT source_id, is_log, restart_seq,
           _slot(greatest(from_us, restart_us), step) AS from_slot,
           _slot(least(until_us, min(restart_us) OVER later_restarts), step) AS until_slot
    FROM restarts JOIN main._replays() USING (source_id, is_log), query_table(request_table)
    WHERE instrument = name
    WINDOW later_restarts AS (PARTITION BY source_id, is_log, from_us ORDER BY restart_seq DESC
                              ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING)
), shown AS (
    SELECT min(first_slot) AS first_slot, max(last_slot) AS last_slot FROM query_table(days_table)
)
SELECT row_number() OVER () AS era, source_id, is_log, restart_seq,
       greatest(from_slot, first_slot) AS from_slot,
       least(until_slot, last_slot + 1) AS until_slot
FROM in_slots, shown
WHERE from_slot < until_slot AND until_slot > first_slot AND from_slot <= last_slot;

-- This sums up what happens to each level in each slot. What came before an era counts for its first slot.
CREATE MACRO _book_changes(records_table, eras_table) AS TABLE
SELECT era, is_log, level_key, price, until_slot,
       greatest(_slot(epoch_us(received), step), from_slot) AS slot,
       max(seq) AS last_seq,
       sum(size) AS size_added,
       arg_max({side: side, size: size}, seq) AS latest,
       min(size_units) AS size_units,
       min(size_divisor) AS size_divisor
FROM query_table(records_table) JOIN query_table(eras_table) USING (source_id, is_log)
WHERE seq >= restart_seq AND _slot(epoch_us(received), step) < until_slot
GROUP BY ALL;

-- This sums up all the changes of each level in one, which is what a replay by days carries over to the next day.
CREATE MACRO _book_carried_over(changes_table) AS TABLE
SELECT era, is_log, level_key, price, until_slot,
       max(slot) AS slot,
       max(last_seq) AS last_seq,
       sum(size_added) AS size_added,
       arg_max(latest, last_seq) AS latest,
       min(size_units) AS size_units,
       min(size_divisor) AS size_divisor
FROM query_table(changes_table)
GROUP BY era, is_log, level_key, price, until_slot;

-- This gives the ticks for which a level rests with one size. The best level of a side has the lowest `rank_price`.
CREATE MACRO _book_spans(changes_table, days_table) AS TABLE
WITH states AS (
    SELECT price, slot,
           lead(slot, 1, until_slot) OVER so_far AS next_slot,
           (arg_max(latest, last_seq) OVER so_far).side AS side,
           _size(CASE WHEN is_log THEN sum(size_added) OVER so_far
                      ELSE (arg_max(latest, last_seq) OVER so_far).size END,
                 size_units, size_divisor) AS size
    FROM query_table(changes_table)
    WINDOW so_far AS (PARTITION BY era, level_key, price ORDER BY slot ROWS UNBOUNDED PRECEDING)
), resting AS (
    FROM states WHERE size > 0 AND side IS NOT NULL
)
SELECT side = 'bid' AS is_bid,
       CASE WHEN is_bid THEN -price ELSE price END AS rank_price,
       price,
       size,
       first_day.first_tick + greatest(slot - first_day.first_slot, 0) AS from_tick,
       coalesce(last_day.first_tick + greatest(next_slot - last_day.first_slot, 0),
                (SELECT max(first_tick + slot_count) FROM query_table(days_table))) AS until_tick
FROM resting
ASOF JOIN query_table(days_table) AS first_day ON slot <= first_day.last_slot
ASOF LEFT JOIN query_table(days_table) AS last_day ON next_slot <= last_day.last_slot;

-- This gives the rows of books().
CREATE MACRO _book_rows(request_table, spans_table, days_table) AS TABLE
WITH in_blocks AS MATERIALIZED (
    -- The spans are cut into blocks of 256 ticks.
    SELECT * REPLACE (greatest(from_tick, 256 * block) AS from_tick, least(until_tick, 256 * block + 256) AS until_tick)
    FROM (SELECT *, unnest(range(from_tick // 256, (until_tick + 255) // 256)) AS block FROM query_table(spans_table))
), lasting AS (
    -- These levels rest all through a block.
    SELECT block, is_bid, rank_price FROM in_blocks GROUP BY ALL HAVING sum(until_tick - from_tick) = 256
), cutoffs AS (
    -- Most levels are far from the best. Where enough last through a block, none behind them can show.
    SELECT block, is_bid, min(rank_price, level_count)[any_value(level_count)] AS cutoff
    FROM lasting, query_table(request_table)
    GROUP BY block, is_bid
), spread AS (
    -- Each level that may show gets a row for each of its ticks.
    SELECT is_bid, rank_price, price, size, unnest(range(from_tick, until_tick)) AS tick
    FROM in_blocks LEFT JOIN cutoffs USING (block, is_bid)
    WHERE cutoff IS NULL OR rank_price <= cutoff
), sides AS MATERIALIZED (
    SELECT tick, is_bid,
           min_by(price, rank_price, level_count) AS prices,
           min_by(size, rank_price, level_count) AS sizes
    FROM spread, query_table(request_table)
    GROUP BY tick, is_bid
), ticks AS (
    SELECT unnest(range(first_slot, last_slot + 1)) AS slot,
           unnest(range(first_tick, first_tick + slot_count)) AS tick
    FROM query_table(days_table)
)
SELECT make_timestamptz(slot * step) AS ts,
       name AS instrument,
       coalesce(bids.prices, []) AS bid_prices,
       coalesce(bids.sizes, []) AS bid_sizes,
       coalesce(asks.prices, []) AS ask_prices,
       coalesce(asks.sizes, []) AS ask_sizes
FROM ticks
LEFT JOIN (FROM sides WHERE is_bid) AS bids USING (tick)
LEFT JOIN (FROM sides WHERE NOT is_bid) AS asks USING (tick)
CROSS JOIN query_table(request_table)
ORDER BY slot;

CREATE MACRO books(symbol, every, levels := 10) AS TABLE
WITH _request(name, step, level_count) AS MATERIALIZED (SELECT symbol::VARCHAR, _book_step(every), levels::BIGINT),
     _records AS NOT MATERIALIZED (FROM _book_records('_request')),
     _outline AS MATERIALIZED (FROM _book_outline('_records')),
     _days AS MATERIALIZED (FROM _book_days('_outline')),
     _eras AS MATERIALIZED (FROM _book_eras('_request', '_outline', '_days')),
     _changes AS (FROM _book_changes('_records', '_eras')),
     _spans AS (FROM _book_spans('_changes', '_days'))
FROM _book_rows('_request', '_spans', '_days');
