"""Why an answer may mislead, judged from what its query reads."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import pyarrow as pa

from ingest.common.scope import Scope
from ingest.common.tables import BOOK
from ingest.common.wording import counted, did_you_mean
from ingest.lake.catalog.entry_tables import rows_with
from ingest.lake.overlaps.detection import ADVICE, find_overlaps_in_view
from ingest.query.definitions import CATALOG_VIEWS
from ingest.query.views import Views

_NO_BOOK = (BOOK,), "has no book: that takes depth, or a QSH order log"
_NEEDED = {
    "book": _NO_BOOK,
    "books": _NO_BOOK,
    "ohlcv": (("trades", "bars"), "has no trades or trade bars to make bars of: only quotes or the like"),
}


def remarks(views: Views, scope: Scope, asked: Mapping[str, Scope]) -> list[str]:
    """`asked` has what a query's own conditions leave of each name that it reads."""
    if not views.has_opened:
        return []
    return [
        *views.version.warnings,
        *_unknown(views, scope, asked),
        *_overlaps(views, asked),
        *outdated(views, views.read),
    ]


def _unknown(views: Views, scope: Scope, asked: Mapping[str, Scope]) -> Iterator[str]:
    scopes = [scope, *(own for name, own in asked.items() if name not in CATALOG_VIEWS)]
    if not (named := frozenset().union(*(own.instruments or () for own in scopes))):
        return
    known = views.version.snapshot.instruments
    for name in sorted(name for name in named if name not in known):
        yield f"the lake has no instrument {name!r}.{did_you_mean(name, known)}"
    for macro, (needed, lack) in _NEEDED.items():
        own = asked.get(macro, Scope())
        for name in sorted(name for name in own.instruments or () if name in known):
            files = [views.files(view, Scope(frozenset([name]))) for view in needed]
            ids = [
                source
                for of in files
                for source, basis in zip(of["source_id"].to_pylist(), of["basis"].to_pylist(), strict=True)
                if basis in (None, "trade")
            ]
            if not ids:
                yield f"{name!r} {lack}"
            for start in (
                start for start in own.sources or () if not any(one.startswith(start) for one in ids)
            ):
                yield f"no source whose id starts with {start!r} shows trades or bars of {name!r}"


def outdated(views: Views, read: Mapping[str, pa.Table]) -> Iterator[str]:
    for view, files in read.items():
        for table in (table for table in views.tables.values() if view in table.complete_since):
            written = rows_with(files, "table", [table.name])["format_version"].to_pylist()
            if min(written, default=table.complete_since[view]) < table.complete_since[view]:
                yield (
                    f"{view} that an earlier ticklake stored in {table.name} lacks some rows: run "
                    "`ticklake repair`"
                )


def days_left_out(
    rows: Callable[[str], list[tuple[Any, ...]]], width: str, named: frozenset[str] | None = None
) -> list[str]:
    """`width` is SQL, and the views that sql/ohlcv.sql needs are set up."""
    found = rows(f"SELECT *, _timeframe(_as_width({width})) FROM _days_left_out({width})")
    if not (found := [row for row in found if named is None or row[0] in named]):
        return []
    name, days, first, timeframe, wanted = found[0]
    others = f", and so are days of {counted(len(found) - 1, 'other instrument')}" * (len(found) > 1)
    return [
        f"{counted(days, 'day')} of {name!r} from {first} {'is' if days == 1 else 'are'} left out{others}: "
        f"{timeframe} bars cannot make {wanted} bars"
    ]


def _overlaps(views: Views, asked: Mapping[str, Scope]) -> Iterator[str]:
    for view, own in views.reach(asked).items():
        if (files := views.read.get(view)) is None or len(files["source_id"].unique()) < 2:
            continue
        if own.sources is not None:
            files = rows_with(files, "source_id", own.sources)
        if own.formats is not None:
            files = rows_with(
                files, "table", [t.name for t in views.tables.values() if t.format in own.formats]
            )
        if overlap := next(find_overlaps_in_view(views.visibility, files, view), None):
            yield f"sources overlap in {overlap}, and both are counted; see `ticklake check`. {ADVICE}"
