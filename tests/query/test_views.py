"""The views' shapes, and the short cuts that must never change an answer."""

import datetime as dt
import json
import shutil
from pathlib import Path

import duckdb
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from ingest import Lake, LakeError, QueryError, TicklakeWarning
from ingest.formats import TABLES
from ingest.lake.files import source_writer
from ingest.query.reading import external_sort
from ingest.query.views.definitions import definitions, market_views
from tests.support.builders.qrsdp import OPEN_NS, events, qrsdp
from tests.support.builders.qsh import START, all_streams, deals
from tests.support.builders.stchx import bars, stchx
from tests.support.frozen import fill_later_tables
from tests.support.helpers import DAY, MONDAY, ROOT, ingested, put, quietly, rows, value

COMMON = "ts TIMESTAMP WITH TIME ZONE, unix_ns BIGINT, date DATE, instrument VARCHAR, seq BIGINT"
MACROS = (
    "ohlcv('SBER', INTERVAL 1 MINUTE)",
    "ohlcv_all('1d', timezone := 'Asia/Tokyo', opens := '17:00')",
    "books('SBER', '1 millisecond')",
)
EVERY_VIEW = [*market_views(), "sources", "instruments", "files", *TABLES]


def shape(lake, view):
    """Return a view's columns and their types, as text."""
    return ", ".join(f"{name} {kind}" for name, kind, *_ in rows(lake, f"DESCRIBE {view}"))


@pytest.fixture
def full():
    """A lake with rows in every view."""
    shutil.copytree(ROOT / "tests/lakes/version-2", "full")
    return Lake("full")


@pytest.mark.slow
def test_every_view_exists_empty_in_an_empty_lake_with_the_types_of_a_full_one(lake, full):
    lake.ingest([])
    fill_later_tables(full)
    for view in EVERY_VIEW:
        assert value(lake, f"SELECT count(*) FROM {view}") == 0
        assert value(full, f"SELECT count(*) FROM {view}") > 0
        assert shape(lake, view) == shape(full, view)
    assert all(shape(lake, view).startswith(COMMON) for view in market_views())
    assert "order_id HUGEINT" in shape(lake, "orders")
    assert quietly(rows, lake, "FROM book('X', now())") == []
    assert quietly(rows, lake, "FROM ohlcv('X', '1 day')") == []


def test_every_view_that_a_table_feeds_has_its_sql():
    parts = {name for name in definitions().selects if "_from_" in name}
    assert parts == {f"{view}_from_{name}" for name, table in TABLES.items() for view in table.views}


def test_the_catalogs_views_open_no_data_file(full):
    for path in Path("full").rglob("*.parquet"):
        path.unlink()
    assert all(rows(full, f"FROM {view}") for view in ("sources", "instruments", "files"))
    assert full.ls().to_list()


@pytest.mark.slow
@pytest.mark.parametrize("empty", [False, True])
def test_the_views_script_works_in_a_plain_client(full, ticklake, empty):
    folder = Path("it's empty" if empty else "it's [moved]")
    if empty:
        folder.mkdir()
    else:
        Path("full").rename(folder)
    plain = duckdb.connect("plain.duckdb")
    plain.execute(ticklake("views", "--lake", folder).out)
    for relation in (*EVERY_VIEW, "book('SBER', '2024-03-04 08:00')", *MACROS):
        query = f"FROM {relation} ORDER BY ALL"
        assert plain.sql(query).to_arrow_table() == quietly(Lake(folder).sql, query).to_arrow()


@pytest.fixture
def grid():
    """Two instruments on three days, with trades at different times."""
    for name, gap in (("A", 10), ("B", 20)):
        for day in range(3):
            data = deals(
                (gap, 1, 100 + day, 1),
                (30, 2, 200 + day, 1),
                code=f"x:{name}::1:1",
                start=START + day * DAY * 1000,
            )
            put(f"in/{name}{day}.qsh", data)
    return ingested("in")


