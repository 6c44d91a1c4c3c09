"""Compare the sources that have just come with the rest of the lake, for overlaps and clashing symbols."""

import json
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

import pyarrow as pa

from ingest.common.scope import Scope
from ingest.formats import TABLES
from ingest.lake.catalog.entries import Segment, SourceEntry
from ingest.lake.catalog.entry_tables import rows_without, segments_to_table
from ingest.lake.catalog.snapshot import Snapshot
from ingest.lake.files.source_writer import WrittenSource
from ingest.lake.overlaps.detection import ADVICE, Overlap, find_overlaps
from ingest.lake.overlaps.visibility import Visibility

_ZONE_MARGIN_DAYS = 2
"""Two zones can give one instant dates that are this far apart."""


def scope_around(segments: Iterable[Segment]) -> Scope | None:
    """Return the instruments and days in which segments may overlap others, if there are any."""
    segments = [segment for segment in segments if segment.partition.instrument is not None]
    if not segments:
        return None
    return Scope(
        frozenset(segment.partition.instrument or "" for segment in segments),
        first_day=min(segment.first_day for segment in segments) - _ZONE_MARGIN_DAYS,
        last_day=max(segment.last_day for segment in segments) + _ZONE_MARGIN_DAYS,
    )


def find_overlapping_newcomers(
    snapshot: Snapshot, written: Mapping[str, WrittenSource], removed: Iterable[str], names: Mapping[str, str]
) -> dict[str, str]:
    """Return why `--on-overlap fail` refuses each of the written sources that it does, by its file's name."""
    new = [
        replace(segment, source_id=source_id)
        for source_id, source in written.items()
        for segment in source.segments
    ]
    scope = scope_around(new)
    if scope is None:
        return {}
    new_table = segments_to_table(new)
    staying = rows_without(snapshot.segments_in(scope), "source_id", [*written, *removed])
    segments = pa.concat_tables([staying.select(new_table.column_names), new_table])

    turns: dict[str, int] = defaultdict(
        lambda: -1, {source_id: turn for turn, source_id in enumerate(written)}
    )
    overlaps = find_overlaps(Visibility(TABLES, snapshot.arrivals), segments, Scope())
    causes: dict[str, str] = {}
    for overlap in sorted(
        overlaps, key=lambda overlap: max(turns[source_id] for source_id in overlap.sources)
    ):
        earlier, later = sorted(overlap.sources, key=turns.__getitem__)
        if later in written and names.get(earlier) not in causes:
            other = names.get(earlier) or snapshot.sources_by_id([earlier])[earlier].name
            causes.setdefault(
                names[later], f"it overlaps {other!r} in {overlap} (refused by --on-overlap fail)"
            )
    return causes


def overlap_warnings(
    snapshot: Snapshot, new_sources: Mapping[str, str], scope: Scope
) -> Iterator[tuple[str, str]]:
    """Yield a file's name and a warning for each pair that overlaps. `new_sources` has file names by id."""
    visibility = Visibility(TABLES, snapshot.arrivals)
    first_overlaps: dict[tuple[str, ...], Overlap] = {}
    for overlap in find_overlaps(visibility, snapshot.segments_in(scope), Scope()):
        other_id, new_id = sorted(overlap.sources, key=new_sources.__contains__)
        if new_id in new_sources and (new_id, other_id) not in first_overlaps:
            first_overlaps.setdefault((other_id, new_id), overlap)
    others = snapshot.sources_by_id([other_id for other_id, _ in first_overlaps])
    for (other_id, new_id), overlap in first_overlaps.items():
        other = new_sources.get(other_id) or others[other_id].uri
        yield new_sources[new_id], f"it overlaps {other!r} in {overlap}; both are kept. {ADVICE}"


def security_name(source: SourceEntry) -> str | None:
    """Return the name of a source's security, unless it has none or only repeats the symbol."""
    header = json.loads(source.header)
    name = header.get("name")
    return name if name and name != header.get("symbol") else None


def second_name_warnings(
    snapshot: Snapshot, new_sources: Mapping[str, str], instruments: Iterable[str]
) -> Iterator[tuple[str, str]]:
    """Yield a warning for each new source whose symbol, one of `instruments`, another security has."""
    segments = snapshot.segments_in(Scope(frozenset(instruments)))
    sources_of = defaultdict(set)
    for instrument, source_id in zip(
        segments["instrument"].to_pylist(), segments["source_id"].to_pylist(), strict=True
    ):
        sources_of[instrument].add(source_id)
    shared = {instrument: source_ids for instrument, source_ids in sources_of.items() if len(source_ids) > 1}
    sources = snapshot.sources_by_id(set().union(*shared.values()))
    security_names = {source_id: security_name(source) for source_id, source in sources.items()}
    for instrument, source_ids in shared.items():
        names_seen: list[str] = []
        for source_id in sorted(source_ids, key=lambda source_id: new_sources.get(source_id, "")):
            name = security_names[source_id]
            if not name or any(_are_alike(name, earlier) for earlier in names_seen):
                continue
            if names_seen and source_id in new_sources:
                clash = f"{instrument!r} is {name!r} here, but {names_seen[0]!r} in another source"
                yield new_sources[source_id], f"{clash}; --prefix keeps two securities apart"
            names_seen.append(name)


def _are_alike(first: str, second: str) -> bool:
    """Tell whether two names may be one, since masters cut names at different lengths."""
    plain_names = ("".join(filter(str.isalnum, name.casefold())) for name in (first, second))
    shorter, longer = sorted(plain_names, key=len)
    return longer.startswith(shorter)
