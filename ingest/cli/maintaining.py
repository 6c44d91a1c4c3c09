"""The commands that look after a lake: `check`, `repair`, `remove` and `vacuum`."""

from itertools import groupby
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from ingest.cli import groups, options, show
from ingest.common.wording import counted

if TYPE_CHECKING:
    from ingest.jobs.check import Finding
    from ingest.jobs.cleaning import CleanReport

SHOWN_OF_A_KIND = 10


def check(
    *,
    where: groups.WhereAndWhen,
    rows: groups.Rows,
    strict: Annotated[bool, Option("--strict", help="Fail on findings of quality too.")] = False,
    as_json: options.Json = False,
) -> None:
    """Verify the lake's files, and report oddities in its data by instrument and day.

    Exits with 1 if a file is missing, damaged or not in the catalog.

    \b
    Example:
      ticklake check --strict --instrument GAZP
    """
    target = where.open()
    report = target.check(**rows.given, strict=strict)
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
            often = f"{found.count:,} {'days' if kind == 'missing weekdays' else 'times'}"
            parts = (found.instrument, found.date, found.count > 1 and often, found.detail)
            show.say("    " + "  ".join(str(part) for part in parts if part))
        if len(alike) > SHOWN_OF_A_KIND:
            show.say(f"    and {len(alike) - SHOWN_OF_A_KIND:,} more (--json lists all)")


def remove(
    sources: Annotated[
        list[str], Argument(metavar="SOURCE...", help="Ids, or the paths they were ingested from.")
    ],
    *,
    where: groups.Where,
    dry_run: options.DryRun = False,
    as_json: options.Json = False,
) -> None:
    """Drop sources from the lake. The original files are not touched, and `restore` undoes it.

    \b
    Example:
      ticklake remove 3fa81c0e --dry-run
    """
    report = where.open().remove(sources, dry_run=dry_run)
    if not show.report(report, dry_run, as_json):
        show.sources(report.sources)
        removed = f"{counted(len(report.sources), 'source')}: {_files(report)}"
        show.say(
            f"Would remove {removed}" if dry_run else f"Removed {removed}. `ticklake restore` undoes it."
        )


def vacuum(
    *,
    where: groups.Where,
    keep_days: Annotated[
        float | None, Option(min=0, metavar="DAYS", help="Keep retired files for this long. Default: 7.")
    ] = None,
    dry_run: options.DryRun = False,
    as_json: options.Json = False,
) -> None:
    """Delete old retired files, and set aside what dead runs left. Safe while other jobs run.

    \b
    Example:
      ticklake vacuum --keep-days 0
    """
    job = where.job
    keep_days = job.ingest_arguments["keep_days"] if job and keep_days is None else keep_days
    report = where.open().vacuum(keep_days=keep_days, dry_run=dry_run)
    if not show.report(report, dry_run, as_json):
        show.some(report.files)
        aside = f", and set {len(report.set_aside):,} aside" * bool(report.set_aside)
        show.say(f"{'Would remove' if dry_run else 'Removed'} {_files(report)}{aside}")


def _files(report: "CleanReport") -> str:
    return f"{counted(len(report.files), 'file')}, {show.size(report.bytes)}"


def repair(
    *,
    where: groups.Where,
    dry_run: options.DryRun = False,
    as_json: options.Json = False,
) -> None:
    """Rebuild a damaged, outdated or missing catalog from the lake's own files. Deletes nothing.

    \b
    Example:
      ticklake repair --dry-run
    """
    with show.no_warnings():
        report = where.open().repair(dry_run=dry_run)
    for line in report.lost:
        show.warning(f"could not recover {line}")
    if not show.report(report, dry_run, as_json):
        show.sources(report.recovered, "recovered")
        show.some(report.mended)
        is_sound = not (report.recovered or report.mended or report.lost)
        done = (
            f"{'Dry run: would recover' if dry_run else 'Repaired; recovered'} "
            f"{counted(len(report.recovered), 'source')}"
        )
        show.say("The lake is sound: there is nothing to repair." if is_sound else done)
