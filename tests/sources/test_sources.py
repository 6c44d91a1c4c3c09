"""Files get moved, copied, packed and downloaded again, and each event is still counted once."""

import gzip
import json
import os
import shutil
import warnings
from dataclasses import replace
from pathlib import Path

import pytest

from ingest import ExportError, Lake, LakeError, ReadOptions, TicklakeWarning, open_file
from ingest.jobs.ingest import tasks, workers
from ingest.lake.checksums import with_checksum
from ingest.lake.files import source_writer
from ingest.lake.files.file_writer import DataFileWriter
from ingest.lake.files.source_writer import SourceWriter
from ingest.storage.location import Location
from tests.support.builders import metastock as ms
from tests.support.builders.qrsdp import events, qrsdp
from tests.support.builders.qsh import START, deals
from tests.support.builders.stchx import bars, flat_bars, stchx
from tests.support.frozen import frozen_lake
from tests.support.helpers import (
    DAY,
    MONDAY,
    commits,
    files_on_disk,
    first_warning,
    ingested,
    live_files,
    outcomes,
    put,
    quietly,
    rows,
    source_paths,
    value,
    zipped,
)
from tests.support.mishaps import write_each_source_to_its_own_files

COUNT = "SELECT count(*) FROM bars"


@pytest.fixture(autouse=True, params=["staged", "in files"])
def small_or_large(request, monkeypatch):
    """Every test is run as for small sources, and as for those that a worker writes to files of their own."""
    if request.param == "in files":
        monkeypatch.setattr(source_writer, "FLUSH_BYTES", 1)


def flat_file(path, count=10, price=1, first=0, step=60, timeframe=b"1m", symbol=b"A", without=()):
    """Write `count` bars of one price from the step `first` on, less those in `without`. Return the path."""
    steps = [n for n in range(first, first + count) if n not in without]
    return put(path, stchx(flat_bars(steps, price, step), symbol, timeframe))


def counts_by_close(lake):
    return dict(rows(lake, "SELECT close, count(*) FROM bars GROUP BY 1"))


def ingest_error(lake, path, **keywords):
    """Ingest one source, which must leave no stray file, and return its error or None."""
    (source,) = quietly(lake.ingest, path, **keywords).sources
    assert files_on_disk() == live_files(lake)
    return source.error


@pytest.mark.parametrize("seen_as_a_copy_first", [False, True])
def test_a_source_follows_its_file_and_keeps_its_id(lake, seen_as_a_copy_first):
    (first,) = lake.ingest(flat_file("old/a.stchx")).sources
    shutil.copytree("old", "new")
    if seen_as_a_copy_first:
        assert outcomes(lake.ingest("new")) == ["copy"]
    shutil.rmtree("old")
    assert outcomes(lake.ingest("new")) == ["moved"]
    assert source_paths(lake) == ["new/a.stchx"]
    (later,) = lake.ingest(flat_file("new/a.stchx", 11, price=2)).sources
    assert later.outcome == "replaced"
    assert later.source_id == first.source_id
    assert counts_by_close(lake) == {2: 11}
    assert lake.ingest(flat_file("old/a.stchx", symbol=b"B")).sources[0].source_id != first.source_id
    assert list(lake.remove("new/a.stchx").sources) == [first.source_id]


def test_options_given_for_a_moved_file_apply(lake):
    (first,) = lake.ingest(put("old/SIM/2024-03-04.qrsdp", qrsdp(events(6)))).sources
    Path("old").rename("new")
    assert "timezone is now" in first_warning(lake.ingest("new", ReadOptions(timezone="Asia/Tokyo")))
    assert rows(lake, "SELECT source_id, hour(min(ts)), count(*) FROM orders GROUP BY 1") == [
        (first.source_id, 0, 6)
    ]
    assert files_on_disk() == live_files(lake)


def test_the_same_bytes_for_another_day_do_not_replace_a_deleted_original(lake):
    for day in (4, 5):
        path = put(f"SIM/2024-03-0{day}.qrsdp", qrsdp(events(3)))
        lake.ingest(path)
        path.unlink()
    assert value(lake, "SELECT count(*) FROM orders") == 6


