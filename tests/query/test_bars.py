"""The rules by which ohlcv() makes bars."""

import datetime as dt

import pandas as pd
import pytest

from ingest import QueryError, ReadOptions, TicklakeWarning
from tests.support.builders.qrsdp import events, qrsdp
from tests.support.builders.qsh import (
    deals,
    quotes,
)
from tests.support.builders.stchx import bars, stchx
from tests.support.helpers import (
    DAY,
    MONDAY,
    ingested,
    put,
    rows,
    value,
)

BAR = "strftime(ts, '%d %H:%M'), timeframe, open, high, low, close, volume"


def test_ohlcv_takes_trades_in_time_order_and_leaves_out_empty_intervals():
    minute = 60_000
    lake = ingested(
        put(
            "a.qsh",
            deals(
                (900, 1, 300, 1), (-500, 1, 200, 2), (600, 1, 100, 3), (0, 1, 150, 4), (2 * minute, 1, 50, 5)
            ),
        )
    )
    assert rows(lake, f"SELECT {BAR} FROM ohlcv('SBER', INTERVAL 1 MINUTE)") == [
        ("04 07:00", "1m", 2, 3, 1, 1.5, 10),
        ("04 07:02", "1m", 0.5, 0.5, 0.5, 0.5, 5),
    ]
    described = [
        rows(lake, f"SELECT column_name, column_type FROM (DESCRIBE {what})")
        for what in ("bars", "FROM ohlcv('SBER', '1 hour')")
    ]
    assert described[0] == described[1]


def test_ohlcv_of_a_day_or_more_follows_date():
    lake = ingested(
        put("a.qsh", deals((10, 1, 100, 1), (15 * 3_600_000, 1, 200, 1)))
    )  # 22:00 UTC is tomorrow in Moscow
    assert rows(lake, "SELECT date, close FROM ohlcv('SBER', INTERVAL 1 DAY)") == [
        (dt.date(2024, 3, 4), 1),
        (dt.date(2024, 3, 5), 2),
    ]
    assert rows(lake, f"SELECT {BAR} FROM ohlcv('SBER', INTERVAL 1 WEEK)") == [
        ("04 00:00", "1w", 1, 2, 1, 2, 2)
    ]
    assert rows(lake, f"SELECT {BAR} FROM ohlcv('SBER', INTERVAL 3 MONTHS)") == [
        ("01 00:00", "3mo", 1, 2, 1, 2, 2)
    ]


def test_ohlcv_uses_the_finest_bars_where_there_are_no_trades():
    put("in/1m.stchx", stchx(bars(6)))
    put("in/1h.stchx", stchx(bars(1, price=500), timeframe=b"1h"))
    put("in/sim.stchx", stchx(bars(1, price=500), b"SIM"))
    put("in/SIM/2024-03-04.qrsdp", qrsdp(events(6)))
    lake = ingested("in")
    assert rows(lake, f"SELECT {BAR} FROM ohlcv('ABC', INTERVAL 5 MINUTES)") == [
        ("04 00:00", "5m", 10, 16, 9, 15, 500),
        ("04 00:05", "5m", 15, 17, 14, 16, 100),
    ]
    # The stored bar is from midnight, hours before the first trade.
    assert rows(lake, "SELECT open, close FROM ohlcv('SIM', '1h')") == [(500, 501), (100.04, 100.05)]


@pytest.mark.parametrize(
    ("stored", "width"), [(b"1h", "5 minutes"), (b"1h", "90 minutes"), (b"1w", "1 month"), (b"1M", "60 days")]
)
def test_days_whose_bars_cannot_make_the_width_are_left_out_with_a_warning(stored, width):
    put("in/a.stchx", stchx(bars(2, MONDAY, 40 * DAY), timeframe=stored))
    put("in/b.stchx", stchx(bars(2, MONDAY + 400 * DAY)))
    put("in/c.stchx", stchx(bars(2), b"FINE"))
    lake = ingested("in")
    with pytest.warns(TicklakeWarning, match="2 days of 'ABC' from 2024-03-04 are left out"):
        assert value(lake, "SELECT volume FROM ohlcv(?, ?)", parameters=["ABC", width]) == 200
    assert rows(lake, f"SELECT bar.* FROM (VALUES ('FINE')) AS v(name), ohlcv(name, '{width}') AS bar")
    timeframe = {"1 month": "1mo", "60 days": "60d"}.get(width, width.replace(" minutes", "m"))
    assert "left out" in lake.export("o.ute", timeframe=timeframe, instrument="ABC").notes[0]


