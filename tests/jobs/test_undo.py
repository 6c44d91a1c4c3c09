"""An old version stays what it was, and a repair changes nothing that was decided."""

import gc
import logging
import shutil
from pathlib import Path

import pyarrow as pa
import pytest

from ingest import Lake, LakeError, QueryError, ReadOptions
from ingest.lake.files import verification
from tests.support.builders.stchx import flat_bars, stchx
from tests.support.helpers import (
    DAY,
    MONDAY,
    commits,
    files_on_disk,
    flip,
    put,
    quietly,
    retired_files,
    rows,
    value,
)
from tests.support.mishaps import (
    ingest_until_killed,
    lose_both_catalog_copies,
    move_the_clock,
    write_each_source_to_its_own_files,
)

TOTAL = "SELECT sum(close) FROM bars"
HOUR = 3600


def flat_file(path="a.stchx", price=1, times=range(100), symbol=b"A", step=60):
    """Write bars of one price, at these numbers of steps from MONDAY, and return the path."""
    return put(path, stchx(flat_bars(times, price, step), symbol))


def frame(hours, **columns):
    """Return a table with a row at each of these hours from MONDAY, and constant columns."""
    times = pa.array([(MONDAY + hour * HOUR) * 10**9 for hour in hours], pa.timestamp("ns", "UTC"))
    return pa.table({"ts": times} | {name: [constant] * len(times) for name, constant in columns.items()})


def retired_file():
    (path,) = retired_files()
    return path


def kept_flags(lake):
    """Return whether each version in the log can still be read."""
    return [row["kept"] for row in lake.log().to_list()]


def killed_ingest(lake, path, in_method="commit", **keywords):
    """Kill an ingest whose data files are already on disk."""
    with pytest.MonkeyPatch.context() as patch:
        write_each_source_to_its_own_files(patch)
        ingest_until_killed(lake, path, in_method, **keywords)


@pytest.mark.parametrize("as_of", [None, 1])
def test_a_result_stays_of_its_version_however_often_it_is_read(lake, as_of):
    lake.ingest(flat_file())
    result = Lake("lake", as_of=as_of).sql(TOTAL)
    assert pa.table(result).column(0).to_pylist() == [100]
    lake.ingest(flat_file(price=2))
    assert [result.to_arrow().column(0).to_pylist() for _ in range(2)] == [[100], [100]]
    lake.vacuum(keep_days=0)
    with pytest.raises(LakeError, match="expired"):
        result.to_list()


def test_nothing_answers_from_a_lake_that_was_deleted_and_made_again(lake):
    lake.ingest(flat_file())
    results = [lake.sql(TOTAL), lake.sql("FROM bars"), lake.sql("FROM sources")]
    reader = lake.read("bars")
    connection = lake.connect()
    gc.collect()
    shutil.rmtree("lake")
    lake.ingest(flat_file(price=2))
    for use in (*(result.to_list for result in results), reader.read_all):
        with pytest.raises(LakeError, match="deleted"):
            use()
    with pytest.raises(Exception, match="deleted"):
        connection.sql(TOTAL).fetchall()
    assert value(lake, TOTAL) == 200


@pytest.mark.parametrize("harm", [Path.unlink, lambda path: flip(path, 60)], ids=["lost", "rotten"])
def test_check_and_log_see_a_bad_file_of_a_tagged_version_until_a_backup_brings_it_back(lake, harm):
    lake.ingest(flat_file())
    lake.tag("paper")
    lake.ingest(flat_file(price=2))
    path = retired_file()
    backup = path.read_bytes()
    harm(path)
    (finding,) = lake.check().integrity
    assert finding.kind.split()[1] == "history"
    assert "'paper'" in finding.detail
    assert kept_flags(lake) == [False, True]
    with pytest.raises(LakeError):
        value(Lake("lake", as_of="paper"), TOTAL)
    assert "retired file" in quietly(lake.repair).lost[0]
    assert lake.check().ok
    assert kept_flags(lake) == [False, True]
    put(path, backup)
    lake.repair()
    assert kept_flags(lake) == [True, True]
    assert value(Lake("lake", as_of="paper"), TOTAL) == 100


def test_log_finds_a_missing_file_in_a_lake_too_large_to_verify(lake, monkeypatch):
    monkeypatch.setattr("ingest.jobs.history.QUICK_VERIFY_BYTES", 0)
    lake.ingest(flat_file())
    lake.ingest(flat_file(price=2))
    assert kept_flags(lake) == [True, True]
    retired_file().unlink()
    assert kept_flags(lake) == [False, True]


