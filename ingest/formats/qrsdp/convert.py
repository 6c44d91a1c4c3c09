"""Export `orders` as one .qrsdp file, or as a run folder with a session for each instrument and day."""

from collections.abc import Iterable, Iterator
from itertools import groupby
from operator import itemgetter
from pathlib import Path

import numpy as np

from ingest.common.arrays import Vector
from ingest.common.errors import ExportError
from ingest.common.scope import DAY_NS, date_of, day_number
from ingest.common.wording import some_of
from ingest.common.zones import to_utc, to_wall
from ingest.formats.base import Json
from ingest.formats.options import price_divisor
from ingest.formats.qrsdp.layout import HAS_INDEX, HEADER_FIELDS, Event, Side
from ingest.formats.qrsdp.manifest import WrittenSession, write_manifest
from ingest.formats.qrsdp.sessions import date_in_name
from ingest.formats.qrsdp.writer import NEW_HEADER, pack, write_records
from ingest.formats.target import Rows, Selection, folder_name, peek
from ingest.formats.ticks import Step, steps, to_ticks

_TWO_FILLS_NOTE = (
    "QSH has two fills for a trade and .qrsdp takes each fill for one, so the result's `trades` are doubled, "
    "at the orders' prices. The cookbook has a --query that keeps the trades instead"
)
_BID_EVENTS = {"add": Event.ADD_BID, "cancel": Event.CANCEL_BID, "fill": Event.EXECUTE_SELL}
_ASK_EVENTS = {"add": Event.ADD_ASK, "cancel": Event.CANCEL_ASK, "fill": Event.EXECUTE_BUY}
_SECOND_NS = 10**9
_MIN_INT32 = -(2**31)
_MAX_INT32 = 2**31 - 1
_MAX_UINT32 = 2**32 - 1


def convert(selection: Selection, path: Path) -> None:
    price_unit = Step(1, price_divisor(selection.price_unit))
    tick_sizes = {
        instrument: _in_price_units(step, price_unit)
        for instrument, step in steps(selection, price_unit).items()
    }
    if selection.folder:
        _write_run(selection, tick_sizes, path)
    else:
        _write_lone_file(selection, tick_sizes, path)


def _in_price_units(step: Step, price_unit: Step) -> Step:
    """Return a step as a header has it, a 32-bit count of price units. Failing that, return one unit."""
    units, remainder = divmod(step.units * price_unit.divisor, step.divisor)
    if remainder or units > _MAX_UINT32:
        return price_unit
    return Step(units, price_unit.divisor)


def _write_lone_file(selection: Selection, tick_sizes: dict[str, Step], path: Path) -> None:
    """Write one instrument's events as one session, of the date in the file's name or of the first event."""
    if len(tick_sizes) > 1:
        raise ExportError(
            f"a .qrsdp file holds one instrument, and the selection has {some_of(sorted(tick_sizes))}. "
            "Choose one with --instrument, or name a folder and pass --format qrsdp."
        )
    first_rows, batches = peek(selection.rows())
    named_date = date_in_name(selection.name)
    date = named_date or date_of(int(_days(first_rows, selection.zone)[0]))
    _write_session(selection, tick_sizes, day_number(date), batches, path)
    (instrument,) = tick_sizes
    note = f"a lone .qrsdp file holds no instrument or date: ingest it with --instrument {instrument}"
    if not named_date:
        note += f" --date {date}"
    selection.notes.append(note)


def _write_run(selection: Selection, tick_sizes: dict[str, Step], folder: Path) -> None:
    """Write the sessions and their manifest. If there are several instruments, each gets a subfolder."""
    sessions: dict[str, list[WrittenSession]] = {}
    taken_folders: dict[str, str] = {}
    for (day, instrument), pairs in groupby(_cut_at_sessions(selection), key=itemgetter(0)):
        batches = (rows for _, rows in pairs)
        file = f"{date_of(day)}.qrsdp"
        if len(tick_sizes) > 1:
            file = f"{folder_name(instrument, taken_folders, instrument)}/{file}"
        (folder / file).parent.mkdir(parents=True, exist_ok=True)
        header = _write_session(selection, tick_sizes, day, batches, folder / file)
        sessions.setdefault(instrument, []).append(WrittenSession(date_of(day), file, header))
    write_manifest(folder, selection.name, sessions)


def _cut_at_sessions(selection: Selection) -> Iterator[tuple[tuple[int, str], Rows]]:
    """Yield the rows in batches of one day and instrument each, after that day and instrument."""
    for rows in selection.rows():
        for run in rows.runs(_days(rows, selection.zone), rows.value_indices("instrument")):
            day = int(_days(run, selection.zone)[0])
            yield (day, run.value("instrument")), run


