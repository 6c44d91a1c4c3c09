"""Damage to a lake whose originals are gone: what notices it, and what gets the rows back."""

import os
import shutil
from pathlib import Path

import pytest

from ingest import ExportError, Input, Lake, LakeError, ReadOptions, TicklakeWarning, write_file
from ingest.formats import TABLES
from ingest.lake.catalog import catalog
from ingest.lake.files import partition_files, source_writer
from tests.support.builders import metastock as ms
from tests.support.builders.qrsdp import events, manifest, qrsdp
from tests.support.builders.stchx import bars, stchx
from tests.support.frozen import EXPORTED_BYTE_FOR_BYTE, frozen_sources
from tests.support.helpers import (
    DAY,
    commits,
    file_contents,
    files_on_disk,
    flip,
    ingested,
    live_files,
    mark_as_dead,
    put,
    quietly,
    rows,
    value,
)
from tests.support.mishaps import (
    ingest_until_killed,
    lose_both_catalog_copies,
    write_each_source_to_its_own_files,
)

OPENS = "SELECT instrument, min(open), count(*) FROM bars GROUP BY 1 ORDER BY 1"


def monthly_file(name, count=3, price=1):
    """Write in/NAME.stchx with a bar of that symbol in each of some months, and so in as many data files."""
    return put(f"in/{name}.stchx", stchx(bars(count, step=31 * DAY, price=price), name.encode()))


def put_back_catalog(backup):
    shutil.rmtree("lake/_catalog")
    shutil.copytree(backup, "lake/_catalog")


def lose_last_commit():
    """Delete the last commit from both copies of the log."""
    Path("lake/_history/log", commits()[-1].name).unlink()
    commits()[-1].unlink()


def lose_both_logs():
    """Delete both copies of the catalog, but keep the retired files."""
    shutil.rmtree("lake/_catalog")
    shutil.rmtree("lake/_history/log")
    Path("lake/_history/lake.json").unlink()


MISHAPS = {
    "the last commit rots": lambda: flip(commits()[-1], 30),
    "an earlier commit rots": lambda: flip(commits()[2], 30),
    "the last commit is cut": lambda: os.truncate(commits()[-1], 30),
    "the last commit is lost": lambda: commits()[-1].unlink(),
    "an earlier commit is lost": lambda: commits()[2].unlink(),
    "an older catalog is put back": lambda: put_back_catalog("older"),
    "the catalog is lost": lambda: shutil.rmtree("lake/_catalog"),
    "the settings are lost": lambda: Path("lake/_catalog/lake.json").unlink(),
}


@pytest.mark.slow
@pytest.mark.parametrize("checkpoints", [32, 3])
@pytest.mark.parametrize("mishap", MISHAPS)
def test_no_mishap_loses_a_row_or_brings_one_back(lake, ticklake, monkeypatch, mishap, checkpoints):
    monkeypatch.setattr(catalog, "CHECKPOINT_COMMITS", checkpoints)
    lake.ingest([monthly_file("A"), monthly_file("GONE")])
    lake.tag("first")
    shutil.copytree("lake/_catalog", "older")
    lake.remove("in/GONE.stchx")
    lake.ingest([monthly_file("A", 4, price=2), monthly_file("B")])
    shutil.rmtree("in")
    MISHAPS[mishap]()
    assert "repair" in ticklake("check", status=1).out
    before = file_contents("lake")
    files = files_on_disk()
    ticklake("repair", "--dry-run")
    assert file_contents("lake") == before
    for attempt in (lambda: lake.ingest([], keep_days=0), lambda: lake.vacuum(keep_days=0)):
        try:
            quietly(attempt)
        except LakeError as error:
            assert "repair" in str(error)
    assert files_on_disk() == files
    ticklake("repair")
    assert rows(lake, OPENS) == [("A", 2, 4), ("B", 1, 3)]
    assert rows(Lake("lake", as_of="first"), OPENS) == [("A", 1, 3), ("GONE", 1, 3)]
    assert lake.check().integrity == []
    assert files_on_disk() == live_files(lake)
    lake.vacuum(keep_days=0)
    quietly(lake.restore, "first")
    assert rows(lake, OPENS) == [("A", 1, 3), ("GONE", 1, 3)]
    assert "nothing to repair" in ticklake("repair").out


