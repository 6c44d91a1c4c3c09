"""Layout, partitioning and the catalog."""

import json
import shutil
from pathlib import Path

import duckdb
import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pytest

from ingest import Input, Lake, LakeError, ReadOptions, UsageError
from ingest.common.arrays import label_array
from ingest.formats import TABLES
from ingest.lake.catalog import catalog
from ingest.lake.catalog.entries import SourceEntry
from ingest.lake.files import partition_files, source_writer
from ingest.lake.files.source_reader import read_source
from ingest.lake.files.source_writer import Destination, SourceWriter
from ingest.storage.location import Location
from tests.support.builders.qrsdp import events, qrsdp
from tests.support.builders.stchx import bars, stchx
from tests.support.helpers import (
    DAY,
    MONDAY,
    commits,
    files_on_disk,
    ingested,
    live_files,
    modification_times,
    put,
    rows,
    value,
)

AWKWARD = [
    "BTC/USDT", "007", "NULL", "null", "a*[1]", "..", ".", "CON", "Сбербанк", "abc", "ABC", "a b",
    "it's", "50%", "%41", "a=b", "x\\y", "~", "__none__", "A.", "new\nline",
]  # fmt: skip
UNSPELLABLE = ["Я" * 300, "Я" * 299 + "Ю", "__HIVE_DEFAULT_PARTITION__"]


def lake_with_instruments(names, folder="lake"):
    """Return a lake with one bar of the first instrument, two of the second, and so on."""
    lake = Lake(folder)
    inputs = [
        Input(put(f"in/{n}.stchx", stchx(bars(n + 1))), ReadOptions(instrument=name))
        for n, name in enumerate(names)
    ]
    assert lake.ingest(inputs).ingested == len(names)
    return lake


@pytest.mark.slow
@pytest.mark.parametrize("above", ["plain", "date=1/instrument=X/open=2"])
@pytest.mark.parametrize("names", [AWKWARD, AWKWARD + UNSPELLABLE], ids=["spelled", "unspelled"])
def test_awkward_symbols_come_back_exactly_after_the_lake_is_moved(above, names):
    lake_with_instruments(names)
    moved = Path(above, "new [1] place*?/озеро")
    moved.parent.mkdir(parents=True)
    shutil.copytree("lake", moved.parent.with_name("new 1 places") / moved.name)  # what a glob would match
    shutil.move("lake", moved)
    lake = Lake(moved)
    expected = {name: n + 1 for n, name in enumerate(names)}
    assert dict(rows(lake, "SELECT instrument, count(*) FROM bars GROUP BY 1")) == expected
    for name in names:
        by_parameter = lake.sql("SELECT count(*) AS n FROM bars WHERE instrument = ?", [name])
        assert by_parameter.to_list() == [{"n": expected[name]}]
        assert value(lake, "SELECT count(*) FROM bars", instrument=name) == expected[name]


def test_folders_are_short_and_distinct_on_any_file_system():
    lake_with_instruments(AWKWARD + UNSPELLABLE)
    folders = [Path(path).parent.name for path in files_on_disk()]
    assert len({name.lower() for name in folders}) == len(folders)
    assert all(len(name) <= 111 and name.isascii() and not set(name) & set('<>:"\\|?* ') for name in folders)
    assert not any(name.endswith(".") for name in folders)


def test_other_readers_get_the_same_symbols():
    lake_with_instruments(AWKWARD)
    schema = pa.schema([("timeframe", pa.string()), ("period", pa.string()), ("instrument", pa.string())])
    arrow = ds.dataset("lake/stchx_bars", partitioning=ds.partitioning(schema, flavor="hive")).to_table()
    polars = pl.read_parquet("lake/stchx_bars", hive_schema=dict.fromkeys(schema.names, pl.String))
    plain = duckdb.sql(
        "SELECT instrument FROM read_parquet('lake/stchx_bars/**/*.parquet', hive_types_autocast = false)"
    )
    for symbols in (
        arrow["instrument"].to_pylist(),
        polars["instrument"],
        [name for (name,) in plain.fetchall()],
    ):
        assert set(symbols) == set(AWKWARD)


