"""`orders` as one .qrsdp file, or as a run folder with a session for each instrument and UTC day."""

from collections.abc import Iterable, Iterator
from itertools import groupby
from pathlib import Path

import numpy as np

from ingest.common.arrays import Vector
from ingest.common.errors import ExportError
from ingest.common.scope import DAY_NS, date_of, day_number
from ingest.common.wording import some_of
from ingest.formats.base import Json
from ingest.formats.options import price_divisor
from ingest.formats.qrsdp.layout import HAS_INDEX, HEADER_FIELDS, Event, Side
from ingest.formats.qrsdp.manifest import date_in, write_manifest
from ingest.formats.qrsdp.writer import NEW_HEADER, pack, write_records
from ingest.formats.target import Rows, Selection, folder_name, peek
from ingest.formats.ticks import Step, steps, to_ticks

_TWO_FILLS = (
    "QSH has two fills for a trade and .qrsdp takes each fill for one, so the result's `trades` are doubled, "
    "at the orders' prices. The cookbook has a --query that keeps the trades instead"
)
_ON_THE_BID = {"add": Event.ADD_BID, "cancel": Event.CANCEL_BID, "fill": Event.EXECUTE_SELL}
_ON_THE_ASK = {"add": Event.ADD_ASK, "cancel": Event.CANCEL_ASK, "fill": Event.EXECUTE_BUY}


def convert(selection: Selection, path: Path) -> None:
    unit = Step(1, price_divisor(selection.price_unit))
    grid = {name: _in_units(step, unit) for name, step in steps(selection, unit).items()}
    if selection.folder:
        _write_run(selection, grid, path)
        return
    if len(grid) > 1:
        raise ExportError(
            f"a .qrsdp file holds one instrument, and the selection has {some_of(sorted(grid))}. "
            "Choose one with --instrument, or name a folder and pass --format qrsdp."
        )
    first, batches = peek(selection.rows())
    day = date_in(selection.name) or date_of(first.value("unix_ns") // DAY_NS)
    _write_session(selection, grid, day_number(day), batches, path)
    dated = "" if date_in(selection.name) else f" --date {day}"
    selection.notes.append(
        f"a lone .qrsdp file holds no instrument or date: ingest it with --instrument {min(grid)}{dated}"
    )


def _in_units(step: Step, unit: Step) -> Step:
    """The step as a header can say it: a 32-bit count of price units."""
    units, spare = divmod(step.units * unit.divisor, step.divisor)
    return Step(units, unit.divisor) if not spare and units < 2**32 else unit


def _write_run(selection: Selection, grid: dict[str, Step], folder: Path) -> None:
    def session_runs() -> Iterator[Rows]:
        for rows in selection.rows():
            yield from rows.runs(rows["unix_ns"] // DAY_NS, rows.distinct("instrument")[1])

    sessions: dict[str, list[tuple[Json, Json]]] = {}
    taken: dict[str, str] = {}
    for (day, name), runs in groupby(
        session_runs(), lambda r: (r.value("unix_ns") // DAY_NS, r.value("instrument"))
    ):
        file = f"{date_of(day)}.qrsdp"
        if len(grid) > 1:
            file = f"{folder_name(name, taken, name)}/{file}"
        (folder / file).parent.mkdir(parents=True, exist_ok=True)
        header = _write_session(selection, grid, day, runs, folder / file)
        sessions.setdefault(name, []).append(({"date": str(date_of(day)), "file": file}, header))
    write_manifest(folder, selection.name, sessions)


def _write_session(
    selection: Selection, grid: dict[str, Step], day: int, runs: Iterator[Rows], path: Path
) -> Json:
    first, runs = peek(runs)
    step, midnight = grid[first.value("instrument")], day * DAY_NS
    native = selection.headers.get(first.value("source_id"))
    header: Json = {name: (native or NEW_HEADER)[name] for name in HEADER_FIELDS}
    if native:
        header["p0_ticks"] = np.clip(
            native["p0_ticks"] * native["tick_size"] // step.units, -(2**31), 2**31 - 1
        ).item()
    opened = max(first.value("unix_ns") - midnight, 0) // 10**9 * 10**9
    if not native or native["origin_ns"] != midnight:
        header["market_open_ns"] = opened
    header |= {"tick_size": step.units, "header_flags": HAS_INDEX}

    def batches(runs: Iterable[Rows]) -> Iterator[Vector]:
        for number, rows in enumerate(runs):
            records = _records(selection, rows, step, midnight)
            if not native:
                header["session_seconds"] = min((int(records["ts_ns"][-1]) - opened) // 10**9 + 1, 2**32 - 1)
                header["p0_ticks"] = header["p0_ticks"] if number else int(records["price_ticks"][0])
            yield records

    write_records(header, batches(runs), path)
    return header


def _records(selection: Selection, rows: Rows, step: Step, midnight: int) -> Vector:
    losses = selection.losses
    since = rows["unix_ns"] - midnight
    losses.refuse(rows, since < 0, "ts", "before the date in the file's name")
    side = rows.lookup("side", {"bid": Side.BID, "ask": Side.ASK}, Side.NONE)
    native = rows.has("native_event")
    losses.change(rows, (side == Side.NONE) & ~native, "side", "missing, and so given a bid's event type")
    event = np.where(side == Side.ASK, rows.lookup("action", _ON_THE_ASK), rows.lookup("action", _ON_THE_BID))
    if (
        rows.has("native_flags") & (event >= Event.EXECUTE_BUY.value)
    ).any() and _TWO_FILLS not in selection.notes:
        selection.notes.append(_TWO_FILLS)
    order_id, high = rows.halves("order_id")
    losses.refuse(rows, high != 0, "order_id", "negative or over 64 bits")
    selection.required(rows, "price")
    losses.change(rows, ~rows.has("order_id"), "order_id", "missing, and so written as 0")
    return pack(
        ts_ns=np.maximum(since, 0),
        type=np.where(native, rows["native_event"], event),
        side=np.where(native, rows["native_side"], side),
        price_ticks=to_ticks(selection, rows, "price", step.units, step.divisor, 2**31 - 1),
        qty=selection.whole_numbers(rows, "size", 0, 2**32 - 1),
        order_id=order_id.view(np.uint64),
    )
