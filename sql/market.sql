-- The market views give every format one vocabulary. docs/views.md explains each column.
--
-- A type here is the row of the view with its name. The view is the union of every format's
-- `CREATE VIEW <view>_from_<stored table>`, in which that table has only the files that the catalog
-- says feed the view. A column that a format leaves out is NULL. Columns named `native_*` are seen only
-- by exports, so that a selection in the target's own format keeps them.
--
-- Only what a query names is ever set up. Names that start with `_` are not for users, and --start and
-- --end do not narrow them.

-- Every view starts with these columns.
CREATE TYPE common AS STRUCT (
    ts TIMESTAMPTZ, unix_ns BIGINT, date DATE, instrument VARCHAR,
    seq BIGINT, source_id VARCHAR, format VARCHAR
);

CREATE TYPE bars AS STRUCT (
    timeframe VARCHAR, basis VARCHAR,
    open DOUBLE, high DOUBLE, low DOUBLE, close DOUBLE, volume DOUBLE, open_interest DOUBLE
);

CREATE TYPE trades AS STRUCT (
    price DOUBLE, size DOUBLE, side VARCHAR, trade_id BIGINT, open_interest DOUBLE, ts_recv TIMESTAMPTZ
);

CREATE TYPE quotes AS STRUCT (
    bid_price DOUBLE, bid_size DOUBLE, ask_price DOUBLE, ask_size DOUBLE, ts_recv TIMESTAMPTZ
);

CREATE TYPE depth AS STRUCT (side VARCHAR, price DOUBLE, size DOUBLE, ts_recv TIMESTAMPTZ);

-- QSH has negative order ids and .qrsdp unsigned 64-bit ones.
CREATE TYPE orders AS STRUCT (
    action VARCHAR, side VARCHAR, price DOUBLE, size DOUBLE, order_id HUGEINT, ts_recv TIMESTAMPTZ
);

CREATE TYPE stats AS STRUCT (name VARCHAR, value DOUBLE);

CREATE TYPE own_orders AS STRUCT (order_id BIGINT, side VARCHAR, price DOUBLE, size DOUBLE, status VARCHAR);

CREATE TYPE own_trades AS STRUCT (order_id BIGINT, side VARCHAR, price DOUBLE, size DOUBLE, trade_id BIGINT);

CREATE TYPE messages AS STRUCT (level VARCHAR, text VARCHAR);

-- This gives the double nearest a decimal price. It multiplies as integers, and divides once by a power of ten.
CREATE MACRO _price(ticks, units, divisor) AS (ticks::BIGINT * units)::DOUBLE / divisor;

-- This scales a size that is a count of volume steps. With no step, the size stays as it is.
CREATE MACRO _size(counted, units, divisor) AS counted::DOUBLE * coalesce(units, 1) / coalesce(divisor, 1);
