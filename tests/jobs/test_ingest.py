"""Finding sources, and what ingesting them again does."""

import json
import os
import zipfile
from dataclasses import replace
from pathlib import Path

import pytest

from ingest import Input, ReadOptions, TicklakeWarning, UsageError
from ingest.formats import FORMATS
from ingest.formats.inputs import FileTree, InputFile
from tests.support.builders.qrsdp import events, manifest, qrsdp
from tests.support.builders.stchx import bars, stchx
from tests.support.helpers import (
    DAY,
    MONDAY,
    failure,
    files_on_disk,
    ingested,
    live_files,
    modification_times,
    outcomes,
    put,
    quietly,
    rows,
    source_paths,
    value,
    zipped,
)

COUNT = "SELECT count(*) FROM bars"


def one_bar_files(*paths):
    """Write a .stchx file at each path, each of another symbol, and return the paths."""
    return [put(path, stchx(bars(1), f"S{n}".encode())) for n, path in enumerate(paths)]


def test_a_folder_is_searched_by_content_and_unrelated_files_are_counted(ticklake):
    one_bar_files("in/a.STCHX", "in/deep/er/b.bin")
    put("in/notes.txt", "hello")
    put("in/._a.stchx", "attributes")
    put("in/site/manifest.json", '{"name": "a web app"}')
    summary = ticklake("ingest", "in").out
    assert summary.startswith("2 ingested, 0 unchanged, 0 partial, 0 failed; 2 rows, ")
    assert "3 unrelated files passed over" in summary


def test_one_bad_source_fails_alone_on_one_line(ticklake, lake):
    one_bar_files("in/good.stchx")
    put("in/bad.stchx", "<html>")
    result = ticklake("ingest", "in", "missing", status=1)
    assert result.err.splitlines() == [
        "error: in/bad.stchx: byte 0: not a stchx file: it starts with '<html>'",
        "error: missing: no such file or folder",
    ]
    assert value(lake, COUNT) == 1


def test_the_library_warns_of_failures(lake):
    with pytest.warns(TicklakeWarning, match="1 source failed"):
        assert not lake.ingest(put("notes.txt", "hello")).ok


def test_odd_folder_names_are_never_taken_for_globs(lake):
    one_bar_files("my [1] данные/a*.stchx", "my 1 данные/ab.stchx", "my [1] данные/b.stchx")
    lake.ingest("my [1] данные/a*.stchx")
    assert value(lake, COUNT) == 1
    lake.ingest("my [1] данные/?.stchx")
    assert source_paths(lake) == [
        "my%20%5B1%5D%20%D0%B4%D0%B0%D0%BD%D0%BD%D1%8B%D0%B5/a%2A.stchx",
        "my%20%5B1%5D%20%D0%B4%D0%B0%D0%BD%D0%BD%D1%8B%D0%B5/b.stchx",
    ]
    assert outcomes(lake.ingest(value(lake, "SELECT min(uri) FROM sources"))) == ["unchanged"]


def test_globs_reach_down_with_two_stars(lake):
    one_bar_files("in/a.stchx", "in/x/y/b.STCHX", "in/x/c.other")
    lake.ingest("in/**/*.stchx")
    assert source_paths(lake) == ["in/a.stchx", "in/x/y/b.STCHX"]


def test_patterns_include_and_exclude_files_and_folders(lake):
    one_bar_files("in/a.stchx", "in/b.bin", "in/old/c.stchx", "in/new/D.STCHX", "in/new/tmp-e.stchx")
    lake.ingest(Input("in", include=["*.stchx"], exclude=["old", "new/tmp-*"]))
    assert source_paths(lake) == ["in/a.stchx", "in/new/D.STCHX"]


def test_linked_folders_are_followed_once_and_the_lake_is_left_out(lake):
    one_bar_files("elsewhere/a.stchx")
    Path("in").mkdir()
    Path("in/link").symlink_to("../elsewhere")
    Path("elsewhere/loop").symlink_to("../in")
    assert lake.ingest("in").ingested == 1
    report = lake.ingest(".")
    assert len(report.sources) == 1
    assert report.unrelated == 0


