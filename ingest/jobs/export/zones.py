"""The zone in which an export is written, and the one to read it back in for the same instants and dates."""

import json
from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from ingest.common import timeframes
from ingest.common.arrays import Vector, to_arrow
from ingest.common.scope import DAY_NS
from ingest.common.zones import to_utc, to_wall
from ingest.formats.base import Format
from ingest.formats.target import Rows
from ingest.lake.catalog.entries import SourceEntry


class Zones:
    def __init__(self, target: Format, asked: str | None, sources: list[SourceEntry]) -> None:
        self._clock, self._default = target.exports.clock, target.exports.default_zone
        zones = [(own.format, json.loads(own.settings).get("timezone") or "UTC") for own in sources]
        native = {zone for name, zone in zones if name == target.name}
        self.zone = asked or (min(native) if len(native) == 1 else self._default)
        """Of the wall-clock times that are written, or of the days of daily bars."""
        self.keeps_wall_times = native == {self.zone}
        self._candidates = [*filter(None, [asked]), self.zone, "UTC", *sorted({zone for _, zone in zones})]
        self._has_local_days = self.has_moved_bars = False

    def choose(self, bars: Iterable[Rows]) -> None:
        """Find a zone in which the daily ones of some bars read back as they are."""
        fitting, has_daily, has_intraday = list(self._candidates), False, False
        for rows in bars:
            daily = rows.take(np.flatnonzero(is_daily := _is_daily(rows)))
            has_daily, has_intraday = has_daily or bool(len(daily)), has_intraday or not is_daily.all()
            fitting = [zone for zone in fitting if self._fits(daily, zone).all()]
        if has_daily and fitting and not (self._clock == "wall" and has_intraday):
            self.zone = fitting[0]

    def _fits(self, rows: Rows, zone: str) -> Vector:
        if self._clock == "wall":  # which stores the date alone
            return _midnights(rows, zone) == rows["unix_ns"]
        return to_wall(rows["unix_ns"], zone, 10**9) // DAY_NS == rows["date"]

    def follow(self, rows: Rows) -> Rows:
        """Where only an instant is stored, a daily bar that would read back on another date is moved."""
        if self._clock != "days" or not rows.has("timeframe").any():
            return rows
        self._has_local_days |= bool((rows.has("timeframe") & ~self._fits(rows, "UTC")).any())
        if not (moved := _is_daily(rows) & ~self._fits(rows, self.zone)).any():
            return rows
        self.has_moved_bars, columns = (
            True,
            dict(zip(rows.batch.schema.names, rows.batch.columns, strict=True)),
        )
        columns["unix_ns"] = to_arrow(
            np.where(moved, _midnights(rows, self.zone), rows["unix_ns"]), pa.int64()
        )
        for name in (name for name in columns if name.startswith("native_")):
            columns[name] = columns[name].take(pa.array(np.arange(len(rows)), mask=moved))
        return Rows(pa.record_batch(columns))

    def notes(self) -> list[str]:
        advice = f"the result does not say its zone: ingest it with --timezone {self.zone}"
        is_needed = self._clock == "wall" or self._has_local_days or self.has_moved_bars
        notes = [advice] * (is_needed and self.zone != self._default)
        if self.has_moved_bars:
            notes.append(
                f"daily bars that open on another day are stamped at 00:00 {self.zone} of their date"
            )
        elif self._has_local_days and not notes and (others := set(self._candidates) - {"UTC"}):
            notes.append(
                f"these bars' dates are not UTC days: ingest the result with --timezone {min(others)}"
            )
        return notes


def _is_daily(rows: Rows) -> Vector:
    names, codes = rows.distinct("timeframe")
    return np.array([(timeframes.seconds(name or "") or 0) >= timeframes.DAY for name in names], bool)[codes]


def _midnights(rows: Rows, zone: str) -> Vector:
    return to_utc(rows["date"].astype(np.int64) * DAY_NS, zone, 10**9)