def _days(rows: Rows, zone: str) -> Vector:
    return to_wall(rows["unix_ns"], zone, _SECOND_NS) // DAY_NS


def _write_session(
    selection: Selection, tick_sizes: dict[str, Step], day: int, batches: Iterator[Rows], path: Path
) -> Json:
    """Write one file, whose times count from a day's midnight, and return its header."""
    first_rows, batches = peek(batches)
    tick_size = tick_sizes[first_rows.value("instrument")]
    midnight_ns = int(to_utc(np.array([day * DAY_NS]), selection.zone, _SECOND_NS)[0])
    open_ns = max(first_rows.value("unix_ns") - midnight_ns, 0) // _SECOND_NS * _SECOND_NS
    source_header = selection.headers.get(first_rows.value("source_id"))

    header: Json = {name: (source_header or NEW_HEADER)[name] for name in HEADER_FIELDS}
    header["tick_size"] = tick_size.units
    header["header_flags"] = HAS_INDEX
    if not source_header or source_header["origin_ns"] != midnight_ns:
        header["market_open_ns"] = open_ns

    records = (_make_records(selection, rows, tick_size, midnight_ns) for rows in batches)
    if source_header:
        opening_price = source_header["p0_ticks"] * source_header["tick_size"] // tick_size.units
        header["p0_ticks"] = min(max(opening_price, _MIN_INT32), _MAX_INT32)
        write_records(header, records, path)
    else:
        write_records(header, _complete_header(header, records), path)
    return header


def _complete_header(header: Json, batches: Iterable[Vector]) -> Iterator[Vector]:
    """Pass records on, and meanwhile put the opening price and the session's length in a new header."""
    for number, records in enumerate(batches):
        if number == 0:
            header["p0_ticks"] = int(records["price_ticks"][0])
        elapsed_ns = int(records["ts_ns"][-1]) - header["market_open_ns"]
        header["session_seconds"] = min(elapsed_ns // _SECOND_NS + 1, _MAX_UINT32)
        yield records


def _are_in_pairs(rows: Rows, sides: Vector, is_fill: Vector) -> bool:
    """Tell whether most of these fills have a twin on the other side. A query leaves no other sign of QSH."""
    fills = np.flatnonzero(is_fill)
    same_time = np.diff(rows["unix_ns"][fills]) == 0
    same_size = np.diff(rows["size"][fills]) == 0
    pair_count = np.count_nonzero(same_time & same_size & (np.diff(sides[fills]) != 0))
    return bool(2 * pair_count > len(fills) / 2)


def _make_records(selection: Selection, rows: Rows, tick_size: Step, midnight_ns: int) -> Vector:
    """Return orders as events. Those that came from .qrsdp keep their own type and side."""
    losses = selection.losses
    since_midnight_ns = rows["unix_ns"] - midnight_ns
    losses.refuse(rows, since_midnight_ns < 0, "ts", "before the date in the file's name")

    is_native = rows.has("native_event")
    sides = rows.lookup("side", {"bid": Side.BID, "ask": Side.ASK}, Side.NONE)
    lacks_side = (sides == Side.NONE) & ~is_native
    losses.change(rows, lacks_side, "side", "missing, and so given a bid's event type")
    events = np.where(
        sides == Side.ASK, rows.lookup("action", _ASK_EVENTS), rows.lookup("action", _BID_EVENTS)
    )
    is_fill = events >= Event.EXECUTE_BUY.value
    has_qsh_fills = (is_fill & rows.has("native_flags")).any()
    has_two_fills = has_qsh_fills or _are_in_pairs(rows, sides, is_fill & ~rows.has("source_id"))
    if has_two_fills and _TWO_FILLS_NOTE not in selection.notes:
        selection.notes.append(_TWO_FILLS_NOTE)

    order_ids, high_bits = rows.halves("order_id")
    losses.refuse(rows, high_bits != 0, "order_id", "negative or over 64 bits")
    selection.required(rows, "price")  # only to count those that are missing
    losses.change(rows, ~rows.has("order_id"), "order_id", "missing, and so written as 0")
    return pack(
        ts_ns=np.maximum(since_midnight_ns, 0),
        type=np.where(is_native, rows["native_event"], events),
        side=np.where(is_native, rows["native_side"], sides),
        price_ticks=to_ticks(selection, rows, "price", tick_size.units, tick_size.divisor, _MAX_INT32),
        qty=selection.whole_numbers(rows, "size", 0, _MAX_UINT32),
        order_id=order_ids.view(np.uint64),
    )
