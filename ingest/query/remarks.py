"""Why an answer may mislead, judged from what its query reads."""

from collections.abc import Iterator, Mapping

from ingest.common.errors import did_you_mean
from ingest.common.scope import Scope
from ingest.common.tables import BOOK
from ingest.lake.overlaps import ADVICE, overlaps_among
from ingest.lake.snapshot import rows_with
from ingest.query.definitions import CATALOG_VIEWS
from ingest.query.views import Views


def remarks(views: Views, scope: Scope, asked: Mapping[str, Scope]) -> list[str]:
    """`asked` has what a query's own conditions leave of each name that it reads."""
    if not views.has_opened:
        return []
    return [*views.catalog.remarks, *_unknown(views, scope, asked), *_overlaps(views, asked)]


def _unknown(views: Views, scope: Scope, asked: Mapping[str, Scope]) -> Iterator[str]:
    scopes = [scope, *(own for name, own in asked.items() if name not in CATALOG_VIEWS)]
    if not (named := frozenset().union(*(own.instruments or () for own in scopes))):
        return
    known = set(views.catalog.snapshot.files["instrument"].unique().to_pylist()) - {None}
    for name in sorted(named - known):
        yield f"the lake has no instrument {name!r}.{did_you_mean(name, known)}"
    for name in sorted((asked.get("book", Scope()).instruments or set()) & known):
        if not views.files(BOOK, Scope(frozenset([name]))).num_rows:
            yield f"{name!r} has no book: that takes depth, or a QSH order log"


def _overlaps(views: Views, asked: Mapping[str, Scope]) -> Iterator[str]:
    for view, own in views.reach(asked).items():
        if (files := views.read.get(view)) is None:
            continue
        if own.sources is not None:
            files = rows_with(files, "source_id", own.sources)
        if own.formats is not None:
            files = rows_with(
                files, "table", [t.name for t in views.tables.values() if t.format in own.formats]
            )
        if overlap := next(overlaps_among(views.series, files, view), None):
            yield f"sources overlap in {overlap}, and both are counted; see `ticklake check`. {ADVICE}"
