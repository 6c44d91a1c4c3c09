-- These macros give the rows that keep an exported book right where a selection cuts into it or joins two sources.
-- ingest/jobs/export/books.py calls them.
--
-- `records_table` names a view with all the rows of the sources concerned. The rows made here get a `seq` below
-- any real one, and their source is the one whose rows follow.

-- `_handovers` has a row wherever an instrument's depth goes over, at `at_ns`, from one source (or none) to another.
-- At each, this removes the levels of the previous source, and sets those that the next one has by then.
CREATE MACRO _levels_at_handovers(records_table) AS TABLE
WITH records AS (
    -- The empty SELECT adds the columns that only some formats have.
    FROM query_table(records_table)
    UNION ALL BY NAME
    SELECT NULL::BIGINT AS native_step_units, NULL::BIGINT AS native_step_divisor WHERE false
), books_to_replay AS (
    -- Each handover needs the books of both its sources.
    SELECT *, previous_source_id AS replayed_source_id, true AS is_removed FROM _handovers
    UNION ALL
    SELECT *, next_source_id, false FROM _handovers
), resting AS (
    -- These levels rest in each of those books just before the handover.
    SELECT handover.instrument, at_ns, day, next_source_id, is_removed, side, price,
           arg_max(size, seq) AS size,
           any_value(native_step_units) AS native_step_units,
           any_value(native_step_divisor) AS native_step_divisor
    FROM records
    JOIN books_to_replay AS handover ON records.instrument = handover.instrument AND source_id = replayed_source_id
    WHERE side IS NOT NULL
      AND CASE WHEN previous_source_id IS NULL THEN unix_ns < at_ns OR date < _day(day)
               ELSE coalesce(epoch_ns(ts_recv), unix_ns) < at_ns END
    GROUP BY ALL
    HAVING arg_max(size, seq) <> 0
), stamped AS (
    -- The time is rounded down to a millisecond.
    SELECT *, at_ns - (at_ns % 1000000 + 1000000) % 1000000 AS unix_ns FROM resting
)
SELECT _time(unix_ns) AS ts, unix_ns, _day(day) AS date, instrument, next_source_id AS source_id, side, price,
       CASE WHEN is_removed THEN 0 ELSE size END AS size,
       native_step_units, native_step_divisor,
       -row_number() OVER (ORDER BY at_ns DESC, is_removed, side, price) AS seq
FROM stamped;

-- An order log is cut at its first selected record. The orders that rest then are added again at the start, in
-- the order of their arrival, and as one transaction. Later records with earlier stamps stay, as when a new
-- session lists old orders.
CREATE MACRO _orders_at_the_start(records_table, start_ns, start_day) AS TABLE
WITH records AS NOT MATERIALIZED (
    -- The empty SELECT adds the columns that only some formats have.
    SELECT *, unix_ns >= coalesce(start_ns, unix_ns) AND date >= _day(start_day) AS is_selected
    FROM (
        FROM query_table(records_table)
        UNION ALL BY NAME
        SELECT true AS native_is_in_book, true AS native_restarts, 1::BIGINT AS native_size_divisor,
               1::BIGINT AS native_step_units, 1::BIGINT AS native_step_divisor
        WHERE false
    )
), cuts AS MATERIALIZED (
    -- Each log that the selection cuts into gets a row, with its first selected record.
    SELECT source_id, instrument,
           min(ts_recv) AS log_began,
           min(seq) FILTER (is_selected) AS first_seq,
           arg_min({unix_ns: unix_ns, date: date, received: ts_recv}, seq) FILTER (is_selected) AS first_record
    FROM records
    GROUP BY ALL
    HAVING NOT bool_and(is_selected)
), before_the_cut AS NOT MATERIALIZED (
    FROM records JOIN cuts USING (source_id, instrument) WHERE seq < first_seq
), last_restarts AS (
    SELECT source_id, instrument, max(seq) AS restart_seq FROM before_the_cut WHERE native_restarts GROUP BY ALL
), resting AS (
    -- This is what is left of each order at the cut, in whole units so that the sums are exact.
    SELECT source_id, instrument, first_record, log_began, side, price, order_id,
           min(seq) AS seq,
           sum(round(CASE action WHEN 'add' THEN size ELSE -size END * coalesce(native_size_divisor, 1e9))) AS units,
           coalesce(any_value(native_size_divisor), 1e9) AS divisor,
           any_value(native_step_units) AS native_step_units,
           any_value(native_step_divisor) AS native_step_divisor
    FROM before_the_cut LEFT JOIN last_restarts USING (source_id, instrument)
    WHERE coalesce(native_is_in_book, side IS NOT NULL) AND seq >= coalesce(restart_seq, 0)
    GROUP BY ALL
    HAVING units <> 0
), netted AS (
    -- What was taken from an order that the log never added comes off its level, as it does in book().
    SELECT *,
           sum(units) OVER whole_level - coalesce(sum(greatest(units, 0)) OVER orders_ahead, 0) AS units_left,
           least(units, units_left) / divisor AS size,
           coalesce(start_ns - start_ns % 1000000, first_record.unix_ns) AS unix_ns
    FROM resting
    WINDOW whole_level AS (PARTITION BY source_id, instrument, side, price),
           orders_ahead AS (whole_level ORDER BY seq ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING)
)
SELECT _time(unix_ns) AS ts, unix_ns, first_record.date AS date, instrument, source_id,
       'add' AS action, side, price, size, order_id,
       CASE WHEN log_began IS NOT NULL
            THEN least(greatest(_time(unix_ns), log_began), first_record.received) END AS ts_recv,
       native_step_units, native_step_divisor,
       (seq < max(seq) OVER (PARTITION BY source_id, instrument))::TINYINT AS native_goes_on,
       -row_number() OVER (ORDER BY seq DESC) AS seq
FROM netted
WHERE size > 0
UNION ALL BY NAME
SELECT records.* EXCLUDE (is_selected)
FROM records JOIN cuts USING (source_id, instrument)
WHERE seq > first_seq AND NOT is_selected;
