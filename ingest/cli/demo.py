"""`ticklake demo`: a tour, made of the same commands that a user types."""

import hashlib
import os
import shutil
import sys
import tempfile
from contextlib import chdir
from pathlib import Path
from typing import Annotated

import typer

from ingest.cli import show
from ingest.common.errors import UsageError

_MARKER = ".ticklake-demo"
_TOUR = (
    ("Ingest them all. Formats are recognised by content.", ["ingest", "samples", "samples/table/CORP.csv"]),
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
    from ingest.formats import make_samples

    _prepare(folder)
    with tempfile.TemporaryDirectory() as fresh:
        make_samples(Path(fresh))
        shutil.copytree(fresh, folder / "samples", copy_function=_copy_if_absent, dirs_exist_ok=True)
    show.say(f"Made sample files in {folder / 'samples'}. These commands run in {folder}.")
    with chdir(folder):
        for comment, words in _TOUR:
            arguments = [*words, "--lake", "lake"]
            typer.secho(f"\n# {comment}", dim=True)
            typer.secho(
                "$ ticklake " + " ".join(f'"{word}"' if " " in word else word for word in arguments),
                bold=True,
            )
            if (out := Path(words[1]) if words[0] == "export" else None) and out.exists():
                show.note(f"{out} is not as the demo left it, so it is kept and this step is passed over")
                continue
            if status := context.find_root().command.main(arguments, "ticklake", standalone_mode=False):
                raise typer.Exit(status)
            if out:
                with Path(_MARKER).open("a") as made:
                    print(_described(out), file=made)
            sys.stdout.flush()
    typer.echo()
    show.say(f'Your turn: ticklake sql --lake {folder / "lake"} "FROM trades"')


def _copy_if_absent(new: str, place: str) -> None:
    if not os.path.lexists(place):
        shutil.copyfile(new, place)


def _described(file: Path) -> str:
    return f"{file.name} {hashlib.sha256(file.read_bytes()).hexdigest()}"


def _prepare(folder: Path) -> None:
    """Only an earlier demo's exports are cleared away, and only if they are as it left them."""
    if (marker := folder / _MARKER).exists():
        made = marker.read_text().splitlines()
        for out in (folder / words[1] for _, words in _TOUR if words[0] == "export"):
            if out.is_file() and _described(out) in made:
                out.unlink()
    elif folder.exists() and any(folder.iterdir()):
        raise UsageError(f"{folder} is not empty. Name a new folder: ticklake demo FOLDER")
    folder.mkdir(parents=True, exist_ok=True)
    marker.write_text("")
