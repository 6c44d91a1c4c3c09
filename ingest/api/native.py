"""Native files with no lake: open one, or write one from Arrow data or a data frame."""

import json
import warnings
from collections import Counter, defaultdict
from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from ingest.api.handles import no_lake
from ingest.common.arrays import label_array, to_numpy
from ingest.common.errors import FormatError, TicklakeWarning, UsageError
from ingest.common.scope import DateOrTime, Scope
from ingest.common.short_repr import ShortRepr
from ingest.common.tables import BOOK, UTC_NS, Chunk
from ingest.common.wording import did_you_mean, some_of
from ingest.formats import FORMATS, TABLES
from ingest.formats.base import DecodedSource, Json, ReadRequest, Source
from ingest.formats.options import ReadOptions
from ingest.formats.reading import read
from ingest.jobs.export.job import write
from ingest.jobs.export.request import ExportReport, Request, WriteOptions
from ingest.lake.catalog.entries import Segment
from ingest.lake.catalog.entry_tables import segments_to_table
from ingest.lake.files.measuring import measure_chunks
from ingest.lake.overlaps.visibility import Visibility, public_views
from ingest.lake.protection import refuse_output_in_a_lake
from ingest.sources import identity
from ingest.sources.discovery import Discovery, Input
from ingest.storage.location import Location, PathLike, StorageOptions

if TYPE_CHECKING:
    from ingest.query.results.result import Result


@dataclass(frozen=True, repr=False)
class FileInfo(ShortRepr):
    """What a whole reading of a native file found."""

    header: Json
    """The header's fields; of the first security, for a MetaStock folder."""
    instruments: list[str]
    rows: dict[str, int]
    """By stored table."""
    views: dict[str, int]
    """The rows that it gives each market view."""
    first_ns: int | None
    last_ns: int | None
    partial: bool
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


class NativeFile:
    """A native file, or a folder or .zip of one format. Get one from `open_file`."""

    def __init__(self, sources: list[Source]) -> None:
        self._sources = sources
        self._codec = FORMATS[sources[0].format]

    def __repr__(self) -> str:
        return f"<NativeFile {self.format}: {some_of((source.name for source in self._sources), 1)}>"

    @property
    def format(self) -> str:
        return self._codec.name

    def _decode(self, request: ReadRequest) -> Iterator[tuple[Source, DecodedSource]]:
        for source in self._sources:
            with source.file.open() as stream, read(source, stream, request) as reading:
                yield source, reading

    def _chunks(self, request: ReadRequest) -> Generator[tuple[Source, DecodedSource, Chunk], None, None]:
        for source, reading in self._decode(request):
            yield from ((source, reading, chunk) for chunk in reading.chunks)
            for warning in reading.warnings:
                warnings.warn(f"{source.name}: {warning}", TicklakeWarning, stacklevel=3)

    def info(self) -> FileInfo:
        """Read it all, keeping only totals."""
        segments: list[Segment] = []
        readings = []
        for source, reading in self._decode(ReadRequest()):
            segments += measure_chunks(TABLES, reading.chunks, source.name)
            readings.append((source, replace(reading, chunks=())))
        recorded = [segment for segment in segments if not TABLES[segment.partition.table].derived]
        rows = dict.fromkeys(sorted({segment.partition.table for segment in recorded}), 0)
        for segment in recorded:
            rows[segment.partition.table] += segment.rows
        views = {}
        table = segments_to_table(segments)
        for view in public_views(TABLES):
            shown = Visibility(TABLES).plan_segments(table, view, Scope())
            if shown.num_rows:
                views[view] = sum(dict(counts)[view] for counts in shown["views"].to_pylist())
        return FileInfo(
            header=readings[0][1].header,
            instruments=sorted(filter(None, {segment.partition.instrument for segment in recorded})),
            rows=rows,
            views=views,
            first_ns=min((segment.first_ns for segment in recorded), default=None),
            last_ns=max((segment.last_ns for segment in recorded), default=None),
            partial=any(reading.partial for _, reading in readings),
            warnings=[f"{source.name}: {text}" for source, reading in readings for text in reading.warnings],
            notes=[f"{source.name}: {text}" for source, reading in readings for text in reading.notes],
        )

    def batches(
        self, *, start: DateOrTime | None = None, end: DateOrTime | None = None
    ) -> Iterator[tuple[str, pa.RecordBatch]]:
        """Stream the records in the format's own units, as (stored table, batch).

        A range is found by binary search in .stchx, and through the index in .qrsdp.
        """
        scope = Scope.of(None, start, end)
        for *_, chunk in self._chunks(ReadRequest(scope.span, derived=False)):
            for table, batch in chunk.items():
                rows = _within(batch, scope)
                if rows.num_rows and not TABLES[table].derived:
                    yield table, rows

    def read(
        self,
        view: str | None = None,
        *,
        start: DateOrTime | None = None,
        end: DateOrTime | None = None,
        limit: int | None = None,
    ) -> "Result":
        """Read a market view's rows into memory, in the file's order. By default, the view it starts with."""
        from ingest.query.in_memory import view_of_batches
        from ingest.query.views.definitions import market_views

        scope = Scope.of(None, start, end)
        view = view or self._first_view(scope)
        if view not in market_views():
            raise UsageError(f"there is no view named {view!r}.{did_you_mean(view, market_views())}")
        batches_by_table, headers = self._collect(view, scope, limit)
        return view_of_batches(no_lake(), view, batches_by_table, headers, limit)

    def _collect(
        self, view: str, scope: Scope, limit: int | None
    ) -> tuple[dict[str, list[pa.RecordBatch]], dict[str, str]]:
        """Return the stored rows that feed a view, each with its `source_id`, and each source's header."""
        batches_by_table = defaultdict(list)
        headers: dict[str, str] = {}
        view_rows = 0
        request = ReadRequest(scope.span, derived=view in ("quotes", "depth"))
        for source, decoded, chunk in self._chunks(request):
            source_id = identity.make_source_id(source.file.uri, source.key)
            if source_id not in headers:
                headers[source_id] = json.dumps(decoded.header)
            for table, batch in chunk.items():
                rows = _within(batch, scope)
                count = TABLES[table].views[view](rows) if view in TABLES[table].views else 0
                if count:
                    source_ids = label_array([source_id], np.zeros(len(rows)))
                    batches_by_table[table].append(rows.append_column("source_id", source_ids))
                    view_rows += count
            if limit is not None and view_rows >= limit:
                break
        return batches_by_table, headers

    def _first_view(self, scope: Scope) -> str:
        """Return the view to which the first chunk gives the most rows."""
        with closing(self._chunks(ReadRequest(scope.span, derived=False))) as chunks:
            chunk = next((chunk for *_, chunk in chunks), {})
        counts = Counter(dict.fromkeys(self._codec.target.keeps if self._codec.target else ["bars"], 0))
        for name, batch in chunk.items():
            counts.update({view: count(batch) for view, count in TABLES[name].views.items() if view != BOOK})
        return counts.most_common(1)[0][0]