@pytest.mark.parametrize("data", [stchx(bars(3)), deals(*[(1, 1, 1, 1)] * 3)], ids=["stchx", "qsh"])
@pytest.mark.parametrize("first", range(4))
def test_packed_linked_and_plain_forms_are_copies(lake, data, first):
    forms = [put("a", data), put("a.gz", gzip.compress(data)), zipped("a.zip", {"a": data}), Path("link")]
    Path("link").symlink_to("a")
    lake.ingest(forms[first])
    assert sorted(outcomes(lake.ingest(forms))) == ["copy"] * 3 + ["unchanged"]
    assert value(lake, "SELECT sum(rows) FROM sources") == 3
    lake.export("back", source="a.gz")
    assert Path("back").read_bytes() == data


@pytest.mark.parametrize("commits_often", [False, True])
@pytest.mark.parametrize(("vendor", "backup"), [("a", "b"), ("b", "a")])
@pytest.mark.slow
def test_a_backup_beside_a_growing_file_is_never_counted(lake, monkeypatch, vendor, backup, commits_often):
    if commits_often:
        monkeypatch.setattr("ingest.jobs.ingest.committer.COMMIT_SECONDS", 0)
        monkeypatch.setattr(workers, "BUNDLE_SOURCES", 1)
    lake.ingest(flat_file(f"in/{vendor}"))
    for vendor_rows, backup_rows in ((11, 10), (11, 11), (12, 11), (14, 13), (15, 15)):
        flat_file(f"in/{vendor}", vendor_rows)
        flat_file(f"in/{backup}", backup_rows)
        assert lake.ingest("in").ok
        assert counts_by_close(lake) == {1: vendor_rows}
    flat_file(f"in/{vendor}", 16, price=2)
    flat_file(f"in/{backup}", 16, price=2)
    assert sorted(outcomes(lake.ingest("in"))) == ["copy", "replaced"]
    assert counts_by_close(lake) == {2: 16}


def test_replacing_or_removing_a_source_names_its_copies(lake):
    lake.ingest([flat_file("a"), flat_file("b")])
    warning = first_warning(lake.ingest(flat_file("a", price=2)))
    assert "still in a copy" in warning
    assert warning.endswith("/b")
    assert outcomes(lake.ingest("b", force=True)) == ["copy"]
    assert counts_by_close(lake) == {2: 10}
    lake.ingest(flat_file("b", price=2))
    with pytest.raises(LakeError, match="only a copy"):
        lake.remove("b")
    assert lake.remove("a").warnings[0].endswith("/b")
    assert outcomes(lake.ingest("b")) == ["ingested"]


def test_a_copy_that_is_edited_becomes_another_source(lake):
    lake.ingest([flat_file("a"), flat_file("b")])
    assert "overlaps" in first_warning(lake.ingest(["a", flat_file("b", price=2)]))
    assert quietly(counts_by_close, lake) == {1: 10, 2: 10}
    assert files_on_disk() == live_files(lake)
    lake.ingest(flat_file("a", price=2))
    assert counts_by_close(lake) == {2: 10}
    assert value(lake, "SELECT count(*) FROM sources") == 1


def test_a_forced_replacement_lets_a_copy_keep_the_rows_that_it_drops(lake):
    lake.ingest([flat_file("a"), flat_file("b")])
    assert "--force" in ingest_error(lake, flat_file("a", 2, price=2))
    assert outcomes(lake.ingest(["a", "b"], force=True)) == ["replaced", "ingested"]
    assert quietly(counts_by_close, lake) == {1: 10, 2: 2}


def test_a_file_that_is_archived_and_begun_anew_keeps_both_days(lake):
    lake.ingest(flat_file("in/today"))
    put("in/yesterday.gz", gzip.compress(Path("in/today").read_bytes()))
    flat_file("in/today", first=1440, price=2)
    assert lake.ingest("in").ok
    assert counts_by_close(lake) == {1: 10, 2: 10}
    assert outcomes(lake.ingest("in")) == ["unchanged"] * 2