def test_an_outdated_catalog_answers_from_its_second_copy_until_a_write_mends_it(lake):
    lake.ingest(monthly_file("A"))
    lake.ingest(monthly_file("B"))
    commits()[-1].unlink()
    with pytest.warns(TicklakeWarning, match="repair"):
        assert rows(lake, OPENS) == [("A", 1, 3), ("B", 1, 3)]
    with pytest.warns(TicklakeWarning, match="repair"):
        assert lake.read("bars").read_all().num_rows == 6
    assert list(lake.repair(dry_run=True).recovered.values()) == [monthly_file("B").as_uri()]
    with pytest.warns(TicklakeWarning, match="brought up to date"):
        lake.ingest(monthly_file("C"))
    assert [(row["version"], row["kept"]) for row in lake.log().to_list()] == [
        (1, True),
        (2, True),
        (3, True),
    ]
    assert lake.check().integrity == []
    assert value(Lake("lake", as_of=1), "SELECT count(*) FROM bars") == 3


def test_while_both_copies_are_behind_no_write_replaces_a_source_that_they_lack(lake):
    lake.ingest(monthly_file("A"))
    lake.ingest(monthly_file("B", 5))
    lose_last_commit()
    assert "repair" in lake.vacuum().warnings[0]
    with pytest.warns(TicklakeWarning, match="repair"):
        report = lake.ingest([monthly_file("B", 2), monthly_file("C")])
    assert [source.outcome for source in report.sources] == ["failed", "ingested"]
    with pytest.warns(TicklakeWarning, match="assumed"):
        assert list(lake.repair().recovered.values()) == [monthly_file("B").as_uri()]
    assert rows(lake, OPENS) == [("A", 1, 3), ("B", 1, 5), ("C", 1, 3)]


@pytest.mark.parametrize("then_removed", [False, True])
def test_a_dead_runs_whole_source_is_set_aside_since_its_marker_may_be_from_a_backup(lake, then_removed):
    lake.ingest(monthly_file("A"))
    shutil.copytree("lake", "backup")
    lake.ingest([monthly_file("A", 4, price=2), monthly_file("B")])
    *_, run, _attempt, _number = files_on_disk()[0].split("-")
    put_back_catalog("backup/_catalog")
    Path("lake/_history/log/000000000002.commit").unlink()
    mark_as_dead(run)
    quietly(lake.vacuum, keep_days=0)
    assert files_on_disk() == []
    if then_removed:
        lake.remove("in/A.stchx")
    quietly(lake.repair)
    expected = [("B", 1, 3)] if then_removed else [("A", 2, 4), ("B", 1, 3)]
    assert rows(lake, OPENS) == expected


def test_a_killed_runs_unfinished_or_refused_sources_are_not_taken_in(lake, monkeypatch):
    write_each_source_to_its_own_files(monkeypatch)
    lake.ingest(monthly_file("A"))
    shorter = monthly_file("A", 2)
    copy = shutil.copy(monthly_file("C"), "in/copy.stchx")
    ingest_until_killed(lake, [shorter, monthly_file("B"), copy, "in/C.stchx"])
    next(Path("lake").rglob("instrument=B/*.parquet")).unlink()
    quietly(lake.repair)
    assert rows(lake, OPENS) == [("A", 1, 3), ("C", 1, 3)]
    assert files_on_disk() == live_files(lake)


@pytest.mark.slow
def test_every_format_gives_the_same_bytes_after_its_catalog_is_rebuilt(monkeypatch):
    monkeypatch.setattr(source_writer, "FLUSH_BYTES", 1)
    monkeypatch.setattr(partition_files, "MAX_OPEN_FILES", 1)
    lake = ingested([*frozen_sources(), Input(monthly_file("L"), ReadOptions(instrument="Я" * 300))])
    tables = [*TABLES, "sources", "files"]
    before = {name: rows(lake, f"FROM {name} ORDER BY ALL") for name in tables}
    lose_both_catalog_copies()
    assert len(quietly(lake.repair).recovered) == len(before["sources"])
    assert {name: rows(lake, f"FROM {name} ORDER BY ALL") for name in tables} == before
    for name in EXPORTED_BYTE_FOR_BYTE:
        lake.export(f"out/{name}", source=f"frozen/{name}")
        assert Path("out", name).read_bytes() == Path("frozen", name).read_bytes()
    assert lake.ingest("frozen").ingested == 0


def zero_the_first_page(path):
    data = bytearray(path.read_bytes())
    data[4:103] = bytes(99)
    path.write_bytes(data)


