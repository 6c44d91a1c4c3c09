-- The market views of uterus's stored tables. docs/formats/ute.md has the types of tick and their payloads.
--
-- A tick whose special_ms is 1021 or more is a marker, which holds no price and is in no view.
-- The `native_` columns let an export write a tick's own words back, and are not in the public views.

-- In m30 and m62, the top two bits choose a power of ten (-8, -4, 0 or 4), and the rest is a signed mantissa.
-- In a number's top word, 536870912 (2^29) is the mantissa's sign bit, and 536870911 masks the bits below it.
CREATE MACRO _scale_mantissa(mantissa, top_bits) AS
CASE top_bits
    WHEN 1 THEN mantissa::DOUBLE / 10000  -- the commonest
    WHEN 0 THEN mantissa::DOUBLE / 100000000
    WHEN 2 THEN mantissa::DOUBLE
    ELSE mantissa::DOUBLE * 10000
END;

CREATE MACRO _m30(word) AS _scale_mantissa((word & 536870911)::INTEGER - (word & 536870912)::INTEGER, word >> 30);

-- Its mantissa may be too long for a double, and only text such as '123e-4' is then read to the nearest one.
CREATE MACRO _m62(low, high) AS
(
    (((high & 536870911)::BIGINT - (high & 536870912)::BIGINT) * 4294967296 + low)
    || 'e'
    || ((high >> 30)::INTEGER * 4 - 8)
)::DOUBLE;

-- Little-endian word `n`, counted from 0, of `more_words`.
CREATE MACRO _word_at(bytes, n) AS
(
    '0x' || hex(
        bytes[4 * n + 4 : 4 * n + 4]
        || bytes[4 * n + 3 : 4 * n + 3]
        || bytes[4 * n + 2 : 4 * n + 2]
        || bytes[4 * n + 1 : 4 * n + 1]
    )
)::UINTEGER;

-- type             word1      word2      word3     word4
-- 1   bid          bid price  bid size
-- 2   ask          ask price  ask size
-- 12  bid and ask  bid price  ask price
-- 28  snapshot     bid price  ask price  bid size  ask size
CREATE VIEW quotes_from_ute_ticks AS
SELECT *,
       CASE WHEN type <> 2 THEN _m30(word1) END AS bid_price,
       _m30(CASE type WHEN 1 THEN word2 WHEN 28 THEN word3 END) AS bid_size,
       _m30(CASE type WHEN 1 THEN NULL WHEN 2 THEN word1 ELSE word2 END) AS ask_price,
       _m30(CASE type WHEN 2 THEN word2 WHEN 28 THEN word4 END) AS ask_size,
       type AS native_type,
       special_ms AS native_special_ms,
       stamp_offset_ms AS native_stamp_offset,
       word1 AS native_word1,
       word2 AS native_word2,
       word3 AS native_word3,
       word4 AS native_word4,
       _word_at(more_words, 0) AS native_word5,
       _word_at(more_words, 1) AS native_word6
FROM ute_ticks
WHERE type IN (1, 2, 12, 28) AND special_ms < 1021;

-- Type 3 is a trade.
CREATE VIEW trades_from_ute_ticks AS
SELECT *,
       _m30(word1) AS price,
       _m30(word2) AS size,
       type AS native_type,
       special_ms AS native_special_ms,
       stamp_offset_ms AS native_stamp_offset,
       word1 AS native_word1,
       word2 AS native_word2
FROM ute_ticks
WHERE type = 3 AND special_ms < 1021;

-- Type 13 is a level of the bids, and 14 one of the asks.
CREATE VIEW depth_from_ute_ticks AS
SELECT *,
       CASE type WHEN 13 THEN 'bid' ELSE 'ask' END AS side,
       _m30(word1) AS price,
       _m30(word2) AS size,
       type AS native_type,
       special_ms AS native_special_ms,
       stamp_offset_ms AS native_stamp_offset,
       word1 AS native_word1,
       word2 AS native_word2
FROM ute_ticks
WHERE type IN (13, 14) AND special_ms < 1021;

CREATE VIEW _book_from_ute_ticks AS
SELECT *,
       ts AS received,
       false AS is_log,
       false AS restarts,
       CASE type WHEN 13 THEN 'bid' ELSE 'ask' END AS side,
       side AS level_key,
       _m30(word1) AS price,
       _m30(word2) AS size
FROM ute_ticks
WHERE type IN (13, 14) AND special_ms < 1021;

-- The list names types 4 to 11, of which 7 is no statistic. Types 4 to 6 hold an m30, and the others an m62.
CREATE VIEW stats_from_ute_ticks AS
SELECT *,
       ['fixing', 'settlement', 'auction', NULL, 'volume', 'turnover', 'vwap', 'open_interest'][type - 3] AS name,
       CASE WHEN type < 8 THEN _m30(word1) ELSE _m62(word1, word2) END AS value,
       type AS native_type,
       special_ms AS native_special_ms,
       stamp_offset_ms AS native_stamp_offset,
       word1 AS native_word1,
       word2 AS native_word2
FROM ute_ticks
WHERE type IN (4, 5, 6, 8, 9, 10, 11) AND special_ms < 1021;

-- A candle's count is ticks from some producers and a volume from others, so only a BAT candle (type 32 and
-- up) has a `volume`. Its rows have no `native_type`, so that an export writes them as candles of their own.
CREATE VIEW bars_from_ute_candles AS
SELECT *,
       _m30(open_word) AS open,
       _m30(high_word) AS high,
       _m30(low_word) AS low,
       _m30(close_word) AS close,
       CASE WHEN type >= 32 AND basis = 'trade' THEN _m30(count_word) END AS volume,
       CASE WHEN type < 32 THEN type END AS native_type,
       special_ms AS native_special_ms,
       stamp_offset_ms AS native_stamp_offset,
       high_word AS native_word1,
       low_word AS native_word2,
       open_word AS native_word3,
       close_word AS native_word4,
       start_word AS native_word5,
       count_word AS native_word6
FROM ute_candles;
