"""Find the zone that each row of an export is from: that of its source, its data frame or its file."""

import datetime as dt
import json
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from ingest.common import zones
from ingest.common.arrays import Vector
from ingest.common.errors import UsageError
from ingest.formats.target import Rows
from ingest.lake.catalog.entries import SourceEntry


@dataclass(frozen=True)
class RowZones:
    """The zones of an export's rows."""

    names: list[str]
    by_source: Mapping[str, str] = field(default_factory=dict)
    by_instrument: Mapping[str, set[str]] = field(default_factory=dict)
    """For the rows that name no source, as those of a query do not."""

    def split(self, rows: Rows) -> Iterator[tuple[str, Vector]]:
        """Yield each zone with the indices of its rows. A row that may be of several is given for each."""
        if len(self.names) == 1:
            yield self.names[0], np.arange(len(rows))
            return
        source_ids, source_codes = rows.distinct("source_id")
        instruments, instrument_codes = rows.distinct("instrument")
        has_source = np.array([source_id in self.by_source for source_id in source_ids])[source_codes]
        for zone in self.names:
            of_source = np.array([self.by_source.get(source_id) == zone for source_id in source_ids])
            of_instrument = np.array(
                [zone in self.by_instrument.get(name, self.names) for name in instruments]
            )
            mask = np.where(has_source, of_source[source_codes], of_instrument[instrument_codes])
            if mask.any():
                yield zone, np.flatnonzero(mask)


def zone_of_source(source: SourceEntry) -> str:
    """Return the zone that a source was read in."""
    return json.loads(source.settings).get("timezone") or "UTC"


def zones_of_segments(segments: pa.Table, sources: list[SourceEntry]) -> RowZones:
    """Return the zones of rows that come from some sources. `segments` say which instruments each has."""
    by_source = {source.source_id: zone_of_source(source) for source in sources}
    names = sorted(set(by_source.values())) or ["UTC"]
    by_instrument = defaultdict(set)
    if len(names) > 1:
        for segment in segments.select(["instrument", "source_id"]).to_pylist():
            if segment["source_id"] in by_source:
                by_instrument[segment["instrument"]].add(by_source[segment["source_id"]])
    return RowZones(names, by_source, by_instrument)


def zone_of_frame(frame: Any) -> str | None:
    """Return the first zone but UTC that a data frame's times have. No row is read."""
    if hasattr(frame, "collect_schema"):  # Polars
        column_zones = [getattr(dtype, "time_zone", None) for dtype in frame.collect_schema().dtypes()]
    elif isinstance(getattr(frame, "schema", None), pa.Schema):
        column_zones = [getattr(dtype, "tz", None) for dtype in frame.schema.types]
    elif hasattr(frame, "index") and hasattr(frame, "dtypes"):  # pandas
        index_dtypes = getattr(frame.index, "dtypes", [frame.index.dtype])
        dtypes = [getattr(dtype, "pyarrow_dtype", dtype) for dtype in (*frame.dtypes, *index_dtypes)]
        column_zones = [getattr(dtype, "tz", None) for dtype in dtypes]
    else:
        return None
    names = (_zone_name(str(zone)) for zone in column_zones if zone)
    return next((name for name in names if name not in (None, "UTC")), None)


def _zone_name(text: str) -> str | None:
    """Return what --timezone calls a zone or an offset such as +03:00, if it has a name for it."""
    with suppress(ValueError):
        offset = dt.datetime.strptime(text.removeprefix("UTC"), "%z").utcoffset() or dt.timedelta()
        hours, remainder = divmod(offset, dt.timedelta(hours=1))
        if remainder:
            return None
        text = f"Etc/GMT{-hours:+}" if hours else "UTC"  # These names have the opposite sign.
    try:
        zones.zone(text)
    except UsageError:
        return None
    return text
