"""The external sort, and the runs that decide what needs it."""

import shutil
import tempfile
from collections import Counter
from dataclasses import replace
from itertools import pairwise
from random import Random

import pyarrow as pa
import pytest

from ingest import Lake, StorageError
from ingest.query.planning.plan import Order
from ingest.query.planning.planner import Planner
from ingest.query.reading import external_sort, small_files
from ingest.query.reading.runs import cut_into_runs
from tests.support.helpers import MONDAY, ROOT, quietly, rows

SCHEMA = pa.schema({"time": pa.int64(), "name": pa.string(), "position": pa.int64()})


def random_rows(seed, count):
    """Return rows with many ties. For every other seed they are nearly in order."""
    chance = Random(seed)
    drift = seed % 2
    return [
        {
            "time": drift * row // 3 + chance.randrange(-9, 9),
            "name": chance.choice(["a", "é", "B", None]),
            "position": row,
        }
        for row in range(count)
    ]


@pytest.mark.parametrize("keys", [["time"], ["time", "name"], ["name", "time"]])
@pytest.mark.parametrize(("load_rows", "most_spills"), [(1, 2), (12, 3), (64, 8), (300, 64)])
@pytest.mark.parametrize("seed", [0, 1])
def test_the_sort_is_pythons_stable_one_however_often_it_spills(
    monkeypatch, keys, load_rows, most_spills, seed
):
    monkeypatch.setattr(external_sort, "LOAD_ROWS", load_rows)
    monkeypatch.setattr(external_sort, "MOST_SPILLS", most_spills)
    monkeypatch.setattr(external_sort, "UNCOMPRESSED_BYTES", 2000)
    unsorted = random_rows(seed, 200)
    batches = pa.Table.from_pylist(unsorted, SCHEMA).to_batches(17)
    answer = [
        row for batch in external_sort.sort_batches(batches, keys, bool(seed)) for row in batch.to_pylist()
    ]
    assert answer == sorted(unsorted, key=lambda row: [(row[key] is None, row[key]) for key in keys])


def test_the_sort_holds_a_few_loads_whatever_the_number_of_rows(monkeypatch):
    monkeypatch.setattr(external_sort, "LOAD_ROWS", 1000)
    monkeypatch.setattr(external_sort, "MOST_SPILLS", 4)
    before = pa.total_allocated_bytes()
    batches = (pa.record_batch({"time": list(range(start, 100_000, 100))}) for start in range(100))
    held = [pa.total_allocated_bytes() - before for _ in external_sort.sort_batches(batches, ["time"])]
    bytes_per_load = 8 * 1000
    assert len(held) > 50
    assert max(held) < 10 * bytes_per_load


def test_a_temporary_folder_that_cannot_be_used_is_named(monkeypatch, tmp_path):
    monkeypatch.setattr(external_sort, "LOAD_ROWS", 1)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    with pytest.raises(StorageError, match=r"absent.*TMPDIR"):
        list(external_sort.sort_batches([pa.record_batch({"time": [2, 1]})], ["time"]))


def write_trades(lake, source, seconds, instrument="A"):
    times = pa.array([MONDAY + second for second in seconds], pa.timestamp("s", "UTC"))
    trades = {"ts": times, "instrument": [instrument] * len(times), "price": list(map(float, seconds))}
    lake.write(pa.table(trades | {"size": [1.0] * len(times)}), source=source)


def runs_of_trades(lake):
    planner = Planner(lake._handle)
    plan = replace(planner.plan_whole(["trades"]).views["trades"], order=Order.TIME)
    return [(len(run.files), run.is_ordered) for run in cut_into_runs([plan], planner.tables)]


def test_only_files_that_overlap_are_sorted_together(lake, monkeypatch):
    monkeypatch.setattr(external_sort, "LOAD_ROWS", 1)
    for instrument, seconds in {"D": [1, 2], "C": [3, 4], "B": [5, 7], "A": [7, 8]}.items():
        write_trades(lake, instrument, seconds, instrument)
    assert runs_of_trades(lake) == [(2, True), (2, False)]
    assert lake.read("trades").read_all()["price"].to_pylist() == [1, 2, 3, 4, 5, 7, 7, 8]


def test_a_merged_file_whose_segments_follow_each_other_is_not_sorted(lake):
    for hour in range(3):
        write_trades(lake, f"hour {hour}", [3600 * hour, 3600 * hour + 1])
    lake.compact()
    assert runs_of_trades(lake) == [(1, True)]
    assert lake.read("trades").read_all()["price"].to_pylist() == [0, 1, 3600, 3601, 7200, 7201]


@pytest.mark.parametrize("method", ["read", "replay"])
def test_a_stream_that_spills_reads_each_file_once(lake, monkeypatch, method):
    for offset, instrument in enumerate("ABC"):
        write_trades(lake, instrument, range(offset, 60, 3), instrument)
    reads = Counter()
    read_verified = small_files.read_verified

    def counting(root, file):
        reads[file.path] += 1
        return read_verified(root, file)

    monkeypatch.setattr(small_files, "read_verified", counting)
    monkeypatch.setattr(external_sort, "LOAD_ROWS", 7)
    assert getattr(lake, method)("trades").read_all()["price"].to_pylist() == list(range(60))
    assert list(reads.values()) == [1] * len(rows(lake, "FROM files"))


@pytest.mark.parametrize("method", ["read", "replay"])
@pytest.mark.slow
def test_a_removal_that_shares_its_records_seq_comes_before_it(method):
    lake = Lake(shutil.copytree(ROOT / "tests/lakes/version-1-depth", "old"))
    quietly(lake.repair)  # This derives the removals.
    depth = quietly(getattr(lake, method), "depth").read_all().to_pylist()
    sizes_of_ties = [
        (earlier["size"], later["size"])
        for earlier, later in pairwise(depth)
        if (earlier["source_id"], earlier["seq"]) == (later["source_id"], later["seq"])
    ]
    assert sizes_of_ties
    assert all(removal == 0 < size for removal, size in sizes_of_ties)