def test_ingesting_again_reads_no_data_and_changes_nothing(lake, monkeypatch):
    one_bar_files("in/a.stchx")
    put("in/SIM/2024-03-04.qrsdp", qrsdp(events(3)))
    lake.ingest("in")
    before = modification_times("lake")
    monkeypatch.setattr(FileTree, "open", None)
    assert outcomes(lake.ingest("in")) == ["unchanged", "unchanged"]
    assert modification_times("lake") == before


def test_a_touched_file_is_hashed_once_and_not_written_again(lake, monkeypatch):
    (path,) = one_bar_files("a.stchx")
    lake.ingest(path)
    before = files_on_disk()
    os.utime(path, (1, 1))
    assert outcomes(lake.ingest(path)) == ["unchanged"]
    monkeypatch.setattr(InputFile, "open", None)
    assert outcomes(lake.ingest(path)) == ["unchanged"]
    assert files_on_disk() == live_files(lake) == before


def test_copies_are_skipped_in_one_run_or_later(lake):
    for name in ("in/a.stchx", "in/b.stchx", "c.stchx"):
        put(name, stchx(bars(3)))
    assert outcomes(lake.ingest("in")) == ["ingested", "copy"]
    assert outcomes(lake.ingest("c.stchx")) == ["copy"]
    assert value(lake, COUNT) == 3
    assert source_paths(lake) == ["in/a.stchx"]
    assert files_on_disk() == live_files(lake)


def test_a_copy_keeps_its_rows_when_the_original_is_overwritten_with_other_days(lake):
    for name in ("in/a.stchx", "in/b.stchx"):
        put(name, stchx(bars(3)))
    lake.ingest("in")
    put("in/a.stchx", stchx(bars(2, MONDAY + DAY)))
    assert outcomes(lake.ingest("in")) == ["ingested", "copy"]
    assert value(lake, COUNT) == 5


def test_the_same_bytes_for_another_day_are_no_copy(lake):
    for day in (4, 5):
        put(f"SIM/2024-03-0{day}.qrsdp", qrsdp(events(3)))
    assert lake.ingest("SIM").ingested == 2


def test_a_grown_source_replaces_its_rows(lake):
    lake.ingest(put("a.stchx", stchx(bars(3))))
    assert outcomes(lake.ingest(put("a.stchx", stchx(bars(5, price=50))))) == ["replaced"]
    assert rows(lake, "SELECT count(*), min(open) FROM bars") == [(5, 50)]
    assert files_on_disk() == live_files(lake)


@pytest.mark.parametrize("later", [bars(4), bars(9, MONDAY + 60), []])
def test_a_source_that_covers_less_is_refused_until_forced(lake, later):
    lake.ingest(put("a.stchx", stchx(bars(5))))
    (source,) = quietly(lake.ingest, put("a.stchx", stchx(later))).sources
    assert "--force" in source.error
    assert value(lake, COUNT) == 5
    assert files_on_disk() == live_files(lake)
    assert lake.ingest("a.stchx", force=True).ok
    assert value(lake, COUNT) == len(later)


@pytest.mark.parametrize(
    ("data", "words"), [(stchx(bars(5), b"XYZ"), "no longer has ABC"), (stchx(bars(6))[:-9], "now cut short")]
)
def test_a_source_that_covers_the_same_time_with_less_is_refused_too(lake, data, words):
    lake.ingest(put("a.stchx", stchx(bars(5), timeframe=b"M1")))
    assert words in quietly(lake.ingest, put("a.stchx", data)).sources[0].error


def test_a_source_that_is_now_damaged_keeps_its_earlier_rows(lake):
    lake.ingest(put("a.stchx", stchx(bars(5))))
    assert quietly(lake.ingest, put("a.stchx", stchx(bars(6), version=9)), force=True).failed == 1
    assert value(lake, COUNT) == 5


