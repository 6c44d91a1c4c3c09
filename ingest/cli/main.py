"""The `ticklake` command, and the one place where errors become messages."""

import gc
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from ingest import __version__
from ingest.cli import show
from ingest.cli.commands import demo, export, history, ingest, inspect, maintenance, plot, query, vendors
from ingest.cli.exit_status import FAILED, OK, WRONG_USAGE
from ingest.cli.flags import expand_flag_groups
from ingest.cli.interrupts import stop_queries_on_interrupt
from ingest.cli.shell.command import shell
from ingest.common.errors import TicklakeError, TicklakeWarning, UsageError
from ingest.storage.urls import without_credentials

# In the order in which --help lists them.
COMMANDS = (
    demo.demo,
    ingest.ingest,
    query.sql,
    shell,
    export.export,
    export.convert,
    inspect.inspect,
    vendors.vendors,
    query.ls,
    query.views,
    plot.plot,
    maintenance.check,
    maintenance.repair,
    history.log,
    history.tag,
    history.restore,
    maintenance.remove,
    maintenance.compact,
    maintenance.vacuum,
)


def main() -> None:
    """Set the process up for one command, run it, and exit with its status."""
    sys.meta_path.insert(0, _PandasBlocker)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # numpy would start a thread a core, for nothing
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            encoding = stream.encoding if stream.isatty() else "utf-8"
            stream.reconfigure(encoding=encoding, errors="backslashreplace")
    # Start-up makes many objects and no garbage, and the end of the process frees all at once.
    gc.set_threshold(100_000)
    stop_queries_on_interrupt()
    status = run(sys.argv[1:])
    gc.freeze()
    sys.exit(status)


def run(arguments: Sequence[str]) -> int:
    """Run a command line, and return its exit status."""
    with warnings.catch_warnings():
        warnings.simplefilter("always", TicklakeWarning)
        warnings.showwarning = _show_warning
        try:
            make_app()(list(arguments), prog_name="ticklake")
        except SystemExit as exit_request:
            if isinstance(exit_request.code, int):
                return exit_request.code
            return OK if exit_request.code is None else FAILED
        except (TicklakeError, OSError) as error:
            show.error(str(error))
            return WRONG_USAGE if isinstance(error, UsageError) else FAILED
    return OK


def make_app() -> typer.Typer:
    """Return the Typer application, with every command."""
    app = typer.Typer(
        name="ticklake",
        cls=_Commands,
        callback=_global_flags,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    for command in COMMANDS:
        app.command()(expand_flag_groups(command))
    return app


class _Commands(TyperGroup):
    """Keeps passwords out of Typer's own errors, which quote an argument that it did not expect."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        self._arguments = list(args)
        return super().parse_args(ctx, args)

    def invoke(self, ctx: Any) -> Any:
        try:
            return super().invoke(ctx)
        except Exception as error:
            if hasattr(error, "message"):  # Typer does not export the class of its errors
                for argument in self._arguments:
                    error.message = str(error.message).replace(argument, without_credentials(argument))
            raise


def _show_version(is_requested: bool) -> None:
    if is_requested:
        typer.echo(f"ticklake {__version__}")
        raise typer.Exit


def _global_flags(
    context: typer.Context,
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit."),
    ] = False,
    verbose: Annotated[
        int,
        typer.Option(
            "--verbose",
            "-v",
            count=True,
            show_default=False,
            help="Log what is done to standard error. Twice for more.",
        ),
    ] = 0,
) -> None:
    """Binary market data (QSH, MetaStock, uterus, .stchx, .qrsdp) into Parquet and SQL, and back out.

    New here? Run: ticklake demo
    """
    if verbose:
        from ingest.cli.verbose import log_to_stderr

        context.with_resource(log_to_stderr(verbose))


def _show_warning(message: Warning | str, *args: Any, **kwargs: Any) -> None:
    show.warning(str(message))


class _PandasBlocker:
    """An import hook that hides pandas from all but exchange_calendars, which needs it.

    Arrow imports pandas, where it is installed, only to ask whether a list is a Series: 0.3 s wasted.
    """

    @staticmethod
    def find_spec(name: str, *args: Any) -> None:
        if name == "pandas" and "exchange_calendars" not in sys.modules:
            raise ModuleNotFoundError("the ticklake command does not use pandas", name=name)
