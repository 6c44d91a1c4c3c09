"""Bars from minute summaries and from the plain aggregate are those of the general way."""

import logging
import shutil
from collections import defaultdict
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import pytest

from ingest import Lake, LakeError, ReadOptions
from ingest.query.bars import summaries
from tests.support.builders.qsh import deals, string
from tests.support.helpers import ingested, put, quietly, rows, value

NEW_YORK = "America/New_York"
SECONDS = {"30s": 30, "1m": 60, "90s": 90, "5m": 300, "7h": 25_200, "1d": 86_400}
HOURS = "SELECT open, close, volume FROM ohlcv('A', '1h')"
TWO_HOURS = [(0, 359, 360), (360, 719, 360)]


@pytest.fixture(autouse=True)
def small_segments_are_summarised(monkeypatch):
    monkeypatch.setattr(summaries, "MIN_TRADES", 5)


@pytest.fixture
def shortcuts(caplog):
    """A function that returns the shortcuts that were taken since it was last called."""
    caplog.set_level(logging.DEBUG, "ingest.query.bars")

    def taken():
        modules = {record.module for record in caplog.records if record.name.startswith("ingest.query.bars")}
        caplog.clear()
        return {{"summaries": "summaries", "shortcuts": "plain"}[module] for module in modules}

    return taken


def two_hours(first_price=0.0):
    times = pd.date_range("2024-03-04 10:00", periods=720, freq="10s", tz="UTC")
    return pd.DataFrame({"ts": times, "instrument": "A", "price": first_price + np.arange(720), "size": 1.0})


def summary_files():
    return sorted(Path("lake/_cache").glob("*/*"))


def in_general(lake, query, **bounds):
    """Return the answer of a connection, whose queries are not planned."""
    with quietly(lake.connect, **bounds) as connection:
        return connection.sql(query).to_arrow_table()


def random_trades(chance, start, seconds, has_fractions):
    """Trades that come in bursts, share times, are not all in order, and lack some values."""
    count = 300
    bursts = chance.choice(chance.integers(0, seconds - 200, 12), count)
    offsets = np.sort(bursts + chance.integers(0, 40, count) * 5)
    if chance.random() < 0.4:
        offsets[::7] += 3

    def with_gaps(values, share):
        return pd.array(np.where(chance.random(count) < share, None, values), "Float64")

    return pd.DataFrame(
        {
            "ts": pd.Timestamp(start, tz="UTC") + pd.to_timedelta(offsets, "s"),
            "instrument": chance.choice(["A", "B"], count),
            "price": chance.integers(1, 999, count) / 10,
            "size": with_gaps(chance.integers(1, 99, count) / (10 if has_fractions else 1), 0.1),
            "open_interest": with_gaps(chance.integers(1, 99, count), 0.7),
        }
    )


