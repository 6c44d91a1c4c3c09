"""A night costs what changed: unchanged partitions keep their files, and small files are merged."""

import datetime as dt
import random
from pathlib import Path

import duckdb
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pytest

from ingest import Lake, LakeError, ReadOptions, TicklakeWarning
from ingest.jobs.ingest import committer, workers
from ingest.lake.files import merging, source_writer
from ingest.lake.maintenance import merge_policy
from tests.support.builders import metastock as ms
from tests.support.builders import qsh, ute
from tests.support.builders.qrsdp import events, qrsdp
from tests.support.builders.stchx import bars, stchx
from tests.support.helpers import (
    DAY,
    MONDAY,
    files_on_disk,
    first_warning,
    flip,
    ingested,
    live_files,
    put,
    quietly,
    retired_files,
    rows,
    value,
)
from tests.support.mishaps import lose_both_catalog_copies

DAILY = ReadOptions(timeframe="1d")
EVERY_ROW = "SELECT source_id, seq, instrument, unix_ns, close FROM bars ORDER BY ALL"
SYMBOLS = ("S0", "S1", "S2")


@pytest.fixture(params=["staged", "in files"])
def small_or_large(request, monkeypatch):
    """Run a test as for a small source, and as for one that a worker writes to files of its own."""
    if request.param == "in files":
        monkeypatch.setattr(source_writer, "FLUSH_BYTES", 1)
        monkeypatch.setattr("ingest.formats.stchx.codec.BATCH_ROWS", 7)


def data_file_contents():
    return {path: Path("lake", path).read_bytes() for path in files_on_disk()}


def daily_file(night, price=None):
    """Write one day's bar of each symbol. The price is the night's number."""
    date = dt.date(2024, 1, 1) + dt.timedelta(night)
    price = night if price is None else price
    lines = [f"{symbol},{date},{price},{price},{price},{price}\n" for symbol in SYMBOLS]
    return put(f"eod/{night:02}.csv", "symbol,date,open,high,low,close\n" + "".join(lines))


@pytest.fixture
def ten_nights(lake):
    for night in range(1, 11):
        assert lake.ingest(daily_file(night), DAILY).ok
    return lake


