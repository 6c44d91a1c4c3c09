"""The order in which an export writes its rows."""

from pathlib import Path
from random import Random

import pytest

from ingest.query.reading import external_sort
from tests.support.builders.qsh import (
    HOUR_MS,
    ordlog,
    quotes,
)
from tests.support.builders.stchx import bars, stchx
from tests.support.exports import LOG, LOSSY, SOURCES
from tests.support.helpers import ingested, put, rows, view_of


@pytest.mark.slow
@pytest.mark.parametrize(
    ("out", "selection"),
    [
        ("out.qsh", {}),
        ("out.ute", {}),
        ("qrsdp", {}),
        ("stchx", {}),
        ("stchx", {"timeframe": "5m"}),
    ],
)
def test_sorting_with_spills_writes_the_same_bytes_as_sorting_at_once(out, selection, monkeypatch):
    random = Random(5)
    for name in ("it's", "B", "a"):
        gaps = random.choices([-7, 0, 0, 1, 60_000, 9 * HOUR_MS], k=20)
        put(
            f"in/{name}.qsh",
            ordlog(*((gap, *LOG[n % 5][1:]) for n, gap in enumerate(gaps)), code=f"x:{name}::1:1"),
        )
        minutes = bars(12)
        minutes[3], minutes[9] = minutes[9], minutes[3]
        put(f"in/{name}.stchx", stchx(minutes, f"{name}2".encode()))
    put("in/hours.stchx", stchx(bars(5, step=3600), b"B2", timeframe=b"1h"))
    lake = ingested("in")

    def written(folder):
        lake.export(f"{folder}/{out}", LOSSY, format=None if "." in out else out, **selection)
        return {path.relative_to(folder): path.read_bytes() for path in Path(folder).rglob("*.*")}

    at_once = written("whole")
    merges = []
    merge = external_sort._merge

    def counting(spills):
        merges.append(spills)
        return merge(spills)

    monkeypatch.setattr(external_sort, "LOAD_ROWS", 3)
    monkeypatch.setattr(external_sort, "MOST_SPILLS", 2)
    monkeypatch.setattr(external_sort, "_merge", counting)
    assert written("spilled") == at_once != {}
    assert len(merges) > 2


@pytest.mark.parametrize("load_rows", [2, 1000])
def test_rows_of_one_record_are_written_in_the_order_of_their_views(monkeypatch, load_rows):
    monkeypatch.setattr(external_sort, "LOAD_ROWS", load_rows)
    frames = [(1, [(12_590, -size)]) for size in range(1, 20)]
    ingested(put("a.qsh", quotes(*frames))).export("out.ute")
    both_views = "SELECT seq, 'depth' AS view FROM depth UNION ALL SELECT seq, 'quotes' FROM quotes"
    written = rows(ingested("out.ute", lake="second"), f"SELECT view FROM ({both_views}) ORDER BY seq")
    assert written == [("depth",), ("quotes",)] * len(frames)


def test_a_query_of_the_views_finds_its_own_view_and_keeps_the_order_of_ties():
    lake = ingested(SOURCES["quotes"]())
    lake.export("out.ute", query="FROM depth ORDER BY price DESC")
    assert view_of("out.ute", "depth", "side price size") == rows(
        lake, "SELECT side, price, size FROM depth ORDER BY seq"
    )
