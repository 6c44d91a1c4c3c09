"""`ticklake demo`: a tour, made of the same commands that a user types."""

import shutil
import sys
from contextlib import chdir
from pathlib import Path
from typing import Annotated

import typer

from ingest.cli import show
from ingest.common.errors import UsageError

_MARKER = ".ticklake-demo"
_TOUR = (
    ("Ingest them all. Formats are recognised by content.", ["ingest", "samples"]),
    ("See what the lake holds.", ["ls"]),
    (
        "Every format reads the same in SQL.",
        [
            "sql",
            "SELECT instrument, format, count(*) AS trades, round(wavg(price, size), 2) AS vwap "
            "FROM trades GROUP BY ALL ORDER BY 1",
        ],
    ),
    (
        "Make bars from trades.",
        ["sql", "SELECT ts, open, high, low, close, volume FROM ohlcv('SIM', INTERVAL 1 DAY)"],
    ),
    ("Replay an order log.", ["sql", "FROM book('DEMO-6.24', '2024-03-04 12:00') WHERE level <= 2"]),
    (
        "Get a file back, byte for byte.",
        ["export", "exports/2024-03-04.qrsdp", "--source", "samples/qrsdp/simulation/2024-03-04.qrsdp"],
    ),
    (
        "Or convert: QSH trades to .stchx bars.",
        ["export", "exports/1m.stchx", "--instrument", "DEMO", "--timeframe", "1m"],
    ),
)


def demo(
    context: typer.Context,
    folder: Annotated[Path, typer.Argument(metavar="[FOLDER]", help="Where to put it all.")] = Path(
        "ticklake-demo"
    ),
) -> None:
    """Make sample files in every format, then ingest, query and export them.

    Needs no files and no network, and shows each command that it runs.

    \b
    Example:
      ticklake demo
    """
    from ingest.jobs.samples import make_samples

    _prepare(folder)
    make_samples(folder / "samples")
    show.say(f"Made sample files in {folder / 'samples'}. These commands run in {folder}.")
    with chdir(folder):
        for comment, words in _TOUR:
            arguments = [*words, "--lake", "lake"]
            typer.secho(f"\n# {comment}", dim=True)
            typer.secho(
                "$ ticklake " + " ".join(f'"{word}"' if " " in word else word for word in arguments),
                bold=True,
            )
            if status := context.find_root().command.main(arguments, "ticklake", standalone_mode=False):
                raise typer.Exit(status)
            sys.stdout.flush()
    typer.echo()
    show.say(f'Your turn: ticklake sql --lake {folder / "lake"} "FROM trades"')


def _prepare(folder: Path) -> None:
    """Only what an earlier demo made is ever cleared away."""
    if (folder / _MARKER).exists():
        for made in ("samples", "lake", "exports"):
            shutil.rmtree(folder / made, ignore_errors=True)
    elif folder.exists() and any(folder.iterdir()):
        raise UsageError(f"{folder} is not empty. Name a new folder: ticklake demo FOLDER")
    folder.mkdir(parents=True, exist_ok=True)
    (folder / _MARKER).touch()
