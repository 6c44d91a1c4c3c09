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
from tests.jobs.test_ingest import names, outcomes, zipped
from tests.support.builders import metastock as ms
from tests.support.builders.qrsdp import events, qrsdp
from tests.support.builders.qsh import START, deals
from tests.support.builders.stchx import bars, stchx
from tests.support.helpers import (
    DAY,
    MONDAY,
    ROOT,
    commits,
    files_on_disk,
    ingested,
    live_files,
    put,
    quietly,
    rows,
    value,
)

COUNT = "SELECT count(*) FROM bars"


@pytest.fixture(autouse=True, params=["staged", "in files"])
def small_or_large(request, monkeypatch):
    """Every test is run as for small sources, and as for those that a worker writes to files of their own."""
    if request.param == "in files":
        monkeypatch.setattr(source_writer, "FLUSH_BYTES", 1)


def flat(path, count=10, price=1, first=0, step=60, timeframe=b"1m", symbol=b"A", without=()):
    times = [MONDAY + n * step for n in range(first, first + count) if n not in without]
    return put(path, stchx([(time, price, price, price, price, 1) for time in times], symbol, timeframe))


def closes(lake):
    return dict(rows(lake, "SELECT close, count(*) FROM bars GROUP BY 1"))


def refusal(lake, path, **keywords):
    (source,) = quietly(lake.ingest, path, **keywords).sources
    assert files_on_disk() == live_files(lake)
    return source.error


@pytest.mark.parametrize("seen_as_a_copy_first", [False, True])
def test_a_source_follows_its_file_and_keeps_its_id(lake, seen_as_a_copy_first):
    (first,) = lake.ingest(flat("old/a.stchx")).sources
    shutil.copytree("old", "new")
    if seen_as_a_copy_first:
        assert outcomes(lake.ingest("new")) == ["copy"]
    shutil.rmtree("old")
    assert (outcomes(lake.ingest("new")), names(lake)) == (["moved"], ["new/a.stchx"])
    (later,) = lake.ingest(flat("new/a.stchx", 11, price=2)).sources
    assert (later.outcome, later.source_id, closes(lake)) == ("replaced", first.source_id, {2: 11})
    assert lake.ingest(flat("old/a.stchx", symbol=b"B")).sources[0].source_id != first.source_id
    assert list(lake.remove("new/a.stchx").sources) == [first.source_id]


def test_options_given_for_a_moved_file_apply(lake):
    (first,) = lake.ingest(put("old/SIM/2024-03-04.qrsdp", qrsdp(events(6)))).sources
    Path("old").rename("new")
    assert "timezone is now" in lake.ingest("new", ReadOptions(timezone="Asia/Tokyo")).warnings[0][1]
    assert rows(lake, "SELECT source_id, hour(min(ts)), count(*) FROM orders GROUP BY 1") == [
        (first.source_id, 0, 6)
    ]
    assert files_on_disk() == live_files(lake)


def test_the_same_bytes_for_another_day_do_not_replace_a_deleted_original(lake):
    for day in (4, 5):
        lake.ingest(path := put(f"SIM/2024-03-0{day}.qrsdp", qrsdp(events(3))))
        path.unlink()
    assert value(lake, "SELECT count(*) FROM orders") == 6


@pytest.mark.parametrize("data", [stchx(bars(3)), deals(*[(1, 1, 1, 1)] * 3)], ids=["stchx", "qsh"])
@pytest.mark.parametrize("first", range(4))
def test_packed_linked_and_plain_forms_are_copies(lake, data, first):
    forms = [put("a", data), put("a.gz", gzip.compress(data)), zipped("a.zip", {"a": data}), Path("link")]
    forms[3].symlink_to("a")
    lake.ingest(forms[first])
    assert sorted(outcomes(lake.ingest(forms))) == ["copy"] * 3 + ["unchanged"]
    assert value(lake, "SELECT sum(rows) FROM sources") == 3
    lake.export("back", source="a.gz")
    assert Path("back").read_bytes() == data


