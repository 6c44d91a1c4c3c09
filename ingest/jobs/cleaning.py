"""Take things out of a lake: sources that are no longer wanted, and files that have been kept long enough."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from ingest.common.short_repr import ShortRepr
from ingest.common.wording import some_of
from ingest.lake import paths, retention
from ingest.lake.catalog import BEHIND
from ingest.lake.log import Change
from ingest.lake.site import Site
from ingest.lake.survey import needs_sweep, survey
from ingest.lake.transaction import Transaction
from ingest.sources.lookup import find_sources
from ingest.storage.location import PathLike


@dataclass(frozen=True, repr=False)
class CleanReport(ShortRepr):
    """What `remove` retired or `vacuum` deleted or, after a dry run, would."""

    files: list[str]
    """Relative to the lake."""
    bytes: int
    sources: dict[str, str] = field(default_factory=dict)
    """The URI of each source, by id."""
    warnings: list[str] = field(default_factory=list)
    set_aside: list[str] = field(default_factory=list)
    """What `vacuum` moved out of the table folders, and keeps for as long as retired files."""


def remove(site: Site, names: Sequence[PathLike], dry_run: bool) -> CleanReport:
    catalog, warnings = site.to_change().latest(), []
    if not dry_run and needs_sweep(catalog):  # first, since it may be this very removal that was cut off
        with Transaction(catalog, site.tables, "remove"):
            pass
    entries = find_sources(catalog.snapshot, names, by_copies=False)
    sources = {entry.source_id: entry.uri for entry in entries}
    files = catalog.snapshot.files_of(sources)
    if not dry_run:
        with Transaction(catalog, site.tables, "remove") as transaction:
            transaction.commit(lambda: Change(dropped=list(sources)))
        warnings = transaction.warnings
    warnings += [
        f"copies depended on {entry.name}, and their rows go too until one is ingested: "
        + some_of(copy.uri for copy in entry.copies)
        for entry in entries
        if entry.copies
    ]
    size = sum(file.bytes for file in files)
    return CleanReport([file.path for file in files], size, sources, warnings + [BEHIND] * catalog.is_behind)


def vacuum(site: Site, keep_days: float | None, dry_run: bool) -> CleanReport:
    catalog, warnings = site.to_change().latest(), []
    if dry_run or not catalog.exists:
        found = survey(catalog, site.tables)
        is_behind = catalog.is_behind or bool(found.unlisted or found.displaced)
        due = [] if is_behind else retention.due(catalog, keep_days)
    else:
        with Transaction(catalog, site.tables, "vacuum", sweeps=False) as transaction:
            found = transaction.sweep()
            due = transaction.expire(keep_days)
        is_behind, warnings = catalog.is_behind, transaction.warnings
    sizes = {paths.shelved(file.path, file.shelf): file.bytes for file in due}
    sizes |= {path: found.sizes[path] for path in found.drafts if not is_behind}
    warnings += [f"nothing is deleted, since {BEHIND}"] * is_behind
    aside = sorted({*found.of_dead_runs, *found.unmoved} - {file.path for file in due})
    return CleanReport(sorted(sizes), sum(sizes.values()), warnings=warnings, set_aside=aside)
