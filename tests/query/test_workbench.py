"""Own frames, connections, replays, names, and how answers look."""

import gc
import shutil

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from ingest import Lake, QueryError, ReadOptions, TicklakeWarning, UsageError
from ingest.formats import make_samples
from ingest.query.reading import ordering
from tests.support.builders.qsh import deals
from tests.support.builders.stchx import bars, stchx
from tests.support.helpers import DAY, MONDAY, ROOT, ingested, put, rows


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    make_samples((folder := tmp_path_factory.mktemp("samples")) / "in")
    return ingested(folder / "in", lake=folder / "lake")


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.DataFrame, pa.table])
def test_a_frame_is_joined_and_then_forgotten(samples, kind):
    tables = {"My weights": kind({"instrument": ["ACME"], "weight": [2]})}
    query = 'SELECT sum(weight) FROM bars JOIN "my weights" USING (instrument)'
    assert (
        rows(samples, query, tables=tables) == rows(samples, f"SELECT 1; {query}", tables=tables) == [(1132,)]
    )
    with pytest.raises(QueryError):
        samples.sql(query)


@pytest.mark.parametrize("tables", [{"Bars": pa.table({"a": [1]})}, {"mine": [1, 2]}])
def test_a_table_that_cannot_be_used_is_refused(samples, tables):
    with pytest.raises(UsageError, match="the table"):
        samples.sql("SELECT 1", tables=tables)


def test_a_connection_keeps_its_version_through_a_replacement_and_a_removal():
    connection = ingested(put("a.stchx", stchx(bars(2)))).connect()
    gc.collect()
    connection.execute("CREATE VIEW mine AS FROM ohlcv('ABC', '1m')")
    ingested(put("a.stchx", stchx(bars(5)))).remove("a.stchx")
    query = "SELECT sum(close), (SELECT sum(rows) FROM files) FROM mine"
    assert connection.execute(query).fetchall() == connection.cursor().execute(query).fetchall() == [(23, 2)]


def test_no_private_name_is_listed(samples):
    listed = [
        rows(samples, f"{before}SHOW TABLES") for before in ("", "FROM instruments, book('DEMO', now()); ")
    ]
    for names in (*listed, samples.connect().execute("SHOW TABLES").fetchall()):
        assert ("trades",) in names
        assert [name for (name,) in names if name.startswith("_")] == []


@pytest.mark.parametrize("window", [9_000, 1 << 18])
@pytest.mark.parametrize("narrowing", [{}, {"instrument": ["DEMO", "SIM"], "start": "2024-03-04 12:00"}])
def test_a_replay_is_every_row_sorted_as_received(samples, monkeypatch, window, narrowing):
    monkeypatch.setattr(ordering, "WINDOW_ROWS", window)
    views, expected = ["quotes", "trades", "stats"], []
    for place, view in enumerate(views[:2]):
        each = f"SELECT coalesce(epoch_ns(ts_recv), unix_ns), source_id, seq, {place} FROM {view}"
        expected += rows(samples, each, **narrowing)
    got = samples.replay(views, **narrowing).read_all()
    listed = zip(*got.select(["source_id", "seq", "view"]).to_pydict().values(), strict=True)
    assert list(listed) == [(source, seq, views[place]) for _, source, seq, place in sorted(expected)]
    assert got["price"].null_count == got["view"].to_pylist().count("quotes") > 0


def test_a_replay_chooses_columns_refuses_other_names_and_warns_of_bars(samples):
    assert samples.replay("trades", columns=["price"], instrument="ACME").read_all().to_pydict() == {
        "view": [],
        "price": [],
    }
    with pytest.raises(QueryError, match="'trades'"):
        samples.replay(["trade"])
    with pytest.warns(TicklakeWarning, match="before it could be known"):
        samples.replay(["bars", "trades"])