@pytest.mark.parametrize("eager", [False, True])
@pytest.mark.parametrize(("vendor", "backup"), ["ab", "ba"])
def test_a_backup_beside_a_growing_file_is_never_counted(lake, monkeypatch, vendor, backup, eager):
    if eager:
        monkeypatch.setattr("ingest.jobs.ingest.committer.COMMIT_SECONDS", 0)
        monkeypatch.setattr(workers, "BUNDLE_SOURCES", 1)
    lake.ingest(flat(f"in/{vendor}"))
    for own, copied in ((11, 10), (11, 11), (12, 11), (14, 13), (15, 15)):
        flat(f"in/{vendor}", own), flat(f"in/{backup}", copied)
        assert lake.ingest("in").ok
        assert closes(lake) == {1: own}
    flat(f"in/{vendor}", 16, price=2), flat(f"in/{backup}", 16, price=2)
    assert (sorted(outcomes(lake.ingest("in"))), closes(lake)) == (["copy", "replaced"], {2: 16})


def test_replacing_or_removing_a_source_names_its_copies(lake):
    lake.ingest([flat("a"), flat("b")])
    assert "still in a copy" in (said := lake.ingest(flat("a", price=2)).warnings[0][1]) and said.endswith(
        "/b"
    )
    assert (outcomes(lake.ingest("b", force=True)), closes(lake)) == (["copy"], {2: 10})
    lake.ingest(flat("b", price=2))
    with pytest.raises(LakeError, match="only a copy"):
        lake.remove("b")
    assert lake.remove("a").warnings[0].endswith("/b")
    assert outcomes(lake.ingest("b")) == ["ingested"]


def test_a_copy_that_goes_its_own_way_becomes_another_source(lake):
    lake.ingest([flat("a"), flat("b")])
    assert "overlaps" in lake.ingest(["a", flat("b", price=2)]).warnings[0][1]
    assert (quietly(closes, lake), files_on_disk()) == ({1: 10, 2: 10}, live_files(lake))
    lake.ingest(flat("a", price=2))
    assert (closes(lake), value(lake, "SELECT count(*) FROM sources")) == ({2: 10}, 1)


def test_a_forced_replacement_lets_a_copy_keep_the_rows_that_it_drops(lake):
    lake.ingest([flat("a"), flat("b")])
    assert "--force" in refusal(lake, flat("a", 2, price=2))
    assert outcomes(lake.ingest(["a", "b"], force=True)) == ["replaced", "ingested"]
    assert quietly(closes, lake) == {1: 10, 2: 2}


def test_a_file_is_renamed_and_begun_anew(lake):
    lake.ingest(flat("in/today"))
    put("in/yesterday.gz", gzip.compress(Path("in/today").read_bytes()))
    flat("in/today", first=1440, price=2)
    assert (lake.ingest("in").ok, closes(lake)) == (True, {1: 10, 2: 10})
    assert outcomes(lake.ingest("in")) == ["unchanged"] * 2


@pytest.mark.parametrize("how", ["unmounted", "a dangling link"])
def test_a_disk_that_is_not_there_is_no_file_that_has_gone(lake, monkeypatch, how):
    flat("disk/a")
    Path("mnt").symlink_to("disk")
    with monkeypatch.context() as patch:
        patch.setattr(os.path, "ismount", lambda path: how == "unmounted" and Path(path).name == "disk")
        lake.ingest("mnt")
    Path("disk").rename("here")
    if how == "unmounted":
        Path("disk").mkdir()
    report = lake.ingest("here", ReadOptions(timezone="Asia/Tokyo"))
    assert (outcomes(report), names(lake)) == (["copy"], ["mnt/a"])
    assert "whose options stand" in report.warnings[0][1]


def test_a_uri_keeps_the_host_of_a_shared_folder():
    place = replace(Location.of("."), path="//server/share/a b")
    assert (place.uri, place.legacy_uri(place.uri)) == (
        "file://server/share/a%20b",
        "file:///server/share/a%20b",
    )
    assert Location.of_uri(place.uri) == place


