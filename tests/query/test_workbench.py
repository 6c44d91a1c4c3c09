"""A user's frames, connections, replays, names, and how answers look."""

import gc
import shutil

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from ingest import Lake, QueryError, ReadOptions, TicklakeWarning, UsageError
from ingest.formats import make_samples
from ingest.query.reading import external_sort
from tests.support.builders.qsh import deals
from tests.support.builders.stchx import bars, stchx
from tests.support.helpers import DAY, MONDAY, ROOT, ingested, put, rows


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("samples")
    make_samples(folder / "in")
    return ingested(folder / "in", lake=folder / "lake")


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.DataFrame, pa.table])
def test_a_frame_is_joined_and_then_forgotten(samples, kind):
    tables = {"My weights": kind({"instrument": ["ACME"], "weight": [2]})}
    query = 'SELECT sum(weight) FROM bars JOIN "my weights" USING (instrument)'
    assert rows(samples, query, tables=tables) == [(1132,)]
    assert rows(samples, f"SELECT 1; {query}", tables=tables) == [(1132,)]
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


@pytest.mark.slow
@pytest.mark.parametrize("load_rows", [9_000, 1 << 18])
@pytest.mark.parametrize("narrowing", [{}, {"instrument": ["DEMO", "SIM"], "start": "2024-03-04 12:00"}])
def test_a_replay_is_every_row_sorted_as_received(samples, monkeypatch, load_rows, narrowing):
    monkeypatch.setattr(external_sort, "LOAD_ROWS", load_rows)
    views = ["quotes", "trades", "stats"]  # The samples have no stats.
    sort_keys = []
    for place, view in enumerate(views[:2]):
        query = f"SELECT coalesce(epoch_ns(ts_recv), unix_ns), source_id, seq, {place} FROM {view}"
        sort_keys += rows(samples, query, **narrowing)
    expected = [(source, seq, views[place]) for _, source, seq, place in sorted(sort_keys)]

    replayed = samples.replay(views, **narrowing).read_all()
    columns = replayed.select(["source_id", "seq", "view"]).to_pydict()
    assert list(zip(*columns.values(), strict=True)) == expected
    assert replayed["price"].null_count == columns["view"].count("quotes") > 0


def test_a_replay_chooses_columns_refuses_other_names_and_warns_of_bars(samples):
    no_rows = samples.replay("trades", columns=["price"], instrument="ACME").read_all()
    assert no_rows.to_pydict() == {"view": [], "price": []}
    with pytest.raises(QueryError, match="'trades'"):
        samples.replay(["trade"])
    with pytest.warns(TicklakeWarning, match="before it could be known"):
        samples.replay(["bars", "trades"])


def test_instruments_have_the_names_and_tick_sizes_that_their_sources_record(samples):
    query = "SELECT name, tick_size FROM instruments WHERE instrument = '{}'"
    assert rows(samples, query.format("ACME")) == [("Acme Corporation", None)]
    assert rows(samples, query.format("DEMO-6.24")) == [(None, 1)]
    assert rows(samples, query.format("SIM")) == [(None, 0.01)]
    assert rows(samples, query.format("EURUSD")) == [(None, None)]

    lake = ingested(put("a.qsh", deals((1, 1, 1, 1), code="x:A:B::7:0,25")), ReadOptions(prefix="M:"))
    lake.ingest(put("b.qsh", deals((1, 1, 1, 1))), ReadOptions(instrument="OWN"))
    assert rows(lake, "SELECT instrument, tick_size FROM instruments ORDER BY 1") == [
        ("M:A:B", 0.25),
        ("OWN", 0.01),
    ]
    old_lake = Lake(shutil.copytree(ROOT / "tests/lakes/version-1", "old"))
    assert rows(old_lake, query.format("SIM")) == [(None, 0.01)]


@pytest.mark.parametrize(
    ("pattern", "symbols"),
    [
        ("nut MAN", {"BOLT"}),
        ("usd", {"BTC/USDT", "EURUSD", "GBPUSD"}),
        ("*usd", {"EURUSD", "GBPUSD"}),
        ("%", set()),
        ("d_mo'", set()),
    ],
)
def test_ls_searches_symbols_and_names(samples, pattern, symbols):
    assert {row["instrument"] for row in samples.ls(pattern).to_list()} == symbols


@pytest.mark.slow
def test_missing_weekdays_are_ranges_and_reports_are_short(lake):
    days = [bars(1, MONDAY + day * DAY)[0] for day in (0, 10, 14)]
    report = lake.ingest([put(f"{n}.stchx", stchx(days, b"S%d" % n, b"1d")) for n in range(60)])
    gaps = [(str(gap.date), gap.count, gap.detail) for gap in lake.check(instrument="S0").quality]
    assert gaps == [("2024-03-05", 7, "until 2024-03-13"), ("2024-03-15", 1, "")]
    narrowed = lake.check(instrument="S0", start="2024-03-12", end="2024-03-14")
    assert [gap.count for gap in narrowed.quality] == [2]
    for text, summary in ((repr(report), "ingested=60"), (repr(lake.check()), "and 118 more")):
        assert summary in text
        assert len(text) < 1000


def test_a_result_shows_what_matters_and_text_stays_text(samples, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    head = repr(samples.sql("FROM bars", instrument="ACME")).splitlines()[0].split()
    assert {"ts", "open", "high", "low", "close", "volume"} <= set(head)
    page = samples.sql("SELECT '<b>' AS \"<i>\" FROM range(99)")._repr_html_()
    assert (page.count("&lt;b&gt;"), "<i>" in page, "first 20 rows" in page) == (20, False, True)


@pytest.mark.slow
def test_a_chart_has_round_local_ticks_and_marks_its_gaps(samples):
    axes = samples.plot("SIM", timezone="Asia/Tokyo").axes[-1]
    labels = [label.get_text() for label in axes.get_xticklabels()]
    assert (labels[0], axes.get_xlabel()[:10]) == ("20:00\n2024-03-04", "Asia/Tokyo")
    assert [segment[0][0] for segment in axes.collections[-1].get_segments()] == [25.5]
    weekly = samples.plot("ACME")
    assert [label.get_text() for label in weekly.axes[-1].get_xticklabels()][:2] == ["Apr 2022", "Jul 2022"]
    assert weekly._repr_png_().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_heat_map_has_the_books_sizes_and_both_sides_trades(samples):
    mesh, *trades, _ = samples.plot("DEMO", kind="depth", timeframe="1h").axes[0].collections
    totals = "SELECT list_sum(bid_sizes) + list_sum(ask_sizes) FROM books('DEMO', '1h')"
    assert mesh.get_array().sum(axis=0).tolist() == [total for (total,) in rows(samples, totals)]
    assert [side.get_label() for side in trades] == ["buy", "sell"]
    with pytest.raises(QueryError, match="no depth"):
        samples.plot("ACME", kind="depth")
