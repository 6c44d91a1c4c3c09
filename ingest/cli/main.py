"""The `ticklake` command, and the one place where errors become messages."""

import gc
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated, Any

import typer

import ingest
from ingest.cli import demo, exporting, history, ingesting, maintaining, querying, shell, show
from ingest.cli.groups import with_groups
from ingest.cli.interrupts import stop_queries_on_interrupt
from ingest.common.errors import TicklakeError, TicklakeWarning, UsageError

COMMANDS = (
    demo.demo,
    ingesting.ingest,
    querying.sql,
    shell.shell,
    exporting.export,
    exporting.convert,
    querying.inspect,
    querying.ls,
    querying.views,
    exporting.plot,
    maintaining.check,
    maintaining.repair,
    history.log,
    history.tag,
    history.restore,
    maintaining.remove,
    maintaining.vacuum,
)


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"ticklake {ingest.__version__}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit."),
    ] = False,
) -> None:
    """Binary market data (QSH, MetaStock, uterus, .stchx, .qrsdp) into Parquet and SQL, and back out.

    New here? Run: ticklake demo
    """


def make_app() -> typer.Typer:
    app = typer.Typer(
        name="ticklake",
        callback=_options,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    for command in COMMANDS:
        app.command()(with_groups(command))
    return app


def run(arguments: Sequence[str]) -> int:
    """Run a command line, and return its exit status."""
    with warnings.catch_warnings():
        warnings.simplefilter("always", TicklakeWarning)
        warnings.showwarning = lambda message, *rest, **more: show.warning(str(message))
        try:
            make_app()(list(arguments), prog_name="ticklake")
        except SystemExit as stop:
            return stop.code if isinstance(stop.code, int) else int(stop.code is not None)
        except (TicklakeError, OSError) as error:
            show.error(str(error))
            return 2 if isinstance(error, UsageError) else 1
    return 0


class _NoPandas:
    """Arrow imports pandas, where it is installed, only to ask whether a list is a Series: 0.3 s wasted."""

    @staticmethod
    def find_spec(name: str, *rest: Any) -> None:
        if name == "pandas":
            raise ModuleNotFoundError("the ticklake command does not use pandas", name=name)


def main() -> None:
    sys.meta_path.insert(0, _NoPandas)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # numpy would start a thread a core, for nothing
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(
                encoding=stream.encoding if stream.isatty() else "utf-8", errors="backslashreplace"
            )
    # Start-up makes many objects and no garbage, and the end of the process frees all at once.
    gc.set_threshold(100_000)
    stop_queries_on_interrupt()
    status = run(sys.argv[1:])
    gc.freeze()
    sys.exit(status)
