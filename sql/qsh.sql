-- The market views of QSH's stored tables, which docs/formats/qsh.md lists.
--
-- An id or an open interest of 0 means unknown. Prices count `step_units / step_divisor`. Sizes count
-- `size_units / size_divisor`, which is 1 except in OsEngine's files.
--
-- market.sql has the rules for these views, and says what the `native_` columns are for.

-- The latest frame time so far. An export in that order keeps a file's own order even where its clock steps back.
CREATE MACRO _arrival(ts_recv, lag_ms) AS make_timestamptz(epoch_us(ts_recv) + lag_ms * 1000);


-- Deals

CREATE VIEW trades_from_qsh_deals AS
SELECT * REPLACE (_size(nullif(open_interest, 0), size_units, size_divisor) AS open_interest),
       _price(price_ticks, step_units, step_divisor) AS price,
       _size(volume, size_units, size_divisor) AS size,
       -- The side is the low two bits of the frame's first byte.
       CASE present & 3 WHEN 1 THEN 'buy' WHEN 2 THEN 'sell' END AS side,
       nullif(deal_id, 0) AS trade_id,
       order_id AS native_order_id,
       wall_offset_ms AS native_wall_offset,
       _arrival(ts_recv, recv_lag_ms) AS native_arrival,
       step_units AS native_step_units,
       step_divisor AS native_step_divisor
FROM qsh_deals;


-- OrdLog

CREATE VIEW qsh_ordlog AS
SELECT *,
       flags & 1 > 0 AS is_non_zero_repl_act,
       flags & 2 > 0 AS is_flow_start,
       flags & 4 > 0 AS is_add,
       flags & 8 > 0 AS is_fill,
       flags & 16 > 0 AS is_buy,
       flags & 32 > 0 AS is_sell,
       flags & 64 > 0 AS is_snapshot,
       flags & 128 > 0 AS is_quote,
       flags & 256 > 0 AS is_counter,
       flags & 512 > 0 AS is_non_system,
       flags & 1024 > 0 AS is_end_of_transaction,
       flags & 2048 > 0 AS is_fill_or_kill,
       flags & 4096 > 0 AS is_moved,
       flags & 8192 > 0 AS is_canceled,
       flags & 16384 > 0 AS is_canceled_group,
       flags & 32768 > 0 AS is_cross_trade
FROM stored_rows;

-- A trade is two fills with one deal id. The reader marks the first of them with `is_trade`.
CREATE VIEW trades_from_qsh_ordlog AS
SELECT * REPLACE (_size(nullif(open_interest, 0), size_units, size_divisor) AS open_interest),
       _price(deal_price_ticks, step_units, step_divisor) AS price,
       _size(amount, size_units, size_divisor) AS size,
       CASE WHEN is_buy THEN 'buy' ELSE 'sell' END AS side,
       deal_id AS trade_id,
       wall_offset_ms AS native_wall_offset,
       _arrival(ts_recv, recv_lag_ms) AS native_arrival,
       step_units AS native_step_units,
       step_divisor AS native_step_divisor
FROM qsh_ordlog
WHERE is_trade;

CREATE VIEW orders_from_qsh_ordlog AS
SELECT * REPLACE (nullif(order_id, 0) AS order_id),
       CASE WHEN is_add THEN 'add' WHEN is_fill THEN 'fill' ELSE 'cancel' END AS action,
       CASE WHEN is_buy = is_sell THEN NULL WHEN is_buy THEN 'bid' ELSE 'ask' END AS side,
       _price(price_ticks, step_units, step_divisor) AS price,
       _size(amount, size_units, size_divisor) AS size,
       is_flow_start AS native_restarts,
       size_divisor AS native_size_divisor,
       is_buy <> is_sell AND NOT is_non_system AND NOT is_non_zero_repl_act AS native_is_in_book,
       flags AS native_flags,
       rest AS native_rest,
       deal_id AS native_deal_id,
       _price(deal_price_ticks, step_units, step_divisor) AS native_deal_price,
       open_interest AS native_open_interest,
       wall_offset_ms AS native_wall_offset,
       _arrival(ts_recv, recv_lag_ms) AS native_arrival,
       step_units AS native_step_units,
       step_divisor AS native_step_divisor
