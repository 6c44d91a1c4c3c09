"""`ticklake demo`: a tour, made of the same commands that a user types."""

import hashlib
import os
import shutil
import sys
import tempfile
from contextlib import chdir
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import typer

from ingest.cli import show
from ingest.common.errors import UsageError

_DEFAULT_FOLDER = Path("ticklake-demo")
# This file marks a folder as the demo's. It lists the name and checksum of each export that the demo made.
_MARKER = ".ticklake-demo"


@dataclass(frozen=True)
class _Step:
    comment: str
    command: str
    arguments: tuple[str, ...] = ()

    @property
    def output(self) -> Path | None:
        """The file that the step writes, if it is an export."""
        return Path(self.arguments[0]) if self.command == "export" else None


_TOUR = (
    _Step(
        "Ingest them all. Formats are recognised by content.", "ingest", ("samples", "samples/table/CORP.csv")
    ),
    _Step("See what the lake holds.", "ls"),
    _Step(
        "Every format reads the same in SQL.",
        "sql",
        (
            "SELECT instrument, format, count(*) AS trades, round(wavg(price, size), 2) AS vwap "
            "FROM trades GROUP BY ALL ORDER BY 1",
        ),
    ),
    _Step(
        "Make bars from trades.",
        "sql",
        ("SELECT ts, open, high, low, close, volume FROM ohlcv('SIM', INTERVAL 1 DAY)",),
    ),
    _Step("Replay an order log.", "sql", ("FROM book('DEMO-6.24', '2024-03-04 12:00') WHERE level <= 2",)),
    _Step(
        "Get a file back, byte for byte.",
        "export",
        ("exports/2024-03-04.qrsdp", "--source", "samples/qrsdp/simulation/2024-03-04.qrsdp"),
    ),
    _Step(
        "Or convert: QSH trades to .stchx bars.",
        "export",
        ("exports/1m.stchx", "--instrument", "DEMO", "--timeframe", "1m"),
    ),
)


def demo(
    context: typer.Context,
    folder: Annotated[
        Path, typer.Argument(metavar="[FOLDER]", help="Where to put it all.")
    ] = _DEFAULT_FOLDER,
) -> None:
    """Make sample files in every format, then ingest, query and export them.

    Needs no files and no network, and shows each command that it runs.

    \b
    Example:
      ticklake demo
    """
    from ingest.formats import make_samples

    _prepare_folder(folder)
    with tempfile.TemporaryDirectory() as scratch:
        make_samples(Path(scratch))
        shutil.copytree(scratch, folder / "samples", copy_function=_copy_if_absent, dirs_exist_ok=True)
    show.line(f"Made sample files in {folder / 'samples'}. These commands run in {folder}.")
    with chdir(folder):
        for step in _TOUR:
            _run_step(context, step)
    typer.echo()
    show.line(f'Your turn: ticklake sql --lake {folder / "lake"} "FROM trades"')


def _run_step(context: typer.Context, step: _Step) -> None:
    """Show a step as a user would type it, and run it. A step that fails ends the demo."""
    words = [step.command, *step.arguments, "--lake", "lake"]
    command_line = " ".join(f'"{word}"' if " " in word else word for word in words)
    typer.secho(f"\n# {step.comment}", dim=True)
    typer.secho(f"$ ticklake {command_line}", bold=True)
    if step.output and step.output.exists():
        show.note(f"{step.output} is not as the demo left it, so it is kept and this step is passed over")
        return
    status = context.find_root().command.main(words, "ticklake", standalone_mode=False)
    if status:
        raise typer.Exit(status)
    if step.output:
        with Path(_MARKER).open("a") as marker:
            print(_marker_line(step.output), file=marker)
    sys.stdout.flush()


def _prepare_folder(folder: Path) -> None:
    """Make the demo's folder. Only an earlier demo's exports are deleted, and only if they are unchanged."""
    marker = folder / _MARKER
    if marker.exists():
        earlier_exports = marker.read_text().splitlines()
        for output in (folder / step.output for step in _TOUR if step.output):
            if output.is_file() and _marker_line(output) in earlier_exports:
                output.unlink()
    elif folder.exists() and any(folder.iterdir()):
        raise UsageError(f"{folder} is not empty. Name a new folder: ticklake demo FOLDER")
    folder.mkdir(parents=True, exist_ok=True)
    marker.write_text("")


def _marker_line(export: Path) -> str:
    return f"{export.name} {hashlib.sha256(export.read_bytes()).hexdigest()}"


def _copy_if_absent(source: str, destination: str) -> None:
    if not os.path.lexists(destination):
        shutil.copyfile(source, destination)
