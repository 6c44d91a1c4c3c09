"""Bars by sessions: hours, calendars, whole days, and one reading of a width."""

import subprocess
import sys
import warnings

import duckdb
import numpy as np
import pandas as pd
import pytest

from ingest import (
    ExportError,
    QueryError,
    ReadOptions,
    TicklakeWarning,
    UsageError,
    WriteOptions,
    convert,
    open_file,
)
from ingest.common import timeframes
from ingest.query.bars.grids import timeframe_of
from tests.support.helpers import rows, value

NEW_YORK = "America/New_York"
THANKSGIVING = "SELECT day(date), volume FROM ohlcv('A', '1d', calendar := 'XNYS')"
AROUND_THANKSGIVING = [(27, 13), (29, 7)]


def trades(first, count, every, zone="UTC"):
    times = pd.date_range(first, periods=count, freq=every, tz=zone).tz_convert("UTC")
    return pd.DataFrame({"ts": times, "instrument": "A", "price": 100.0 + np.arange(count), "size": 1.0})


def bars(first, count, every, zone="UTC", volume=1.0):
    prices = dict.fromkeys(("open", "high", "low", "close"), 1.0)
    return trades(first, count, every, zone)[["ts", "instrument"]].assign(**prices, volume=volume)


def volumes_in(report):
    return [(bar["date"].day, bar["volume"]) for bar in open_file(report.path).read().to_list()]


@pytest.fixture
def holiday_week(lake):
    lake.write(trades("2024-11-27", 144, "30min", NEW_YORK), source="trades")
    return lake


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_each_half_hour_counts_once_or_is_outside_the_session(lake, seed):
    """A market trades once in each half hour. Trades and stored bars each record a part of that."""
    chance = np.random.default_rng(seed)
    zones = ["UTC", NEW_YORK, "Asia/Tokyo", "Australia/Sydney"]
    market = trades(["2024-03-06", "2024-10-30"][seed % 2], 48 * 9, "30min")
    first, last = np.sort(chance.choice(len(market), 2, replace=False))
    later = int(chance.integers(first, last + 1))
    lake.write(market[first : last + 1], ReadOptions(timezone=chance.choice(zones)), source="trades")
    stored = bars(market["ts"][0], len(market), "30min").drop(range(first, later))
    lake.write(stored, ReadOptions(timezone=chance.choice(zones), timeframe="30m"), source="bars")

    all_hours = [
        ("00:00", None),
        ("09:30", "16:00"),
        ("18:00", "17:00"),
        ("13:00", "20:30"),
        ("08:00", "00:30"),
    ]
    for opens, closes in all_hours:
        zone = str(chance.choice(zones))
        opening = pd.Timedelta(f"{opens}:00")
        length = (
            (pd.Timedelta(f"{closes}:00") - opening) % pd.Timedelta("1D") if closes else pd.Timedelta("1D")
        )
        since_opening = market["ts"].dt.tz_convert(zone).dt.tz_localize(None) - opening
        days = since_opening.dt.floor("D")
        days = days[since_opening - days < length].dt.date
        if opens == "18:00":
            days += pd.Timedelta("1D")
        start, end = sorted(chance.choice(days.unique(), 2))
        bounds = {"start": start, "end": end} if chance.random() < 0.6 else {}
        expected = days[days.between(start, end)] if bounds else days

        asked = [
            str(chance.choice(["30m", "2h", "1d"])),
            zone,
            opens,
            closes,
            str(chance.choice(["trades", "bars"])),
        ]
        if asked[-1] == "bars" and later - first < 48:
            asked[-1] = "trades"  # Stored bars cover a gap within one of their dates.
        query = (
            "SELECT date, sum(volume) FROM ohlcv('A', ?, timezone := ?, opens := ?, closes := ?, "
            "prefer := ?) GROUP BY date"
        )
        assert dict(rows(lake, query, parameters=asked, **bounds)) == dict(expected.value_counts()), asked


@pytest.mark.parametrize("zone", ["UTC", NEW_YORK, "Asia/Tokyo"])
def test_a_day_of_trades_takes_the_place_of_one_daily_bar_in_any_zone(lake, zone):
    lake.write(bars("2024-01-01", 5, "1D", volume=24.0), source="days")
    lake.write(trades("2024-01-03", 24, "1h"), source="trades")
    assert value(lake, f"SELECT sum(volume) FROM ohlcv('A', '1d', timezone := '{zone}')") == 120


