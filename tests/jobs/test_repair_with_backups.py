"""A repair keeps to what the user had decided, whatever backups, clocks and lost commits suggest."""

import json
import shutil
import time
from pathlib import Path

import pyarrow.parquet as pq
import pytest

from ingest import Lake
from ingest.lake.checksums import with_checksum, without_checksum
from tests.support.builders.stchx import bars, stchx
from tests.support.helpers import DAY, MONDAY, ROOT, flip, put, quietly, rows, value

OPENS = "SELECT instrument, open FROM bars ORDER BY instrument, ts, open"
SOURCES = "SELECT uri, status, rows FROM sources ORDER BY ALL"


def monthly(name, prices):
    """Write a file with a bar for each price, each of which is in a partition of its own."""
    flat_bars = [(MONDAY + month * 31 * DAY, *[price] * 4, 1) for month, price in enumerate(prices)]
    return put(f"{name}.stchx", stchx(flat_bars, name.encode()))


def copy_the_backup_over_the_lake():
    shutil.copytree("backup", "lake", dirs_exist_ok=True)


def put_back_both_logs():
    for folder in ("_catalog", "_history/log"):
        shutil.rmtree(f"lake/{folder}")
        shutil.copytree(f"backup/{folder}", f"lake/{folder}")


def only_file(pattern):
    (path,) = Path("lake").glob(pattern)
    return path


def assert_is_mended(lake):
    report = quietly(lake.repair)
    assert (report.recovered, report.mended, report.lost) == ({}, [], [])
    assert lake.check().integrity == []


def test_a_source_that_is_ingested_after_a_rebuild_is_the_newest_though_the_clock_went_back(
    lake, monkeypatch
):
    an_hour_ahead = time.time_ns() + 3600 * 10**9
    with monkeypatch.context() as patch:
        patch.setattr(time, "time_ns", lambda: an_hour_ahead)
        lake.ingest(put("old.stchx", stchx(bars(2, price=1))), on_overlap="newest")
    shutil.rmtree("lake/_catalog")
    shutil.rmtree("lake/_history")
    quietly(lake.repair)
    lake.ingest(put("new.stchx", stchx(bars(2, price=7))), on_overlap="newest")
    assert rows(lake, OPENS) == [("ABC", 7), ("ABC", 8)]


def test_a_backup_does_not_bring_back_a_removed_source_that_has_expired(lake):
    lake.ingest([monthly("A", [1]), monthly("B", [2])])
    shutil.copytree("lake", "backup")
    lake.remove("B.stchx")
    lake.vacuum(keep_days=0)
    copy_the_backup_over_the_lake()
    assert quietly(lake.repair).mended == ["retired 1 row in 1 file again, which had expired"]
    assert rows(lake, OPENS) == [("A", 1)]
    assert_is_mended(lake)


def test_a_backup_does_not_undo_a_restore(lake):
    lake.ingest(monthly("A", [1, 2]))
    lake.ingest(monthly("A", [1, 99]))
    shutil.copytree("lake", "backup")
    quietly(lake.restore, 1)
    lake.vacuum(keep_days=0)
    copy_the_backup_over_the_lake()
    quietly(lake.repair)
    assert rows(lake, OPENS) == [("A", 1), ("A", 2)]
    assert_is_mended(lake)


@pytest.mark.parametrize("keep_days", [0, 7])
@pytest.mark.parametrize("is_repaired_first", [False, True])
def test_a_backup_from_before_a_merge_makes_up_for_the_merged_file(lake, keep_days, is_repaired_first):
    for day in range(3):
        lake.ingest(put(f"{day}.stchx", stchx(bars(1, start=MONDAY + day * DAY, price=day + 2))))
    shutil.copytree("lake", "backup")
    lake.ingest(put("2.stchx", stchx(bars(1, start=MONDAY + 2 * DAY, price=50))))
    lake.compact()
    lake.vacuum(keep_days=keep_days)
    for retired in Path("lake/_history").rglob("*.retired"):
        retired.unlink()
    flip(only_file("stchx_bars/**/*.parquet"), 60)
    if is_repaired_first:
        quietly(lake.repair)
    copy_the_backup_over_the_lake()
    quietly(lake.repair)
    # The backup has only the price from before the correction, which must not pass for the present one.
    assert rows(lake, OPENS) == [("ABC", 2), ("ABC", 3)]
    assert [status for _, status, _ in rows(lake, SOURCES)] == ["complete", "complete", "partial"]
    assert quietly(lake.ingest, "2.stchx").replaced == 1
    assert rows(lake, OPENS) == [("ABC", 2), ("ABC", 3), ("ABC", 50)]


@pytest.mark.parametrize("prices_after", [[1, 2], [1, 2, 3]])
def test_a_restore_outlasts_the_loss_of_its_commit(lake, prices_after):
    lake.ingest(monthly("A", [1, 2]))
    lake.ingest(monthly("A", [1, 99]))
    shutil.copytree("lake", "backup")
    quietly(lake.restore, 1)
    lake.ingest(monthly("A", prices_after))
    put_back_both_logs()
    quietly(lake.repair)
    assert rows(lake, OPENS) == [("A", price) for price in prices_after]
    assert quietly(lake.ingest, "A.stchx").unchanged == 1
    assert_is_mended(lake)


def test_what_the_first_release_wrote_in_a_lost_commit_takes_the_place_of_what_it_deleted():
    lake = Lake(shutil.copytree(ROOT / "tests/lakes/version-1", "lake"))
    replaced = only_file("stchx_bars/**/*.parquet")
    source_id = replaced.name.partition("-")[0]
    first_bars = pq.ParquetFile(replaced).read().slice(0, 2)
    pq.write_table(
        first_bars, replaced.with_name(f"{source_id}-{'a' * 12}-abcdef-0.parquet"), store_schema=False
    )
    replaced.unlink()
    assert source_id in quietly(lake.repair).recovered
    assert value(lake, "SELECT count(*) FROM stchx_bars") == 2


def test_a_rolling_window_of_the_second_release_is_not_doubled_by_a_rebuild():
    """That release wrote `hides` into a footer only if the run itself was given `--on-overlap newest`."""
    shutil.copytree(ROOT / "tests/lakes/version-2/stchx_bars", "lake/stchx_bars")
    frozen = only_file("stchx_bars/**/*.parquet")
    three_bars = pq.ParquetFile(frozen).read()
    footer = json.loads(bytes(without_checksum(pq.read_metadata(frozen).metadata[b"ticklake"])))
    frozen.unlink()
    for window, hides in enumerate([True, False]):
        footer["source"] |= {
            "hides": hides,
            "digest": f"{window}",
            "ingested_ns": window + 1,
            "arrived_ns": 0,
        }
        path = frozen.with_name(f"{window:016}-{window:012}-abcdef-0.parquet")
        with pq.ParquetWriter(path, three_bars.schema, store_schema=False) as writer:
            writer.write_table(three_bars.slice(window, 2))
            writer.add_key_value_metadata({"ticklake": with_checksum(json.dumps(footer).encode())})
    lake = Lake("lake")
    assert len(quietly(lake.repair).recovered) == 2
    assert value(lake, "SELECT count(*) FROM bars") == 3
