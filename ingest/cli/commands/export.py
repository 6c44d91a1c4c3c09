"""The commands that write native files: `export` and `convert`."""

from typing import TYPE_CHECKING, Annotated

from typer import Argument

from ingest.cli import flags, show
from ingest.cli.flags import text_flag
from ingest.cli.progress import QueryProgressBar, watching_queries
from ingest.common.wording import counted

if TYPE_CHECKING:
    from ingest.jobs.export.request import ExportReport


def export(
    out: Annotated[str, Argument(metavar="OUT", help="The file, folder or URL to write.")],
    *,
    lake_flags: flags.EngineFlags,
    source: Annotated[
        list[str] | None,
        text_flag("ID", "Only this source, by id or path. Alone, it gives the file back."),
    ] = None,
    scope: flags.ScopeFlags,
    view: Annotated[str | None, text_flag("NAME", "Only this view. Default: all that fit.")] = None,
    timeframe: Annotated[str | None, text_flag("WIDTH", "Write bars of 30s, 1m, 4h, 1d, 1w, 1mo...")] = None,
    query: Annotated[str | None, text_flag("SQL", "Write a SELECT that has a view's columns.")] = None,
    write_flags: flags.WriteFlags,
    read_flags: flags.ReadFlags,
    force: flags.Overwrite = False,
) -> None:
    """Write a native file: a source as it was, or any rows in any format that can hold them.

    \b
    Examples:
      ticklake export copy.qsh --source 3fa81c0e
      ticklake export 1m.stchx --instrument GAZP --timeframe 1m
      ticklake export daily --format metastock --query "FROM 'bars.csv'"
    """
    with watching_queries(), QueryProgressBar("exporting"):
        report = lake_flags.open().export(
            out,
            write_flags.write_options(read_flags),
            source=source,
            view=view,
            timeframe=timeframe,
            query=query,
            read_options=read_flags.read_options(),
            force=force,
            **scope.passed,
            format=write_flags.format,
            opens=write_flags.opens,
            closes=write_flags.closes,
            calendar=write_flags.calendar,
            basis=write_flags.basis,
        )
    _show_report(report)


def convert(
    path: Annotated[str, Argument(metavar="IN", help="A file, folder, glob, .zip archive or URL.")],
    out: Annotated[str, Argument(metavar="OUT", help="The file, folder or URL to write.")],
    *,
    read_flags: flags.ReadFlags,
    include: flags.Include = None,
    span: flags.SpanFlags,
    write_flags: flags.WriteFlags,
    to_timezone: Annotated[str | None, text_flag("ZONE", "The zone of OUT, if it is not --timezone.")] = None,
    force: flags.Overwrite = False,
) -> None:
    """Convert any readable file or folder to a native format, with no lake.

    \b
    Examples:
      ticklake convert AAPL.csv daily --format metastock
      ticklake convert GAZP.Deals.qsh 1m.stchx --timeframe 1m
    """
    from ingest.api.convert import convert

    # Here --instrument and --timeframe are about the result, so the library takes them apart from the rest.
    with watching_queries(), QueryProgressBar("converting"):
        report = convert(
            path,
            out,
            read_flags.read_options(instrument=None, timeframe=None),
            write_flags.write_options(read_flags, to_timezone),
            include=include or (),
            instrument=read_flags.get("instrument"),
            view=read_flags.get("view"),
            timeframe=read_flags.get("timeframe"),
            force=force,
            **span.passed,
            format=write_flags.format,
            opens=write_flags.opens,
            closes=write_flags.closes,
            calendar=write_flags.calendar,
            basis=write_flags.basis,
        )
    _show_report(report)


def _show_report(report: "ExportReport") -> None:
    show.each_warning(report.losses)
    for note in report.notes:
        show.note(note)
    show.line(f"Wrote {counted(report.rows, 'row')} as {report.format} to {report.path}")