def modelled_bars(trades, seconds):
    by_bar = defaultdict(list)
    for time_ns, symbol, price, size in trades:
        by_bar[time_ns - time_ns % (seconds * 10**9), symbol].append((price, size))
    bars = []
    for key, in_bar in sorted(by_bar.items()):
        prices = [price for price, _ in in_bar]
        sizes = [size for _, size in in_bar if size is not None]
        volume = pytest.approx(sum(sizes)) if sizes else None
        bars.append((*key, prices[0], max(prices), min(prices), prices[-1], volume))
    return bars


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_bars_of_random_trades_are_those_of_the_general_way_and_of_a_model(lake, shortcuts, seed):
    chance = np.random.default_rng(seed)
    on_overlap = [None, "keep", "newest"][seed % 3]
    has_fractions = seed == 3
    lake.write(random_trades(chance, "2024-03-08", 3 * 86_400, has_fractions), source="first")
    second = random_trades(chance, "2024-03-10" if on_overlap else "2024-03-11 01:00", 86_400, has_fractions)
    quietly(lake.write, second, source="second", **({"on_overlap": on_overlap} if on_overlap else {}))
    if seed >= 3:
        lake.compact()

    taken = set()
    for bounds in ({}, {"start": second["ts"][40], "end": "2024-03-12"}):
        in_order = "SELECT unix_ns, instrument, price, size FROM trades ORDER BY unix_ns, seq, source_id"
        trades = quietly(rows, lake, in_order, **bounds)
        clocks = [f", timezone := '{NEW_YORK}', opens := '17:00'", ", timezone := 'Asia/Kathmandu'"]
        asked = [(width, "") for width in chance.choice([*SECONDS, "1w"], 3, replace=False)]
        asked += [
            ("1m", ""),
            (chance.choice(["5m", "1d"]), chance.choice([*clocks, ", opens := '09:30:15'"])),
        ]
        connection = quietly(lake.connect, **bounds)
        for width, clock in asked:
            query = f"FROM ohlcv(['A', 'B'], '{width}'{clock})"
            bars = quietly(lake.sql, query, **bounds).to_arrow()
            taken |= shortcuts()
            assert bars.equals(connection.sql(query).to_arrow_table()), query
            if width in SECONDS and not clock:
                columns = bars.select(["unix_ns", "instrument", "open", "high", "low", "close", "volume"])
                expected = modelled_bars(trades, SECONDS[width])
                assert [tuple(bar.values()) for bar in columns.to_pylist()] == expected, query
    assert "summaries" in taken
    assert "plain" in taken or on_overlap


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stored", "every", "widths"), [("1d", "1D", "1d 3d 1w 1mo"), ("1m", "1min", "1m 5m 1d")]
)
def test_a_plain_aggregate_of_stored_bars_is_the_general_answer(lake, shortcuts, stored, every, widths):
    chance = np.random.default_rng(0)
    for source, start in (("old", "1969-10-31 23:00"), ("new", "1970-01-29 23:00")):
        times = pd.date_range(start, periods=90, freq=every, tz=NEW_YORK)
        prices = dict.fromkeys(["open", "high", "low", "close"], chance.integers(1, 99, 90) / 10)
        bars = pd.DataFrame({"ts": times, "instrument": "A", "volume": chance.random(90), **prices})
        lake.write(bars, ReadOptions(timeframe=stored, timezone=NEW_YORK), source=source)
    for width in widths.split():
        query = f"FROM ohlcv_all('{width}')"
        assert lake.sql(query).to_arrow().equals(in_general(lake, query)), width
        assert shortcuts() == {"plain"}


def test_rows_with_one_time_and_seq_are_ordered_by_their_sources(lake):
    lake.write(two_hours(), source="one")
    quietly(lake.write, two_hours(1000), source="two", on_overlap="keep")
    by_source = quietly(rows, lake, "SELECT min(price) FROM trades GROUP BY source_id ORDER BY source_id")
    (lower,), (higher,) = by_source
    assert quietly(rows, lake, HOURS) == [(lower, higher + 359, 720), (lower + 360, higher + 719, 720)]


@pytest.mark.parametrize(
    "query",
    [
        HOURS,
        f"SET threads = 1; {HOURS}",
        "SELECT open, close, volume FROM ohlcv('A', INTERVAL 1 HOUR, timezone := 'Japan', opens := NULL)",
        f"{HOURS} SEMI JOIN ohlcv_all('5m') USING (ts) ORDER BY ts",
    ],
)
def test_later_bars_need_only_the_summary(lake, query):
    lake.write(two_hours(), source="t")
    assert rows(lake, HOURS) == TWO_HOURS
    for path in Path("lake").rglob("*.parquet"):
        path.unlink()
    assert rows(Lake("lake"), query) == TWO_HOURS


def test_a_query_may_read_the_trades_beside_their_summary(lake):
    lake.write(two_hours(), source="t")
    lake.write(two_hours().assign(instrument="B"), source="u")
    assert rows(lake, "SELECT sum(volume), (SELECT sum(size) FROM trades) FROM ohlcv('A', '1h')") == [
        (720, 1440)
    ]
    assert len(summary_files()) == 1