def test_instruments_have_the_names_and_tick_sizes_that_their_sources_record(samples):
    found = {
        name: rest for name, *rest in rows(samples, "SELECT instrument, name, tick_size FROM instruments")
    }
    assert [found[name] for name in ("ACME", "DEMO-6.24", "SIM", "EURUSD")] == [
        ["Acme Corporation", None], [None, 1], [None, 0.01], [None, None],
    ]  # fmt: skip
    lake = ingested(put("a.qsh", deals((1, 1, 1, 1), code="x:A:B::7:0,25")), ReadOptions(prefix="M:"))
    lake.ingest(put("b.qsh", deals((1, 1, 1, 1))), ReadOptions(instrument="OWN"))
    assert rows(lake, "SELECT instrument, tick_size FROM instruments ORDER BY 1") == [
        ("M:A:B", 0.25),
        ("OWN", 0.01),
    ]
    first = Lake(shutil.copytree(ROOT / "tests/lakes/version-1", "old"))
    assert rows(first, "SELECT name, tick_size FROM instruments WHERE instrument = 'SIM'") == [(None, 0.01)]


@pytest.mark.parametrize(
    ("pattern", "found"),
    [
        ("nut MAN", {"BOLT"}),
        ("usd", {"BTC/USDT", "EURUSD", "GBPUSD"}),
        ("*usd", {"EURUSD", "GBPUSD"}),
        ("%", set()),
        ("d_mo'", set()),
    ],
)
def test_ls_searches_symbols_and_names(samples, pattern, found):
    assert {row["instrument"] for row in samples.ls(pattern).to_list()} == found


def test_missing_weekdays_are_ranges_and_reports_are_short(lake):
    days = [bars(1, MONDAY + day * DAY)[0] for day in (0, 10, 14)]
    report = lake.ingest([put(f"{n}.stchx", stchx(days, b"S%d" % n, b"1d")) for n in range(60)])
    found = [(str(own.date), own.count, own.detail) for own in lake.check(instrument="S0").quality]
    assert found == [("2024-03-05", 7, "until 2024-03-13"), ("2024-03-15", 1, "")]
    assert [
        own.count for own in lake.check(instrument="S0", start="2024-03-12", end="2024-03-14").quality
    ] == [2]
    for text, said in ((repr(report), "ingested=60"), (repr(lake.check()), "and 118 more")):
        assert said in text
        assert len(text) < 1000


def test_a_result_shows_what_matters_and_text_stays_text(samples, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    head = repr(samples.sql("FROM bars", instrument="ACME")).splitlines()[0].split()
    assert {"ts", "open", "high", "low", "close", "volume"} <= set(head)
    page = samples.sql("SELECT '<b>' AS \"<i>\" FROM range(99)")._repr_html_()
    assert (page.count("&lt;b&gt;"), "<i>" in page, "first 20 rows" in page) == (20, False, True)


def test_a_chart_has_round_local_ticks_and_marks_its_gaps(samples):
    axes = samples.plot("SIM", timezone="Asia/Tokyo").axes[-1]
    labels = [own.get_text() for own in axes.get_xticklabels()]
    assert (labels[0], axes.get_xlabel()[:10]) == ("20:00\n2024-03-04", "Asia/Tokyo")
    assert [segment[0][0] for segment in axes.collections[-1].get_segments()] == [25.5]
    weekly = samples.plot("ACME")
    assert [own.get_text() for own in weekly.axes[-1].get_xticklabels()][:2] == ["Apr 2022", "Jul 2022"]
    assert weekly._repr_png_().startswith(b"\x89PNG")


def test_the_heat_map_has_the_books_sizes_and_both_sides_trades(samples):
    mesh, *trades, _ = samples.plot("DEMO", kind="depth", timeframe="1h").axes[0].collections
    totals = "SELECT list_sum(bid_sizes) + list_sum(ask_sizes) FROM books('DEMO', '1h')"
    assert mesh.get_array().sum(axis=0).tolist() == [total for (total,) in rows(samples, totals)]
    assert [own.get_label() for own in trades] == ["buy", "sell"]
    with pytest.raises(QueryError, match="no depth"):
        samples.plot("ACME", kind="depth")
