"""The commands that look after a lake: `check`, `repair`, `remove`, `compact` and `vacuum`."""

from collections import defaultdict
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from ingest.cli import exit_status, flags, show
from ingest.cli.progress import ProgressBar
from ingest.common.wording import counted, format_size

if TYPE_CHECKING:
    from ingest.jobs.check.report import Finding
    from ingest.jobs.cleanup import CleanReport

_FINDINGS_OF_A_KIND = 10


def check(
    *,
    lake_flags: flags.EngineFlags,
    scope: flags.ScopeFlags,
    strict: Annotated[bool, Option("--strict", help="Fail on findings of quality too.")] = False,
    calendar: Annotated[
        str | None,
        flags.text_flag("NAME", "Report only this exchange's trading days as missing, as with XNYS."),
    ] = None,
    scheduler: flags.Scheduler = None,
    as_json: flags.JsonReport = False,
) -> None:
    """Verify the lake's files, and report oddities in its data by instrument and day.

    Exits with 1 if a file is missing, damaged or not in the catalog.

    \b
    Example:
      ticklake check --strict --instrument GAZP
    """
    with ProgressBar("checking") as bar:
        report = lake_flags.open().check(
            **scope.passed,
            strict=strict,
            calendar=calendar,
            scheduler=_scheduler(scheduler, lake_flags),
            progress=bar.update,
        )
    if as_json:
        show.as_json(report.to_dict())
    else:
        _show_findings(f"Integrity of {counted(report.files, 'file')}", report.integrity, "problem")
        _show_findings("Quality", report.quality, "finding")
    if not report.ok:
        raise typer.Exit(exit_status.FAILED)


def _scheduler(flag: str | None, lake_flags: flags.LakeFlags) -> str | None:
    """Return the address that the flag gives, or else the config's."""
    if flag is None and lake_flags.job:
        return lake_flags.job.ingest_arguments["scheduler"]
    return flag


def _show_findings(heading: str, findings: "list[Finding]", noun: str) -> None:
    """Print a heading with the count of findings, and the first few of each kind."""
    show.line(f"{heading}: {counted(len(findings), noun) if findings else 'ok'}")
    findings_by_kind = defaultdict(list)
    for finding in findings:
        findings_by_kind[finding.kind].append(finding)
    for kind, similar in sorted(findings_by_kind.items()):
        show.line(f"  {kind}:")
        for finding in similar[:_FINDINGS_OF_A_KIND]:
            show.line(f"    {_describe_finding(finding)}")
        if len(similar) > _FINDINGS_OF_A_KIND:
            show.line(f"    and {len(similar) - _FINDINGS_OF_A_KIND:,} more (--json lists all)")


def _describe_finding(finding: "Finding") -> str:
    how_often = None
    if finding.count > 1:
        unit = "days" if finding.kind in ("missing weekdays", "missing trading days") else "times"
        how_often = f"{finding.count:,} {unit}"
    parts = (finding.instrument, finding.date, how_often, finding.detail)
    return "  ".join(str(part) for part in parts if part)


def remove(
    sources: Annotated[
        list[str], Argument(metavar="SOURCE...", help="Ids, or the paths they were ingested from.")
    ],
    *,
    lake_flags: flags.LakeFlags,
    dry_run: flags.DryRun = False,
    as_json: flags.JsonReport = False,
) -> None:
    """Drop sources from the lake. The original files are not touched, and `restore` undoes it.

    \b
    Example:
      ticklake remove 3fa81c0e --dry-run
    """
    report = lake_flags.open().remove(sources, dry_run=dry_run)
    show.each_warning(report.warnings)
    if as_json:
        show.report_as_json(report, dry_run)
        return
    show.sources(report.sources)
    removed = f"{counted(len(report.sources), 'source')}: {_files_and_size(report)}"
    if dry_run:
        show.line(f"Would remove {removed}")
    else:
        show.line(f"Removed {removed}. `ticklake restore` undoes it.")


def compact(
    *,
    lake_flags: flags.LakeFlags,
    scope: flags.ScopeFlags,
    scheduler: flags.Scheduler = None,
    dry_run: flags.DryRun = False,
    as_json: flags.JsonReport = False,
) -> None:
    """Leave one file in each partition. Ingest merges small files by itself, so this is seldom needed.

    \b
    Example:
      ticklake compact --end 2023-12-31 --dry-run
    """
    with show.no_warnings(), ProgressBar("compacting") as bar:
        report = lake_flags.open().compact(
            **scope.passed, dry_run=dry_run, scheduler=_scheduler(scheduler, lake_flags), progress=bar.update
        )
    show.each_warning(report.warnings)
    if as_json:
        show.report_as_json(report, dry_run)
    elif report.partitions:
        verb = "Would merge" if dry_run else "Merged"
        before = f"{counted(report.files_before, 'file')} of {counted(report.partitions, 'partition')}"
        show.line(f"{verb} {before} into {report.files_after:,}")
    else:
        show.line("There is nothing to merge.")


def vacuum(
    *,
    lake_flags: flags.LakeFlags,
    keep_days: Annotated[
        float | None, Option(min=0, metavar="DAYS", help="Keep retired files for this long. Default: 7.")
    ] = None,
    dry_run: flags.DryRun = False,
    as_json: flags.JsonReport = False,
) -> None:
    """Delete old retired files, and set aside what dead runs left. Safe while other jobs run.

    \b
    Example:
      ticklake vacuum --keep-days 0
    """
    job = lake_flags.job
    if job and keep_days is None:
        keep_days = job.ingest_arguments["keep_days"]
    report = lake_flags.open().vacuum(keep_days=keep_days, dry_run=dry_run)
    show.each_warning(report.warnings)
    if as_json:
        show.report_as_json(report, dry_run)
        return
    show.first_lines(report.files)
    verb = "Would remove" if dry_run else "Removed"
    summary = f"{verb} {_files_and_size(report)}"
    if report.set_aside:
        summary += f", and set {len(report.set_aside):,} aside"
    show.line(summary)


def _files_and_size(report: "CleanReport") -> str:
    return f"{counted(len(report.files), 'file')}, {format_size(report.bytes)}"


def repair(
    *,
    lake_flags: flags.LakeFlags,
    dry_run: flags.DryRun = False,
    as_json: flags.JsonReport = False,
) -> None:
    """Rebuild a damaged, outdated or missing catalog from the lake's own files. Deletes nothing.

    \b
    Example:
      ticklake repair --dry-run
    """
    with show.no_warnings(), ProgressBar("repairing") as bar:
        report = lake_flags.open().repair(dry_run=dry_run, progress=bar.update)
    for loss in report.lost:
        show.warning(f"could not recover {loss}")
    show.each_warning(report.warnings)
    if as_json:
        show.report_as_json(report, dry_run)
        return
    show.sources(report.recovered, "recovered")
    show.first_lines(report.mended)
    if report.recovered or report.mended or report.lost:
        verb = "Dry run: would recover" if dry_run else "Repaired; recovered"
        show.line(f"{verb} {counted(len(report.recovered), 'source')}")
    else:
        show.line("The lake is sound: there is nothing to repair.")