def test_a_daily_bar_from_the_evening_gives_way_to_the_trades_of_the_session_that_it_opens(lake):
    lake.write(bars("2024-01-07 17:00", 3, "1D", NEW_YORK, volume=100.0), source="days")
    lake.write(trades("2024-01-08 17:00", 24, "1h", NEW_YORK), source="trades")
    query = f"SELECT day(date), volume FROM ohlcv('A', '1d', timezone := '{NEW_YORK}', opens := '17:00')"
    assert rows(lake, query) == [(8, 100), (9, 24), (10, 100)]


def test_a_stored_bar_that_reaches_into_a_session_is_refused(lake):
    lake.write(bars("2024-01-08", 24, "1h"), source="hours")
    with pytest.raises(QueryError, match="begins outside a session"):
        rows(lake, "FROM ohlcv('A', '1d', opens := '09:30', closes := '16:00')")


@pytest.mark.slow
def test_a_calendar_works_wherever_a_query_does(holiday_week):
    lake = holiday_week
    assert rows(lake, THANKSGIVING) == AROUND_THANKSGIVING
    assert rows(lake, THANKSGIVING.replace("'XNYS'", "?"), parameters=["nyse"]) == AROUND_THANKSGIVING
    assert rows(lake, f"CREATE VIEW days AS {THANKSGIVING}; FROM days") == AROUND_THANKSGIVING
    assert rows(lake, f"CREATE TABLE days AS {THANKSGIVING}; FROM days") == AROUND_THANKSGIVING
    with lake.connect(calendar="XNYS") as connection:
        assert connection.sql(THANKSGIVING).fetchall() == AROUND_THANKSGIVING
    with lake.connect() as connection, pytest.raises(duckdb.Error, match="calendar='XNYS'"):
        connection.sql(THANKSGIVING).fetchall()
    with duckdb.connect() as client:
        client.execute(lake.views(calendar="XNYS", start="2024-11-28"))
        assert client.sql(THANKSGIVING).fetchall() == [(29, 7)]


@pytest.mark.slow
def test_the_command_lets_a_calendar_import_pandas(holiday_week):
    command = [sys.executable, "-c", "from ingest.cli.main import main; main()", "export", "o.stchx"]
    subprocess.run([*command, "--lake", "lake", "--timeframe", "1d", "--calendar", "XNYS"], check=True)
    assert [bar["volume"] for bar in open_file("o.stchx").read().to_list()] == [13, 7]


@pytest.mark.slow
def test_exports_and_charts_follow_a_calendar(holiday_week):
    lake = holiday_week
    daily = {"timeframe": "1 day", "calendar": "XNYS"}
    assert volumes_in(lake.export("a.stchx", **daily)) == AROUND_THANKSGIVING
    assert volumes_in(lake.export("b.stchx", query="FROM trades", **daily)) == AROUND_THANKSGIVING
    assert volumes_in(convert(lake.export("t.ute").path, "c.stchx", **daily)) == AROUND_THANKSGIVING
    assert [patch.get_height() for patch in lake.plot("A", **daily).axes[0].patches] == [12, 6]
    with pytest.raises(UsageError, match="XNYS has America/New_York"):
        lake.export("d.stchx", WriteOptions(timezone="UTC"), **daily)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("calendar", "first", "expected"),
    [
        ("XHKG", "2024-01-05", [("05 01:30", 11), ("08 01:30", 11)]),
        ("CMES", "2024-01-05", [("04 23:00", 44), ("07 23:00", 46), ("08 23:00", 2)]),
        ("XNYS", "1990-07-03", [("03 13:30", 13), ("05 13:30", 13), ("06 13:30", 13)]),
    ],
)
def test_a_calendar_has_breaks_nights_and_early_years(lake, calendar, first, expected):
    lake.write(trades(first, 48 * 4, "30min"), source="trades")
    query = f"SELECT strftime(ts, '%d %H:%M'), volume FROM ohlcv_all('1d', calendar := '{calendar}')"
    assert rows(lake, query) == expected


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("calendar := 'XNYZ'", "Did you mean"),
        ("timezone := 'New_York'", "Did you mean 'America/New_York'"),
        ("calendar := 'XNYS', opens := '04:00'", "has the hours 09:30"),
        ("calendar := 'XTKS'", "no rules for 1990-01-04"),
    ],
)
def test_wrong_sessions_are_refused(lake, arguments, message):
    lake.write(trades("1990-01-04", 2, "1h"), source="trades")
    with pytest.raises(QueryError, match=message):
        rows(lake, f"FROM ohlcv('A', '1d', {arguments})")


