-- Tables: CSV, Parquet and data frames. They are stored with the views' own columns.

-- A cast would round to microseconds, and `ts` is cut to them.
CREATE MACRO _cut_to_microseconds(moment) AS date_trunc('microsecond', moment)::TIMESTAMPTZ;

CREATE VIEW bars_from_table_bars AS
SELECT * FROM table_bars;

CREATE VIEW trades_from_table_trades AS
SELECT * REPLACE (_cut_to_microseconds(ts_recv) AS ts_recv) FROM table_trades;

CREATE VIEW quotes_from_table_quotes AS
SELECT * REPLACE (_cut_to_microseconds(ts_recv) AS ts_recv) FROM table_quotes;

CREATE VIEW depth_from_table_depth AS
SELECT * REPLACE (_cut_to_microseconds(ts_recv) AS ts_recv) FROM table_depth;

-- A new snapshot removes the levels that rest. Each removal has the `seq` of the snapshot's first row.
CREATE VIEW depth_from_table_depth_removals AS
SELECT * REPLACE (_cut_to_microseconds(ts_recv) AS ts_recv) FROM table_depth_removals;

-- Each row gives a level's new size. A table is no order log, and it is the removals that empty the book.
CREATE VIEW _book_from_table_depth AS
SELECT *, coalesce(_cut_to_microseconds(ts_recv), ts) AS received,
       false AS is_log, false AS restarts, side AS level_key
FROM table_depth;

CREATE VIEW _book_from_table_depth_removals AS
SELECT *, coalesce(_cut_to_microseconds(ts_recv), ts) AS received,
       false AS is_log, false AS restarts, side AS level_key
FROM table_depth_removals;

CREATE VIEW orders_from_table_orders AS
SELECT * REPLACE (_cut_to_microseconds(ts_recv) AS ts_recv) FROM table_orders;