@pytest.mark.parametrize(
    ("timeframe", "period"),
    [("30s", "2024-03-04"), ("1m", "2024-03"), ("5m", "2024"), ("4h", "2024"), ("1d", "2020s")],
)
def test_the_period_of_bars_follows_their_timeframe(timeframe, period):
    ingested(put("a.stchx", stchx(bars(1), b"GAZP/RUB", timeframe.encode())))
    (path,) = files_on_disk()
    assert path.startswith(f"stchx_bars/timeframe={timeframe}/period={period}/instrument=GAZP%2FRUB/")


def test_a_lake_keeps_the_bar_period_it_was_created_with(lake):
    lake.ingest(put("a.stchx", stchx(bars(1), b"A", b"1d")), bar_period="month")
    lake.ingest(put("b.stchx", stchx(bars(1), b"B", b"30s")))
    assert all("/period=2024-03/" in path for path in files_on_disk())
    with pytest.raises(UsageError, match="cannot change"):
        lake.ingest("a.stchx", bar_period="year")


def test_ticks_are_partitioned_by_day_and_carry_their_own_scale():
    ingested(put("SIM/2024-03-04.qrsdp", qrsdp(events(1))))
    (path,) = files_on_disk()
    assert path.startswith("qrsdp_events/date=2024-03-04/instrument=SIM/")
    frame = pl.read_parquet(f"lake/{path}")
    assert frame.schema["ts"] == pl.Datetime("ns", "UTC")
    assert (frame["price_ticks"] * frame["tick_size"] / frame["price_divisor"]).to_list() == [100.0]


@pytest.mark.parametrize("shuffled", [True, False])
def test_scattered_rows_need_few_open_files_and_keep_their_order(monkeypatch, shuffled):
    monkeypatch.setattr(source_writer, "FLUSH_BYTES", 20_000)
    monkeypatch.setattr(partition_files, "MAX_OPEN_FILES", 4)
    monkeypatch.setattr("ingest.lake.files.source_reader.CHUNK_SEQS", 777)
    monkeypatch.setattr(partition_files, "MIN_SPILLED_GROUP_ROWS", 50)
    create = Location.create
    handles = []
    open_counts = []

    def create_and_count(self):
        handles.append(create(self))
        open_counts.append(sum(not handle.closed for handle in handles))
        return handles[-1]

    monkeypatch.setattr(Location, "create", create_and_count)

    # Six days of ten instruments make 60 partitions.
    row_count = 10_000
    instruments = "ABCDEFGHIJ"
    chance = np.random.default_rng(0)
    days = chance.integers(0, 6, row_count)
    instrument_codes = chance.integers(0, 10, row_count)
    if not shuffled:
        days = np.sort(days)

    table = TABLES["qrsdp_events"]
    root = Location.of("lake")
    text_fields = ("source_id", "uri", "key", "format", "header", "settings", "fingerprint", "digest")
    source = SourceEntry(**dict.fromkeys(text_fields, ""), bytes=0, revision=1)
    with SourceWriter(Destination(root=root, run="0" * 12, started_ns=0), TABLES, "0" * 16) as writer:
        for seqs in np.split(np.arange(row_count), 40):
            columns = dict.fromkeys(table.names, 1) | {
                "ts": days[seqs] * DAY * 10**9,
                "date": days[seqs],
                "seq": seqs,
                "instrument": label_array(instruments, instrument_codes[seqs]),
            }
            writer.add({table.name: table.batch(**columns)})
        segments = writer.finish(source).segments

    assert max(open_counts) <= 4
    assert 60 <= len(segments) <= (120 if shuffled else 60)
    for day, code in [(0, 0), (3, 7), (5, 9)]:
        folder = f"date=1970-01-0{day + 1}/instrument={instruments[code]}/"
        stored_rows = sum(segment.rows for segment in segments if folder in segment.file.path)
        assert stored_rows == np.count_nonzero((days == day) & (instrument_codes == code))
    seqs_read = [seq for chunk in read_source(root, segments) for seq in chunk[table.name]["seq"].to_pylist()]
    assert seqs_read == list(range(row_count))