@pytest.mark.parametrize(
    "query",
    [
        "FROM trades WHERE instrument = 'A' AND date = '2024-03-05'",
        "FROM trades t WHERE t.instrument IN ('A') OR DATE '2024-03-05' < date",
        "FROM trades WHERE instrument = 'A' AND date > '2024-03-04' OR instrument = 'B' AND price < 101",
        "FROM trades WHERE NOT (instrument = 'A') AND date NOT BETWEEN '2024-03-05' AND '2024-03-06'",
        "FROM trades WHERE instrument <> 'A' AND date <> '2024-03-05' AND instrument NOT IN ('C')",
        "FROM trades WHERE instrument = 'a' COLLATE NOCASE",
        "FROM trades WHERE instrument IN ('A', upper('b'))",
        "FROM trades WHERE instrument = 'A' AND price > (SELECT min(price) FROM trades WHERE seq = 0)",
        "FROM trades WHERE instrument = 'A' UNION ALL FROM trades",
        "FROM trades AS t(a, b, c, d, e, f, instrument) WHERE instrument = 'qsh'",
        "FROM (SELECT 'Z' AS instrument, price FROM trades) WHERE instrument = 'Z'",
        "FROM (SELECT date, lag(price) OVER (ORDER BY ts) FROM trades) WHERE date = '2024-03-05'",
        "WITH trades AS (SELECT 'Z' AS instrument FROM main.trades) FROM trades WHERE instrument = 'Z'",
        "SELECT a.ts, b.ts FROM trades a JOIN trades b USING (date) WHERE a.instrument = 'A'",
        "SELECT d.ts, t.ts FROM qsh_deals d ASOF JOIN trades t ON d.ts > t.ts WHERE t.instrument = 'A'",
        "SELECT t.ts FROM qsh_deals d FULL JOIN trades t USING (ts) WHERE t.instrument = 'A' OR t.ts IS NULL",
        "SELECT (SELECT count(*) FROM trades WHERE o.instrument = 'A') FROM qsh_deals o",
        "SELECT close FROM ohlcv('A', '1 day') UNION ALL SELECT price FROM trades WHERE instrument = 'B'",
        "FROM trades WHERE instrument = 'A' UNION ALL FROM query_table('tra' || 'des')",
        "FROM instruments WHERE instrument = 'A'",
    ],
    ids=range(20),
)
@pytest.mark.slow
def test_choosing_files_by_the_query_never_changes_its_answer(grid, query):
    unpruned = duckdb.connect()
    unpruned.execute(grid.views())
    ordered = f"SELECT q::VARCHAR FROM ({query}) AS q ORDER BY 1"
    assert quietly(rows, grid, ordered) == unpruned.sql(ordered).fetchall() != []


def test_only_the_files_of_the_instrument_and_day_are_listed(grid):
    for path in Path("lake").rglob("*.parquet"):
        if "date=2024-03-05/instrument=B" not in path.as_posix():
            path.unlink()
    total = "SELECT sum(price) FROM trades"
    assert value(grid, f"{total} WHERE instrument = 'B' AND date = DATE '2024-03-05'") == 302
    assert value(grid, total, instrument="B", start="2024-03-05", end="2024-03-05") == 302
    for where, parameters in (
        ("instrument = ? AND date = ?", ["B", dt.date(2024, 3, 5)]),
        ("instrument = $2 AND date = $1::DATE", ("2024-03-05", "B")),
        ("instrument = $Name AND date BETWEEN $day AND $day", {"name": "B", "day": "2024-03-05"}),
    ):
        assert value(grid, f"{total} WHERE {where}", parameters=parameters) == 302
    with pytest.raises(LakeError):
        rows(grid, total)


def test_a_parameter_that_is_a_time_is_not_taken_for_its_day(grid):
    midnight = dt.datetime(2024, 3, 4, 19, tzinfo=dt.timezone(dt.timedelta(hours=-5)))
    assert value(grid, "SELECT sum(price) FROM trades WHERE date = ?", parameters=[midnight]) == 2 * 302


