"""`Lake.to_dask` on Dask's default scheduler. test_cluster.py has it on a cluster."""

import datetime as dt
import shutil
import sys
import warnings
from decimal import Decimal

import pyarrow as pa
import pytest

from ingest import Lake, LakeError, QueryError, TicklakeError, TicklakeWarning, UsageError
from tests.support.builders.qsh import START, all_streams, quotes
from tests.support.builders.stchx import bars, flat_bars, stchx
from tests.support.helpers import DAY, ingested, put, quietly, rows, value

pytestmark = pytest.mark.slow

COUNT = "SELECT count(*) AS count FROM trades"


def trades(symbol, days, per_day=2):
    """Return hourly trades on these days of March 2024. A trade's price is its day."""
    times = [dt.datetime(2024, 3, day, hour, tzinfo=dt.UTC) for day in days for hour in range(per_day)]
    prices = [float(time.day) for time in times]
    return pa.table(
        {"ts": times, "symbol": [symbol] * len(times), "price": prices, "size": [1.0] * len(times)}
    )


@pytest.fixture
def lake(lake):
    """A has two trades on each of the 4th to the 8th, and B has three on the 5th and on the 11th."""
    lake.write(trades("A", range(4, 9)), source="a")
    lake.write(trades("B", [5, 11], per_day=3), source="b")
    return lake


def counts(frame):
    return frame.compute()["count"].tolist()


@pytest.mark.parametrize(
    ("query", "arguments", "expected"),
    [
        (COUNT, {}, [2, 5, 2, 2, 2, 3]),
        (COUNT, {"split_by": "instrument"}, [10, 6]),
        (COUNT, {"instrument": "B*"}, [3, 3]),
        (COUNT, {"start": "2024-03-05T01:00", "end": "2024-03-06"}, [3, 2]),
        (f"{COUNT} WHERE date BETWEEN '2024-03-05' AND '2024-03-07'", {}, [5, 2, 2]),
        (f"{COUNT} WHERE instrument = ?", {"parameters": ["B"]}, [3, 3]),
        (f"SET threads = 1; {COUNT} WHERE instrument = 'B'", {}, [3, 3]),
        ("SELECT count(*) AS count FROM ohlcv('B', '1h')", {}, [3, 3]),
        ("SELECT count(*) AS count FROM ohlcv_all('1d')", {"split_by": "instrument"}, [5, 2]),
        (f"{COUNT} WHERE date > '2030-01-01'", {}, [0]),
        ("SELECT count(*) AS count FROM sources", {}, [2]),
    ],
)
def test_there_is_a_partition_for_each_day_or_instrument_that_is_read(lake, query, arguments, expected):
    frame = lake.to_dask(query, **arguments)
    assert frame.npartitions == len(expected)
    assert counts(frame) == expected


def test_small_parts_share_a_partition_on_request_and_the_answer_stays(lake):
    frame = lake.to_dask(COUNT, min_rows=6)
    assert [counts(partition) for partition in frame.partitions] == [[2, 5], [2, 2, 2], [3]]


def test_days_with_no_bars_are_no_parts():
    lake = ingested(put("a.stchx", stchx(flat_bars([0, 1, 4, 7, 40], step=DAY), timeframe=b"1d")))
    assert counts(lake.to_dask("SELECT count(*) AS count FROM bars")) == [1] * 5
    assert lake.to_dask("FROM stchx_bars WHERE date BETWEEN '2024-03-05' AND '2024-03-11'").npartitions == 3


@pytest.mark.parametrize("split_by", ["date", "instrument"])
def test_no_row_of_any_view_is_lost(split_by):
    lake = ingested(put("all.qsh", all_streams()), lake="streams")
    assert value(lake, "SELECT count(*) FROM messages WHERE instrument IS NULL")
    for view in ("messages", "trades", "orders", "depth", "quotes"):
        frame = lake.to_dask(f"FROM {view}", split_by=split_by).compute()
        assert len(frame) == value(lake, f"SELECT count(*) FROM {view}")


def test_books_a_day_at_a_time_are_those_of_the_whole_query():
    for day in range(3):
        frames = [(0, [(101 + day, 1), (99, -1)]), (5000, [(100, -2)])]
        put(f"in/{day}.qsh", quotes(*frames, start=START + day * DAY * 1000))
    lake = ingested("in", lake="books")
    query = "SELECT epoch_ms(ts) AS ms, count(*) AS levels FROM books('SBER', INTERVAL 1 SECOND) GROUP BY 1"
    frame = lake.to_dask(query)
    assert frame.npartitions == 3
    assert sorted(frame.compute().itertuples(index=False, name=None)) == sorted(rows(lake, query))


