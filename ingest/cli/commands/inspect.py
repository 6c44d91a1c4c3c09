"""`ticklake inspect`."""

import io
import json
import warnings
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from ingest.cli import flags, show
from ingest.common.wording import counted, some_of

if TYPE_CHECKING:
    from ingest.api.native import FileInfo

_WITHOUT_BOOKKEEPING = "* EXCLUDE (unix_ns, date, seq, source_id, format)"
_LISTED_ITEMS = 8


def inspect(
    path: Annotated[
        str, Argument(metavar="FILE", help="A native file or a table, or a folder or .zip of one format.")
    ],
    *,
    rows: Annotated[int, Option(min=1, metavar="N", help="How many rows to show.")] = 5,
    read_flags: flags.ReadFlags,
    as_json: flags.JsonReport = False,
) -> None:
    """Show a native file's header, instruments, span and first rows, with no lake.

    \b
    Example:
      ticklake inspect GAZP.2017-04-24.Deals.qsh
    """
    from ingest.api.native import open_file

    with warnings.catch_warnings(record=True) as caught:
        native_file = open_file(path, read_flags.read_options())
    info = native_file.info()
    warning_texts = [*(str(warning.message) for warning in caught), *info.warnings]
    show.grouped(map(_split_off_file_name, warning_texts), show.warning)
    for note in info.notes:
        show.note(note)

    largest_view = max(info.views, key=lambda name: info.views[name], default=None)
    view = read_flags.get("view") or largest_view
    with show.no_warnings():
        first_rows = native_file.read(view, limit=rows)._project(_WITHOUT_BOOKKEEPING)
    if as_json:
        rows_as_json = io.BytesIO()
        first_rows.write(rows_as_json, "json")
        details = {"warnings": warning_texts, "view": view, "first_rows": json.loads(rows_as_json.getvalue())}
        show.as_json({"format": native_file.format} | asdict(info) | details)
        return
    _show_summary(native_file.format, info)
    _show_header(info)
    if view:
        row_count = min(rows, info.views.get(view, 0))
        show.line("")
        show.line(f"{view}, first {counted(row_count, 'row')}:")
        show.table(first_rows, rows)


def _split_off_file_name(warning: str) -> tuple[str, str]:
    name, _, text = warning.partition(": ")
    return name, text


def _show_summary(format_name: str, info: "FileInfo") -> None:
    from ingest.common.scope import format_time

    span = "empty"
    if info.first_ns is not None:
        span = f"{format_time(info.first_ns)} to {format_time(info.last_ns or 0)} UTC"
    row_counts = [f"{count:,} in {name}" for name, count in (info.views or info.rows).items()]
    facts = {
        "format:": f"{format_name} (cut short)" if info.partial else format_name,
        "instruments:": some_of(info.instruments, _LISTED_ITEMS) or "none",
        "span:": span,
        "rows:": ", ".join(row_counts) or "none",
    }
    for label, value in facts.items():
        show.line(f"{label:<13}{value}")


def _show_header(info: "FileInfo") -> None:
    show.line("header:")
    for name, value in info.header.items():
        if isinstance(value, dict):
            value = list(value.items())
        if isinstance(value, list):
            value = some_of(map(str, value), _LISTED_ITEMS)
        show.line(f"  {name}: {value}")