def _within(batch: pa.RecordBatch, scope: Scope) -> pa.RecordBatch:
    if scope == Scope():
        return batch
    times = to_numpy(batch["ts"].cast(UTC_NS))
    days = to_numpy(batch["date"])
    keep = np.ones(len(batch), bool)
    for values, low, high in (
        (times, scope.first_ns, scope.last_ns),
        (days, scope.first_day, scope.last_day),
    ):
        keep &= (low is None or values >= low) & (high is None or values <= high)
    return batch.filter(pa.array(keep))


def open_file(
    path: PathLike, options: ReadOptions | None = None, *, storage_options: StorageOptions | None = None
) -> NativeFile:
    """Open a native file of any format, recognised by its content."""
    sources = []
    for item in Discovery(Input(path, options or ReadOptions(), storage_options=storage_options)):
        if isinstance(item, Source):
            sources.append(item)
        elif item.kind == "failure":
            raise FormatError(f"{item.name}: {item.cause}")
        elif item.kind == "warning":
            warnings.warn(f"{item.name}: {item.cause}", TicklakeWarning, stacklevel=2)
    formats = sorted({source.format for source in sources})
    if len(formats) != 1:
        several = f"several formats ({', '.join(formats)}); name one file, or ingest them"
        contents = several if formats else "no market data"
        raise FormatError(f"{Location.of(path, storage_options)} holds {contents}")
    return NativeFile(sources)


def write_file(
    path: PathLike,
    data: Any,
    options: WriteOptions | None = None,
    *,
    format: str | None = None,
    view: str | None = None,
    force: bool = False,
    storage_options: StorageOptions | None = None,
) -> ExportReport:
    """Write Arrow data, or a pandas or Polars frame, that has a market view's columns as a native file."""
    out = Location.of(path, storage_options)
    request = Request(
        out=out, format=format, view=view, data=data, options=options or WriteOptions(), force=force
    )
    refuse_output_in_a_lake(no_lake(), out)
    return write(no_lake(), request)