@pytest.mark.parametrize("with_catalog", [True, False])
@pytest.mark.parametrize("harm", [Path.unlink, zero_the_first_page], ids=["lost", "rotten"])
def test_where_one_file_is_lost_the_others_stay_readable(lake, harm, with_catalog):
    lake.ingest(monthly_file("A"))
    harm(Path("lake", files_on_disk()[1]))
    if not with_catalog:
        lose_both_logs()
    with pytest.warns(TicklakeWarning, match="could not recover"):
        assert "A.stchx" in str(lake.repair().lost)
    assert rows(lake, "SELECT seq FROM bars ORDER BY 1") == [(0,), (2,)]
    assert value(lake, "SELECT status FROM sources") == "partial"
    lake.vacuum(keep_days=0)
    assert len(list(Path("lake/_history").rglob("*.damaged"))) == (0 if harm is Path.unlink else 1)
    assert lake.check().ok
    assert lake.ingest("in").replaced == 1
    assert rows(lake, OPENS) == [("A", 1, 3)]


def test_a_lost_file_that_comes_back_is_taken_in_again(lake):
    lake.ingest(monthly_file("A"))
    path = Path("lake", files_on_disk()[1])
    path.rename("away")
    quietly(lake.repair)
    put(path, Path("away").read_bytes())
    lake.repair()
    assert rows(lake, "SELECT status, rows, warnings FROM sources") == [("complete", 3, [])]


@pytest.mark.parametrize(
    "harm", [Path.unlink, lambda path: flip(path, 50), lambda path: None], ids=["lost", "rotten", "sound"]
)
def test_force_reads_again_and_mends_only_what_is_broken(lake, harm):
    lake.ingest(monthly_file("A"))
    before = file_contents("lake")
    harm(Path("lake", files_on_disk()[1]))
    is_broken = file_contents("lake") != before
    assert lake.ingest("in", force=True).replaced == (1 if is_broken else 0)
    assert rows(lake, OPENS) == [("A", 1, 3)]
    assert files_on_disk() == live_files(lake)
    assert lake.check().integrity == []


def test_force_sees_a_change_that_kept_its_size_and_time(lake):
    path = monthly_file("A")
    lake.ingest(path)
    times = path.stat()
    os.utime(monthly_file("A", price=5), ns=(times.st_atime_ns, times.st_mtime_ns))
    assert lake.ingest(path).unchanged == 1
    assert lake.ingest(path, force=True).replaced == 1