@pytest.mark.parametrize("how", ["unmounted", "a dangling link"])
def test_a_file_on_a_disk_that_is_not_there_is_not_taken_as_moved(lake, monkeypatch, how):
    flat_file("disk/a")
    Path("mnt").symlink_to("disk")
    with monkeypatch.context() as patch:
        patch.setattr(os.path, "ismount", lambda path: how == "unmounted" and Path(path).name == "disk")
        lake.ingest("mnt")
    Path("disk").rename("here")
    if how == "unmounted":
        Path("disk").mkdir()
    report = lake.ingest("here", ReadOptions(timezone="Asia/Tokyo"))
    assert outcomes(report) == ["copy"]
    assert source_paths(lake) == ["mnt/a"]
    assert "whose options stand" in first_warning(report)


def test_a_uri_keeps_the_host_of_a_shared_folder():
    location = replace(Location.of("."), path="//server/share/a b")
    assert location.uri == "file://server/share/a%20b"
    assert location.legacy_uri(location.uri) == "file:///server/share/a%20b"
    assert Location.of_uri(location.uri) == location


def test_copies_that_the_first_release_recorded_are_still_known():
    """That release kept a copy as an entry of its own, with the status `copy`."""
    lake = frozen_lake("version-1")
    log = [json.loads(path.read_text().splitlines()[0]) for path in commits()]
    entries = [source for commit in log for source in commit["sources"]]
    *_, entry = (source for source in entries if source["uri"].endswith("bars.stchx"))
    copy = entry | {"source_id": "f" * 16, "uri": Path("new/a").absolute().as_uri(), "status": "copy"}
    commit = {"parent": 3, "run": "0" * 12, "sources": [copy]}
    put("lake/_catalog/log/000000000004.commit", with_checksum(json.dumps(commit).encode()))
    (source,) = lake.ingest(put("new/a", stchx(bars(11), b"btc/usdt"))).sources
    assert (source.outcome, source.source_id) == ("replaced", entry["source_id"])
    assert value(lake, "SELECT count(*) FROM stchx_bars") == 11


HOURS = {"step": 3600, "timeframe": b"1h"}
DAYS = {"step": DAY, "timeframe": b"1d"}


@pytest.mark.parametrize(
    ("shape", "without", "words"),
    [
        ({}, range(1, 999), "998 of its 1,000 rows would go"),
        ({"count": 1200}, range(100, 200), "100 of its 1,000 rows would go"),
        (HOURS, range(24, 48), "1 day would no longer have any rows, such as A on 2024-03-05"),
        (DAYS | {"count": 1100}, range(10, 30), "20 days would no longer"),
        ({}, (5, 6, 7), None),
        (DAYS, (5, 6), None),
    ],
)
def test_a_replacement_that_loses_rows_is_refused_but_a_correction_is_not(lake, shape, without, words):
    lake.ingest(flat_file("a", **shape | {"count": 1000}))
    flat_file("a", **{"count": 1000, "price": 0.5, "without": without} | shape)
    for dry_run in (True, False):
        error = ingest_error(lake, "a", dry_run=dry_run)
        if words:
            assert words in error
        else:
            assert error is None
    assert list(counts_by_close(lake)) == [1 if words else 0.5]


@pytest.mark.parametrize("data", [stchx(bars(2000)), deals(*[(1, 1, 1, 1)] * 2000)], ids=["stchx", "qsh"])
def test_a_download_with_zeros_in_the_middle_is_refused(lake, data):
    lake.ingest(put("a", data))
    record_bytes = len(data) // 2000
    start = len(data) - 1000 * record_bytes
    end = start + 60 * record_bytes
    put("a", data[:start] + bytes(end - start) + data[end:])
    assert "zeros" in ingest_error(lake, "a")


def test_the_summary_counts_replaced_sources_apart(lake, ticklake):
    lake.ingest([flat_file("a"), flat_file("b", symbol=b"B")])
    Path("b").rename("c")
    assert ticklake("ingest", flat_file("a", 11), "c").out.startswith(
        "0 ingested, 1 replaced, 1 unchanged (1 moved)"
    )


