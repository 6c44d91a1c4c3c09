-- The quality checks of `ticklake check`. Each gives a row for an instrument and day with something odd.

CREATE MACRO _time_running_backwards() AS TABLE
WITH stamped AS (
    -- An order log opens with orders stamped the evening before, so only its arrival times must rise.
    SELECT source_id, instrument, date, seq, 'orders' AS stream, coalesce(ts_recv, ts) AS clock FROM orders
    UNION ALL SELECT source_id, instrument, date, seq, 'trades', ts FROM trades
    UNION ALL SELECT source_id, instrument, date, seq, 'received', ts_recv FROM trades WHERE ts_recv IS NOT NULL
    UNION ALL SELECT source_id, instrument, date, seq, 'depth', ts FROM depth
    UNION ALL SELECT source_id, instrument, date, seq, 'quotes', coalesce(ts_recv, ts) FROM quotes
    UNION ALL SELECT source_id, instrument, date, seq, timeframe || basis, ts FROM bars
)
SELECT instrument, date, count(DISTINCT (source_id, seq)) AS count FROM (
    FROM stamped QUALIFY clock < lag(clock) OVER (PARTITION BY source_id, instrument, stream ORDER BY seq)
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
           sum(restarts::INTEGER) OVER (PARTITION BY source_id, instrument ORDER BY seq) AS session
    FROM _book WHERE is_log
)
SELECT instrument, date, count(*) AS count FROM (
    SELECT instrument, date FROM logged WHERE side IS NOT NULL
    QUALIFY size < 0 AND sum(size) OVER (PARTITION BY source_id, instrument, session, side, price ORDER BY seq) < 0
    UNION ALL SELECT instrument, date FROM _book WHERE NOT is_log AND size < 0
) GROUP BY ALL;

-- Between an instrument's first and last day. Holidays are reported too: ticklake knows no calendar.
CREATE MACRO _missing_weekdays() AS TABLE
WITH present AS (
    SELECT instrument, _day(first_day) AS date FROM _files WHERE timeframe IS NULL AND instrument IS NOT NULL
    UNION SELECT instrument, date FROM bars WHERE _seconds(timeframe) <= 86400
), gaps AS (
    SELECT instrument, date, lead(date) OVER (PARTITION BY instrument ORDER BY date) - date AS length
    FROM present QUALIFY length > 1
)
SELECT instrument, missing AS date, 1 AS count
FROM (SELECT instrument, date + unnest(range(1, length))::INTEGER AS missing FROM gaps)
WHERE isodow(missing) <= 5;
