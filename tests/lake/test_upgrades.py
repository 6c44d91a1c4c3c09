"""Lakes of earlier releases open, and take new writes, with no step by the user."""

import json
import shutil
import warnings
from pathlib import Path

import fsspec
import polars as pl
import pyarrow.parquet as pq
import pytest

from ingest import Lake, LakeError, TicklakeWarning
from ingest.formats import TABLES
from tests.support.builders.qsh import quotes
from tests.support.builders.stchx import bars, stchx
from tests.support.frozen import frozen_lake
from tests.support.helpers import (
    MONDAY,
    commits,
    files_on_disk,
    flip,
    live_files,
    put,
    quietly,
    retired_files,
    rows,
    value,
)

FIRST_BARS = "SELECT count(*) FROM stchx_bars"


def every_table(lake):
    return {name: quietly(rows, lake, f"FROM {name} ORDER BY ALL") for name in TABLES}


def every_version(lake):
    """Return each row of the log, with its version's stored tables if it is kept."""
    versions = []
    for row in quietly(lake.log).to_list():
        tables = every_table(Lake("lake", as_of=row["version"])) if row["kept"] else None
        versions.append((row, tables))
    return versions


def lose_the_catalog():
    shutil.rmtree("lake/_catalog")
    shutil.rmtree("lake/_history", ignore_errors=True)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["version-1", "version-2"])
def test_every_version_is_the_same_after_the_first_write_and_after_the_loss_of_the_catalog(name):
    lake = frozen_lake(name)
    before = every_version(lake)
    assert lake.ingest(put("more.stchx", stchx(bars(1), b"MORE")), keep_days=100_000).ok
    assert json.loads(Path("lake/_catalog/lake.json").read_text())["format_version"] == 3
    assert every_version(lake)[:-1] == before
    shutil.rmtree("lake/_catalog")
    assert lake.repair().lost == []
    assert every_version(lake)[: len(before)] == before
    assert lake.check().integrity == []


def test_an_old_tag_keeps_its_files_and_the_other_retired_files_expire():
    lake = frozen_lake("version-2")
    assert len(lake.vacuum(keep_days=0).files) == 1
    assert value(Lake("lake", as_of="first"), FIRST_BARS) == 2
    lake.tag("first", delete=True)
    lake.vacuum(keep_days=0)
    assert retired_files() == []


@pytest.mark.slow
@pytest.mark.parametrize("name", ["version-1", "version-2"])
def test_compact_brings_old_files_along_and_other_readers_see_both_kinds(name):
    lake = frozen_lake(name)
    for number in range(5):
        lake.ingest(put(f"{number}.stchx", stchx(bars(1, MONDAY + 3600 + 60 * number), b"btc/usdt")))
        assert pl.scan_parquet("lake/stchx_bars").collect().height == 3 + number + 1
    before = every_table(lake)
    assert lake.compact().warnings == []
    footers = [pq.read_metadata(f"lake/{path}").metadata[b"ticklake"] for path in files_on_disk()]
    assert all(footer.startswith(b'{"format_version":3') for footer in footers)
    assert every_table(lake) == before
    assert lake.compact().partitions == 0
    lose_the_catalog()
    quietly(lake.repair)
    assert every_table(lake) == before
    assert value(lake, "SELECT count(*) FROM sources WHERE uri LIKE 'recovered:%'") == 0


@pytest.mark.slow
def test_a_repair_writes_a_lake_of_the_first_release_again_from_its_own_rows():
    lake = frozen_lake("version-1")
    before = every_table(lake)
    first = lake.log().to_list()[0]["version"]
    assert "older format version" in lake.repair().mended[0]
    assert all(b"ticklake" in pq.read_metadata(f"lake/{path}").metadata for path in files_on_disk())
    assert value(Lake("lake", as_of=first), "SELECT count(*) FROM qsh_deals") == 2
    assert every_table(lake) == before


@pytest.mark.slow
@pytest.mark.parametrize(("name", "has_lost_paths"), [("version-1", True), ("version-2", False)])
def test_an_old_lake_with_no_catalog_gets_its_rows_back(name, has_lost_paths):
    lake = frozen_lake(name)
    before = every_table(lake)
    lose_the_catalog()
    assert any("path and header" in line for line in quietly(lake.repair).lost) == has_lost_paths
    assert every_table(lake) == before


@pytest.mark.slow
@pytest.mark.parametrize(
    "harm",
    [
        pytest.param(lambda: flip(commits()[-1], 30), id="the last commit rots"),
        pytest.param(lambda: flip(commits()[0], 30), id="the first commit rots"),
        pytest.param(lambda: commits()[-1].unlink(), id="the last commit is lost"),
        pytest.param(lambda: shutil.rmtree("lake/_catalog"), id="the catalog is lost"),
    ],
)
def test_a_damaged_lake_of_the_second_release_is_repaired_with_its_tag(harm):
    lake = frozen_lake("version-2")
    before = every_table(lake)
    harm()
    assert not quietly(lake.check).ok
    quietly(lake.repair)
    assert every_table(lake) == before
    assert files_on_disk() == live_files(lake)
    assert lake.check().integrity == []
    lake.vacuum(keep_days=0)
    assert value(Lake("lake", as_of="first"), FIRST_BARS) == 2


@pytest.mark.slow
@pytest.mark.parametrize("upgrade", ["repair", "compact", "ingest"])
def test_depth_of_the_first_release_gains_its_removals_and_every_row_keeps_its_seq(upgrade):
    """That release stored no removal for a level that goes over to the other side."""
    lake = frozen_lake("version-1-depth")
    stored = "SELECT source_id, seq, price_ticks FROM qsh_quotes ORDER BY seq"
    before = rows(lake, stored)
    for use in (lambda: lake.sql("FROM depth"), lambda: lake.export("o.ute", view="depth")):
        with pytest.warns(TicklakeWarning, match="repair"):
            use()
    if upgrade == "ingest":
        original = quotes((0, [(100, -5)]), (10, [(100, 7)]), (20, [(99, -1)]))
        with fsspec.open("memory:///frozen/a.qsh", "wb") as file:
            file.write(original)
        assert quietly(lake.ingest, "memory:///frozen/a.qsh").replaced == 1
    else:
        getattr(lake, upgrade)()
    with warnings.catch_warnings(action="error"):
        depth = rows(lake, "SELECT seq, side, size FROM depth ORDER BY seq, size")
    assert depth == [(0, "bid", 5), (1, "bid", 0), (1, "ask", 7), (2, "bid", 1)]
    assert rows(lake, stored) == before


def test_a_torn_commit_of_an_old_release_is_still_told_from_a_damaged_one():
    lake = frozen_lake("version-2")
    put("lake/_catalog/log/000000000005.commit", '{"parent": 4, "run"')
    with pytest.raises(LakeError, match="repair"):
        lake.sql("FROM bars")
    put(f"lake/_catalog/writers/{'0' * 12}.{'0' * 16}", "")
    with pytest.warns(TicklakeWarning, match="torn"):
        assert value(lake, FIRST_BARS) == 3
