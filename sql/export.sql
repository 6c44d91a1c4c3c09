-- For `ticklake export`: the rows that keep a book right where a selection cuts into it or joins two sources.
--
-- `recorded` names a view with all the rows of the sources concerned. The rows made here get a `seq` below
-- any real one, and their source is the one whose rows follow.

-- `_joins` has a row wherever an instrument's depth goes over, at `at_ns`, from one source (or none) to another.
-- The levels of the first are removed, and those that the second has by then are set.
CREATE MACRO _levels_at_joins(recorded) AS TABLE
WITH resting AS (
    SELECT j.instrument, j.at_ns, j.day, j.next_id, j.leaves, side, price, arg_max(size, seq) AS size,
           any_value(native_step_units) AS native_step_units, any_value(native_step_divisor) AS native_step_divisor
    FROM (FROM query_table(recorded) UNION ALL BY NAME
          SELECT NULL::BIGINT AS native_step_units, NULL::BIGINT AS native_step_divisor WHERE false) AS r
    JOIN (SELECT *, last_id AS own_id, true AS leaves FROM _joins UNION ALL SELECT *, next_id, false FROM _joins) AS j
      ON r.instrument = j.instrument AND r.source_id = j.own_id
    WHERE side IS NOT NULL AND CASE WHEN j.is_first THEN r.unix_ns < j.at_ns OR r.date < _day(j.day)
                                    ELSE coalesce(epoch_ns(r.ts_recv), r.unix_ns) < j.at_ns END
    GROUP BY ALL HAVING arg_max(size, seq) <> 0
), stamped AS (
    SELECT *, at_ns - (at_ns % 1000000 + 1000000) % 1000000 AS unix_ns FROM resting
)
SELECT _time(unix_ns) AS ts, unix_ns, _day(day) AS date, instrument, next_id AS source_id, side, price,
       CASE WHEN leaves THEN 0 ELSE size END AS size, native_step_units, native_step_divisor,
       -row_number() OVER (ORDER BY at_ns DESC, leaves, side, price) AS seq
FROM stamped;

-- An order log is cut at its first selected record. The orders that rest then are added again at the start, in
-- the order of their arrival, and as one transaction. Later records with earlier stamps stay, as when a new
-- session lists old orders.
CREATE MACRO _orders_at_the_start(recorded, start_ns, start_day) AS TABLE
WITH records AS NOT MATERIALIZED (
    SELECT *, unix_ns >= coalesce(start_ns, unix_ns) AND date >= _day(start_day) AS is_selected
    FROM (FROM query_table(recorded) UNION ALL BY NAME
          SELECT true AS native_is_in_book, true AS native_restarts, 1::BIGINT AS native_size_divisor,
                 1::BIGINT AS native_step_units, 1::BIGINT AS native_step_divisor WHERE false)
), cuts AS MATERIALIZED (
    SELECT source_id, instrument, min(seq) FILTER (is_selected) AS first_seq, min(ts_recv) AS began,
           arg_min({ns: unix_ns, date: date, received: ts_recv}, seq) FILTER (is_selected) AS first
    FROM records GROUP BY ALL HAVING NOT bool_and(is_selected)
), earlier AS NOT MATERIALIZED (
    FROM records JOIN cuts USING (source_id, instrument) WHERE seq < first_seq
), resting AS (
    SELECT source_id, instrument, first, began, side, price, order_id, min(seq) AS seq,
           sum(round(CASE action WHEN 'add' THEN size ELSE -size END * coalesce(native_size_divisor, 1e9))) AS units,
           coalesce(any_value(native_size_divisor), 1e9) AS divisor,
           any_value(native_step_units) AS native_step_units, any_value(native_step_divisor) AS native_step_divisor
    FROM earlier
    LEFT JOIN (SELECT source_id, instrument, max(seq) AS restart FROM earlier WHERE native_restarts GROUP BY ALL)
    USING (source_id, instrument)
    WHERE coalesce(native_is_in_book, side IS NOT NULL) AND seq >= coalesce(restart, 0)
    GROUP BY ALL HAVING units <> 0
), netted AS (
    -- What was taken from an order that the log never added comes off its level, as it does in book().
    SELECT *, least(units, sum(units) OVER level - coalesce(sum(greatest(units, 0)) OVER before, 0)) / divisor AS size,
           coalesce(start_ns - start_ns % 1000000, first.ns) AS unix_ns
    FROM resting
    WINDOW level AS (PARTITION BY source_id, instrument, side, price),
           before AS (level ORDER BY seq ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING)
)
SELECT _time(unix_ns) AS ts, unix_ns, first.date AS date, instrument, source_id, 'add' AS action, side, price, size, order_id,
       CASE WHEN began IS NOT NULL THEN least(greatest(_time(unix_ns), began), first.received) END AS ts_recv,
       native_step_units, native_step_divisor,
       (seq < max(seq) OVER (PARTITION BY source_id, instrument))::TINYINT AS native_goes_on,
       -row_number() OVER (ORDER BY seq DESC) AS seq
FROM netted WHERE size > 0
UNION ALL BY NAME
SELECT r.* EXCLUDE (is_selected) FROM records AS r JOIN cuts USING (source_id, instrument)
WHERE seq > first_seq AND NOT is_selected;
