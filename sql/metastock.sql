-- MetaStock. Prices are stored as their shortest decimals, which give the same floats back.
-- native_date and native_time let an export write a bar's date and time exactly as they were read.

CREATE VIEW bars_from_metastock_bars AS
SELECT *, 'trade' AS basis, wall_date AS native_date, wall_time AS native_time FROM metastock_bars;