def test_start_and_end_are_inclusive_dates_or_times():
    lake = ingested(put("a.stchx", stchx(bars(6, step=DAY // 2), timeframe=b"12h")))
    seconds_since = "SELECT list(epoch(ts)::BIGINT - ? ORDER BY ts) FROM bars"
    for start, end, half_days in (
        ("2024-03-05", dt.date(2024, 3, 5), [2, 3]),
        ("2024-03-04T12:00", "2024-03-05 03:00+03:00", [1, 2]),
        ("2024-03-06T00:00:00.000000001", None, [5]),
    ):
        seconds = value(lake, seconds_since, parameters=[MONDAY], start=start, end=end)
        assert seconds == [count * DAY // 2 for count in half_days]


def test_a_filter_on_ts_skips_row_groups(monkeypatch):
    monkeypatch.setattr(source_writer, "FLUSH_BYTES", 1)
    monkeypatch.setattr("ingest.formats.qrsdp.reader.BATCH_ROWS", 1)
    ingested(put("SIM/2024-03-04.qrsdp", qrsdp(events(100), events(100, 100))))
    (path,) = Path("lake").rglob("*.parquet")
    data = path.read_bytes()
    path.write_bytes(data[:4] + bytes(60) + data[64:])  # the first row group's times
    lake = Lake("lake", verify=False)
    last_ns = value(lake, "SELECT max(unix_ns) FROM orders WHERE ts > '2024-03-04 09:32:00'")
    assert last_ns == MONDAY * 10**9 + OPEN_NS + 199 * 10**9
    with pytest.raises(QueryError, match="ticklake check"):
        rows(lake, "SELECT list(ts) FROM orders")


def test_misspelt_names_get_suggestions(grid):
    with pytest.raises(QueryError, match=r"no view named 'trade'\. Did you mean 'trades'"):
        grid.sql("FROM trade")
    for query, narrowing in (
        ("FROM trades WHERE instrument = 'a'", {}),
        ("FROM trades", {"instrument": "a"}),
    ):
        with pytest.warns(TicklakeWarning, match="no instrument 'a'. Did you mean 'A'"):
            grid.sql(query, **narrowing)


def test_the_book_of_an_instrument_that_has_none_says_so(grid):
    with pytest.warns(TicklakeWarning, match="'A' has no book"):
        assert rows(grid, "FROM book('A', '2024-03-05')") == []


@pytest.mark.parametrize("load_rows", [1, 5, 1000])
def test_read_merges_instruments_in_time_order(grid, monkeypatch, load_rows):
    monkeypatch.setattr(external_sort, "LOAD_ROWS", load_rows)
    reader = grid.read("trades", instrument=["A", "B"], start="2024-03-05", columns=["instrument", "price"])
    assert isinstance(reader, pa.RecordBatchReader)
    trades = [(row["instrument"], row["price"]) for row in reader.read_all().to_pylist()]
    assert trades == [(name, base + day) for day in (1, 2) for base in (100, 200) for name in "AB"]


def test_results_keep_their_zone_and_their_ids_in_pandas_polars_and_arrow():
    lake = ingested(put("a.qsh", all_streams()))
    result = lake.sql("SELECT ts, nullif(trade_id, 70) + 4611686018427387905 AS id FROM trades ORDER BY seq")
    big = 2**62 + 2**40 + 1
    assert result.to_arrow().schema.field("ts").type == pa.timestamp("us", "UTC")
    assert result.to_polars().schema["ts"] == pl.Datetime("us", "UTC")
    assert pa.table(result)["id"].to_pylist() == result.to_polars()["id"].to_list() == [big, big, None]
    frame = result.to_pandas()
    assert frame["ts"][0] == dt.datetime(2024, 3, 4, 7, tzinfo=dt.UTC)
    assert frame["id"][0] == big
    assert frame["id"][2] is pd.NA


def test_a_rows_own_time_as_the_end_includes_it():
    lake = ingested(put("SIM/2024-03-04.qrsdp", qrsdp(events(3, step=1_000_789))))
    assert value(lake, "SELECT count(*) FROM orders", end=value(lake, "SELECT max(ts) FROM orders")) == 3


@pytest.mark.parametrize(
    "listing",
    ["SHOW TABLES", "SELECT table_name FROM information_schema.tables", "SET threads = 1; SHOW TABLES"],
)
def test_a_query_that_looks_around_sees_every_view_and_an_unknown_function_whole_ones(grid, listing):
    assert {name for (name,) in rows(grid, listing)} >= set(EVERY_VIEW)
    query = (
        "SELECT sum(count), (SELECT count(*) FROM trades WHERE instrument = 'A') FROM "
        "histogram(trades, price)"
    )
    assert rows(grid, query) == [(12, 6)]
    assert value(grid, "CALL range(1); CREATE MACRO m() AS TABLE FROM trades; SELECT count(*) FROM m()") == 12


def test_repeated_names_intervals_and_nested_nan_reach_every_kind_of_output(grid):
    result = grid.sql(
        "SELECT 1 AS a, 2 AS a, max(ts) - min(ts) AS span, [INTERVAL 1 SECOND, NULL] AS spans, "
        """{'text': 'NaN "Infinity"', 'numbers': ['nan'::DOUBLE, '-inf', -1]} AS odd FROM trades"""
    )
    span = dt.timedelta(days=2, milliseconds=40)
    result.write("o.parquet")
    result.write("o.json")
    assert list(result.to_list()[0].items())[:2] == [("a", 1), ("a_1", 2)]
    for frame in (result.to_polars(), pl.read_parquet("o.parquet")):
        assert frame.drop("odd").rows() == [(1, 2, span, [dt.timedelta(seconds=1), None])]
    (row,) = json.loads(Path("o.json").read_text(), parse_constant=pytest.fail)
    assert row["odd"] == {"text": 'NaN "Infinity"', "numbers": [None, None, -1]}
