"""Versions, tags, undo, and how long retired files are kept."""

import json
from pathlib import Path

import pytest

from ingest import Lake, LakeError, ReadOptions, TicklakeWarning, UsageError
from ingest.lake.catalog import catalog
from tests.support.builders.stchx import bars, stchx
from tests.support.helpers import DAY, files_on_disk, live_files, put, quietly, retired_files, rows, value
from tests.support.mishaps import move_the_clock

OPENS = "SELECT instrument, min(open) FROM bars GROUP BY 1 ORDER BY 1"


def file_priced(price, name="A"):
    """Write NAME.stchx with three bars of that symbol, which open at this price."""
    return put(f"{name}.stchx", stchx(bars(3, price=price), name.encode()))


@pytest.fixture(params=[32, 1], ids=["commits", "checkpoints"])
def three_versions(lake, monkeypatch, request):
    monkeypatch.setattr(catalog, "CHECKPOINT_COMMITS", request.param)
    lake.ingest([file_priced(1), file_priced(1, "B")])
    lake.ingest(file_priced(2))
    lake.remove("B.stchx")
    return lake


def test_the_log_has_a_row_for_each_run_that_changed_the_lake(three_versions, ticklake):
    three_versions.tag("paper", 2)
    file_priced(2).touch()
    three_versions.ingest("A.stchx")
    log = json.loads(ticklake("log", "--json").out)
    assert [[row[key] for key in row if key != "time"] for row in log] == [
        [1, "ingest", 2, 0, 0, [], True],
        [2, "ingest", 0, 1, 0, ["paper"], True],
        [3, "remove", 0, 0, 1, [], True],
    ]


def test_a_run_of_many_commits_is_one_row(lake, monkeypatch):
    monkeypatch.setattr("ingest.jobs.ingest.committer.COMMIT_SECONDS", 0)
    monkeypatch.setattr("ingest.jobs.ingest.workers.BUNDLE_SOURCES", 1)
    lake.ingest([file_priced(1, name) for name in "ABC"], jobs=1)
    assert [(row["version"], row["added"]) for row in lake.log().to_list()] == [(3, 3)]


def test_a_version_is_named_by_number_time_or_tag(three_versions):
    first = three_versions.log().to_list()[0]
    three_versions.tag("one", 1)
    for as_of in (1, "1", "one", first["time"], first["time"].isoformat()):
        assert rows(Lake("lake", as_of=as_of), OPENS) == [("A", 1), ("B", 1)]
    assert rows(Lake("lake", as_of=first["time"].date().replace(year=2200)), OPENS) == [("A", 2)]
    for as_of, words in (
        (9, "newest is 3"),
        ("ome", "Did you mean 'one'"),
        ("2001-01-01", "oldest one left"),
    ):
        with pytest.raises(LakeError, match=words):
            rows(Lake("lake", as_of=as_of), OPENS)
    assert files_on_disk() == live_files(three_versions)


@pytest.mark.parametrize(
    "command",
    [
        ["sql", "FROM bars"],
        ["ls"],
        ["views"],
        ["check"],
        ["export", "o.stchx"],
        ["export", "o.stchx", "--source", "B.stchx"],
        ["plot", "B"],
    ],
)
@pytest.mark.slow
def test_every_command_that_reads_takes_as_of(three_versions, ticklake, command):
    narrowing = [] if command[0] == "plot" or "--source" in command else ["--instrument", "B"]
    output = ticklake(*command, *narrowing, "--as-of", "2").out
    assert any(words in output for words in ("B  ", "instrument=B", "1 file: ok", "3 rows", "Drew"))


def test_an_earlier_version_cannot_be_written_to(three_versions):
    old = Lake("lake", as_of=1)
    for attempt in (lambda: old.ingest("A.stchx"), lambda: old.remove("A.stchx"), old.vacuum, old.repair):
        with pytest.raises(UsageError, match="only be read"):
            attempt()


def test_a_restore_is_undone_in_turn_and_says_what_would_come_back(three_versions, ticklake):
    lake = three_versions
    assert (
        "Would restore version 1: 1 added, 1 replaced, 0 removed" in ticklake("restore", 1, "--dry-run").out
    )
    with pytest.warns(TicklakeWarning, match="next ingest of .*A.stchx would bring the change back"):
        lake.restore(1)
    assert rows(lake, OPENS) == [("A", 1), ("B", 1)]
    assert files_on_disk() == live_files(lake)
    Path("B.stchx").unlink()
    assert lake.restore(3).warnings == []
    assert rows(lake, OPENS) == [("A", 2)]
    lake.vacuum(keep_days=0)
    assert rows(lake, OPENS) == [("A", 2)]
    assert lake.check().ok
    assert retired_files() == []


def test_a_restore_of_wrong_options_says_to_put_them_right(lake):
    lake.ingest(file_priced(1))
    lake.ingest("A.stchx", ReadOptions(timezone="Asia/Tokyo"))
    assert "options are put right" in quietly(lake.restore, 1).warnings[0]
    assert lake.ingest("A.stchx").unchanged == 1


def test_the_next_ingest_expires_what_is_a_week_old_unless_it_is_tagged(three_versions, monkeypatch):
    lake = three_versions
    lake.tag("two", 2)
    move_the_clock(monkeypatch, 6.9 * DAY)
    lake.ingest("A.stchx")
    assert len(retired_files()) == 2
    move_the_clock(monkeypatch, 0.2 * DAY)
    lake.ingest("A.stchx")
    assert len(retired_files()) == 1
    with pytest.raises(LakeError, match="oldest one left is version 2"):
        lake.restore(1)
    assert rows(Lake("lake", as_of="two"), OPENS) == [("A", 2), ("B", 1)]
    lake.tag("two", delete=True)
    lake.vacuum()
    assert [row["kept"] for row in lake.log().to_list()] == [False, False, True]
    assert sorted(path.name for path in Path("lake/_history").iterdir()) == ["lake.json", "log"]


def test_a_longer_keep_days_holds_for_runs_that_have_no_config(three_versions, ticklake, monkeypatch):
    ticklake("ingest", "--config", put("job.toml", 'keep_days = 30\nsources = ["A.stchx"]'))
    move_the_clock(monkeypatch, 29 * DAY)
    assert three_versions.vacuum().files == []
    assert len(three_versions.vacuum(dry_run=True, keep_days=1).files) == len(retired_files()) == 2
    ticklake("vacuum", "--keep-days", 0)
    assert retired_files() == []


def test_a_tag_is_not_moved_or_mistaken_by_accident(three_versions):
    three_versions.tag("paper", 1)
    with pytest.raises(LakeError, match="--force"):
        three_versions.tag("paper")
    assert three_versions.tag("paper", force=True) == 3
    for name in ("12", "2024-03-01", ""):
        with pytest.raises(UsageError):
            three_versions.tag(name)
    assert value(Lake("lake", as_of="paper"), "SELECT count(*) FROM bars") == 3