def test_a_repair_from_the_second_copy_keeps_every_version_setting_move_and_overlap_rule(lake, monkeypatch):
    lake.ingest(flat_file("old/w.stchx"), on_overlap="newest", keep_days=365, bar_period="day")
    lake.ingest(flat_file("old/w.stchx", 2, range(50, 150)))
    lake.tag("paper")
    Path("old").rename("new")
    lake.ingest("new")

    def log_and_answers():
        versions = [row["version"] for row in lake.log().to_list()]
        queries = (TOTAL, "FROM sources", "FROM files")
        return lake.log().to_list(), [
            rows(Lake("lake", as_of=version), query) for version in versions for query in queries
        ]

    before = log_and_answers()
    shutil.rmtree("lake/_catalog")
    assert lake.repair().lost == []
    assert log_and_answers() == before
    lake.remove("new")
    move_the_clock(monkeypatch, 30 * DAY)
    assert lake.vacuum().files == []
    lake.ingest(flat_file(symbol=b"B"))
    assert "period=2024-03-04" in files_on_disk()[0]


def test_a_commit_that_is_damaged_in_both_copies_costs_only_the_versions_from_it_on(lake):
    lake.ingest(flat_file())
    lake.tag("paper")
    lake.ingest(flat_file(price=2))
    lake.ingest(flat_file("b.stchx", symbol=b"B"))
    for folder in ("_catalog", "_history"):
        flip(Path("lake", folder, "log", commits()[2].name), 30)
    assert "versions 3 to 4" in quietly(lake.repair).lost[0]
    assert value(lake, TOTAL) == 300
    assert lake.check().integrity == []
    lake.vacuum(keep_days=0)
    assert value(Lake("lake", as_of="paper"), TOTAL) == 100


