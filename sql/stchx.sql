-- .stchx

CREATE VIEW bars_from_stchx_bars AS
SELECT *, 'trade' AS basis FROM stchx_bars;
