"""Options that several commands share."""

from __future__ import annotations

import os
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

from typer import Option

if TYPE_CHECKING:
    from ingest.jobs.api import Lake
    from ingest.jobs.config import Job


class TextFormat(StrEnum):
    table = "table"
    csv = "csv"
    json = "json"


LakeUrl = Annotated[
    str | None,
    Option(
        "--lake",
        metavar="PATH",
        help="Folder or URL. Default: $TICKLAKE_LAKE, then the config's, then ./lake.",
    ),
]
Config = Annotated[str | None, Option(metavar="FILE", help="A TOML job, for its lake and storage options.")]
Instruments = Annotated[
    list[str] | None, Option("--instrument", metavar="SYMBOL", help="Only this instrument. May be repeated.")
]
Start = Annotated[
    str | None, Option(metavar="WHEN", help="From this date (2024-03-01) or UTC time (2024-03-01T09:30).")
]
End = Annotated[str | None, Option(metavar="WHEN", help="Up to this date or time, inclusive.")]
AsOf = Annotated[
    str | None, Option(metavar="WHEN", help="Read the lake as it was at this version, time or tag.")
]
Json = Annotated[bool, Option("--json", help="Print the full report as JSON.")]
DryRun = Annotated[bool, Option("--dry-run", help="Say what would happen, and change nothing.")]
Overwrite = Annotated[bool, Option("--force", help="Replace the output if it exists.")]
Rename = Annotated[str | None, Option(metavar="SYMBOL", help="Use this name instead of the source's own.")]
Timezone = Annotated[
    str | None,
    Option(
        metavar="ZONE",
        help="The zone of days and wall-clock times. Default: Europe/Moscow for QSH, else UTC.",
    ),
]
Date = Annotated[
    str | None, Option(metavar="DATE", help="The day of a .qrsdp file that has none in its name.")
]
OpenTime = Annotated[
    str | None,
    Option(metavar="HH:MM", help="When the session opened, for .qrsdp times that count from the open."),
]
Opens = Annotated[
    str | None,
    Option(metavar="HH:MM", help="When each day's session opens in --timezone. Bars count from then."),
]
PriceUnit = Annotated[
    str | None, Option(metavar="UNIT", help="The unit of a .qrsdp tick size. Default: 0.0001.")
]
Codepage = Annotated[
    str | None, Option(metavar="NAME", help="The encoding of MetaStock names. Default: cp1252.")
]
Prefix = Annotated[
    str | None, Option(metavar="TEXT", help="Put this before each symbol, to keep two exchanges apart.")
]


def load(config: str | None) -> Job | None:
    if config is None:
        return None
    from ingest.jobs.config import load_job

    return load_job(config)


def open_lake(url: str | None, job: Job | None, as_of: str | None = None) -> Lake:
    from ingest.jobs.api import Lake

    url = url or os.environ.get("TICKLAKE_LAKE") or (job.lake if job else None)
    return Lake(url, storage_options=job.defaults.storage_options if job else None, as_of=as_of)