def test_copies_that_the_first_release_recorded_are_still_known():
    """That release kept a copy as an entry of its own, with the status `copy`."""
    lake = Lake(shutil.copytree(ROOT / "tests/lakes/version-1", "lake"))
    log = [json.loads(path.read_text().splitlines()[0]) for path in commits()]
    entry = [
        source for commit in log for source in commit["sources"] if source["uri"].endswith("bars.stchx")
    ][-1]
    copy = entry | {"source_id": "f" * 16, "uri": Path("new/a").absolute().as_uri(), "status": "copy"}
    commit = {"parent": 3, "run": "0" * 12, "sources": [copy]}
    put("lake/_catalog/log/000000000004.commit", with_checksum(json.dumps(commit).encode()))
    (source,) = lake.ingest(put("new/a", stchx(bars(11), b"btc/usdt"))).sources
    assert (source.outcome, source.source_id) == ("replaced", entry["source_id"])
    assert value(lake, "SELECT count(*) FROM stchx_bars") == 11


HOURS, DAYS = {"step": 3600, "timeframe": b"1h"}, {"step": DAY, "timeframe": b"1d"}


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
    lake.ingest(flat("a", **shape | {"count": 1000}))
    flat("a", **{"count": 1000, "price": 0.5, "without": without} | shape)
    for dry_run in (True, False):
        error = refusal(lake, "a", dry_run=dry_run)
        assert words in error if words else error is None
    assert list(closes(lake)) == [1 if words else 0.5]


@pytest.mark.parametrize("data", [stchx(bars(2000)), deals(*[(1, 1, 1, 1)] * 2000)], ids=["stchx", "qsh"])
def test_a_download_with_zeros_in_the_middle_is_refused(lake, data):
    lake.ingest(put("a", data))
    record = len(data) // 2000
    at = len(data) - 1000 * record
    assert "zeros" in refusal(lake, put("a", data[:at] + bytes(60 * record) + data[at + 60 * record :]))


def test_the_summary_counts_replaced_sources_apart(lake, ticklake):
    lake.ingest([flat("a"), flat("b", symbol=b"B")])
    Path("b").rename("c")
    assert ticklake("ingest", flat("a", 11), "c").out.startswith(
        "0 ingested, 1 replaced, 1 unchanged (1 moved)"
    )


@pytest.mark.parametrize("appended", [False, True])
def test_a_file_that_changes_while_it_is_read_is_never_a_mix(lake, monkeypatch, appended):
    monkeypatch.setattr("ingest.formats.stchx.codec.BATCH_ROWS", 500)
    path, add, calls = flat("a", 2000), SourceWriter.add, []
    times = path.stat()
    later = path.read_bytes() + bytes(48) if appended else flat("b", 2000, price=2).read_bytes()

    def meanwhile(self, chunk):
        if not calls and not calls.append(True):
            with path.open("r+b") as file:
                file.write(later)
            os.utime(path, ns=(times.st_atime_ns, times.st_mtime_ns))
        add(self, chunk)

    monkeypatch.setattr(SourceWriter, "add", meanwhile)
    error = refusal(lake, path)
    assert (closes(lake), bool(error and "changed while" in error)) == (
        {1: 2000} if appended else {},
        not appended,
    )


def test_rows_that_a_worker_wrote_elsewhere_replace_nothing(lake, monkeypatch):
    lake.ingest(flat("a"))
    monkeypatch.setattr(source_writer, "STAGED_SEGMENT_ROWS", 0)
    monkeypatch.setattr(
        workers, "cluster_workers", lambda address: workers.local_workers(1, tasks.TaskMonitor())
    )

    def run_elsewhere(bundle, destination, monitor):
        return tasks.run_tasks(bundle, replace(destination, root=Location.of("other")))

    monkeypatch.setattr(workers, "run_tasks", run_elsewhere)
    assert "cannot see" in refusal(lake, flat("a", 11), scheduler="tcp://127.0.0.1:1")
    assert closes(lake) == {1: 10}


