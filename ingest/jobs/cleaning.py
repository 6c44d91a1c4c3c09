"""Take things out of a lake: sources that are no longer wanted, and files that are not live."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from ingest.common.storage import Location, PathLike
from ingest.jobs.lookup import find_sources
from ingest.lake.catalog import Catalog
from ingest.lake.log import Change
from ingest.lake.transaction import Transaction, leftovers, needs_sweep


@dataclass(frozen=True)
class CleanReport:
    """What `remove` or `vacuum` deleted or, after a dry run, would delete."""

    files: list[str]
    """Relative to the lake."""
    bytes: int
    sources: dict[str, str] = field(default_factory=dict)
    """The URI of each source, by id."""
    warnings: list[str] = field(default_factory=list)


def remove(root: Location, names: Sequence[PathLike], dry_run: bool) -> CleanReport:
    catalog = Catalog(root)
    catalog.require()
    if not dry_run and needs_sweep(catalog):  # first, since it may be this very removal that was cut off
        vacuum(root, dry_run)
    warnings = []
    sources = {entry.source_id: entry.uri for entry in find_sources(catalog.snapshot, names)}
    files = catalog.snapshot.files_of(sources)
    if not dry_run:
        with Transaction(catalog) as transaction:
            transaction.commit(lambda: Change(dropped=list(sources)))
        warnings = transaction.warnings
    return CleanReport([file.path for file in files], sum(file.bytes for file in files), sources, warnings)


def vacuum(root: Location, dry_run: bool) -> CleanReport:
    catalog = Catalog(root)
    catalog.require()
    if dry_run or not catalog.exists:
        found, warnings = leftovers(catalog), []
    else:
        with Transaction(catalog) as transaction:
            found = transaction.sweep()
        warnings = transaction.warnings
    return CleanReport(sorted(found), sum(found.values()), warnings=warnings)