@pytest.mark.slow
def test_no_flipped_bit_reaches_a_read_an_export_or_a_verified_query(lake):
    lake.ingest(put("a.stchx", stchx(bars(50))))
    path = Path("lake", files_on_disk()[0])
    whole = path.read_bytes()
    uses = (
        lambda: lake.read("bars").read_all(),
        lambda: lake.export("o.stchx", source="a.stchx"),
        lambda: lake.export("o.stchx", timeframe="1h"),
        lambda: lake.export("o.stchx", query="FROM bars"),
        lambda: lake.sql("FROM bars", verify=True).to_list(),
        lambda: Lake("lake").sql("SELECT sum(close) FROM bars").to_list(),
    )
    for at in range(5, len(whole), len(whole) // 6):
        path.write_bytes(whole)
        flip(path, at)
        for use in uses:
            with pytest.raises(LakeError, match="is damaged"):
                use()


@pytest.mark.slow
def test_any_flipped_bit_in_a_file_with_no_catalog_is_found_or_harmless(lake):
    lake.ingest(put("a.stchx", stchx(bars(5))))
    path = Path("lake", files_on_disk()[0])
    true_rows = rows(lake, "FROM bars")
    whole = path.read_bytes()
    for at in range(4, len(whole), 83):
        shutil.rmtree("lake")
        flip(put(path, whole), at)
        report = quietly(lake.repair)
        assert rows(lake, "FROM bars") == (true_rows if report.recovered else []), at


def test_folders_that_are_not_the_lakes_are_never_touched(lake):
    lake.ingest(monthly_file("A"))
    shutil.copytree("lake/stchx_bars", "lake/stchx_bars_backup")
    before = files_on_disk()
    lake.vacuum(keep_days=0)
    assert lake.repair().mended == []
    assert lake.check().ok
    assert files_on_disk() == before


def test_force_overwrites_no_input_or_lake_file_by_any_name(lake):
    put("disk/run/SIM/2024-03-04.qrsdp", qrsdp(events(3)))
    put("disk/run/manifest.json", manifest(("2024-03-04", "SIM/2024-03-04.qrsdp")))
    put("disk/a.stchx", stchx(bars(3)))
    put("disk/copy.stchx", stchx(bars(3)))
    ms.one(ms.BAR, folder="disk/ms")
    Path("data").symlink_to("disk")
    lake.ingest("data")
    os.link("disk/a.stchx", "hard.stchx")
    Path("soft").symlink_to(Path("lake", files_on_disk()[0]).absolute())
    other_lake = ingested(put("other.stchx", stchx(bars(1))), lake="other")
    before = file_contents(".")
    names = (
        "disk/a.stchx",
        "disk/copy.stchx",
        "disk/run/manifest.json",
        "disk/ms/MASTER",
        "hard.stchx",
        "soft",
    )
    for name in (*names, "data/../disk/a.stchx", "lake/_history/head", "other/_catalog/lake.json"):
        with pytest.raises(ExportError, match=r"input|own files"):
            lake.sql("SELECT 1").write(name, "csv", force=True)
    with pytest.raises(ExportError, match="input"):
        lake.export("disk/ms", format="metastock", force=True)
    with pytest.raises(ExportError, match="own files"):
        write_file("soft", other_lake.sql("FROM bars").to_arrow(), format="stchx", force=True)
    assert file_contents(".") == before


@pytest.mark.slow
def test_a_second_demo_keeps_what_the_user_added_or_changed(ticklake):
    ticklake("demo", "demo")
    added = put("demo/samples/mine.stchx", stchx(bars(3), b"MINE"))
    changed = put("demo/exports/1m.stchx", "mine")
    Lake("demo/lake").ingest(monthly_file("ELSEWHERE"))
    assert "passed over" in ticklake("demo", "demo").err
    assert added.exists()
    assert changed.read_text() == "mine"
    assert value(Lake("demo/lake"), "SELECT count(*) FROM bars WHERE instrument = 'ELSEWHERE'") == 3


@pytest.mark.parametrize("rule", ["newest", "keep"])
def test_a_stretch_of_a_window_that_the_catalog_forgot_is_kept_or_named(lake, rule):
    def ingest_window(first, price, count=10):
        put("in/a.stchx", stchx(bars(40, step=DAY, price=price)[first : first + count], b"A"))
        quietly(lake.ingest, "in", on_overlap=rule)

    if rule == "newest":
        ingest_window(0, 100)
    lake.ingest(monthly_file("B"))
    ingest_window(8, 200)
    lose_last_commit()
    ingest_window(16, 300)
    report = quietly(lake.repair)
    kept = value(lake, "SELECT count(*) FROM bars WHERE instrument = 'A'")
    is_named_as_lost = any("10 rows" in line for line in report.lost)
    assert kept == (26 if rule == "newest" else 10)
    assert is_named_as_lost == (rule == "keep")
    assert lake.check().integrity == []
    assert files_on_disk() == live_files(lake)


def test_a_forgotten_source_that_came_in_again_from_another_path_is_not_doubled(lake):
    lake.ingest(monthly_file("A"))
    lake.ingest(monthly_file("B"))
    lose_last_commit()
    Path("in").rename("moved")
    quietly(lake.ingest, "moved")
    quietly(lake.repair)
    assert rows(lake, OPENS) == [("A", 1, 3), ("B", 1, 3)]


def test_a_copy_brings_back_what_its_source_lost(lake):
    lake.ingest([monthly_file("A"), shutil.copy("in/A.stchx", "later.stchx")])
    Path("lake", files_on_disk()[1]).unlink()
    quietly(lake.repair)
    lake.ingest("later.stchx")
    assert rows(lake, OPENS) == [("A", 1, 3)]


def test_a_footer_whose_statistics_have_rotted_is_not_given_a_new_checksum(lake):
    lake.ingest(put("a.stchx", stchx(bars(200))))
    path = Path("lake", *files_on_disk())
    data = path.read_bytes()
    largest_seq = (199).to_bytes(8, "little")
    path.write_bytes(data.replace(largest_seq, (71).to_bytes(8, "little")))
    lose_both_logs()
    assert any("cannot be read" in line for line in quietly(lake.repair).lost)


def test_a_source_recovered_without_its_path_is_known_again_by_its_id(lake, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(source_writer, "DESCRIPTION_COPIES", 0)
        lake.ingest(monthly_file("A"))
    lose_both_logs()
    quietly(lake.repair)
    assert lake.ingest("in").sources[0].outcome == "replaced"
    assert rows(lake, OPENS) == [("A", 1, 3)]