FROM qsh_ordlog;

-- A record that the book leaves out has no side here, but may still start a new session.
CREATE VIEW _book_from_qsh_ordlog AS
SELECT *,
       ts_recv AS received,
       true AS is_log,
       is_flow_start AS restarts,
       CASE WHEN is_buy = is_sell OR is_non_system OR is_non_zero_repl_act THEN NULL
            WHEN is_buy THEN 'bid'
            ELSE 'ask' END AS side,
       side AS level_key,
       _price(price_ticks, step_units, step_divisor) AS price,
       CASE WHEN is_add THEN amount::DOUBLE ELSE -amount::DOUBLE END AS size
FROM qsh_ordlog;


-- Quotes. A bid's volume is negative, and a row with no `levels_left` stands for a frame with no levels.

CREATE VIEW depth_from_qsh_quotes AS
SELECT * REPLACE (CASE side WHEN 1 THEN 'ask' WHEN -1 THEN 'bid' END AS side),
       _price(price_ticks, step_units, step_divisor) AS price,
       _size(abs(volume::DOUBLE), size_units, size_divisor) AS size,
       levels_left AS native_levels_left,
       _arrival(ts_recv, recv_lag_ms) AS native_arrival,
       step_units AS native_step_units,
       step_divisor AS native_step_divisor
FROM qsh_quotes
WHERE levels_left > 0;

-- The removal that a file leaves unsaid when a level goes over to the other side.
CREATE VIEW depth_from_qsh_quotes_turns AS
SELECT * REPLACE (CASE side WHEN 1 THEN 'ask' ELSE 'bid' END AS side),
       _price(price_ticks, step_units, step_divisor) AS price,
       0 AS size,
       _arrival(ts_recv, recv_lag_ms) AS native_arrival,
       step_units AS native_step_units,
       step_divisor AS native_step_divisor
FROM qsh_quotes_turns;

-- A level of depth is keyed by price alone: a new size replaces it even on the other side.
CREATE VIEW _book_from_qsh_quotes AS
SELECT * REPLACE (CASE side WHEN 1 THEN 'ask' WHEN -1 THEN 'bid' END AS side),
       ts_recv AS received,
       false AS is_log,
       false AS restarts,
       _price(price_ticks, step_units, step_divisor) AS price,
       abs(volume::DOUBLE) AS size
FROM qsh_quotes
WHERE levels_left > 0;


-- The best bid and ask, which the reader derives from Quotes and from OrdLog. A size of 0 is an empty side.

CREATE MACRO _top_price(ticks, size, units, divisor) AS CASE WHEN size > 0 THEN _price(ticks, units, divisor) END;

CREATE VIEW quotes_from_qsh_quotes_top AS
SELECT * REPLACE (_size(nullif(bid_size, 0), size_units, size_divisor) AS bid_size,
                  _size(nullif(ask_size, 0), size_units, size_divisor) AS ask_size),
       _top_price(bid_ticks, bid_size, step_units, step_divisor) AS bid_price,
       _top_price(ask_ticks, ask_size, step_units, step_divisor) AS ask_price
FROM qsh_quotes_top;

CREATE VIEW quotes_from_qsh_ordlog_top AS
SELECT * REPLACE (_size(nullif(bid_size, 0), size_units, size_divisor) AS bid_size,
                  _size(nullif(ask_size, 0), size_units, size_divisor) AS ask_size),
       _top_price(bid_ticks, bid_size, step_units, step_divisor) AS bid_price,
       _top_price(ask_ticks, ask_size, step_units, step_divisor) AS ask_price
