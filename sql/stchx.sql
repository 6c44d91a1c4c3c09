-- .stchx. A file does not say which prices its bars were made from, so they are taken for trades.

CREATE VIEW bars_from_stchx_bars AS
SELECT *, 'trade' AS basis FROM stchx_bars;
