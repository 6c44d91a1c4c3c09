"""The commands for a lake's versions: `log`, `tag` and `restore`."""

import sys
from typing import Annotated

from typer import Argument, Option

from ingest.cli import groups, options, show
from ingest.cli.options import TextFormat
from ingest.cli.querying import print_result


def log(
    *,
    where: groups.WhereAndWhen,
    format: Annotated[TextFormat, Option(help="How to print it.")] = TextFormat.table,
    as_json: options.AsJson = False,
) -> None:
    """List the runs that changed the lake, with their versions and tags.

    \b
    Example:
      ticklake log
    """
    result = where.open().log()
    print_result(result, "json" if as_json else format, sys.maxsize >> 2)


def tag(
    name: Annotated[str, Argument(metavar="NAME", help="Any name that is not a number, a date or a time.")],
    *,
    where: groups.WhereAndWhen,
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
    version = where.open().tag(name, delete=delete, force=force)
    show.say(
        f"Deleted the tag {name} of version {version}" if delete else f"Tagged version {version} as {name}"
    )


def restore(
    version: Annotated[str, Argument(metavar="WHEN", help="A version's number, a time or a tag.")],
    *,
    where: groups.Where,
    dry_run: options.DryRun = False,
    as_json: options.Json = False,
) -> None:
    """Make the lake as it was. This is a new version, so it too can be undone.

    \b
    Examples:
      ticklake restore 12
      ticklake restore 2024-03-01T09:30 --dry-run
    """
    with show.no_warnings():
        report = where.open().restore(version, dry_run=dry_run)
    if not show.report(report, dry_run, as_json):
        changed = {verb: getattr(report, verb) for verb in ("added", "replaced", "removed")}
        for verb, sources in changed.items():
            show.sources(sources, verb)
        counts = ", ".join(f"{len(sources):,} {verb}" for verb, sources in changed.items())
        show.say(f"{'Would restore' if dry_run else 'Restored'} version {report.version}: {counts}")
