"""The commands that look after a lake: `check`, `remove` and `vacuum`."""

from dataclasses import asdict
from itertools import groupby
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from ingest.cli import options, show
from ingest.common.errors import counted

if TYPE_CHECKING:
    from ingest.jobs.check import Finding
    from ingest.jobs.cleaning import CleanReport

SHOWN_OF_A_KIND = 10


def check(
    lake: options.LakeUrl = None,
    config: options.Config = None,
    instrument: options.Instruments = None,
    start: options.Start = None,
    end: options.End = None,
    strict: Annotated[bool, Option("--strict", help="Fail on findings of quality too.")] = False,
    as_json: options.Json = False,
) -> None:
    """Verify the lake's files, and report oddities in its data by instrument and day.

    Exits with 1 if a file is missing, damaged or left over.

    \b
    Example:
      ticklake check --strict --instrument GAZP
    """
    target = options.open_lake(lake, options.load(config))
    report = target.check(instrument=instrument, start=start, end=end, strict=strict)
    if as_json:
        show.as_json(report.to_dict())
    else:
        verdict = counted(len(report.integrity), "problem") if report.integrity else "ok"
        show.say(f"Integrity of {counted(report.files, 'file')}: {verdict}")
        _findings(report.integrity)
        show.say(f"Quality: {counted(len(report.quality), 'finding') if report.quality else 'ok'}")
        _findings(report.quality)
    raise typer.Exit(0 if report.ok else 1)


def _findings(findings: "list[Finding]") -> None:
    for kind, group in groupby(sorted(findings, key=lambda f: f.kind), lambda f: f.kind):
        alike = list(group)
        show.say(f"  {kind}:")
        for found in alike[:SHOWN_OF_A_KIND]:
            parts = (found.instrument, found.date, found.count > 1 and f"{found.count:,} times", found.detail)
            show.say("    " + "  ".join(str(part) for part in parts if part))
        if len(alike) > SHOWN_OF_A_KIND:
            show.say(f"    and {len(alike) - SHOWN_OF_A_KIND:,} more (--json lists all)")


def remove(
    sources: Annotated[
        list[str], Argument(metavar="SOURCE...", help="Ids, or the paths they were ingested from.")
    ],
    lake: options.LakeUrl = None,
    config: options.Config = None,
    dry_run: options.DryRun = False,
    as_json: options.Json = False,
) -> None:
    """Drop sources from the lake. The original files are not touched.

    \b
    Example:
      ticklake remove 3fa81c0e --dry-run
    """
    _cleaned(options.open_lake(lake, options.load(config)).remove(sources, dry_run=dry_run), dry_run, as_json)


def vacuum(
    lake: options.LakeUrl = None,
    config: options.Config = None,
    dry_run: options.DryRun = False,
    as_json: options.Json = False,
) -> None:
    """Delete what interrupted runs left behind. Safe while other jobs run.

    \b
    Example:
      ticklake vacuum --dry-run
    """
    _cleaned(options.open_lake(lake, options.load(config)).vacuum(dry_run=dry_run), dry_run, as_json)


def _cleaned(report: "CleanReport", dry_run: bool, as_json: bool) -> None:
    for warning in report.warnings:
        show.warning(warning)
    if as_json:
        show.as_json(asdict(report) | {"dry_run": dry_run})
        return
    for line in [f"{source_id}  {uri}" for source_id, uri in report.sources.items()] or report.files:
        show.say(line)
    sources = f"{counted(len(report.sources), 'source')}: " if report.sources else ""
    files = f"{counted(len(report.files), 'file')}, {show.size(report.bytes)}"
    show.say(f"{'Would remove' if dry_run else 'Removed'} {sources}{files}")