def test_every_partition_has_the_dtypes_of_the_meta_and_exact_values(lake):
    frame = lake.to_dask("""
        SELECT DISTINCT date, if(price = 4, 9007199254740993, NULL) AS id, if(price = 4, true, NULL) AS flag,
               if(price = 4, 'x', NULL) AS text, 1.25 AS amount, [1, 2] AS list, date::TIMESTAMPTZ AS date,
               'b'::ENUM('a', 'b') AS choice
        FROM trades
    """)
    for partition in frame.partitions:
        assert partition.compute().dtypes.astype(str).to_dict() == frame.dtypes.astype(str).to_dict()
    first = frame.compute().iloc[0]
    assert (first["date"], first["id"], first["amount"]) == (dt.date(2024, 3, 4), 2**53 + 1, Decimal("1.25"))


def test_every_part_gets_all_of_a_table_that_can_be_read_only_once(lake):
    weights = pa.table({"instrument": ["B"], "weight": [10]}).to_reader()
    query = "SELECT sum(weight)::BIGINT AS count FROM trades JOIN w USING (instrument) GROUP BY date"
    assert counts(lake.to_dask(query, tables={"w": weights})) == [30, 30]


def test_the_version_of_the_call_is_read_after_writes_replacements_and_merges(lake):
    lake.write(trades("A", [4], per_day=9).slice(5), source="later that day")
    lake.tag("a commit that is no version")
    frame = lake.to_dask(COUNT, split_by="instrument")
    assert counts(frame) == [14, 6]
    lake.write(trades("B", [5, 11], per_day=20), source="b")
    assert lake.compact().partitions
    lake.remove("a")
    assert counts(frame) == [14, 6]
    assert counts(Lake("lake", as_of=1).to_dask(COUNT, split_by="instrument")) == [10]


def test_a_version_that_has_expired_fails(lake):
    frame = lake.to_dask(COUNT)
    frame.compute()
    lake.write(trades("B", [5, 11], per_day=20), source="b")
    lake.vacuum(keep_days=0)
    with pytest.raises(LakeError, match="version 2 has expired"):
        frame.compute()


@pytest.mark.parametrize("writes", [0, 1, 3])
def test_a_lake_that_was_deleted_or_made_again_fails(lake, writes):
    frame = lake.to_dask(COUNT)
    shutil.rmtree("lake")
    for number in range(writes):
        Lake("lake").write(trades("A", [4 + number]), source=str(number))
    with pytest.raises(LakeError, match="deleted, or made again"):
        frame.compute()


def test_the_parts_run_under_the_lakes_limits(lake):
    query = "SELECT DISTINCT current_setting('threads') AS count FROM trades"
    assert counts(Lake("lake", threads=7).to_dask(query, split_by="instrument")) == [7, 7]


@pytest.mark.parametrize(
    ("query", "warning"), [("FROM trades", "overlap"), ("FROM ohlcv('ABC', '1m')", "cannot make 1m bars")]
)
def test_a_warning_comes_once_and_at_the_call(lake, query, warning):
    quietly(lake.write, trades("A", range(4, 9), per_day=3), source="again", on_overlap="keep")
    lake.ingest(put("a.stchx", stchx(bars(3, step=DAY), timeframe=b"1d")))
    with pytest.warns(TicklakeWarning, match=warning) as caught:
        frame = lake.to_dask(query)
    assert len(caught) == 1
    with warnings.catch_warnings(action="error", category=TicklakeWarning):
        frame.compute()


def test_mistakes_are_refused_at_the_call(lake):
    with pytest.raises(UsageError, match="'date' or 'instrument'"):
        lake.to_dask(COUNT, split_by="week")
    with pytest.raises(UsageError, match="min_rows"):
        lake.to_dask(COUNT, min_rows=0)
    with pytest.raises(QueryError, match="prize"):
        lake.to_dask("SELECT prize FROM trades")


def test_columns_that_depend_on_the_rows_are_refused(lake):
    with pytest.raises(QueryError, match="columns depend on its rows"):
        lake.to_dask("PIVOT trades ON instrument USING sum(size) GROUP BY date").compute()


def test_without_dask_the_error_says_what_to_install(lake, monkeypatch):
    monkeypatch.setitem(sys.modules, "dask.dataframe", None)
    with pytest.raises(TicklakeError, match=r"pip install 'ticklake\[dask\]'"):
        lake.to_dask(COUNT)
