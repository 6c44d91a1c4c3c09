-- .qrsdp. Event types: 0 and 1 add, 2 and 3 cancel (bid, then ask), 4 executes a buy, 5 a sell.
-- Sides: 0 is the bid, 1 the ask, and 2 neither.
-- The simulator refills its book without logging it, so there is nothing for book() here.

-- Every event is an order's. Where it has no side, the type of an add or a cancel gives one.
-- The native_ columns let an export write the same type, side and tick size again.
CREATE VIEW orders_from_qrsdp_events AS
SELECT * EXCLUDE (side),
       CASE WHEN type < 2 THEN 'add' WHEN type < 4 THEN 'cancel' ELSE 'fill' END AS action,
       CASE WHEN side = 0 THEN 'bid' WHEN side = 1 THEN 'ask'
            WHEN type IN (0, 2) THEN 'bid' WHEN type IN (1, 3) THEN 'ask' END AS side,
       _price(price_ticks, tick_size, price_divisor) AS price, qty AS size,
       type AS native_event, qrsdp_events.side AS native_side,
       tick_size::BIGINT AS native_step_units, price_divisor::BIGINT AS native_step_divisor
FROM qrsdp_events;

-- Each execution is a trade. An order_id numbers an event, so it is left out.
CREATE VIEW trades_from_qrsdp_events AS
SELECT * EXCLUDE (side, order_id),
       _price(price_ticks, tick_size, price_divisor) AS price, qty AS size,
       CASE type WHEN 4 THEN 'buy' ELSE 'sell' END AS side,
       tick_size::BIGINT AS native_step_units, price_divisor::BIGINT AS native_step_divisor
FROM qrsdp_events
WHERE type >= 4;

-- A source's tick size as a price, for the `instruments` view.
CREATE MACRO _qrsdp_tick_size(header, settings) AS
nullif((header->>'tick_size')::DOUBLE, 0) / (settings->>'price_divisor')::DOUBLE;