def test_options_manifest_and_reader_revision_decide_whether_it_is_read_again(lake, monkeypatch):
    put("r/a.qrsdp", qrsdp(events(1)))
    put("r/manifest.json", manifest(("2024-03-04", "a.qrsdp")))
    lake.ingest("r")
    put("r/manifest.json", manifest(("2024-03-05", "a.qrsdp")))
    assert outcomes(lake.ingest("r")) == ["replaced"]
    assert outcomes(lake.ingest("r", ReadOptions(codepage="cp1251"))) == ["unchanged"]
    tokyo = ReadOptions(timezone="Asia/Tokyo")
    assert outcomes(lake.ingest("r", tokyo)) == ["replaced"]
    monkeypatch.setitem(FORMATS, "qrsdp", replace(FORMATS["qrsdp"], revision=1000))
    assert outcomes(lake.ingest("r", tokyo)) == ["replaced"]
    assert value(lake, "SELECT ts::VARCHAR FROM orders") == "2024-03-05 00:30:00+00"


def test_overlapping_sources_are_both_kept_and_reported(lake):
    lake.ingest([put("a.stchx", stchx(bars(5))), put("later.stchx", stchx(bars(5, MONDAY + DAY)))])
    ((name, warning),) = lake.ingest(put("b.stchx", stchx(bars(5, MONDAY + 120)))).warnings
    assert name == "b.stchx"
    assert "a.stchx' in bars of 'ABC' on 2024-03-04" in warning
    with pytest.warns(TicklakeWarning, match="both are counted"):
        assert value(lake, COUNT) == 15


def test_strict_keeps_a_source_with_warnings_out(ticklake, lake):
    put("a.stchx", stchx(bars(5))[:-1])
    assert "--strict" in ticklake("ingest", "a.stchx", "--strict", status=1).err
    assert value(lake, COUNT) == 0


def test_a_dry_run_says_what_would_happen_and_writes_nothing(ticklake):
    one_bar_files("in/a.stchx")
    put("in/bad.stchx", stchx(bars(1), version=3))
    assert "would ingest in/a.stchx: 1 row" in ticklake("ingest", "in", "--dry-run", status=1).out
    assert not Path("lake").exists()


def test_json_has_the_whole_report(ticklake):
    put("in/a.stchx", stchx(bars(5))[:-1])
    put("in/b.stchx", "")
    report = json.loads(ticklake("ingest", "in", "--json", status=1).out)
    assert [report[name] for name in ("ok", "ingested", "partial", "failed", "rows")] == [False, 1, 1, 1, 4]
    assert [(source["name"], source["outcome"]) for source in report["sources"]] == [
        ("in/a.stchx", "ingested"),
        ("in/b.stchx", "failed"),
    ]
    assert report["warnings"][0]["name"] == "in/a.stchx"


@pytest.mark.parametrize(
    ("wrong", "words"),
    [
        ({"timezone": "moscow"}, "Europe/Moscow"),
        ({"codepage": "rot13"}, "unknown code page"),
        ({"date": "3/4/2024"}, "2024-03-01"),
        ({"price_unit": "0.25"}, "power of ten"),
    ],
)
def test_wrong_options_are_refused_before_any_work(wrong, words):
    with pytest.raises(UsageError, match=words):
        ReadOptions(**wrong)


def test_a_zip_is_read_in_place_and_member_names_decide_nothing():
    members = {
        "../../evil.stchx": stchx(bars(2)),
        "/abs/b.stchx": stchx(bars(1), b"B"),
        "r\\a.qrsdp": qrsdp(events(3)),
    }
    lake = ingested(zipped("in.ZIP", members | {"r\\manifest.json": manifest(("2024-03-04", "a.qrsdp"))}))
    assert rows(lake, "SELECT instrument FROM instruments ORDER BY 1") == [("ABC",), ("B",), ("run",)]
    assert sorted(os.listdir()) == ["in.ZIP", "lake"]
    assert not (Path.cwd().parents[1] / "evil.stchx").exists()
    assert set(outcomes(lake.ingest("in.ZIP"))) == {"unchanged"}


def test_a_zip_member_that_fails_its_checksum_is_refused():
    data = Path(zipped("in.zip", {"a.stchx": stchx(bars(500))}, zipfile.ZIP_STORED)).read_bytes()
    assert "CRC" in failure(put("in.zip", data[:20_000] + b"\x01" + data[20_001:]))


def test_a_cut_zip_is_refused():
    data = Path(zipped("in.zip", {"a.stchx": stchx(bars(9))})).read_bytes()
    assert "not a whole .zip" in failure(put("in.zip", data[:-30]))