@pytest.mark.parametrize("loses_the_catalog", [False, True])
def test_a_repair_takes_in_no_download_that_an_ingest_refuses(lake, loses_the_catalog):
    hours = range(60 * 24)
    lake.ingest(flat_file(times=hours, step=HOUR))
    killed_ingest(lake, flat_file(price=2, times=[hour for hour in hours if hour // 24 != 10], step=HOUR))
    if loses_the_catalog:
        lose_both_catalog_copies()
    quietly(lake.repair)
    assert value(lake, TOTAL) == len(hours)
    assert lake.check().integrity == []


def test_a_repair_takes_in_no_killed_source_that_overlaps_or_was_removed_since(lake):
    lake.ingest(flat_file())
    killed_ingest(
        lake, [flat_file("overlaps.stchx", 2), flat_file("b.stchx", symbol=b"B")], on_overlap="fail"
    )
    lake.ingest("b.stchx")
    lake.remove("b.stchx")
    assert lake.repair().recovered == {}
    assert value(lake, TOTAL) == 100


def test_files_that_were_retired_but_not_moved_never_win_when_the_catalog_is_lost(lake):
    lake.ingest(flat_file())
    killed_ingest(lake, flat_file(price=2), "_move_to_history")
    lose_both_catalog_copies()
    quietly(lake.repair)
    assert value(lake, TOTAL) == 200


@pytest.mark.parametrize("vacuums_first", [False, True])
def test_a_sound_file_from_a_backup_is_taken_back_but_an_older_one_is_not(lake, vacuums_first):
    lake.ingest(flat_file())
    shutil.copytree("lake/stchx_bars", "older")
    lake.ingest(flat_file(price=2))
    shutil.copytree("lake/stchx_bars", "backup")
    flip(Path("lake", *files_on_disk()), 60)
    quietly(lake.repair)
    for backup, total in (("older", None), ("backup", 200)):
        if vacuums_first:
            lake.vacuum(keep_days=0)
        shutil.copytree(backup, "lake/stchx_bars", dirs_exist_ok=True)
        quietly(lake.repair)
        assert value(lake, TOTAL) == total
    assert value(lake, "SELECT status FROM sources") == "complete"
    assert lake.check().integrity == []


@pytest.mark.parametrize("suffix", [" (conflicted copy)", "-LAPTOP"])
@pytest.mark.parametrize("loses_the_catalog", [False, True])
def test_a_repair_passes_over_a_sync_tools_copies_of_files_and_folders(lake, suffix, loses_the_catalog):
    lake.ingest(flat_file())
    lake.ingest(flat_file(price=2))
    for path in [path for path in Path("lake").rglob("*") if path.is_file()]:
        shutil.copy(path, path.with_stem(path.stem + suffix))
    for folder in list(Path("lake").rglob("instrument=A")):
        shutil.copytree(folder, folder.with_name(folder.name + suffix))
    if loses_the_catalog:
        shutil.rmtree("lake/_catalog")
        shutil.rmtree("lake/_history/log")
    before = files_on_disk()
    quietly(lake.repair)
    assert rows(lake, "SELECT instrument, sum(close) FROM bars GROUP BY 1") == [("A", 200)]
    assert files_on_disk() == before
    assert {finding.kind for finding in lake.check().integrity} == {"foreign file"}


def test_the_newest_is_the_last_ingested_whatever_the_clock_says(lake, monkeypatch):
    with monkeypatch.context() as patch:
        move_the_clock(patch, HOUR)
        lake.ingest(flat_file("old.stchx"), on_overlap="newest")
    lake.ingest(flat_file("new.stchx", 2), on_overlap="newest")
    first, second = (row["time"] for row in lake.log().to_list())
    assert value(lake, TOTAL) == 200
    assert first < second


def test_a_source_keeps_its_place_when_it_is_moved_or_mended(lake):
    lake.ingest([flat_file("a.stchx", 1), flat_file("b.stchx", 2)], on_overlap="newest")
    Path("a.stchx").rename("z.stchx")
    lake.ingest("z.stchx")
    assert value(lake, TOTAL) == 200
    Path("lake", *files_on_disk()).unlink()
    quietly(lake.repair)
    for name in ("b.stchx", "z.stchx"):
        assert lake.ingest(name).replaced == 1
    assert value(lake, TOTAL) == 200


def test_force_replaces_a_rolling_window_under_newest_too(lake):
    lake.ingest(flat_file(), on_overlap="newest")
    assert lake.ingest(flat_file(price=2, times=range(50, 150)), force=True).replaced == 1
    assert value(lake, TOTAL) == 200


def test_a_name_comes_before_the_start_of_an_id_and_what_is_ambiguous_is_refused(lake):
    (kept,) = lake.write(frame([0], price=1.0, size=1.0, instrument="KEEP"), source="kept").sources
    name = kept.source_id[:4]
    lake.write(frame([0], price=1.0, size=1.0, instrument="DROP"), source=name)
    lake.remove(name)
    with pytest.raises(LakeError, match="whole id"):
        lake.remove(name)
    lake.ingest(flat_file("kept"))
    with pytest.raises(LakeError, match=r"data frame's name .* and a path"):
        lake.remove("kept")
    lake.remove(Path("kept").absolute())
    assert rows(lake, "SELECT instrument FROM instruments") == [("KEEP",)]


NEW_YORK = ReadOptions(timezone="America/New_York")


@pytest.mark.parametrize(
    ("later", "is_refused"),
    [
        pytest.param(
            frame(range(1000), instrument="A", bid_price=1.0, ask_price=2.0), True, id="another view"
        ),
        pytest.param(
            frame([*range(100), *range(148, 1000)], instrument="A", price=1.0, size=1.0),
            True,
            id="a lost day",
        ),
        pytest.param(frame(range(1001), instrument="A", price=2.0, size=1.0), False, id="only longer"),
    ],
)
def test_another_zone_does_not_switch_off_the_guard_against_loss(lake, later, is_refused):
    lake.write(frame(range(1000), instrument="A", price=1.0, size=1.0), source="x")
    assert quietly(lake.write, later, NEW_YORK, source="x").sources[0].refused == is_refused
    assert value(lake, "SELECT count(*) FROM trades") == (1000 if is_refused else 1001)


def test_a_small_query_verifies_its_files_once_for_each_lake(lake, monkeypatch, ticklake):
    lake.ingest(flat_file())
    path = Path("lake", *files_on_disk())
    assert value(lake, TOTAL) == 100
    flip(path, path.read_bytes().index(b"parquet-cpp"))  # This bit changes no answer.
    assert value(lake, TOTAL) == 100
    assert "fails its checksum" in ticklake("sql", TOTAL, status=1).err
    with pytest.raises(Exception, match="fails its checksum"):
        Lake("lake").connect().sql(TOTAL).fetchall()
    for query in (TOTAL, "FROM bars"):
        ticklake("sql", query, "--no-verify")
    monkeypatch.setattr(verification, "QUICK_VERIFY_BYTES", 100)
    ticklake("sql", TOTAL)
    assert "fails its checksum" in ticklake("sql", TOTAL, "--verify", status=1).err


@pytest.mark.parametrize(
    "text",
    [
        "Query interrupted",
        "INTERRUPT Error: x",
        "StorageError: x",
        "TProtocolException ZSTD",
        "Table with name x does not exist",
    ],
)
def test_a_users_text_in_an_error_decides_nothing(lake, text):
    with pytest.raises(QueryError, match=r"^Conversion Error") as caught:
        value(lake, f"SELECT '{text}'::INT")
    assert "damaged" not in str(caught.value)


def test_the_log_has_a_line_for_each_source_and_commit_and_the_chosen_files(lake, caplog):
    with caplog.at_level(logging.DEBUG, logger="ingest"):
        lake.ingest(flat_file())
        lake.ingest("a.stchx")
        value(lake, TOTAL)
    lines = [(record.levelname, record.getMessage()) for record in caplog.records]
    assert [line for level, line in lines if level == "INFO"] == [
        "commit 1 (ingest): 1 sources written, 0 removed; 1 files added, 0 retired, 0 expired",
        "a.stchx: ingested, 100 rows",
        "a.stchx: unchanged",
    ]
    assert ("DEBUG", "bars reads 1 segments of 1 files") in lines