@pytest.mark.parametrize("appended", [False, True])
def test_a_file_that_changes_while_it_is_read_is_never_a_mix(lake, monkeypatch, appended):
    monkeypatch.setattr("ingest.formats.stchx.codec.BATCH_ROWS", 500)
    path = flat_file("a", 2000)
    original = path.stat()
    later_bytes = path.read_bytes() + bytes(48) if appended else flat_file("b", 2000, price=2).read_bytes()
    add = SourceWriter.add
    has_changed = False

    def change_the_file_and_add(self, chunk):
        nonlocal has_changed
        if not has_changed:
            has_changed = True
            with path.open("r+b") as file:
                file.write(later_bytes)
            os.utime(path, ns=(original.st_atime_ns, original.st_mtime_ns))
        add(self, chunk)

    monkeypatch.setattr(SourceWriter, "add", change_the_file_and_add)
    error = ingest_error(lake, path)
    if appended:
        assert error is None
        assert counts_by_close(lake) == {1: 2000}
    else:
        assert "changed while" in error
        assert counts_by_close(lake) == {}


def test_rows_that_a_worker_wrote_elsewhere_replace_nothing(lake, monkeypatch):
    lake.ingest(flat_file("a"))
    write_each_source_to_its_own_files(monkeypatch)
    monkeypatch.setattr(
        workers, "cluster_workers", lambda address: workers.local_workers(1, tasks.TaskMonitor())
    )

    def run_elsewhere(bundle, destination, monitor):
        return tasks.run_tasks(bundle, replace(destination, root=Location.of("other")))

    monkeypatch.setattr(workers, "run_tasks", run_elsewhere)
    assert "cannot see" in ingest_error(lake, flat_file("a", 11), scheduler="tcp://127.0.0.1:1")
    assert counts_by_close(lake) == {1: 10}


def test_the_newest_hides_only_the_stretch_and_series_that_it_covers(lake):
    lake.ingest([flat_file("old", 30), flat_file("hours", 1, **HOURS), flat_file("other", 5, symbol=b"B")])
    assert "--on-overlap newest" in first_warning(lake.ingest(flat_file("new", 10, price=2, first=10)))
    assert lake.ingest("new", on_overlap="newest").warnings == []
    with warnings.catch_warnings(action="error"):
        assert counts_by_close(lake) == {1: 26, 2: 10}
        assert lake.read("bars", instrument="A", start="2024-03-04T00:05").read_all().num_rows == 25
    assert value(lake, "SELECT count(*) FROM stchx_bars") == 46
    assert sum(row["rows"] for row in lake.ls().to_list()) == 36
    assert lake.export("o.stchx", instrument="A", timeframe="1m").rows == 30
    assert lake.export("o.ute", source="old").rows == 30
    assert lake.check(strict=True).ok
    lake.ingest(flat_file("new", 11, price=3, first=10))
    assert counts_by_close(lake) == {1: 25, 3: 11}
    lake.remove("new")
    assert counts_by_close(lake) == {1: 36}


def test_a_rolling_window_becomes_one_history(lake):
    lake.ingest(flat_file("a", **DAYS))
    assert "--on-overlap newest" in ingest_error(lake, flat_file("a", first=3, price=2, **DAYS))
    lake.ingest("a", on_overlap="newest")
    lake.ingest(flat_file("a", first=5, price=3, **DAYS))
    assert counts_by_close(lake) == {1: 3, 2: 2, 3: 10}
    assert outcomes(lake.ingest("a")) == ["unchanged"]
    assert "--force" in ingest_error(lake, flat_file("a", first=6, price=4, without=range(7, 15), **DAYS))
    lake.remove("a")
    assert counts_by_close(lake) == {1: 3, 2: 10}


def test_fail_refuses_the_newcomer_in_one_run_or_later(lake):
    report = quietly(
        lake.ingest, [flat_file("a"), flat_file("b", price=2), flat_file("c", first=10)], on_overlap="fail"
    )
    assert outcomes(report) == ["ingested", "failed", "ingested"]
    assert "overlaps" in ingest_error(lake, "b", on_overlap="fail")
    assert counts_by_close(lake) == {1: 20}


