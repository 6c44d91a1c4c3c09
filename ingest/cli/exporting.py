"""The commands that write files: `export`, `convert` and `plot`."""

from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from ingest.cli import groups, options, show
from ingest.common.wording import counted

if TYPE_CHECKING:
    from ingest.jobs.export.request import ExportReport


def export(
    out: Annotated[str, Argument(metavar="OUT", help="The file, folder or URL to write.")],
    *,
    where: groups.WhereAndWhen,
    source: Annotated[
        list[str] | None,
        Option(metavar="ID", help="Only this source, by id or path. Alone, it gives the file back."),
    ] = None,
    rows: groups.Rows,
    view: Annotated[str | None, Option(metavar="NAME", help="Only this view. Default: all that fit.")] = None,
    timeframe: Annotated[
        str | None, Option(metavar="WIDTH", help="Write bars of 30s, 1m, 4h, 1d, 1w, 1mo...")
    ] = None,
    query: Annotated[
        str | None, Option(metavar="SQL", help="Write a SELECT that has a view's columns.")
    ] = None,
    writing: groups.Writing,
    spelling: groups.Spelling,
    force: options.Overwrite = False,
) -> None:
    """Write a native file: a source as it was, or any rows in any format that can hold them.

    \b
    Examples:
      ticklake export copy.qsh --source 3fa81c0e
      ticklake export 1m.stchx --instrument GAZP --timeframe 1m
      ticklake export daily --format metastock --query "FROM 'bars.csv'"
    """
    report = where.open().export(
        out,
        writing.options(spelling),
        source=source,
        view=view,
        timeframe=timeframe,
        query=query,
        read_options=spelling.options(),
        force=force,
        **rows.given,
        **writing.choices,
    )
    _show(report)


def convert(
    path: Annotated[str, Argument(metavar="IN", help="A file, folder, glob, .zip archive or URL.")],
    out: Annotated[str, Argument(metavar="OUT", help="The file, folder or URL to write.")],
    *,
    reading: groups.Reading,
    include: options.Include = None,
    span: groups.Span,
    writing: groups.Writing,
    to_timezone: Annotated[
        str | None, Option(metavar="ZONE", help="The zone of OUT, if it is not --timezone.")
    ] = None,
    force: options.Overwrite = False,
) -> None:
    """Convert any readable file or folder to a native format, with no lake.

    \b
    Examples:
      ticklake convert AAPL.csv daily --format metastock
      ticklake convert GAZP.Deals.qsh 1m.stchx --timeframe 1m
    """
    from ingest.api.convert import convert

    report = convert(
        path,
        out,
        reading.options(instrument=None, timeframe=None),
        writing.options(reading, to_timezone),
        include=include or (),
        instrument=reading.instrument,
        view=reading.view,
        timeframe=reading.timeframe,
        force=force,
        **span.given,
        **writing.choices,
    )
    _show(report)


def _show(report: "ExportReport") -> None:
    for loss in report.losses:
        show.warning(loss)
    for note in report.notes:
        show.note(note)
    show.say(f"Wrote {counted(report.rows, 'row')} as {report.format} to {report.path}")


class Chart(StrEnum):
    candles = "candles"
    book = "book"
    depth = "depth"
    calendar = "calendar"


def plot(
    symbol: Annotated[str, Argument(metavar="SYMBOL", help="The instrument.")],
    output: Annotated[
        str, Option("--output", "-o", metavar="PATH", help="A .png, .svg or .pdf file.")
    ] = "chart.png",
    *,
    where: groups.WhereAndWhen,
    kind: Annotated[Chart | None, Option(help="Default: candles, or the book with --at.")] = None,
    timeframe: Annotated[
        str | None, Option(metavar="WIDTH", help="Of a candle, or a column of depth. Default: what fits.")
    ] = None,
    timezone: groups.Timezone = None,
    opens: groups.Opens = None,
    at: Annotated[
        str | None, Option(metavar="TIME", help="The book's moment, in UTC. Default: the last with a spread.")
    ] = None,
    span: groups.Span,
    force: options.Overwrite = False,
) -> None:
    """Draw candles with volume, the book at a moment, its depth over time, or the days covered.

    \b
    Examples:
      ticklake plot GAZP --output chart.png
      ticklake plot GAZP --at 2017-04-24T12:00 --output book.png
      ticklake plot GAZP --kind depth --timezone Europe/Moscow --output depth.png
      ticklake plot GAZP --kind calendar --output days.png
    """
    chart = kind or (Chart.book if at else Chart.candles)
    where.open().plot(
        symbol,
        output,
        kind=chart.value,
        timeframe=timeframe,
        timezone=timezone,
        opens=opens,
        at=at,
        **span.given,
        force=force,
    )
    show.say(f"Drew the {chart} of {symbol} in {output}")
