-- ohlcv(symbol, width): bars from trades or, for an instrument with none, from its finest stored trade bars.

-- A width in nanoseconds, with a month as 30 days.
CREATE MACRO _nanoseconds(_width) AS
CASE WHEN _width > INTERVAL 0 SECONDS THEN epoch_us(_width) * 1000 ELSE error('ohlcv: the width must be positive') END;

CREATE MACRO _months(_width) AS 12 * year(_width) + month(_width);

CREATE MACRO _timeframe(_width) AS
CASE WHEN _months(_width) > 0 THEN _months(_width) || 'mo'
     WHEN epoch_us(_width) % 604800000000 = 0 THEN epoch_us(_width) // 604800000000 || 'w'
     WHEN epoch_us(_width) % 86400000000 = 0 THEN epoch_us(_width) // 86400000000 || 'd'
     WHEN epoch_us(_width) % 3600000000 = 0 THEN epoch_us(_width) // 3600000000 || 'h'
     WHEN epoch_us(_width) % 60000000 = 0 THEN epoch_us(_width) // 60000000 || 'm'
     WHEN epoch_us(_width) % 1000000 = 0 THEN epoch_us(_width) // 1000000 || 's'
     WHEN epoch_us(_width) % 1000 = 0 THEN epoch_us(_width) // 1000 || 'ms'
     ELSE epoch_us(_width) || 'us' END;

-- A stored timeframe's length in seconds. NULL for one that is not understood.
CREATE MACRO _seconds(_spelled) AS
CASE WHEN _spelled = 'tick' THEN 0
     ELSE try_cast(regexp_extract(_spelled, '^[0-9]+') AS BIGINT)
          * MAP {'s': 1, 'm': 60, 'h': 3600, 'd': 86400, 'w': 604800, 'mo': 2592000}[regexp_replace(_spelled, '^[0-9]+', '')] END;

-- When the interval that holds a row opens. Below a day, intervals count from 1970 in UTC. From a day up
-- they follow `date`, weeks start on Monday, and the bar is stamped with its first day at 00:00 UTC.
CREATE MACRO _opening(_ns, _date, _width) AS
CASE WHEN _width < INTERVAL 1 DAY
     THEN _ns - (_ns % _nanoseconds(_width) + _nanoseconds(_width)) % _nanoseconds(_width)
     WHEN _months(_width) > 0 THEN epoch_ns(time_bucket(_width, _date))
     WHEN epoch_us(_width) % 86400000000 = 0
     THEN epoch_ns(time_bucket(to_days((epoch_us(_width) // 86400000000)::INTEGER), _date))
     ELSE error('ohlcv: a width over a day must be whole days or months') END;

-- `_pieces` names a table of rows to merge, each with an open, high, low, close and volume.
CREATE MACRO _merged(_pieces, _width) AS TABLE
SELECT _time(opening) AS ts, opening AS unix_ns,
       CASE WHEN is_intraday THEN min(date) ELSE make_timestamp_ns(opening)::DATE END AS date,
       instrument, arg_min(seq, place) AS seq, arg_min(source_id, place) AS source_id,
       arg_min(format, place) AS format, spelled AS timeframe, 'trade' AS basis,
       arg_min(open, place) AS open, max(high) AS high, min(low) AS low, arg_max(close, place) AS close,
       fsum(volume) AS volume, arg_max(open_interest, place) AS open_interest
FROM (SELECT *, _opening(unix_ns, date, _width) AS opening, unix_ns::HUGEINT * 9223372036854775807 + seq AS place,
             _width < INTERVAL 1 DAY AS is_intraday, _timeframe(_width) AS spelled
      FROM query_table(_pieces))
GROUP BY instrument, opening, is_intraday, spelled;

CREATE MACRO _trades_as_candles() AS TABLE
SELECT *, price AS open, price AS high, price AS low, price AS close, size AS volume FROM trades;

CREATE MACRO _bars_of_trades(_width) AS TABLE
WITH _trade_pieces AS NOT MATERIALIZED (FROM _trades_as_candles())
FROM _merged('_trade_pieces', _width);

-- Each instrument's finest trade bars and, if they cannot make bars of the width, why not.
CREATE MACRO _finest_bars(_width) AS TABLE
SELECT instrument, timeframe,
       CASE WHEN timeframe = 'tick' THEN NULL
            WHEN _months(_width) > 0 AND timeframe LIKE '%mo'
                 AND _months(_width) % (_seconds(timeframe) // 2592000) = 0 THEN NULL
            WHEN _months(_width) > 0 AND 86400 % _seconds(timeframe) = 0 THEN NULL
            WHEN _months(_width) = 0 AND timeframe NOT LIKE '%mo'
                 AND epoch_us(_width) % (_seconds(timeframe) * 1000000) = 0 THEN NULL
            ELSE format('the finest bars of {} are {}, which cannot make {} bars',
                        instrument, timeframe, _timeframe(_width)) END AS fault
FROM (SELECT instrument, arg_min(timeframe, coalesce(_seconds(timeframe), 1e18)) AS timeframe FROM _files
      WHERE basis = 'trade' GROUP BY instrument);

CREATE MACRO _bars_of_bars(_width) AS TABLE
WITH _bar_pieces AS NOT MATERIALIZED (
    SELECT * REPLACE (
        coalesce(open, CASE WHEN timeframe = 'tick' THEN close END) AS open,
        coalesce(high, CASE WHEN timeframe = 'tick' THEN close END) AS high,
        coalesce(low, CASE WHEN timeframe = 'tick' THEN close END) AS low)
    FROM bars SEMI JOIN _finest_bars(_width) USING (instrument, timeframe)
    WHERE basis = 'trade'
)
FROM _merged('_bar_pieces', _width);

-- A parameter is pasted in as it was written, so an argument such as `instrument` would mean the column
-- of whatever it stands beside, and match every row. Beside the parameters, all names start with `_`.
CREATE MACRO ohlcv(symbol, width) AS TABLE
SELECT unnest(_bar) FROM (
    SELECT _bar, instrument AS _instrument, unix_ns AS _ns, NULL AS _fault
    FROM _bars_of_trades(width::INTERVAL) AS _bar
    UNION ALL
    SELECT _bar, instrument, unix_ns, fault
    FROM _bars_of_bars(width::INTERVAL) AS _bar JOIN _finest_bars(width::INTERVAL) USING (instrument)
    WHERE instrument NOT IN (SELECT instrument FROM _files WHERE views['trades'] > 0)
) AS _made
WHERE _instrument = symbol
  AND CASE WHEN _instrument = symbol AND _fault IS NOT NULL THEN error(_fault) ELSE true END
ORDER BY _ns;