FROM qsh_ordlog_top;


-- AuxInfo and Messages. `present` is the frame's first byte, whose bits say which fields the frame has.

-- A frame gives a row for each field that it has.
CREATE VIEW stats_from_qsh_auxinfo AS
SELECT * FROM (
    SELECT ts, unix_ns, date, instrument, seq, source_id, format, present, unnest([
        {bit: 2, name: 'ask_total', value: _size(ask_total, size_units, size_divisor)},
        {bit: 4, name: 'bid_total', value: _size(bid_total, size_units, size_divisor)},
        {bit: 8, name: 'open_interest', value: _size(nullif(open_interest, 0), size_units, size_divisor)},
        {bit: 16, name: 'last_price', value: _price(price_ticks, step_units, step_divisor)},
        {bit: 32, name: 'upper_limit', value: _price(upper_limit_ticks, step_units, step_divisor)},
        {bit: 32, name: 'lower_limit', value: _price(lower_limit_ticks, step_units, step_divisor)},
        {bit: 32, name: 'margin', value: margin},
        {bit: 64, name: 'rate', value: rate}
    ], recursive := true)
    FROM qsh_auxinfo
)
WHERE present & "bit" > 0;

-- 128 is the bit of the text.
CREATE VIEW messages_from_qsh_auxinfo AS
SELECT *, 'exchange' AS level
FROM qsh_auxinfo
WHERE present & 128 > 0;

CREATE VIEW messages_from_qsh_messages AS
SELECT * REPLACE (CASE level WHEN 1 THEN 'info' WHEN 2 THEN 'warning' WHEN 3 THEN 'error' END AS level)
FROM qsh_messages;


-- OwnOrders and OwnTrades. A sale's amount is negative.

CREATE MACRO _side_of_amount(amount) AS CASE sign(amount) WHEN 1 THEN 'buy' WHEN -1 THEN 'sell' END;

CREATE VIEW qsh_own_orders AS
SELECT *,
       flags & 1 > 0 AS is_all_cancelled,
       flags & 2 > 0 AS is_active,
       flags & 4 > 0 AS is_external,
       flags & 8 > 0 AS is_stop
FROM stored_rows;

CREATE VIEW own_orders_from_qsh_own_orders AS
SELECT * REPLACE (nullif(order_id, 0) AS order_id),
       _side_of_amount(amount) AS side,
       CASE WHEN NOT is_all_cancelled THEN _price(price_ticks, step_units, step_divisor) END AS price,
       CASE WHEN NOT is_all_cancelled THEN _size(abs(amount::DOUBLE), size_units, size_divisor) END AS size,
       CASE WHEN is_all_cancelled THEN 'all_cancelled' WHEN is_active THEN 'active' ELSE 'done' END AS status
FROM qsh_own_orders;

CREATE VIEW own_trades_from_qsh_own_trades AS
SELECT * REPLACE (nullif(order_id, 0) AS order_id),
       nullif(deal_id, 0) AS trade_id,
       _side_of_amount(amount) AS side,
       _price(price_ticks, step_units, step_divisor) AS price,
       _size(abs(amount::DOUBLE), size_units, size_divisor) AS size
FROM qsh_own_trades;


-- The smallest price step among a source's streams of one instrument, from its header and its read options.
-- A stream's code is CONNECTOR:TICKER:AUXCODE:ID:STEP, and the ticker may have colons of its own.
CREATE MACRO _qsh_tick_size(header, settings, symbol) AS
list_min([
    try_cast(replace(parts[-1], ',', '.') AS DOUBLE)
    FOR parts IN [string_split(code, ':') FOR code IN json_extract_string(header, '$.streams[*].code')]
    IF symbol = concat(
        json_extract_string(settings, 'prefix'),
        coalesce(
            json_extract_string(settings, 'instrument'),
            array_to_string(parts[2:greatest(len(parts) - 3, 2)], ':')
        )
    )
]);
