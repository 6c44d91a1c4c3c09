"""books() a day at a time gives what the plain macro and a small model give, wherever it is called."""

import datetime as dt
import gc
import random
import tempfile
from pathlib import Path

import duckdb
import pyarrow as pa
import pytest

from ingest import Lake, QueryError
from ingest.query.books import replaying
from tests.support.book_model import Change, books_of, modelled_book, random_depth, random_log
from tests.support.builders.qsh import START
from tests.support.helpers import DAY, ingested, put, quietly, rows

DAY_MS = 1000 * DAY
BOOKS = "FROM books('A', '1s', levels := 3)"


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    """Give each day a batch of its own, so that the book has to be carried over."""
    monkeypatch.setattr(replaying, "MOST_RECORDS", 1)


def at(ms):
    return dt.datetime.fromtimestamp(ms / 1000, dt.UTC)


def random_table(chance, days, late_by_ms=(0,)):
    """Return one source's depth over some days, as a table. A row may arrive after those that follow it."""
    records = []
    for day in days:
        now = START + day * DAY_MS
        for _ in range(15):
            now += chance.choice([0, 300, 1000, 2500])
            side = chance.choice(["bid", "ask"])
            price = 100.0 + chance.randint(1, 12) * (1 if side == "ask" else -1)
            record = {"ts": at(now), "instrument": "A", "side": side, "price": price}
            record["size"] = float(chance.choice([0, 1, 2, 5]))
            record["ts_recv"] = at(now + chance.choice(late_by_ms))
            records.append(record)
    return pa.Table.from_pylist(records)


def ingest_table(lake, name, table, **options):
    duckdb.from_arrow(table).write_parquet(name)
    assert quietly(lake.ingest, name, **options).ok


def plain_rows(lake, query, **narrowing):
    """Return what the macro gives that runs over all the days at once."""
    with quietly(lake.connect, **narrowing) as connection:
        columns = connection.sql(query).to_arrow_table().columns
        return list(zip(*(column.to_pylist() for column in columns), strict=True))


@pytest.fixture
def three_days():
    lake = Lake("lake")
    ingest_table(lake, "a.parquet", random_table(random.Random(0), range(3)))
    return lake


@pytest.mark.parametrize("seed", range(2))
def test_a_book_is_carried_over_from_day_to_day_as_in_the_model(seed, lake):
    table = random_table(random.Random(seed), [0, 1, 3])
    ingest_table(lake, "a.parquet", table)
    changes = []
    for row in table.to_pylist():
        level = (row["side"], row["price"])
        changes.append(Change(round(1000 * row["ts"].timestamp()), level, *level, row["size"]))
    moments = []
    for day in (changes[:15], changes[15:30], changes[30:]):
        moments += [ms for ms in range(day[0].ms, day[-1].ms + 1) if ms % 1000 == 0]

    assert books_of(lake) == {ms: modelled_book([changes], ms) for ms in moments}
    later = moments[len(moments) // 2 :]
    assert books_of(lake, start=at(later[0])) == {ms: modelled_book([changes], ms) for ms in later}


@pytest.mark.slow
@pytest.mark.parametrize("kind", [random_depth, random_log])
def test_sources_and_restarts_are_as_in_the_model_when_a_day_is_cut_in_parts(kind, monkeypatch):
    monkeypatch.setattr(replaying, "MOST_SLOTS", 13)
    chance = random.Random(1)
    recordings = [kind(chance, START + day * DAY_MS) for day in range(3)]
    lake = ingested([put(f"{day}.qsh", data) for day, (data, _) in enumerate(recordings)])
    sources = [changes for _, changes in recordings]

    books = books_of(lake)
    assert books == {ms: modelled_book(sources, ms) for ms in books}
    assert rows(lake, BOOKS) == plain_rows(lake, BOOKS)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_late_records_and_hidden_rows_are_as_in_the_plain_macro(seed, lake):
    chance = random.Random(seed)
    late_by_ms = (0, 0, 0, 0, 1500) if seed else (0,)
    ingest_table(lake, "old.parquet", random_table(chance, range(4), late_by_ms))
    ingest_table(lake, "new.parquet", random_table(chance, [1]).slice(3, 6), on_overlap="newest")
    if seed == 2:
        lake.compact()
    for narrowing in (
        {},
        {"start": "2024-03-05", "end": "2024-03-06"},
        {"start": at(START + 2 * DAY_MS + 5000)},
    ):
        expected = plain_rows(lake, BOOKS, **narrowing)
        assert expected
        assert rows(lake, BOOKS, **narrowing) == expected


@pytest.mark.parametrize(
    "query",
    [
        "FROM books('A', '1s') AS a JOIN books('A', INTERVAL 2 SECONDS, 1) AS b USING (ts) ORDER BY ts",
        f"({BOOKS}) UNION ALL ({BOOKS}) UNION ALL FROM books('B', '1s') ORDER BY ts",
        "FROM books((SELECT 'A'), '1s') UNION ALL FROM books('A', '2s') ORDER BY ALL",
        "FROM books('A', '1s'), book('A', '2024-03-05 12:00') ORDER BY ts, side, level",
        "WITH book AS (FROM books('A', '1w')), books AS (FROM book) FROM books",
        "WITH book AS (SELECT 1) FROM book",
    ],
)
@pytest.mark.slow
def test_any_use_in_a_query_is_as_with_the_plain_macro(three_days, query):
    assert quietly(rows, three_days, query) == plain_rows(three_days, query)


def test_parameters_scripts_and_the_shell_give_the_same_rows(three_days):
    expected = plain_rows(three_days, BOOKS)
    assert rows(three_days, "FROM books(?, ?, levels := ?)", parameters=["A", "1s", 3]) == expected
    script = f"CREATE TABLE t AS {BOOKS}; FROM books('A', '5s'); FROM t UNION ALL {BOOKS}"
    assert rows(three_days, script) == 2 * expected
    shell = three_days._workbench()
    for query in (BOOKS, "FROM books((SELECT 'A'), '1s', levels := 3)"):
        result, _ = shell.sql(query)
        assert [tuple(row.values()) for row in result.to_list()] == expected


def test_a_result_is_read_again_and_its_temporary_files_go_with_it(three_days, monkeypatch):
    folder = Path("temporary [1]").absolute()
    folder.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    result = three_days.sql(BOOKS)
    assert len(list(folder.rglob("*.parquet"))) == 3
    other_result = three_days.sql("FROM books('A', '2s')")
    streamed = result.to_reader().read_all()
    assert streamed == result.to_arrow() == three_days.connect().sql(BOOKS).to_arrow_table()
    assert 0 < other_result.to_arrow().num_rows < streamed.num_rows

    del result, other_result
    gc.collect()
    assert not list(folder.rglob("*.parquet"))


@pytest.mark.parametrize(("every", "cause"), [("1mo", "no fixed length"), ("0s", "positive interval")])
def test_a_bad_interval_is_refused(three_days, every, cause):
    with pytest.raises(QueryError, match=cause):
        rows(three_days, f"FROM books('A', '{every}')")


def test_book_at_a_constant_moment_needs_only_the_files_of_its_source(lake):
    chance = random.Random(0)
    for day in range(3):
        ingest_table(lake, f"{day}.parquet", random_table(chance, [day]))
    query = "FROM book('A', '2024-03-05 12:00')"
    expected = plain_rows(lake, query)
    for (path,) in rows(lake, "SELECT path FROM files WHERE first_date <> '2024-03-05'"):
        Path("lake", path).unlink()
    assert expected
    assert rows(lake, query) == rows(lake, f"SELECT 1; {query}") == expected
