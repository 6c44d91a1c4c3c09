"""From any readable file or folder to any target.

It goes through a lake of its own, in a temporary folder.
"""

import datetime as dt
import tempfile
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ingest.api.lake import Lake
from ingest.common.errors import FormatError, TicklakeWarning, UsageError
from ingest.common.scope import DateOrTime
from ingest.common.wording import counted
from ingest.formats.options import ReadOptions
from ingest.jobs.export.request import ExportReport, Request, WriteOptions
from ingest.jobs.ingest.report import IngestReport
from ingest.query.bars.grids import timeframe_of
from ingest.sources.discovery import Input
from ingest.storage.location import Location, PathLike, StorageOptions
from ingest.storage.urls import without_credentials


def convert(
    path: PathLike,
    out: PathLike,
    read_options: ReadOptions | None = None,
    write_options: WriteOptions | None = None,
    *,
    format: str | None = None,
    include: Sequence[str] = (),
    instrument: str | None = None,
    start: DateOrTime | None = None,
    end: DateOrTime | None = None,
    view: str | None = None,
    timeframe: str | None = None,
    opens: dt.time | str | None = None,
    closes: dt.time | str | None = None,
    calendar: str | None = None,
    basis: str | None = None,
    force: bool = False,
    storage_options: StorageOptions | None = None,
) -> ExportReport:
    """Convert a file, folder, glob or .zip, with no lake. The keywords are those of `Lake.export`.

    `instrument` chooses one of several, and otherwise names the only one.
    """
    request = Request(out=Location.of(out, storage_options), format=format)
    item = Input(path, read_options or ReadOptions(), include, storage_options=storage_options)
    with tempfile.TemporaryDirectory(prefix="ticklake-") as folder:
        lake = Lake(folder, storage_options=storage_options)
        report = _ingest_the_input(
            lake, item, instrument, timeframe and (timeframe_of(timeframe) or timeframe), basis
        )
        formats = {source.format for source in report.sources}
        selection: dict[str, Any] = {
            "start": start,
            "end": end,
            "view": view,
            "timeframe": timeframe,
            "basis": basis,
        }
        is_whole = not any(selection.values()) and not (
            instrument or item.options.instrument or item.options.prefix
        )
        as_it_is = is_whole and len(report.sources) == 1 and formats == {request.needed_target.name}
        exported = lake.export(
            out,
            write_options,
            format=format,
            source=report.sources[0].source_id if as_it_is else None,
            instrument=instrument and (item.options.prefix or "") + instrument,
            opens=opens,
            closes=closes,
            calendar=calendar,
            force=force,
            **selection,
        )
    for name, text in report.warnings:
        warnings.warn(f"{name}: {text}", TicklakeWarning, stacklevel=2)
    return replace(exported, notes=[*(f"{name}: {text}" for name, text in report.notes), *exported.notes])


def _has_only_unmarked_bars(lake: Lake, report: IngestReport, basis: str) -> bool:
    """Return whether the input is tables whose bars all have the default basis, and not the one asked for."""
    if basis == "trade" or any(source.format != "table" for source in report.sources):
        return False
    return lake.sql("SELECT DISTINCT basis FROM bars").to_list() == [{"basis": "trade"}]


def _ingest_the_input(
    lake: Lake, item: Input, instrument: str | None, timeframe: str | None, basis: str | None
) -> IngestReport:
    """Ingest the input. The instrument, timeframe and basis asked for stand in for any that it lacks."""

    def ingest(**changes: Any) -> IngestReport:
        nonlocal item
        item = replace(item, options=replace(item.options, **changes))
        with warnings.catch_warnings(action="ignore", category=TicklakeWarning):
            return lake.ingest(item)

    report = ingest()
    if timeframe and any(source.missing_option == "timeframe" for source in report.sources):
        report = ingest(timeframe=timeframe)
    if basis and not item.options.basis and report.ok and _has_only_unmarked_bars(lake, report, basis):
        report = replace(ingest(basis=basis), warnings=report.warnings)
    names = [row["instrument"] for row in lake.sql("SELECT instrument FROM instruments").to_list()]
    if instrument and len(names) == 1 and names != [(item.options.prefix or "") + instrument] and report.ok:
        report = replace(ingest(instrument=instrument), warnings=report.warnings)
    failed = [source for source in report.sources if source.error]
    if failed:
        others = f" (and {counted(len(failed) - 1, 'other source')} failed)" if len(failed) > 1 else ""
        raise FormatError(f"{failed[0].name}: {failed[0].error}{others}")
    if not report.sources:
        shown = without_credentials(str(item.path))
        raise UsageError(f'{shown} holds no market data. A folder\'s tables need --include "*.csv".')
    return report
