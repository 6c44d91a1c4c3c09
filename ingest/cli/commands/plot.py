"""`ticklake plot`."""

from enum import StrEnum
from typing import Annotated

from typer import Argument, Option

from ingest.cli import flags, show
from ingest.cli.flags import text_flag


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
    lake_flags: flags.EngineFlags,
    kind: Annotated[Chart | None, Option(help="Default: candles, or the book with --at.")] = None,
    timeframe: Annotated[
        str | None, text_flag("WIDTH", "Of a candle, or a column of depth. Default: what fits.")
    ] = None,
    timezone: flags.Timezone = None,
    opens: flags.Opens = None,
    closes: flags.Closes = None,
    calendar: flags.Calendar = None,
    at: Annotated[
        str | None, text_flag("TIME", "The book's moment, in UTC. Default: the last with a spread.")
    ] = None,
    span: flags.SpanFlags,
    force: flags.Overwrite = False,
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
    lake_flags.open().plot(
        symbol,
        output,
        kind=chart.value,
        timeframe=timeframe,
        timezone=timezone,
        opens=opens,
        closes=closes,
        calendar=calendar,
        at=at,
        **span.passed,
        force=force,
    )
    show.line(f"Drew the {chart} of {symbol} in {output}")