def test_the_newest_hides_only_the_stretch_and_series_that_it_covers(lake):
    lake.ingest([flat("old", 30), flat("hours", 1, **HOURS), flat("other", 5, symbol=b"B")])
    assert "--on-overlap newest" in lake.ingest(flat("new", 10, price=2, first=10)).warnings[0][1]
    assert lake.ingest("new", on_overlap="newest").warnings == []
    with warnings.catch_warnings(action="error"):
        assert closes(lake) == {1: 26, 2: 10}
        assert lake.read("bars", instrument="A", start="2024-03-04T00:05").read_all().num_rows == 25
    assert value(lake, "SELECT count(*) FROM stchx_bars") == 46
    assert sum(row["rows"] for row in lake.ls().to_list()) == 36
    assert lake.export("o.stchx", instrument="A", timeframe="1m").rows == 30
    assert lake.export("o.ute", source="old").rows == 30
    assert lake.check(strict=True).ok
    lake.ingest(flat("new", 11, price=3, first=10))
    assert closes(lake) == {1: 25, 3: 11}
    lake.remove("new")
    assert closes(lake) == {1: 36}


def test_a_rolling_window_becomes_one_history(lake):
    lake.ingest(flat("a", **DAYS))
    assert "--on-overlap newest" in refusal(lake, flat("a", first=3, price=2, **DAYS))
    lake.ingest("a", on_overlap="newest")
    lake.ingest(flat("a", first=5, price=3, **DAYS))
    assert (closes(lake), outcomes(lake.ingest("a"))) == ({1: 3, 2: 2, 3: 10}, ["unchanged"])
    assert "--force" in refusal(lake, flat("a", first=6, price=4, without=range(7, 15), **DAYS))
    lake.remove("a")
    assert closes(lake) == {1: 3, 2: 10}


def test_fail_refuses_the_newcomer_in_one_run_or_later(lake):
    report = quietly(lake.ingest, [flat("a"), flat("b", price=2), flat("c", first=10)], on_overlap="fail")
    assert outcomes(report) == ["ingested", "failed", "ingested"]
    assert "overlaps" in refusal(lake, "b", on_overlap="fail")
    assert closes(lake) == {1: 20}


def test_an_overlap_is_judged_by_instants_whatever_the_days():
    late = deals((5, 1, 1, 1), (5, 1, 1, 1), start=START + 15 * 3_600_000)
    ingested(put("a.qsh", late), lake="first").export("a.ute")
    lake = Lake("lake")
    assert "overlaps" in lake.ingest(["a.qsh", "a.ute"]).warnings[0][1]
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
def test_a_warning_of_overlap_follows_from_what_a_query_reads(lake, query, warns):
    first = lake.ingest([flat("a"), flat("b", 11)]).sources[0].source_id
    with warnings.catch_warnings(record=True, action="always", category=TicklakeWarning) as caught:
        lake.sql(query, {"first": first} if "$" in query else None).to_list()
    assert ["overlap" in str(warning.message) for warning in caught] == [True] * warns


def test_a_prefix_keeps_two_vendors_apart_and_an_export_takes_it_off(lake):
    for name in ("one", "two"):
        lake.ingest(flat(f"{name}/a"), ReadOptions(prefix=f"{name}:"))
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
        ms.one((1240300 + day, *ms.BAR[1:]), folder=folder)
        master = Path(folder, "MASTER")
        master.write_bytes(master.read_bytes()[:60] + name.ljust(16) + master.read_bytes()[76:])
    assert [lake.ingest(folder).warnings for folder in "ab"] == [[], []]
    assert "'Abc Bank' here" in (said := lake.ingest("c").warnings[0][1]) and "--prefix" in said


def test_a_source_that_would_scatter_is_refused_before_a_file_is_written(lake, monkeypatch):
    monkeypatch.setattr(DataFileWriter, "write_row_group", None)
    assert "5,000 files" in refusal(lake, flat("a", 10_000, step=DAY, timeframe=b"1s"))


def test_a_backup_with_earlier_bytes_is_still_not_counted_once_its_folder_is_renamed(lake):
    lake.ingest([flat("old/a.stchx"), flat("old/backup.stchx")])
    lake.ingest(flat("old/a.stchx", 11, price=2))
    Path("old").rename("new")
    assert (outcomes(lake.ingest("new", on_overlap="newest")), closes(lake)) == (["moved", "copy"], {2: 11})


