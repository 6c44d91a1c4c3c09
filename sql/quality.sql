-- The quality checks of `ticklake check`. Each gives a row for an instrument and day with something odd.

-- A file holds one series in `seq` order, and a window with no ORDER BY sees rows as they are scanned. So
-- these need no sort, which would be most of the work.
CREATE MACRO _steps_back(_stamped) AS TABLE
SELECT source_id, instrument, date, seq FROM query_table(_stamped)
QUALIFY clock < lag(clock) OVER () AND seq > lag(seq) OVER () AND series = lag(series) OVER ();

CREATE MACRO _time_running_backwards() AS TABLE
-- An order log opens with orders stamped the evening before, so only its arrival times must rise.
WITH _orders AS (SELECT *, coalesce(ts_recv, ts) AS clock, hash(source_id, instrument) AS series FROM orders),
     _trades AS (SELECT *, ts AS clock, hash(source_id, instrument) AS series FROM trades),
     _received AS (SELECT *, ts_recv AS clock, hash(source_id, instrument) AS series FROM trades),
     _depth AS (SELECT *, ts AS clock, hash(source_id, instrument) AS series FROM depth),
     _quotes AS (SELECT *, coalesce(ts_recv, ts) AS clock, hash(source_id, instrument) AS series FROM quotes),
     _bars AS (SELECT *, ts AS clock, hash(source_id, instrument, timeframe, basis) AS series FROM bars)
SELECT instrument, date, count(*) AS count FROM (
    FROM _steps_back('_orders') UNION FROM _steps_back('_trades') UNION FROM _steps_back('_received')
    UNION FROM _steps_back('_depth') UNION FROM _steps_back('_quotes') UNION FROM _steps_back('_bars')
    -- A step back into an earlier partition leaves its file with rows from after the next one began.
    UNION SELECT source_id, instrument, _day(last_day), last_seq FROM _files() WHERE instrument IS NOT NULL
    WINDOW series AS (PARTITION BY source_id, "table", instrument, timeframe, basis ORDER BY first_day, first_seq)
    QUALIFY last_seq > lead(first_seq) OVER series AND last_day < lead(first_day) OVER series
    -- Rows that were added to a partition later may be in another file, which is not scanned next.
    UNION SELECT source_id, instrument, _day(first_day), first_seq FROM _files() WHERE instrument IS NOT NULL
    WINDOW partition_of_source AS (PARTITION BY source_id, folder, basis ORDER BY first_seq)
    QUALIFY in_order AND lag(in_order) OVER partition_of_source AND first_recv_ns < lag(last_recv_ns) OVER partition_of_source
) GROUP BY ALL;

CREATE MACRO _repeated_bars() AS TABLE
SELECT instrument, date, sum(extra)::BIGINT AS count FROM (
    SELECT instrument, date, count(*) - 1 AS extra FROM bars WHERE timeframe <> 'tick'
    GROUP BY source_id, instrument, timeframe, basis, date, unix_ns HAVING extra > 0
) GROUP BY ALL;

CREATE MACRO _high_below_low() AS TABLE
SELECT instrument, date, count(*) AS count FROM bars WHERE high < low GROUP BY ALL;

CREATE MACRO _crossed_books() AS TABLE
SELECT instrument, date, count(*) AS count FROM quotes WHERE bid_price > ask_price GROUP BY ALL;

CREATE MACRO _negative_levels() AS TABLE
WITH logged AS (
    SELECT source_id, instrument, date, seq, side, price, size,
           sum(restarts::INTEGER) OVER (ROWS UNBOUNDED PRECEDING) AS session
    FROM _book() WHERE is_log
)
SELECT instrument, date, count(*) AS count FROM (
    SELECT instrument, date FROM logged WHERE side IS NOT NULL
    QUALIFY size < 0 AND sum(size) OVER (PARTITION BY source_id, instrument, session, side, price ORDER BY seq) < 0
    UNION ALL SELECT instrument, date FROM _book() WHERE NOT is_log AND size < 0
) GROUP BY ALL;

CREATE MACRO _days_with_rows() AS TABLE
SELECT instrument, _day(first_day) AS date FROM _files() WHERE timeframe IS NULL AND instrument IS NOT NULL
UNION SELECT instrument, date FROM bars WHERE _seconds(timeframe) <= 86400;

-- `_present` has gathered those. A row for each run of missing days. Holidays are reported too: ticklake knows no calendar.
CREATE MACRO _missing_weekdays() AS TABLE
WITH gaps AS (
    SELECT instrument, date, lead(date) OVER (PARTITION BY instrument ORDER BY date) - date AS length
    FROM (SELECT DISTINCT * FROM _present) QUALIFY length > 1
)
SELECT instrument, min(missing) AS date, count(*) AS count,
       CASE WHEN count(*) > 1 THEN 'until ' || max(missing) ELSE '' END AS detail
FROM (SELECT instrument, date AS after, date + unnest(range(1, length))::INTEGER AS missing FROM gaps), _wanted()
WHERE isodow(missing) <= 5 AND missing BETWEEN start_date AND end_date
GROUP BY instrument, after;