def test_an_instrument_with_only_quotes_says_why_it_has_no_bars():
    with pytest.warns(TicklakeWarning, match="only quotes"):
        assert rows(ingested(put("q.qsh", quotes((0, [(99, -1)])))), "FROM ohlcv('SBER', '1m')") == []


def test_a_stored_bar_keeps_its_grid_or_the_query_names_opens():
    lake = ingested(put("a.stchx", stchx(bars(4, MONDAY + 52_200, 3600), timeframe=b"1h")))
    times = "SELECT list(strftime(ts, '%H:%M') ORDER BY ts) FROM ohlcv('ABC', {})"
    assert value(lake, times.format("'1h'")) == ["14:30", "15:30", "16:30", "17:30"]
    assert value(lake, times.format("'2h', opens := '14:30'")) == ["14:30", "16:30"]
    for asked in ("'2h'", "'1h', opens := '09:00'"):
        with pytest.raises(QueryError, match="`opens`"):
            value(lake, times.format(asked))


def test_a_weekly_bar_is_not_counted_beside_the_days_of_its_week():
    put("in/w.stchx", stchx(bars(2, step=7 * DAY), timeframe=b"1w"))
    put("in/d.stchx", stchx(bars(2, MONDAY + DAY, DAY), timeframe=b"1d"))
    assert rows(ingested("in"), "SELECT day(date), volume FROM ohlcv('ABC', '1w')") == [(4, 200), (11, 100)]


def frame(first, count, every, **values):
    return pd.DataFrame(
        {"ts": pd.date_range(first, periods=count, freq=every, tz="UTC"), "instrument": "A"} | values
    )


FLAT = dict.fromkeys(("open", "high", "low", "close", "volume"), 1.0)


def test_sources_dated_in_different_zones_are_never_counted_twice(lake):
    lake.write(frame("2024-03-04", 72, "1h", **FLAT), ReadOptions(timezone="America/New_York"), source="bars")
    lake.write(frame("2024-03-05", 24, "1h", price=2.0, size=1.0), source="trades")
    for width in ("1h", "1d"):
        assert value(lake, f"SELECT sum(volume) FROM ohlcv('A', '{width}')") == 72
    assert rows(lake, "SELECT count(*), sum(volume) FROM ohlcv('A', '1h', timezone := 'UTC')") == [(72, 72)]


def test_a_weekly_bar_from_a_sunday_stands_for_the_week_after(lake):
    lake.write(frame("2024-01-07", 3, "7D", **FLAT | {"volume": 100.0}), source="weeks")
    lake.write(frame("2024-01-15", 5, "1D", **FLAT), source="days")
    assert rows(lake, "SELECT day(date), volume FROM ohlcv('A', '1w')") == [(7, 100), (15, 5), (21, 100)]


@pytest.mark.parametrize("options", ["", ", timezone := 'UTC'"])
def test_a_list_of_symbols_gives_the_bars_of_each_once(lake, options):
    for symbol in ("A", "B", "[A]", "700"):
        lake.write(frame("2024-03-04", 2, "1D", price=1.0, size=1.0, instrument=symbol), source=symbol)

    def bars_of(symbols, *parameters):
        query = f"SELECT day(date), instrument, volume FROM ohlcv({symbols}, '1d'{options})"
        return rows(lake, query, parameters=list(parameters))

    both = [(4, "A", 1), (4, "B", 1), (5, "A", 1), (5, "B", 1)]
    assert bars_of("['B', 'A', 'B', NULL]") == bars_of("?", ["A", "B"]) == both
    assert bars_of("(SELECT list(instrument) FROM instruments WHERE instrument IN ('A', 'B'))") == both
    assert bars_of("[]") == bars_of("NULL") == []
    assert bars_of("'[A]'") == [(4, "[A]", 1), (5, "[A]", 1)]
    assert bars_of("700") == [(4, "700", 1), (5, "700", 1)]
