"""The commands that write files from the lake: `export` and `plot`."""

from enum import StrEnum
from typing import Annotated

from typer import Argument, Option

from ingest.cli import options, show
from ingest.common.errors import counted


def export(
    out: Annotated[str, Argument(metavar="OUT", help="The file, folder or URL to write.")],
    lake: options.LakeUrl = None,
    config: options.Config = None,
    format: Annotated[
        str | None,
        Option(metavar="NAME", help="stchx, qrsdp, qsh, ute or metastock. Default: by OUT's extension."),
    ] = None,
    source: Annotated[
        list[str] | None,
        Option(metavar="ID", help="Only this source, by id or path. Alone, it gives the file back."),
    ] = None,
    instrument: options.Instruments = None,
    start: options.Start = None,
    end: options.End = None,
    as_of: options.AsOf = None,
    view: Annotated[str | None, Option(metavar="NAME", help="Only this view. Default: all that fit.")] = None,
    timeframe: Annotated[
        str | None, Option(metavar="WIDTH", help="Write bars of 30s, 1m, 4h, 1d, 1w, 1mo...")
    ] = None,
    opens: options.Opens = None,
    basis: Annotated[
        str | None, Option(metavar="NAME", help="Only bars of this basis: trade, bid, ask...")
    ] = None,
    query: Annotated[
        str | None, Option(metavar="SQL", help="Write a SELECT that has a view's columns.")
    ] = None,
    allow_loss: Annotated[
        bool, Option("--allow-loss", help="Round what does not fit, and report it.")
    ] = False,
    tick_size: Annotated[
        str | None, Option(metavar="STEP", help="The price step. Default: the source's, else worked out.")
    ] = None,
    timezone: options.Timezone = None,
    price_unit: options.PriceUnit = None,
    codepage: options.Codepage = None,
    compress: Annotated[
        bool, Option("--compress", help="Gzip a .qsh file; use xz pages in a .ute file.")
    ] = False,
    force: options.Overwrite = False,
) -> None:
    """Write a native file: a source as it was, or any rows in any format that can hold them.

    \b
    Examples:
      ticklake export copy.qsh --source 3fa81c0e
      ticklake export 1m.stchx --instrument GAZP --timeframe 1m
      ticklake export daily --format metastock --query "FROM 'bars.csv'"
    """
    from ingest.jobs.export.request import WriteOptions

    how = WriteOptions(
        allow_loss=allow_loss,
        tick_size=tick_size,
        timezone=timezone,
        codepage=codepage,
        price_unit=price_unit,
        compress=compress,
    )
    report = options.open_lake(lake, options.load(config), as_of).export(
        out,
        how,
        format=format,
        source=source,
        instrument=instrument,
        start=start,
        end=end,
        view=view,
        timeframe=timeframe,
        opens=opens,
        basis=basis,
        query=query,
        force=force,
    )
    for loss in report.losses:
        show.warning(loss)
    for note in report.notes:
        show.note(note)
    show.say(f"Wrote {counted(report.rows, 'row')} as {report.format} to {report.path}")


class Chart(StrEnum):
    candles = "candles"
    book = "book"
    calendar = "calendar"


def plot(
    symbol: Annotated[str, Argument(metavar="SYMBOL", help="The instrument.")],
    output: Annotated[
        str, Option("--output", "-o", metavar="PATH", help="A .png, .svg or .pdf file.")
    ] = "chart.png",
    lake: options.LakeUrl = None,
    config: options.Config = None,
    kind: Annotated[Chart | None, Option(help="Default: candles, or the book with --at.")] = None,
    timeframe: Annotated[
        str | None, Option(metavar="WIDTH", help="The candles' width. Default: what fits.")
    ] = None,
    timezone: options.Timezone = None,
    opens: options.Opens = None,
    at: Annotated[
        str | None, Option(metavar="TIME", help="The book's moment, in UTC. Default: the last with a spread.")
    ] = None,
    start: options.Start = None,
    end: options.End = None,
    as_of: options.AsOf = None,
    force: options.Overwrite = False,
) -> None:
    """Draw candles with volume, the book at a moment, or a calendar of the days covered.

    \b
    Examples:
      ticklake plot GAZP --output chart.png
      ticklake plot GAZP --at 2017-04-24T12:00 --output book.png
      ticklake plot GAZP --kind calendar --output days.png
    """
    chart = kind or (Chart.book if at else Chart.candles)
    options.open_lake(lake, options.load(config), as_of).plot(
        symbol,
        output,
        kind=chart.value,
        timeframe=timeframe,
        timezone=timezone,
        opens=opens,
        at=at,
        start=start,
        end=end,
        force=force,
    )
    show.say(f"Drew the {chart} of {symbol} in {output}")
