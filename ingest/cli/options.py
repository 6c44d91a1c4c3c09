"""Single flags that several commands share."""

from enum import StrEnum
from typing import Annotated

from typer import Option


class TextFormat(StrEnum):
    table = "table"
    csv = "csv"
    json = "json"


Json = Annotated[bool, Option("--json", help="Print the full report as JSON.")]
AsJson = Annotated[bool, Option("--json", help="Short for --format json.")]
DryRun = Annotated[bool, Option("--dry-run", help="Say what would happen, and change nothing.")]
Overwrite = Annotated[bool, Option("--force", help="Replace the output if it exists.")]
Include = Annotated[
    list[str] | None, Option(metavar="PATTERN", help="Only files that match. May be repeated.")
]