def trades_frame(count):
    times = pa.array([(MONDAY + n * DAY // 2) * 10**9 for n in range(count)], pa.timestamp("ns"))
    return pa.table(
        {
            "ts": times,
            "instrument": ["A"] * count,
            "price": [1.0 + n for n in range(count)],
            "size": [1.0] * count,
            "side": ["buy"] * count,
        }
    )


def ute_trades(count):
    trade_type = 3
    return b"".join(
        ute.tick(trade_type, ute.m30(n + 1), ute.m30(1), second=ute.NOON + n * DAY // 2) for n in range(count)
    )


GROWING_FILES = {
    "stchx": lambda count: put("a.stchx", stchx(bars(count, step=10 * DAY))),
    "qsh": lambda count: put("a.qsh", qsh.deals(*[(DAY * 500, 1, 100, 1)] * count)),
    "qrsdp": lambda count: put("SIM/2024-03-04.qrsdp", qrsdp(events(count))),
    "ute": lambda count: put("a.ute", ute.ute(ute_trades(count))),
    "metastock": lambda count: ms.one(*((900101 + 30_000 * n, *ms.BAR[1:]) for n in range(count))),
    "csv": lambda count: put(
        "a.csv", "ts,price,size\n" + "".join(f"{MONDAY + n * DAY // 2},1.5,\n" for n in range(count))
    ),
}


@pytest.mark.parametrize(
    "kind",
    [
        pytest.param(kind, marks=pytest.mark.slow) if kind == "qsh" else kind
        for kind in [*GROWING_FILES, "frame"]
    ],
)
def test_a_source_that_grows_keeps_every_file_that_it_had(kind, small_or_large):
    def load(lake, count):
        if kind == "frame":
            return lake.write(trades_frame(count), source="a")
        return lake.ingest(GROWING_FILES[kind](count))

    lake = Lake("lake")
    load(lake, 9)
    before = data_file_contents()
    assert load(lake, 12).replaced == 1
    assert before.items() < data_file_contents().items()
    assert retired_files() == []
    at_once = Lake("at once")
    load(at_once, 12)
    (table,) = {name for (name,) in rows(at_once, "SELECT table_name FROM files")}
    assert rows(lake, f"FROM {table}") == rows(at_once, f"FROM {table}")


def test_a_correction_writes_only_its_own_partition(lake, small_or_large):
    history = bars(100, step=DAY)
    lake.ingest(put("a.stchx", stchx(history)))
    before = data_file_contents()
    history[40] = (history[40][0], 1, 1, 1, 1, 1)
    lake.ingest(put("a.stchx", stchx(history)))
    (lost,) = before.keys() - data_file_contents().keys()
    assert "period=2024-04" in lost
    lake.export("back.stchx", source="a.stchx")
    assert Path("back.stchx").read_bytes() == stchx(history)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_any_run_of_appends_and_corrections_exports_as_the_last_file(lake, seed, small_or_large):
    chance = random.Random(seed)
    history = bars(200, step=DAY // 4)
    for _ in range(12):
        history += bars(chance.choice([1, 1, 2, 30]), history[-1][0] + DAY // 4, step=DAY // 4)
        if chance.random() < 0.3:
            place = chance.randrange(len(history))
            history[place] = (history[place][0], *[chance.random()] * 5)
        assert lake.ingest(put("a.stchx", stchx(history))).ok
        lake.export("back.stchx", source="a.stchx", force=True)
        assert Path("back.stchx").read_bytes() == stchx(history)
    assert lake.check().integrity == []


@pytest.mark.slow
def test_nightly_rows_are_merged_without_the_history_before_them(lake):
    lake.ingest(put("a.stchx", stchx(bars(1000))))
    (history_file,) = files_on_disk()
    for night in range(1, 21):
        lake.ingest(put("a.stchx", stchx(bars(1000 + night))))
        assert history_file in files_on_disk()
        assert len(files_on_disk()) <= 3
    assert value(lake, "SELECT count(DISTINCT seq) FROM bars") == 1020


def test_daily_files_are_merged_as_they_come_and_keep_their_sources(ten_nights):
    assert len(files_on_disk()) <= 3 * len(SYMBOLS)
    by_source = "SELECT uri[-6:-5]::INT, min(close), max(close), list(seq ORDER BY seq) "
    by_source += "FROM bars JOIN sources USING (source_id)"
    assert rows(ten_nights, f"{by_source} GROUP BY 1 ORDER BY 1") == [
        (n, n, n, [0, 1, 2]) for n in range(1, 11)
    ]
    assert [row["source_count"] for row in ten_nights.ls().to_list()] == [10] * 3
    bytes_on_disk = sum(len(data) for data in data_file_contents().values())
    assert value(ten_nights, "SELECT sum(bytes) FROM instruments") == bytes_on_disk
    assert value(ten_nights, "SELECT sum(len(source_ids)) FROM files") == 30


@pytest.mark.parametrize("commits_often", [False, True])
def test_a_backfill_ends_with_one_file_in_each_partition_and_retires_none(lake, monkeypatch, commits_often):
    if commits_often:
        monkeypatch.setattr(committer, "COMMIT_SECONDS", 0)
        monkeypatch.setattr(workers, "BUNDLE_SOURCES", 1)
    assert lake.ingest([daily_file(night) for night in range(1, 12)], DAILY).ingested == 11
    assert len(files_on_disk()) == len(SYMBOLS)
    assert retired_files() == []
    assert value(lake, "SELECT sum(close) FROM bars") == 3 * 66


@pytest.mark.slow
@pytest.mark.parametrize("is_streamed", [False, True])
def test_compaction_changes_no_answer_by_any_way_of_reading(ten_nights, monkeypatch, ticklake, is_streamed):
    if is_streamed:
        monkeypatch.setattr(merging, "MOST_SORTED_ROWS", 0)
        monkeypatch.setattr(merging, "ROW_GROUP_ROWS", 3)
    lake = ten_nights
    fourth = value(lake, "SELECT source_id FROM sources WHERE uri LIKE '%04.csv'")
    week = {"start": "2024-01-04", "end": "2024-01-08"}

    def answers():
        plain = duckdb.connect()
        plain.execute(lake.views(**week))
        lake.export("out.ute", source=fourth, force=True)
        return [
            rows(lake, EVERY_ROW),
            rows(lake, EVERY_ROW, **week),
            rows(lake, "SELECT source_id, close FROM bars WHERE instrument = 'S1'", **week),
            rows(lake, f"SELECT instrument, close FROM bars WHERE source_id = '{fourth}' ORDER BY 1"),
            rows(lake, "FROM ohlcv_all('1w')"),
            plain.sql(EVERY_ROW).fetchall(),
            lake.connect().sql(EVERY_ROW).fetchall(),
            lake.read("bars", **week).read_all().to_pylist(),
            lake.replay("bars").read_all().to_pylist(),
            Path("out.ute").read_bytes(),
        ]

    expected = rows(ingested("eod/*.csv", DAILY, lake="at once"), EVERY_ROW, **week)
    before = answers()
    assert before[1] == before[5] == expected
    assert ticklake("compact", "--dry-run").out.endswith("of 3 partitions into 3\n")
    assert lake.compact(instrument="S0").partitions == 1
    assert lake.compact().partitions == 2
    assert len(files_on_disk()) == 3
    assert answers() == before
    assert ticklake("compact").out == "There is nothing to merge.\n"
    assert lake.check().integrity == []


@pytest.mark.slow
def test_a_merged_source_is_corrected_removed_and_restored_and_other_readers_agree(ten_nights):
    lake = ten_nights
    lake.compact()
    lake.tag("whole")
    lake.ingest(daily_file(1, price=101), DAILY)
    lake.remove("eod/02.csv")

    def sums():
        keys = pa.schema([(name, pa.string()) for name in ("timeframe", "period", "instrument")])
        by_arrow = ds.dataset("lake/table_bars", partitioning=ds.partitioning(keys, flavor="hive")).to_table()
        by_polars = pl.scan_parquet("lake/table_bars").collect()
        return {
            value(lake, "SELECT sum(close) FROM bars"),
            sum(by_arrow["close"].to_pylist()),
            by_polars["close"].sum(),
        }

    assert sums() == {3 * (55 + 100 - 2)}
    lake.vacuum(keep_days=0)
    quietly(lake.restore, "whole")
    assert sums() == {3 * 55}
    assert files_on_disk() == live_files(lake)


def test_merged_sources_export_byte_for_byte_and_the_newest_hides_the_others(lake):
    for number in range(6):
        lake.ingest(
            put(f"{number}.stchx", stchx(bars(3, MONDAY + 120 * number, price=10 * number))),
            on_overlap="newest",
        )
    lake.compact()
    assert len(files_on_disk()) == 1
    assert [open_ for (open_,) in rows(lake, "SELECT open FROM bars ORDER BY ts")] == [
        *(10 * number + bar for number in range(6) for bar in (0, 1)),
        52,
    ]
    for number in range(6):
        lake.export("back.stchx", source=f"{number}.stchx", force=True)
        assert Path("back.stchx").read_bytes() == Path(f"{number}.stchx").read_bytes()


@pytest.mark.slow
def test_an_order_log_stays_hidden_between_a_deals_file_and_the_rows_added_to_it(lake):
    log = qsh.ordlog((0, qsh.ADD | qsh.BUY | qsh.END, 1, 99, 2))
    lake.ingest([put("log.qsh", log), put("deals.qsh", qsh.deals((-5000, 1, 100, 1)))])
    lake.ingest(put("deals.qsh", qsh.deals((-5000, 1, 100, 1), (10_000, 1, 100, 1))))
    inside = put("inside.qsh", qsh.deals((0, 1, 101, 1)))
    assert "overlaps" in first_warning(lake.ingest(inside))


@pytest.mark.slow
def test_merged_rows_and_their_sources_come_back_from_the_data_files_alone(ten_nights):
    lake = ten_nights
    for count in (20, 21, 22, 23, 24):
        lake.ingest(put("grows.stchx", stchx(bars(count, step=5 * DAY))))
    lake.ingest(daily_file(3, price=33), DAILY)
    lake.remove("eod/05.csv")
    before = [rows(lake, query) for query in (EVERY_ROW, "FROM sources ORDER BY ALL", "FROM files")]
    lose_both_catalog_copies()
    with pytest.warns(TicklakeWarning, match="assumed"):
        lake.repair()
    assert [rows(lake, query) for query in (EVERY_ROW, "FROM sources ORDER BY ALL", "FROM files")] == before
    files = data_file_contents()
    assert lake.ingest(put("grows.stchx", stchx(bars(60, step=5 * DAY)))).ok
    assert len(files.keys() - data_file_contents().keys()) <= 3


@pytest.mark.slow
def test_a_damaged_merged_file_is_made_again_from_its_retired_parts(ten_nights):
    lake = ten_nights
    lake.compact()
    before = rows(lake, "FROM bars ORDER BY ALL")
    flip(Path("lake", files_on_disk()[0]), 50)
    assert quietly(lake.repair).lost == []
    assert rows(lake, "FROM bars ORDER BY ALL") == before
    assert (lake.check().integrity, files_on_disk()) == ([], live_files(lake))


def test_a_damaged_merged_file_blocks_only_its_sources_until_a_repair(ten_nights):
    lake = ten_nights
    lake.compact()
    lake.vacuum(keep_days=0)
    flip(Path("lake", files_on_disk()[0]), 50)
    report = quietly(lake.ingest, [daily_file(1, price=101), put("other.stchx", stchx(bars(1)))], DAILY)
    assert [source.outcome for source in report.sources] == ["failed", "ingested"]
    assert "repair" in report.sources[0].error
    with pytest.raises(LakeError, match="repair"):
        lake.remove("eod/02.csv")
    assert len(quietly(lake.repair).lost) == 10
    assert lake.ingest("eod/*.csv", DAILY).replaced == 10
    assert value(lake, "SELECT sum(close) FROM table_bars") == 3 * (55 + 100)
    assert lake.check().integrity == []
    assert files_on_disk() == live_files(lake)


def test_a_damaged_small_file_is_left_out_of_a_merge_with_a_warning(lake):
    for night in (1, 2, 3):
        lake.ingest(daily_file(night), DAILY)
    flip(Path("lake", files_on_disk()[0]), 50)
    report = quietly(lake.ingest, daily_file(4), DAILY)
    assert report.ingested == 1
    assert "were not merged" in first_warning(report)
    assert files_on_disk() == live_files(lake)


def test_a_source_is_read_again_if_another_writer_changes_the_rows_that_it_keeps(lake):
    lake.ingest(put("a.stchx", stchx(bars(10))))

    def remove_it_meanwhile(done, total):
        if done == total and value(lake, "SELECT count(*) FROM sources") and not lake.log().to_list()[1:]:
            Lake("lake").remove("a.stchx")

    assert lake.ingest(put("a.stchx", stchx(bars(11))), progress=remove_it_meanwhile).ok
    assert value(lake, "SELECT count(*) FROM bars") == 11


@pytest.mark.slow
def test_the_catalog_forgets_expired_versions_and_the_log_keeps_their_runs(lake):
    sizes = []
    for price in range(1, 25):
        lake.ingest(put("a.stchx", stchx(bars(20, step=31 * DAY, price=price))))
        lake.vacuum(keep_days=0)
        sizes.append(sum(path.stat().st_size for path in Path("lake").glob("_*/log/*")))
    assert sizes[-1] < 1.5 * max(sizes[:10])
    assert [row["kept"] for row in lake.log().to_list()] == [False] * 23 + [True]


@pytest.mark.parametrize("batch_rows", [1, 100, 5000])
def test_the_policy_keeps_few_files_and_writes_each_row_few_times(batch_rows):
    files = [100_000]
    rows_written = 0
    for _ in range(1000):
        files.append(batch_rows)
        merge = merge_policy.choose_merge(files)
        while merge is not None:
            merged_rows = sum(files[merge.start : merge.stop])
            rows_written += merged_rows if merged_rows > 2 * merge_policy.TINY_FILE_ROWS else 0
            files[merge.start : merge.stop] = [merged_rows]
            merge = merge_policy.choose_merge(files)
        assert sum(count < merge_policy.SMALL_FILE_ROWS for count in files) <= 12
    assert sum(files) == 100_000 + 1000 * batch_rows
    assert rows_written <= 8 * 1000 * batch_rows
