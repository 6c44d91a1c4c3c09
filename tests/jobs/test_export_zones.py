"""The notes on zones: each is followed, and the result is compared with what pandas makes of the times."""

import re
from pathlib import Path

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from ingest import Lake, ReadOptions, WriteOptions, convert, write_file
from tests.support.helpers import view_of

NEW_YORK = "America/New_York"
TOKYO = "Asia/Tokyo"
AROUND_THE_CLOCK = ["2024-03-08 00:30", "2024-03-08 09:30", "2024-03-08 23:30", "2024-03-11 20:30"]
NOON = ["2024-01-05 12:00", "2024-01-05 12:01"]
COLUMNS = {
    "bars": {"timeframe": "1m", "open": 1.0, "high": 1.0, "low": 1.0, "close": 1.0, "volume": 1.0},
    "trades": {"price": 1.0, "size": 1.0},
    "orders": {"action": "add", "side": "bid", "price": 1.0, "size": 1.0, "order_id": 1},
}
TARGETS = [
    ("stchx", "bars"),
    ("metastock", "bars"),
    ("ute", "bars"),
    ("ute", "trades"),
    ("qrsdp", "orders"),
    pytest.param("qsh", "trades", marks=pytest.mark.slow),
]


def frame_of(view, zone, times=AROUND_THE_CLOCK, instrument="A", **changes):
    stamps = pd.to_datetime(times).tz_localize(zone)
    return pd.DataFrame({"ts": stamps, "instrument": instrument} | COLUMNS[view] | changes)


def lake_of(*frames):
    lake = Lake("lake")
    for number, frame in enumerate(frames):
        lake.write(frame, ReadOptions(timezone=str(frame.ts.dt.tz)), source=f"frame {number}")
    return lake


def path_of(name, target):
    return f"{name}.{target}" if target in ("qsh", "ute") else name


def zone_notes(report):
    return [note for note in report.notes if "zone" in note]


def follow_the_notes(export, target, view):
    """Export and read back with the zones that the notes ask for. Return the instants and dates."""
    out = path_of("first", target)
    notes = " ".join(export(out, None).notes)
    export_zone = re.search(r"export with --timezone (\S+)", notes)
    if export_zone:
        out = path_of("second", target)
        assert "export with" not in " ".join(export(out, WriteOptions(timezone=export_zone[1])).notes)
    ingest_zone = export_zone or re.search(r"ingest it with --timezone (\S+)", notes)
    return sorted(view_of(out, view, "unix_ns date", ReadOptions(timezone=ingest_zone and ingest_zone[1])))


def instants_and_dates(*frames):
    return sorted((stamp.value, stamp.date()) for frame in frames for stamp in frame.ts)


@pytest.mark.parametrize(("target", "view"), TARGETS)
@pytest.mark.parametrize(
    ("way", "zone"),
    [
        ("lake", NEW_YORK),
        ("lake", "UTC"),
        ("query", TOKYO),
        ("query with no date", NEW_YORK),
        ("convert", TOKYO),
        ("write_file", NEW_YORK),
    ],
)
@pytest.mark.slow
def test_following_the_notes_gives_the_same_instants_and_dates(target, view, way, zone):
    frame = frame_of(view, zone)
    queries = {"query": f"FROM {view}", "query with no date": f"SELECT * EXCLUDE (date) FROM {view}"}

    def export(out, options):
        if way == "write_file":
            return write_file(out, frame, options, format=target)
        if way == "convert":
            frame.to_csv("in.csv", index=False)
            return convert("in.csv", out, ReadOptions(timezone=zone), options, format=target)
        return lake_of(frame).export(out, options, format=target, query=queries.get(way))

    assert follow_the_notes(export, target, view) == instants_and_dates(frame)


@pytest.mark.parametrize("target", ["stchx", "metastock", "ute"])
@pytest.mark.parametrize("query", [None, "FROM bars", "SELECT * EXCLUDE (date) FROM bars"])
def test_following_the_notes_keeps_daily_bars(target, query):
    frame = frame_of("bars", TOKYO, ["2024-01-04", "2024-01-05"], timeframe="1d")

    def export(out, options):
        return lake_of(frame).export(out, options, format=target, query=query)

    assert follow_the_notes(export, target, "bars") == instants_and_dates(frame)