def several_commits(lake, count):
    for n in range(count):
        lake.ingest(put(f"{n}.stchx", stchx(bars(1, MONDAY + n * DAY))))


def test_a_checkpoint_spares_the_commits_before_it(lake, monkeypatch):
    monkeypatch.setattr(catalog, "CHECKPOINT_COMMITS", 3)
    several_commits(lake, 10)
    lake.remove("1.stchx")
    lake.ingest(put("0.stchx", stchx(bars(5))))
    lake.remove("2.stchx")
    assert len(list(Path("lake/_catalog/log").glob("*.checkpoint"))) == 2
    assert len(commits()) <= 6
    for commit in commits()[:-1]:
        commit.write_bytes(b"never read")
    assert value(lake, "SELECT count(*) FROM bars") == 12
    assert live_files(lake) == files_on_disk()


def test_a_damaged_checkpoint_is_passed_over(lake, monkeypatch):
    monkeypatch.setattr(catalog, "CHECKPOINT_COMMITS", 3)
    several_commits(lake, 4)
    (checkpoint,) = Path("lake/_catalog/log").glob("*.checkpoint")
    checkpoint.write_bytes(checkpoint.read_bytes().replace(b"sources", b"sourceS"))
    assert value(lake, "SELECT count(*) FROM bars") == 4


@pytest.mark.parametrize(
    ("harm", "word"), [(Path.unlink, "missing"), (lambda path: path.write_bytes(b"{"), "damaged")]
)
def test_a_lost_commit_in_the_middle_is_an_error_not_fewer_rows(lake, harm, word):
    several_commits(lake, 3)
    harm(commits()[1])
    with pytest.raises(LakeError, match=f"000000000002.commit is {word}"):
        lake.sql("FROM bars")


def test_a_lake_that_lost_its_catalog_is_not_started_afresh(lake):
    several_commits(lake, 1)
    shutil.rmtree("lake/_catalog")
    for attempt in (lambda: lake.ingest("0.stchx"), lake.vacuum):
        with pytest.raises(LakeError):
            attempt()
    assert len(files_on_disk()) == 1


@pytest.mark.parametrize(
    "command",
    [["ingest", "new.stchx"], ["sql", "FROM bars"], ["ls"], ["check"], ["vacuum"], ["export", "x.stchx"]],
)
def test_a_newer_lake_is_refused_by_name_and_left_untouched(lake, ticklake, command):
    several_commits(lake, 1)
    put("new.stchx", stchx(bars(3), b"NEW"))
    put("lake/_catalog/lake.json", json.dumps({"format_version": 99}))
    before = modification_times("lake")
    assert "format version 99" in ticklake(*command, status=1).err
    assert modification_times("lake") == before


def test_a_mistyped_lake_is_an_error_not_an_empty_answer(ticklake):
    assert "there is no lake at" in ticklake("sql", "FROM trades", "--lake", "laek", status=1).err
    assert not Path("laek").exists()


def test_a_lake_works_on_any_fsspec_file_system(tmp_path):
    data = stchx(bars(3))
    lake = ingested(put("a.stchx", data), lake=f"memory://{tmp_path.name}/lake")
    assert value(lake, "SELECT sum(close) FROM bars") == 36
    lake.export(f"memory://{tmp_path.name}/copy.stchx", source="a.stchx")
    assert Location.of(f"memory://{tmp_path.name}/copy.stchx").read() == data
