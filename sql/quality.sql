-- These are the quality checks of `ticklake check`. Each gives a row for an instrument and day with something odd.

-- This gives the rows whose `clock` is earlier than that of the row before them in their `series`.
-- A file holds one series in `seq` order, and a window with no ORDER BY sees rows as they are scanned. So
-- it needs no sort, which would be most of the work.
CREATE MACRO _steps_back(rows_table) AS TABLE
SELECT source_id, instrument, date, seq
FROM query_table(rows_table)
QUALIFY clock < lag(clock) OVER () AND seq > lag(seq) OVER () AND series = lag(series) OVER ();

CREATE MACRO _time_running_backwards() AS TABLE
-- An order log opens with orders stamped the evening before, so only its arrival times must rise.
WITH _orders AS (SELECT *, coalesce(ts_recv, ts) AS clock, hash(source_id, instrument) AS series FROM orders),
     _trades AS (SELECT *, ts AS clock, hash(source_id, instrument) AS series FROM trades),
     _received AS (SELECT *, ts_recv AS clock, hash(source_id, instrument) AS series FROM trades),
     _depth AS (SELECT *, ts AS clock, hash(source_id, instrument) AS series FROM depth),
     _quotes AS (SELECT *, coalesce(ts_recv, ts) AS clock, hash(source_id, instrument) AS series FROM quotes),
     _bars AS (SELECT *, ts AS clock, hash(source_id, instrument, timeframe, basis) AS series FROM bars)
SELECT instrument, date, count(*) AS count
FROM (
    FROM _steps_back('_orders')
    UNION FROM _steps_back('_trades')
    UNION FROM _steps_back('_received')
    UNION FROM _steps_back('_depth')
    UNION FROM _steps_back('_quotes')
    UNION FROM _steps_back('_bars')
    UNION
    -- A step back into an earlier partition leaves its file with rows from after the next one began.
    SELECT source_id, instrument, _day(last_day), last_seq
    FROM _files()
    WHERE instrument IS NOT NULL
    WINDOW series AS (PARTITION BY source_id, "table", instrument, timeframe, basis ORDER BY first_day, first_seq)
    QUALIFY last_seq > lead(first_seq) OVER series AND last_day < lead(first_day) OVER series
    UNION
    -- Rows that were added to a partition later may be in another file, which is not scanned next.
    SELECT source_id, instrument, _day(first_day), first_seq
    FROM _files()
    WHERE instrument IS NOT NULL
    WINDOW partition_of_source AS (PARTITION BY source_id, folder, basis ORDER BY first_seq)
    QUALIFY in_order
        AND lag(in_order) OVER partition_of_source
        AND first_recv_ns < lag(last_recv_ns) OVER partition_of_source
)
GROUP BY ALL;

-- This counts the bars that have the time of another in their source and series.
CREATE MACRO _repeated_bars() AS TABLE
WITH repeated AS (
    SELECT instrument, date, count(*) - 1 AS repeats
    FROM bars
    WHERE timeframe <> 'tick'
    GROUP BY source_id, instrument, timeframe, basis, date, unix_ns
    HAVING repeats > 0
)
SELECT instrument, date, sum(repeats)::BIGINT AS count FROM repeated GROUP BY ALL;

-- This counts the trades that have the id of another in their source, instrument and day.
-- Some exchanges number each day afresh, and a source with no ids may give 0 to every trade.
CREATE MACRO _repeated_trades() AS TABLE
WITH ids AS (
    SELECT source_id, instrument, date, trade_id, count(*) - 1 AS repeats
    FROM trades
    WHERE trade_id IS NOT NULL
    GROUP BY ALL
), days AS (
    SELECT instrument, date, sum(repeats) AS day_repeats
    FROM ids
    GROUP BY source_id, instrument, date
    HAVING day_repeats > 0 AND bool_or(trade_id <> 0)
)
SELECT instrument, date, sum(day_repeats)::BIGINT AS count FROM days GROUP BY ALL;

CREATE MACRO _high_below_low() AS TABLE
SELECT instrument, date, count(*) AS count FROM bars WHERE high < low GROUP BY ALL;

CREATE MACRO _crossed_books() AS TABLE
SELECT instrument, date, count(*) AS count FROM quotes WHERE bid_price > ask_price GROUP BY ALL;

-- This counts the records that leave a level of the book with a size below 0.
CREATE MACRO _negative_levels() AS TABLE
WITH logged AS (
    -- Each restart of an order log begins a new session.
    SELECT source_id, instrument, date, seq, side, price, size,
           sum(restarts::INTEGER) OVER (ROWS UNBOUNDED PRECEDING) AS session
    FROM _book()
    WHERE is_log
), negative AS (
    SELECT instrument, date
    FROM logged
    WHERE side IS NOT NULL
    QUALIFY size < 0 AND sum(size) OVER (PARTITION BY source_id, instrument, session, side, price ORDER BY seq) < 0
    UNION ALL
    SELECT instrument, date FROM _book() WHERE NOT is_log AND size < 0
)
SELECT instrument, date, count(*) AS count FROM negative GROUP BY ALL;