@pytest.mark.parametrize(("target", "view"), TARGETS)
@pytest.mark.parametrize("by_query", [False, True])
@pytest.mark.slow
def test_rows_of_several_zones_are_kept_by_exporting_them_apart(target, view, by_query):
    east = frame_of(view, TOKYO, instrument="EAST")
    lake = lake_of(east, frame_of(view, NEW_YORK, instrument="WEST"))
    selection = {"format": target, "query": f"FROM {view}" if by_query else None}
    (note,) = zone_notes(lake.export(path_of("both", target), **selection))
    assert f"{NEW_YORK} and {TOKYO}" in note
    assert "apart" in note

    def export(out, options):
        return lake.export(out, options, instrument="EAST", **selection)

    assert follow_the_notes(export, target, view) == instants_and_dates(east)


@pytest.mark.parametrize(("target", "view"), TARGETS)
def test_there_is_no_note_when_nothing_would_change(target, view):
    zones = {"stchx": NEW_YORK, "ute": NEW_YORK, "qsh": "Europe/Moscow"}
    lake = lake_of(frame_of(view, zones.get(target, "Europe/London"), NOON))  # London is on UTC in winter.
    assert zone_notes(lake.export(path_of("out", target), format=target)) == []


def test_another_clock_time_gets_a_note_though_the_date_stays():
    (note,) = lake_of(frame_of("bars", NEW_YORK, NOON)).export("out", format="metastock").notes
    assert f"export with --timezone {NEW_YORK}" in note


def test_a_run_in_a_zone_has_a_session_for_each_instrument_and_local_day():
    frames = [frame_of("orders", NEW_YORK, instrument=name) for name in "AB"]
    lake_of(*frames).export("run", WriteOptions(timezone=NEW_YORK), format="qrsdp")
    assert sorted(path.stem for path in Path("run/B").iterdir()) == ["2024-03-08", "2024-03-11"]
    read_back = view_of("run", "orders", "unix_ns date", ReadOptions(timezone=NEW_YORK))
    assert sorted(read_back) == instants_and_dates(*frames)


@pytest.mark.parametrize(("times", "needs_a_note"), [(AROUND_THE_CLOCK, True), (NOON, False)])
def test_a_source_as_it_was_names_the_zone_that_it_was_read_in(lake, times, needs_a_note):
    write_file("a.stchx", frame_of("bars", NEW_YORK, times))
    lake.ingest("a.stchx", ReadOptions(timezone=NEW_YORK))
    notes = lake.export("copy.stchx", source="a.stchx").notes
    assert (f"--timezone {NEW_YORK}" in " ".join(notes)) == needs_a_note


@pytest.mark.parametrize("as_frame", [pl.from_pandas, pa.table, lambda frame: frame.set_index("ts")])
def test_any_kind_of_frame_tells_its_zone(as_frame):
    assert TOKYO in write_file("a.stchx", as_frame(frame_of("bars", TOKYO))).notes[0]


def test_a_frame_with_a_fixed_offset_is_given_a_zone_that_has_it():
    frame = frame_of("bars", "+09:00")

    def export(out, options):
        return write_file(out, frame, options, format="stchx")

    assert follow_the_notes(export, "stchx", "bars") == instants_and_dates(frame)


def test_dates_that_no_zone_gives_are_counted():
    frame = frame_of("trades", "UTC", NOON, date=pd.Timestamp("2024-01-08").date())
    frame = frame.assign(source_id="a", seq=frame.index)  # Only rows from a lake have dates of their own.
    assert "both the date and the time of 2 rows" in write_file("a.ute", frame).notes[0]


@pytest.mark.parametrize(("target", "view"), TARGETS)
def test_following_the_note_on_a_source_as_it_was_gives_its_instants_and_dates(lake, target, view):
    frame = frame_of(view, TOKYO, AROUND_THE_CLOCK[:3])
    extension = "" if target == "metastock" else f".{target}"
    write_file(f"2024-03-08{extension}", frame, WriteOptions(timezone=TOKYO), format=target)
    (source,) = lake.ingest(f"2024-03-08{extension}", ReadOptions(timezone=TOKYO)).sources
    copy = f"copy/2024-03-08{extension}"
    (note,) = lake.export(copy, source=source.source_id).notes
    assert f"ingest it with --timezone {TOKYO}" in note
    assert view_of(copy, view, "unix_ns date", ReadOptions(timezone=TOKYO)) == instants_and_dates(frame)
