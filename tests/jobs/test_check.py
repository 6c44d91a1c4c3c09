"""`check` and `remove`."""

import json
import shutil
from pathlib import Path

import pytest

from tests.support.builders.qsh import ADD, BUY, CANCELED, END, FLOW_START, START, deals, ordlog, quotes
from tests.support.builders.stchx import bars, stchx
from tests.support.helpers import DAY, MONDAY, files_on_disk, flip, ingested, live_files, put, rows, value


def test_a_sound_lake_has_no_findings(ticklake):
    put("in/a.stchx", stchx([*bars(5, step=DAY), *bars(1, MONDAY + 7 * DAY)], timeframe=b"1d"))
    put("in/w.stchx", stchx(bars(3, step=7 * DAY), b"WEEKLY", b"1w"))
    put("in/d.qsh", deals((10, 1, 100, 1)))
    put("in/o.qsh", ordlog((0, ADD | BUY | END, 1, 99, 2), (0, CANCELED | BUY | END, 1, 99, 2)))
    ingested("in")
    assert ticklake("check", "--strict").out.splitlines()[-1] == "Quality: ok"


@pytest.mark.parametrize(
    ("harm", "kind"),
    [
        (Path.unlink, "missing file"),
        (lambda path: flip(path, 50), "damaged file"),
        (lambda path: path.write_bytes(path.read_bytes()[:-9]), "damaged file"),
        (lambda path: put(path.with_name(path.name.replace("-0.", "-7.")), "x"), "unlisted file"),
        (lambda path: put(path.with_name("copy.parquet"), "x"), "foreign file"),
    ],
)
def test_integrity_fails_with_the_files_name(ticklake, harm, kind):
    ingested(put("a.stchx", stchx(bars(50))))
    path = Path("lake", files_on_disk()[0])
    harm(path)
    (finding,) = json.loads(ticklake("check", "--json", status=1).out)["integrity"]
    assert finding["kind"] == kind
    assert path.parent.relative_to("lake").as_posix() in finding["detail"]


BACK = [(0, ADD | BUY | END, 1, 99, 2), (-5, ADD | BUY | END, 2, 99, 1)]
NEGATIVE = [(0, ADD | BUY | END, 1, 99, 2), (0, FLOW_START | CANCELED | BUY | END, 1, 99, 2)]


@pytest.mark.parametrize(
    ("files", "kind", "instrument", "day"),
    [
        ([stchx(bars(3)), stchx(bars(3, price=5))], "overlapping sources", "ABC", 4),
        ([deals((10, 1, 1, 1)), deals((10, 1, 2, 1))], "overlapping sources", "SBER", 4),
        ([stchx(bars(2, step=2 * DAY), timeframe=b"1d")], "missing weekdays", "ABC", 5),
        (
            [deals((10, 1, 1, 1)), deals((10, 1, 1, 1), start=START + 2000 * DAY)],
            "missing weekdays",
            "SBER",
            5,
        ),
        ([stchx(bars(2)[::-1])], "time running backwards", "ABC", 4),
        ([deals((DAY * 1000, 1, 1, 1), (-DAY * 1000, 1, 1, 1))], "time running backwards", "SBER", 4),
        ([ordlog(*BACK)], "time running backwards", "SBER", 4),
        ([stchx(bars(1) * 2)], "repeated bars", "ABC", 4),
        ([stchx([(MONDAY + DAY, 1, 1, 2, 1, 1)])], "high below low", "ABC", 5),
        ([quotes((0, [(101, -1), (100, 1)]))], "crossed books", "SBER", 4),
        ([ordlog(*NEGATIVE)], "negative levels", "SBER", 4),
        ([stchx(bars(3))[:-1]], "partial source", "ABC", 4),
    ],
    ids=range(12),
)
def test_quality_is_reported_by_instrument_and_day_and_fails_only_when_strict(
    ticklake, files, kind, instrument, day
):
    lake = ingested([put(f"{n}.bin", data) for n, data in enumerate(files)])
    (finding,) = json.loads(ticklake("check", "--json").out)["quality"]
    assert [finding[key] for key in ("kind", "instrument", "date", "count")] == [
        kind,
        instrument,
        f"2024-03-0{day}",
        1,
    ]
    assert f"{kind}:\n    {instrument}  2024-03-0{day}" in ticklake("check", "--strict", status=1).out
    assert lake.check(instrument="OTHER").quality == lake.check(start="2024-03-06").quality == []


def test_steps_back_are_counted_exactly_across_many_row_groups(monkeypatch):
    monkeypatch.setattr("ingest.lake.files.source_writer.FLUSH_BYTES", 1)
    monkeypatch.setattr("ingest.formats.stchx.codec.BATCH_ROWS", 500)
    seconds = [second for pair in range(20_000) for second in (2 * pair + 1, 2 * pair)]
    lake = ingested(
        put("a.stchx", stchx([(MONDAY + second, 1, 1, 1, 1, 1) for second in seconds], timeframe=b"1s"))
    )
    assert [(finding.kind, finding.count) for finding in lake.check().quality] == [
        ("time running backwards", 20_000)
    ]


def test_remove_drops_a_source_by_id_or_path_and_leaves_its_file(ticklake):
    lake = ingested([put(f"{name}.stchx", stchx(bars(2), name.encode())) for name in "ABC"])
    first = value(lake, "SELECT source_id FROM sources WHERE instruments = ['A']")
    assert "Would remove 1 source: 1 file" in ticklake("remove", first, "--dry-run").out
    assert "no source 'nothing'" in ticklake("remove", first, "nothing", status=1).err
    assert len(files_on_disk()) == 3
    ticklake("remove", first[:6], "B.stchx")
    assert rows(lake, "SELECT DISTINCT instrument FROM bars") == [("C",)]
    assert files_on_disk() == live_files(lake)
    assert lake.ingest("A.stchx").ingested == 1


def test_remove_takes_a_folder_or_an_archive():
    put("in/a.stchx", stchx(bars(1), b"A"))
    put("in2/b.stchx", stchx(bars(1), b"B"))
    lake = ingested(
        ["in", shutil.make_archive("all", "zip", "in2"), put("in3/c.stchx", stchx(bars(1), b"C"))]
    )
    assert len(lake.remove(["in", "all.zip"]).sources) == 2
    assert rows(lake, "SELECT instrument FROM bars") == [("C",)]
