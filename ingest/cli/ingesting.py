"""`ticklake ingest`."""

from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from ingest.cli import groups, options, show
from ingest.common.errors import TicklakeError, UsageError
from ingest.common.wording import counted

if TYPE_CHECKING:
    from ingest.jobs.ingest.report import IngestReport


def ingest(
    sources: Annotated[
        list[str] | None, Argument(metavar="SOURCE...", help="Files, folders, globs, .zip archives or URLs.")
    ] = None,
    *,
    where: groups.Where,
    reading: groups.Reading,
    include: options.Include = None,
    exclude: Annotated[
        list[str] | None, Option(metavar="PATTERN", help="No files that match. May be repeated.")
    ] = None,
    jobs: Annotated[
        int | None, Option(min=1, metavar="N", help="Sources at once. Default: one for each core.")
    ] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Do the work on this Dask cluster.")
    ] = None,
    bar_period: Annotated[
        str | None,
        Option(metavar="PERIOD", help="For a new lake: partition all bars by day, month, year or decade."),
    ] = None,
    on_overlap: Annotated[
        str | None,
        Option(
            metavar="RULE", help="Where sources overlap: keep both (the default), fail, or show the newest."
        ),
    ] = None,
    force: Annotated[
        bool, Option("--force", help="Read every source again, and replace one even if it now has less.")
    ] = False,
    strict: Annotated[bool | None, Option("--strict/--no-strict", help="Fail on warnings too.")] = None,
    dry_run: options.DryRun = False,
    as_json: options.Json = False,
) -> None:
    """Read native files and tables into the lake.

    Sources that it already has are skipped, and changed ones replace their earlier rows.

    \b
    Examples:
      ticklake ingest archive --lake lake
      ticklake ingest --config job.toml --json
    """
    from ingest.sources.discovery import Input

    job = where.job
    inputs = [job.input_for(path) if job else Input(path) for path in sources or ()]
    if not (inputs := inputs or (job.inputs if job else [])):
        raise UsageError("name the files or folders to ingest, or a job with [[sources]] in --config")
    patterns = _given(include=include, exclude=exclude)
    flags = _given(
        jobs=jobs, scheduler=scheduler, strict=strict, bar_period=bar_period, on_overlap=on_overlap
    )
    settings = (job.ingest_arguments if job else {}) | flags
    inputs = [replace(item, options=replace(item.options, **reading.given), **patterns) for item in inputs]
    try:
        with show.progress_bar() as progress, show.no_warnings():
            report = where.open().ingest(inputs, force=force, dry_run=dry_run, progress=progress, **settings)
    except KeyboardInterrupt:
        show.error("interrupted. Finished sources are in the lake; run the same command to go on.")
        raise typer.Exit(130) from None
    except TicklakeError as error:
        if as_json:
            show.as_json({"ok": False, "error": str(error)})
        raise
    _show(report, as_json)
    raise typer.Exit(0 if report.ok else 1)


def _given(**flags: Any) -> dict[str, Any]:
    return {name: value for name, value in flags.items() if value is not None}


def _show(report: "IngestReport", as_json: bool) -> None:
    show.grouped(report.notes, show.note)
    show.grouped(report.warnings, show.warning)
    show.grouped(((s.name, s.error) for s in report.sources if s.error), show.error, most=20)
    if as_json:
        show.as_json(report.to_dict())
        return
    if report.dry_run:
        verbs = {"ingested": "would ingest", "replaced": "would replace"}
        for source in report.sources:
            if source.outcome in verbs:
                show.say(f"{verbs[source.outcome]} {source.name}: {counted(source.rows, 'row')}")
    copies, moved = (sum(source.outcome == own for source in report.sources) for own in ("copy", "moved"))
    of_those = [f"{moved:,} moved"] * bool(moved)
    of_those += [f"{copies:,} {'a copy' if copies == 1 else 'copies'} of other sources"] * bool(copies)
    show.say(
        f"{'Dry run: ' * report.dry_run}{report.ingested - report.replaced:,} ingested, "
        + f"{report.replaced:,} replaced, " * bool(report.replaced)
        + f"{report.unchanged:,} unchanged"
        + f" ({', '.join(of_those)})" * bool(of_those)
        + f", {report.partial:,} partial, {report.failed:,} failed; {counted(report.rows, 'row')}"
        + ("" if report.dry_run else f", {show.size(report.bytes)} written")
        + (f"; {counted(report.unrelated, 'unrelated file')} passed over" if report.unrelated else "")
    )