def test_an_overlap_is_judged_by_instants_whatever_the_days():
    late = deals((5, 1, 1, 1), (5, 1, 1, 1), start=START + 15 * 3_600_000)
    ingested(put("a.qsh", late), lake="first").export("a.ute")
    lake = Lake("lake")
    assert "overlaps" in first_warning(lake.ingest(["a.qsh", "a.ute"]))
    assert [finding.kind for finding in lake.check().quality] == ["overlapping sources"]
    with pytest.raises(ExportError, match="overlap"):
        lake.export("o.ute")
    lake.ingest("a.ute", on_overlap="newest")
    assert rows(lake, "SELECT format FROM trades") == [("ute",)] * 2


@pytest.mark.parametrize(
    ("query", "warns"),
    [
        ("SELECT sum(volume) FROM bars -- show source_id", True),
        ("COPY bars TO 'o.csv'", True),
        ("CREATE TABLE t AS FROM query_table('ba' || 'rs'); FROM t", True),
        ("FROM histogram(bars, close)", True),
        ("FROM ohlcv('A', '1 hour')", True),
        ("FROM bars WHERE source_id = $first", False),
        ("SELECT 'bars' AS bars", False),
        ("DESCRIBE bars", False),
        ("SHOW TABLES", False),
    ],
)
@pytest.mark.slow
def test_a_warning_of_overlap_follows_from_what_a_query_reads(lake, query, warns):
    first = lake.ingest([flat_file("a"), flat_file("b", 11)]).sources[0].source_id
    with warnings.catch_warnings(record=True, action="always", category=TicklakeWarning) as caught:
        lake.sql(query, {"first": first} if "$" in query else None).to_list()
    assert ["overlap" in str(warning.message) for warning in caught] == ([True] if warns else [])


def test_a_prefix_keeps_two_vendors_apart_and_an_export_takes_it_off(lake):
    for name in ("one", "two"):
        lake.ingest(flat_file(f"{name}/a"), ReadOptions(prefix=f"{name}:"))
    lake.ingest(ms.one(ms.BAR, folder="ms"), ReadOptions(prefix="x:"))
    lake.ingest(put("ms/b", stchx(bars(1), b"B")), ReadOptions(prefix="y:"))
    assert rows(lake, "SELECT instrument FROM instruments ORDER BY 1") == [
        ("one:A",),
        ("two:A",),
        ("x:ABC",),
        ("y:B",),
    ]
    lake.export("back", source="two/a")
    assert Path("back").read_bytes() == Path("two/a").read_bytes()
    lake.export("all", source=["one", "ms/b"], format="stchx")
    assert open_file("all").info().instruments == ["A", "B"]


def test_a_symbol_that_arrives_with_a_second_name_is_a_warning(lake):
    for folder, name, day in (("a", b"Abc Mining", 4), ("b", b"ABC MINING LTD", 5), ("c", b"Abc Bank", 6)):
        ms.one((1240300 + day, *ms.BAR[1:]), folder=folder, name=name.ljust(16))
    assert [lake.ingest(folder).warnings for folder in "ab"] == [[], []]
    warning = first_warning(lake.ingest("c"))
    assert "'Abc Bank' here" in warning
    assert "--prefix" in warning


def test_a_source_that_would_scatter_is_refused_before_a_file_is_written(lake, monkeypatch):
    monkeypatch.setattr(DataFileWriter, "write_row_group", None)
    assert "5,000 files" in ingest_error(lake, flat_file("a", 10_000, step=DAY, timeframe=b"1s"))


def test_a_backup_with_earlier_bytes_is_still_not_counted_once_its_folder_is_renamed(lake):
    lake.ingest([flat_file("old/a.stchx"), flat_file("old/backup.stchx")])
    lake.ingest(flat_file("old/a.stchx", 11, price=2))
    Path("old").rename("new")
    assert outcomes(lake.ingest("new", on_overlap="newest")) == ["moved", "copy"]
    assert counts_by_close(lake) == {2: 11}