@pytest.mark.parametrize("damage", [lambda data: b"", lambda data: data[:-30], lambda data: b"x" + data[1:]])
def test_a_damaged_summary_is_made_again_and_troubles_no_check(lake, damage):
    lake.write(two_hours(), source="t")
    rows(lake, HOURS)
    (path,) = summary_files()
    sound = path.read_bytes()
    path.write_bytes(damage(sound))
    assert lake.check().ok
    assert rows(lake, HOURS) == TWO_HOURS
    assert path.read_bytes() == sound


def test_a_result_outlasts_the_cache(lake):
    lake.write(two_hours(), source="t")
    result = lake.sql(HOURS)
    shutil.rmtree("lake/_cache")
    assert [tuple(bar.values()) for bar in result.to_list()] == TWO_HOURS


def test_a_summary_under_another_files_name_is_not_believed(lake):
    lake.write(two_hours(), source="t")
    lake.write(two_hours(1000).assign(instrument="B"), source="u")
    query = "SELECT min(low) FROM ohlcv_all('1h') GROUP BY instrument ORDER BY instrument"
    rows(lake, query)
    shutil.copy(*summary_files())
    assert rows(lake, query) == [(0,), (1000,)]


def test_no_summary_is_made_of_a_damaged_file(lake):
    lake.write(two_hours(), source="t")
    (path,) = Path("lake").rglob("*.parquet")
    path.write_bytes(b"X" + path.read_bytes()[1:])
    with pytest.raises(LakeError, match="checksum"):
        rows(Lake("lake", verify=False), HOURS)
    assert summary_files() == []


def test_bars_are_made_where_the_cache_cannot_be_written(lake):
    lake.write(two_hours(), source="t")
    Path("lake/_cache").write_text("in the way")
    assert rows(lake, HOURS) == TWO_HOURS
    assert lake.vacuum().warnings == []


def test_a_read_only_lake_gets_no_cache(lake, monkeypatch):
    lake.write(two_hours(), source="t")
    monkeypatch.setattr("os.access", lambda path, mode: False)  # Permissions do not bind root.
    assert rows(lake, HOURS) == TWO_HOURS
    assert not Path("lake/_cache").exists()


def test_a_summary_goes_when_its_file_expires(lake):
    lake.write(two_hours(), source="t")
    rows(lake, HOURS)
    (old,) = summary_files()
    lake.write(two_hours(1000), source="t", force=True)
    assert value(lake, "SELECT min(low) FROM ohlcv('A', '1h')") == 1000
    assert len(summary_files()) == 2
    lake.vacuum(keep_days=0)
    assert len(summary_files()) == 1
    assert not old.exists()


def test_a_summary_follows_the_volume_step_in_its_sources_header():
    data = deals(*[(10, 1, 100, 3)] * 6)
    lake = ingested(put("a.qsh", data))
    query = "SELECT volume FROM ohlcv('SBER', '1h')"
    assert value(lake, query) == 18
    assert summary_files()
    put("a.qsh", data.replace(string("test") + string(""), string("OsEngine") + string("VolumeStep:10")))
    quietly(lake.ingest, "a.qsh", force=True)
    assert value(lake, query) == 180


def test_an_export_makes_its_bars_of_the_verified_trades(lake, shortcuts):
    lake.write(two_hours(), source="t")
    lake.export("o.stchx", timeframe="1h")
    assert shortcuts() == {"plain"}
    assert rows(ingested("o.stchx", lake="again"), "SELECT open, close, volume FROM bars") == TWO_HOURS


def test_the_printed_views_need_no_summary(lake):
    lake.write(two_hours(), source="t")
    rows(lake, HOURS)
    script = lake.views()
    shutil.rmtree("lake/_cache")
    assert duckdb.connect().execute(script).execute(HOURS.replace("'A'", "['A']")).fetchall() == TWO_HOURS