def test_a_home_that_was_only_touched_keeps_its_rows_when_a_copy_is_edited(lake):
    lake.ingest([flat("a.stchx"), flat("b.stchx")])
    os.utime("a.stchx", (1, 1))
    lake.ingest(flat("b.stchx", price=2))
    assert quietly(closes, lake) == {1: 10, 2: 10}


def test_files_may_swap_their_names_or_be_rotated(lake):
    for turn in range(4):
        for number in reversed(range(turn)):
            os.rename(f"in/{number}.stchx", f"in/{number + 1}.stchx")
        assert lake.ingest(flat("in/0.stchx", first=10 * turn, price=turn).parent).ok
    ids = dict(rows(lake, "SELECT uri[-7], source_id FROM sources"))
    for old, new in (("0", "spare"), ("1", "0"), ("spare", "1")):
        os.rename(f"in/{old}.stchx", f"in/{new}.stchx")
    assert lake.ingest("in").ok
    assert dict(rows(lake, "SELECT uri[-7], source_id FROM sources")) == ids | {"0": ids["1"], "1": ids["0"]}
    assert (outcomes(lake.ingest("in")), closes(lake)) == (["unchanged"] * 4, dict.fromkeys(range(4), 10))


def test_a_backup_may_follow_a_rolling_window(lake):
    for turn in range(4):
        if turn:
            shutil.copy("in/a.stchx", "in/backup.stchx")
        assert lake.ingest(flat("in/a.stchx", first=5 * turn, price=turn).parent, on_overlap="newest").ok
    assert closes(lake) == {0: 5, 1: 5, 2: 5, 3: 10}


def test_a_window_rolls_on_for_one_instrument_while_another_stands_still(lake):
    def window(first):
        lines = [f"{MONDAY + 60 * n},LIVE,1,1\n" for n in range(first, first + 100)]
        return put("a.csv", f"ts,symbol,price,size\n{MONDAY},DEAD,1,1\n{''.join(lines)}")

    lake.ingest(window(1))
    assert "LIVE now starts at" in refusal(lake, window(2))
    lake.ingest("a.csv", on_overlap="newest")
    assert rows(lake, "SELECT instrument, count(*) FROM trades GROUP BY 1 ORDER BY 1") == [
        ("DEAD", 1),
        ("LIVE", 101),
    ]


def test_a_prefix_applies_even_if_a_copy_came_in_with_it_first(lake):
    lake.ingest(flat("a.stchx"))
    for name in (flat("b.stchx"), "a.stchx"):
        lake.ingest(name, ReadOptions(prefix="X:"))
    assert rows(lake, "SELECT instrument, count(*) FROM bars GROUP BY 1") == [("X:A", 10)]


def test_a_removed_source_is_restored_where_it_was_last_seen(lake):
    lake.ingest(flat("old/a.stchx"))
    Path("old").rename("new")
    lake.ingest("new")
    lake.remove("new")
    lake.restore(1)
    assert (outcomes(lake.ingest(flat("new/a.stchx", 11))), closes(lake)) == (["replaced"], {1: 11})


def securities(symbols, count):
    daily = [(1240304 + day, *ms.BAR[1:]) for day in range(count)]
    records = [ms.security(number, symbol)["MASTER"] for number, symbol in enumerate(symbols, 1)]
    put("ms/MASTER", ms.record(53, _0=len(records), _2=len(records)) + b"".join(records))
    for number in range(1, len(symbols) + 1):
        put(f"ms/F{number}.DAT", ms.data(*daily))
    return "ms"


def test_a_security_stays_one_source_when_its_folder_is_renumbered(lake):
    lake.ingest(securities([b"B", b"C"], 3))
    report = lake.ingest(securities([b"A", b"B", b"C"], 4))
    assert (outcomes(report), report.warnings) == (["ingested", "replaced", "replaced"], [])
    assert value(lake, COUNT) == 12


def test_a_security_under_a_new_symbol_says_that_the_old_rows_stay(lake):
    (old,) = lake.ingest(securities([b"FB"], 3)).sources
    ((_, warning),) = lake.ingest(securities([b"META"], 4)).warnings
    assert f"ticklake remove {old.source_id}" in warning