def test_a_main_path_that_was_only_touched_keeps_its_rows_when_a_copy_is_edited(lake):
    lake.ingest([flat_file("a.stchx"), flat_file("b.stchx")])
    os.utime("a.stchx", (1, 1))
    lake.ingest(flat_file("b.stchx", price=2))
    assert quietly(counts_by_close, lake) == {1: 10, 2: 10}


def test_files_may_swap_their_names_or_be_rotated(lake):
    for turn in range(4):
        for number in reversed(range(turn)):
            os.rename(f"in/{number}.stchx", f"in/{number + 1}.stchx")
        assert lake.ingest(flat_file("in/0.stchx", first=10 * turn, price=turn).parent).ok
    ids_by_file_number = "SELECT uri[-7], source_id FROM sources"
    ids = dict(rows(lake, ids_by_file_number))
    for old, new in (("0", "spare"), ("1", "0"), ("spare", "1")):
        os.rename(f"in/{old}.stchx", f"in/{new}.stchx")
    assert lake.ingest("in").ok
    assert dict(rows(lake, ids_by_file_number)) == ids | {"0": ids["1"], "1": ids["0"]}
    assert outcomes(lake.ingest("in")) == ["unchanged"] * 4
    assert counts_by_close(lake) == dict.fromkeys(range(4), 10)


def test_a_backup_may_follow_a_rolling_window(lake):
    for turn in range(4):
        if turn:
            shutil.copy("in/a.stchx", "in/backup.stchx")
        assert lake.ingest(flat_file("in/a.stchx", first=5 * turn, price=turn).parent, on_overlap="newest").ok
    assert counts_by_close(lake) == {0: 5, 1: 5, 2: 5, 3: 10}


def test_a_window_rolls_on_for_one_instrument_while_another_stands_still(lake):
    def window(first):
        lines = [f"{MONDAY + 60 * n},LIVE,1,1\n" for n in range(first, first + 100)]
        return put("a.csv", f"ts,symbol,price,size\n{MONDAY},DEAD,1,1\n{''.join(lines)}")

    lake.ingest(window(1))
    assert "LIVE now starts at" in ingest_error(lake, window(2))
    lake.ingest("a.csv", on_overlap="newest")
    assert rows(lake, "SELECT instrument, count(*) FROM trades GROUP BY 1 ORDER BY 1") == [
        ("DEAD", 1),
        ("LIVE", 101),
    ]


def test_a_prefix_applies_even_if_a_copy_came_in_with_it_first(lake):
    lake.ingest(flat_file("a.stchx"))
    for name in (flat_file("b.stchx"), "a.stchx"):
        lake.ingest(name, ReadOptions(prefix="X:"))
    assert rows(lake, "SELECT instrument, count(*) FROM bars GROUP BY 1") == [("X:A", 10)]


def test_a_removed_source_is_restored_where_it_was_last_seen(lake):
    lake.ingest(flat_file("old/a.stchx"))
    Path("old").rename("new")
    lake.ingest("new")
    lake.remove("new")
    lake.restore(1)
    assert outcomes(lake.ingest(flat_file("new/a.stchx", 11))) == ["replaced"]
    assert counts_by_close(lake) == {1: 11}


def securities(symbols, count):
    """Write a MetaStock folder with so many daily bars of each symbol, and return it."""
    return ms.folder_of(symbols, [(1240304 + day, *ms.BAR[1:]) for day in range(count)])


def test_a_security_stays_one_source_when_its_folder_is_renumbered(lake):
    lake.ingest(securities([b"B", b"C"], 3))
    report = lake.ingest(securities([b"A", b"B", b"C"], 4))
    assert outcomes(report) == ["ingested", "replaced", "replaced"]
    assert report.warnings == []
    assert value(lake, COUNT) == 12


def test_a_security_under_a_new_symbol_says_that_the_old_rows_stay(lake):
    (old,) = lake.ingest(securities([b"FB"], 3)).sources
    ((_, warning),) = lake.ingest(securities([b"META"], 4)).warnings
    assert f"ticklake remove {old.source_id}" in warning