-- This gives the days on which each instrument has rows. A file of bars covers many days, so it has to be read.
CREATE MACRO _days_with_rows() AS TABLE
SELECT instrument, _day(first_day) AS date FROM _files() WHERE timeframe IS NULL AND instrument IS NOT NULL
UNION
SELECT instrument, date FROM bars WHERE _seconds(timeframe) <= 86400;

-- This gives a row for each run of missing days. The caller has gathered `_days_with_rows` in `_present`, and
-- has put the days that should have rows in `_expected`.
CREATE MACRO _missing_days() AS TABLE
WITH gaps AS (
    SELECT instrument,
           date AS day_before,
           lead(date) OVER (PARTITION BY instrument ORDER BY date) - date AS days_to_the_next
    FROM (SELECT DISTINCT * FROM _present)
    QUALIFY days_to_the_next > 1
), missing_days AS (
    SELECT instrument, day_before, day_before + unnest(range(1, days_to_the_next))::INTEGER AS missing FROM gaps
)
SELECT instrument,
       min(missing) AS date,
       count(*) AS count,
       CASE WHEN count(*) > 1 THEN 'until ' || max(missing) ELSE '' END AS detail
FROM missing_days
WHERE missing IN (SELECT date FROM _expected)
GROUP BY instrument, day_before;

-- This gives each source's last price of each day, in each series of trades or of bars of a day or less.
-- Daily bars of one date cover the same time whatever their `ts`, so theirs is given as 0.
CREATE MACRO _daily_closes() AS TABLE
WITH prices AS (
    SELECT instrument, 'trades' AS series, date, source_id, unix_ns, seq, price FROM trades
    UNION ALL
    SELECT instrument, concat_ws(' ', timeframe, basis), date, source_id, if(timeframe = '1d', 0, unix_ns), seq, close
    FROM bars
    WHERE _seconds(timeframe) <= 86400
)
SELECT instrument, series, date, source_id,
       min(unix_ns) AS first_ns, max(unix_ns) AS last_ns, arg_max(price, (unix_ns, seq)) AS close
FROM prices
WHERE price > 0 AND isfinite(price)
GROUP BY ALL;

-- This tells whether two prices differ by at most 5 in their last decimal place, taken as a cent or less.
-- A penny stock goes from 0.002 to 0.003 in one tick. The tolerance is for prices that were 32-bit floats.
CREATE MACRO _within_a_few_ticks(earlier, later) AS
list_bool_or([
    abs(earlier - later) * 10 ** places < 5.5
        AND abs(round(earlier, places) / earlier - 1) < 1e-6
        AND abs(round(later, places) / later - 1) < 1e-6
    FOR places IN [2, 3, 4, 5, 6, 7, 8, 9, 10]
]);

-- This gives the days whose close looks like a split. The caller has gathered `_daily_closes` in `_closes`.
CREATE MACRO _price_jump() AS TABLE
WITH closing AS (
    -- A source that ends before another begins does not have the day's close. Those that are left overlap.
    SELECT *, dense_rank() OVER (PARTITION BY instrument, series ORDER BY date) AS day_number
    FROM _closes
    QUALIFY last_ns >= max(first_ns) OVER (PARTITION BY instrument, series, date)
), steps AS (
    -- Overlapping sources may be adjusted differently, so each that has both days is compared with itself.
    SELECT today.instrument, today.date, before.close AS earlier, today.close AS later,
           greatest(later / earlier, earlier / later) AS factor,
           today.source_id = before.source_id AS is_one_source
    FROM closing AS today
    JOIN closing AS before
      ON today.instrument = before.instrument AND today.series = before.series
     AND today.day_number = before.day_number + 1
    QUALIFY is_one_source OR count(*) OVER (PARTITION BY today.instrument, today.series, today.date) = 1
), jumps AS (
    -- The price also moves on the day of a split, so a factor within 4% of it counts.
    FROM steps WHERE factor > 4 OR list_bool_or([abs(factor / split - 1) <= 0.04 FOR split IN [1.5, 2, 3, 4]])
)
SELECT instrument, date, 1 AS count,
       arg_max(printf('the close goes from %.7g to %.7g, a factor of %.2f', earlier, later, factor), (factor, earlier))
FROM jumps
WHERE NOT _within_a_few_ticks(earlier, later)
GROUP BY instrument, date;
