"""`ticklake ingest`."""

from collections import Counter
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from ingest.cli import exit_status, flags, show
from ingest.cli.flags import only_passed, text_flag
from ingest.common.errors import TicklakeError, UsageError
from ingest.common.wording import counted, format_size

if TYPE_CHECKING:
    from ingest.cli.config import Job
    from ingest.jobs.ingest.report import IngestReport
    from ingest.sources.discovery import Input

_SIMILAR_ERRORS = 20
_DRY_RUN_VERBS = {"ingested": "would ingest", "replaced": "would replace"}


def ingest(
    sources: Annotated[
        list[str] | None, Argument(metavar="SOURCE...", help="Files, folders, globs, .zip archives or URLs.")
    ] = None,
    *,
    lake_flags: flags.LakeFlags,
    read_flags: flags.ReadFlags,
    include: flags.Include = None,
    exclude: Annotated[
        list[str] | None, text_flag("PATTERN", "No files that match. May be repeated.")
    ] = None,
    jobs: Annotated[
        int | None, Option(min=1, metavar="N", help="Sources at once. Default: one for each core.")
    ] = None,
    scheduler: flags.Scheduler = None,
    bar_period: Annotated[
        str | None, text_flag("PERIOD", "For a new lake: partition all bars by day, month, year or decade.")
    ] = None,
    on_overlap: Annotated[
        str | None,
        text_flag("RULE", "Where sources overlap: keep both (the default), fail, or show the newest."),
    ] = None,
    force: Annotated[
        bool, Option("--force", help="Read every source again, and replace one even if it now has less.")
    ] = False,
    strict: Annotated[bool | None, Option("--strict/--no-strict", help="Fail on warnings too.")] = None,
    dry_run: flags.DryRun = False,
    as_json: flags.JsonReport = False,
) -> None:
    """Read native files and tables into the lake.

    Sources that it already has are skipped, and changed ones replace their earlier rows.

    \b
    Examples:
      ticklake ingest archive --lake lake
      ticklake ingest --config job.toml --json
    """
    job = lake_flags.job
    # Flags override the job file.
    patterns = only_passed(include=include, exclude=exclude)
    inputs = [
        replace(listed, options=replace(listed.options, **read_flags.passed), **patterns)
        for listed in _list_inputs(sources, job)
    ]
    arguments = dict(job.ingest_arguments) if job else {}
    arguments |= only_passed(
        jobs=jobs, scheduler=scheduler, strict=strict, bar_period=bar_period, on_overlap=on_overlap
    )
    try:
        with show.progress_bar() as progress, show.no_warnings():
            lake = lake_flags.open()
            report = lake.ingest(inputs, force=force, dry_run=dry_run, progress=progress, **arguments)
    except KeyboardInterrupt:
        show.error("interrupted. Finished sources are in the lake; run the same command to go on.")
        raise typer.Exit(exit_status.INTERRUPTED) from None
    except TicklakeError as error:
        if as_json:
            show.as_json({"ok": False, "error": str(error)})
        raise
    _show_report(report, as_json)
    if not report.ok:
        raise typer.Exit(exit_status.FAILED)


def _list_inputs(paths: list[str] | None, job: "Job | None") -> "list[Input]":
    """Return the paths on the command line or, if there are none, the job's sources."""
    from ingest.sources.discovery import Input

    if paths:
        return [job.input_for(path) if job else Input(path) for path in paths]
    if job and job.inputs:
        return job.inputs
    raise UsageError("name the files or folders to ingest, or a job with [[sources]] in --config")


def _show_report(report: "IngestReport", as_json: bool) -> None:
    show.grouped(report.notes, show.note)
    show.grouped(report.warnings, show.warning)
    errors = [(source.name, source.error) for source in report.sources if source.error]
    show.grouped(errors, show.error, limit=_SIMILAR_ERRORS)
    if as_json:
        show.as_json(report.to_dict())
        return
    if report.dry_run:
        for source in report.sources:
            if source.outcome in _DRY_RUN_VERBS:
                show.line(f"{_DRY_RUN_VERBS[source.outcome]} {source.name}: {counted(source.rows, 'row')}")
    show.line(_summary(report))


def _summary(report: "IngestReport") -> str:
    """Return a line such as `2 ingested, 1 unchanged, 0 partial, 0 failed; 9 rows, 4.1 kB written`."""
    counts = [f"{report.ingested - report.replaced:,} ingested"]
    if report.replaced:
        counts.append(f"{report.replaced:,} replaced")
    counts += [_unchanged(report), f"{report.partial:,} partial", f"{report.failed:,} failed"]

    summary = f"{', '.join(counts)}; {counted(report.rows, 'row')}"
    if report.dry_run:
        summary = f"Dry run: {summary}"
    else:
        summary += f", {format_size(report.bytes)} written"
    if report.unrelated:
        summary += f"; {counted(report.unrelated, 'unrelated file')} passed over"
    return summary


def _unchanged(report: "IngestReport") -> str:
    """Return the count of unchanged sources, with how many of them have moved or are copies."""
    outcomes = Counter(source.outcome for source in report.sources)
    details = []
    if outcomes["moved"]:
        details.append(f"{outcomes['moved']:,} moved")
    if outcomes["copy"]:
        noun = "a copy" if outcomes["copy"] == 1 else "copies"
        details.append(f"{outcomes['copy']:,} {noun} of other sources")
    count = f"{report.unchanged:,} unchanged"
    return f"{count} ({', '.join(details)})" if details else count
