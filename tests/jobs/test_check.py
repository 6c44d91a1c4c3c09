"""`check` and `remove`."""

import json
import shutil
from pathlib import Path
from typing import NamedTuple

import pytest

from tests.support.builders.qsh import ADD, BUY, CANCELED, END, FLOW_START, START, deals, ordlog, quotes
from tests.support.builders.stchx import bars, flat_bars, stchx
from tests.support.helpers import DAY, MONDAY, files_on_disk, flip, ingested, live_files, put, rows, value


def test_a_sound_lake_has_no_findings(ticklake):
    put("in/a.stchx", stchx([*bars(5, step=DAY), *bars(1, MONDAY + 7 * DAY)], timeframe=b"1d"))
    put("in/w.stchx", stchx(bars(3, step=7 * DAY), b"WEEKLY", b"1w"))
    put("in/d.qsh", deals((10, 1, 100, 1)))
    put("in/o.qsh", ordlog((0, ADD | BUY | END, 1, 99, 2), (0, CANCELED | BUY | END, 1, 99, 2)))
    ingested("in")
    assert ticklake("check", "--strict").out.splitlines()[-1] == "Quality: ok"


def change_a_byte(path):
    flip(path, 50)


def cut_the_end_off(path):
    path.write_bytes(path.read_bytes()[:-9])


def add_a_file_named_like_ours(path):
    put(path.with_name(path.name.replace("-0.", "-7.")), "x")


def add_another_parquet_file(path):
    put(path.with_name("copy.parquet"), "x")


@pytest.mark.parametrize(
    ("harm", "kind"),
    [
        (Path.unlink, "missing file"),
        (change_a_byte, "damaged file"),
        (cut_the_end_off, "damaged file"),
        (add_a_file_named_like_ours, "unlisted file"),
        (add_another_parquet_file, "foreign file"),
    ],
)
def test_integrity_fails_with_the_files_name(ticklake, harm, kind):
    ingested(put("a.stchx", stchx(bars(50))))
    path = Path("lake", files_on_disk()[0])
    harm(path)
    (finding,) = json.loads(ticklake("check", "--json", status=1).out)["integrity"]
    assert finding["kind"] == kind
    assert path.parent.relative_to("lake").as_posix() in finding["detail"]


class Oddity(NamedTuple):
    """Files that give one finding."""

    files: list[bytes]
    kind: str
    instrument: str
    date: str = "2024-03-04"


DAY_MS = 1000 * DAY
TUESDAY = "2024-03-05"
A_DEAL = (10, 1, 1, 1)
ODDITIES = {
    "two files of the same bars": Oddity(
        [stchx(bars(3)), stchx(bars(3, price=5))], "overlapping sources", "ABC"
    ),
    "two files of the same deals": Oddity(
        [deals(A_DEAL), deals((10, 1, 2, 1))], "overlapping sources", "SBER"
    ),
    "a day with no bar": Oddity(
        [stchx(bars(2, step=2 * DAY), timeframe=b"1d")], "missing weekdays", "ABC", TUESDAY
    ),
    "a day with no file": Oddity(
        [deals(A_DEAL), deals(A_DEAL, start=START + 2 * DAY_MS)], "missing weekdays", "SBER", TUESDAY
    ),
    "bars in reverse": Oddity([stchx(bars(2)[::-1])], "time running backwards", "ABC"),
    "a deal of the day before": Oddity(
        [deals((DAY_MS, 1, 1, 1), (-DAY_MS, 1, 1, 1))], "time running backwards", "SBER"
    ),
    "an order that arrives before the last": Oddity(
        [ordlog((0, ADD | BUY | END, 1, 99, 2), (-5, ADD | BUY | END, 2, 99, 1))],
        "time running backwards",
        "SBER",
    ),
    "one bar twice": Oddity([stchx(bars(1) * 2)], "repeated bars", "ABC"),
    "a high of 1 and a low of 2": Oddity(
        [stchx([(MONDAY + DAY, 1, 1, 2, 1, 1)])], "high below low", "ABC", TUESDAY
    ),
    "a bid above the ask": Oddity([quotes((0, [(101, -1), (100, 1)]))], "crossed books", "SBER"),
    "an order that is cancelled after a restart": Oddity(
        [ordlog((0, ADD | BUY | END, 1, 99, 2), (0, FLOW_START | CANCELED | BUY | END, 1, 99, 2))],
        "negative levels",
        "SBER",
    ),
    "a file that is cut short": Oddity([stchx(bars(3))[:-1]], "partial source", "ABC"),
}


@pytest.mark.parametrize("oddity", ODDITIES.values(), ids=ODDITIES)
@pytest.mark.slow
def test_quality_is_reported_by_instrument_and_day_and_fails_only_when_strict(ticklake, oddity):
    lake = ingested([put(f"{number}.bin", data) for number, data in enumerate(oddity.files)])

    (finding,) = json.loads(ticklake("check", "--json").out)["quality"]
    assert finding["kind"] == oddity.kind
    assert (finding["instrument"], finding["date"], finding["count"]) == (oddity.instrument, oddity.date, 1)

    strict_output = ticklake("check", "--strict", status=1).out
    assert f"{oddity.kind}:\n    {oddity.instrument}  {oddity.date}" in strict_output
    assert lake.check(instrument="OTHER").quality == []
    assert lake.check(start="2024-03-06").quality == []


def test_steps_back_are_counted_exactly_across_many_row_groups(monkeypatch):
    monkeypatch.setattr("ingest.lake.files.source_writer.FLUSH_BYTES", 1)
    monkeypatch.setattr("ingest.formats.stchx.codec.BATCH_ROWS", 500)
    swapped_pairs = [second for pair in range(20_000) for second in (2 * pair + 1, 2 * pair)]
    lake = ingested(put("a.stchx", stchx(flat_bars(swapped_pairs, step=1), timeframe=b"1s")))
    (finding,) = lake.check().quality
    assert (finding.kind, finding.count) == ("time running backwards", 20_000)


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
