"""The commands for a lake's versions: `log`, `tag` and `restore`."""

from typing import Annotated

from typer import Argument, Option

from ingest.cli import flags, show
from ingest.cli.flags import TextFormat


def log(
    *,
    lake_flags: flags.LakeVersionFlags,
    format: Annotated[TextFormat, Option(help="How to print it.")] = TextFormat.table,
    as_json: flags.JsonFormat = False,
) -> None:
    """List the runs that changed the lake, with their versions and tags.

    \b
    Example:
      ticklake log
    """
    result = lake_flags.open().log()
    if as_json:
        format = TextFormat.json
    if format == TextFormat.table:
        show.table(result, show.ALL_ROWS)
    else:
        show.stream(result, format)


def tag(
    name: Annotated[str, Argument(metavar="NAME", help="Any name that is not a number, a date or a time.")],
    *,
    lake_flags: flags.LakeVersionFlags,
    delete: Annotated[
        bool, Option("--delete", help="Delete the tag, so that its version can expire.")
    ] = False,
    force: Annotated[bool, Option("--force", help="Move the tag if another version has it.")] = False,
) -> None:
    """Keep a version of the lake under a name, until the tag is deleted. Default: the present one.

    \b
    Examples:
      ticklake tag paper-2024
      ticklake tag paper-2024 --delete
    """
    version = lake_flags.open().tag(name, delete=delete, force=force)
    if delete:
        show.line(f"Deleted the tag {name} of version {version}")
    else:
        show.line(f"Tagged version {version} as {name}")


def restore(
    version: Annotated[str, Argument(metavar="WHEN", help="A version's number, a time or a tag.")],
    *,
    lake_flags: flags.LakeFlags,
    dry_run: flags.DryRun = False,
    as_json: flags.JsonReport = False,
) -> None:
    """Make the lake as it was. This is a new version, so it too can be undone.

    \b
    Examples:
      ticklake restore 12
      ticklake restore 2024-03-01T09:30 --dry-run
    """
    with show.no_warnings():
        report = lake_flags.open().restore(version, dry_run=dry_run)
    show.each_warning(report.warnings)
    if as_json:
        show.report_as_json(report, dry_run)
        return
    changes = {"added": report.added, "replaced": report.replaced, "removed": report.removed}
    for change, sources in changes.items():
        show.sources(sources, change)
    counts = ", ".join(f"{len(sources):,} {change}" for change, sources in changes.items())
    verb = "Would restore" if dry_run else "Restored"
    show.line(f"{verb} version {report.version}: {counts}")