def test_a_date_chooses_a_whole_session_and_leaves_other_views_by_date(lake):
    lake.write(trades("2024-03-03 23:00", 96, "1h"), source="trades")
    day = {"start": "2024-03-05", "end": "2024-03-05"}
    query = (
        "SELECT open, volume, (SELECT min(price) FROM trades), (SELECT open FROM ohlcv('A', '1d')) "
        f"FROM ohlcv('A', '1d', timezone := '{NEW_YORK}', opens := '18:00')"
    )
    assert rows(lake, query, **day) == rows(lake, f"SET threads = 1; {query}", **day) == [(124, 24, 125, 125)]
    with lake.connect(**day) as connection:
        assert connection.sql(query).fetchall() == [(124, 24, 125, 125)]
    for name, selection in (("a.stchx", {}), ("b.stchx", {"query": "FROM trades"})):
        report = lake.export(
            name, WriteOptions(timezone=NEW_YORK), timeframe="1d", opens="18:00", **day, **selection
        )
        assert [(bar["open"], bar["volume"]) for bar in open_file(name).read().to_list()] == [(124, 24)]
        assert not any("short" in note for note in report.notes)


@pytest.mark.parametrize(
    ("start", "end", "cut"), [("00:30", "01:59", 1), ("00:30", "02:00", 2), ("01:00", "01:59", 0)]
)
def test_a_query_says_when_a_time_cuts_a_bar(lake, start, end, cut):
    lake.write(trades("2024-03-04", 180, "1min"), source="trades")
    with warnings.catch_warnings(record=True, action="always", category=TicklakeWarning) as caught:
        rows(lake, "FROM ohlcv('A', '1h')", start=f"2024-03-04 {start}", end=f"2024-03-04 {end}")
    assert [f"cuts {cut} bar" in str(warning.message) for warning in caught] == ([True] if cut else [])


def test_an_export_says_what_its_sessions_cannot_do(lake):
    lake.write(trades("2024-03-04 10:00", 2, "1h"), source="day")
    lake.write(trades("2024-03-04 20:00", 2, "1h").assign(instrument="NIGHT"), source="night")
    hours = {"timeframe": "1h", "closes": "16:00"}
    assert "no trades or trade bars of NIGHT" in lake.export("a.ute", **hours).notes[0]
    with pytest.raises(ExportError, match="ohlcv"):
        lake.export("b.ute", query="FROM ohlcv('A', '1h')", **hours)


def test_sql_and_python_read_a_width_alike(lake):
    lake.write(trades("2024-03-04", 1, "1h"), source="trades")
    units = ["s", "S", "m", "M", "min", "Min", "h", "H", "d", "D", "w", "W", "mo", "MN", "y", "Y"]
    spellings = [text for unit in units for text in (f"1{unit}", f"{unit}1", f"60{unit}")]
    with lake.connect() as connection:
        in_sql = connection.execute(
            "SELECT _timeframe(_as_width(unnest)) FROM unnest(?)", [spellings]
        ).fetchall()
    assert in_sql == [(timeframes.normalise(text),) for text in spellings]
    intervals = ["90 minutes", "1 year", "01:00:00", "500ms", "1 month 2 days", "soon"]
    assert list(map(timeframe_of, intervals)) == ["90m", "12mo", "1h", None, None, None]


@pytest.mark.parametrize("options", ["", ", timezone := 'UTC'"])
def test_rows_with_no_instrument_have_bars_too(lake, options):
    lake.write(trades("2024-03-04", 3, "1h"), source="trades")
    with lake.connect() as connection:
        connection.execute(
            "CREATE TABLE unnamed AS SELECT * REPLACE (NULL::VARCHAR AS instrument) FROM trades"
        )
        connection.execute("CREATE OR REPLACE VIEW trades AS FROM unnamed")
        query = f"SELECT instrument, volume FROM ohlcv_all('1d'{options})"
        assert connection.sql(query).fetchall() == [(None, 3)]
