-- MetaStock. Prices are stored as their shortest decimals, which give the same floats back.

CREATE VIEW bars_from_metastock_bars AS
SELECT *, 'trade' AS basis, wall_date AS native_date, wall_time AS native_time FROM metastock_bars;
