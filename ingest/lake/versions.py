"""Earlier versions of a lake: which one a user means, and what it held."""

import datetime as dt
from collections.abc import Collection
from contextlib import suppress

import pyarrow as pa

from ingest.common.errors import LakeError, UsageError
from ingest.common.scope import DAY_NS, Scope, format_time
from ingest.common.wording import did_you_mean
from ingest.lake import paths
from ingest.lake.catalog import Catalog
from ingest.lake.entries import SourceEntry
from ingest.lake.log import Checkpoint, Commit
from ingest.lake.snapshot import Snapshot

Version = int | str | dt.date | dt.datetime
"""A version's number, a time, or a tag."""


def _instant(given: Version) -> int | None:
    """A date means its end in UTC."""
    with suppress(UsageError):
        scope = Scope.of(None, None, given)  # type: ignore[arg-type]
        return scope.last_ns if scope.last_day is None else (scope.last_day + 1) * DAY_NS - 1
    return None


def _number(given: Version) -> int | None:
    return int(str(given)) if str(given).isascii() and str(given).isdigit() else None


def require_tag_name(name: str) -> None:
    if not name.strip() or not name.isprintable() or _number(name) is not None or _instant(name) is not None:
        raise UsageError(f"{name!r} cannot be a tag: use a name that is not a number, a date or a time")


def current(catalog: Catalog) -> int:
    if not (runs := catalog.history.runs):
        raise LakeError(f"{catalog.root} has no version yet: nothing has been ingested")
    return runs[-1].version


def resolve(catalog: Catalog, given: Version) -> int:
    """The number of a version that can still be read."""
    history, newest = catalog.history, current(catalog)
    if given in history.tags:
        return history.tags[str(given)]
    if (version := _number(given)) is not None:
        if not 1 <= version <= catalog.number:
            raise LakeError(f"there is no version {version}; the newest is {newest}. See `ticklake log`.")
    elif (instant := _instant(given)) is not None:
        if (version := max((r.version for r in history.runs if r.time_ns <= instant), default=None)) is None:
            raise LakeError(
                f"the lake has no version as early as {format_time(instant)} UTC. {_oldest(catalog)}"
            )
    else:
        hint = did_you_mean(str(given), history.tags) or " `ticklake log` lists the versions and tags."
        raise LakeError(f"{given!r} is not a version, a time or a tag of this lake.{hint}")
    if not history.is_kept(version):
        raise LakeError(f"version {version} has expired, or was lost. {_oldest(catalog)}")
    return version


def _oldest(catalog: Catalog) -> str:
    history = catalog.history
    kept = [run.version for run in history.runs if history.is_kept(run.version)] + [*history.tags.values()]
    return f"The oldest one left is version {min(kept, default=catalog.number)}; `ticklake log` lists them."


def recorded_at(catalog: Catalog, version: int) -> Snapshot:
    """With the paths that its files had then. A tagged version has a checkpoint of its own."""
    if version in catalog.history.tags.values():
        with suppress(FileNotFoundError):
            if base := Checkpoint.decode(version, (catalog.root / paths.tagged(version)).read()):
                return Snapshot(base)
        if any(first <= version <= last for first, last in catalog.history.gone):
            raise LakeError(f"version {version} was lost with {paths.tagged(version)}. {_oldest(catalog)}")
    return Catalog(catalog.root, until=version).snapshot


def snapshot_at(catalog: Catalog, version: int) -> Snapshot:
    """With the paths that its files have now."""
    then = recorded_at(catalog, version)
    listed, live = then.files["path"].to_pylist(), set(catalog.snapshot.files["path"].to_pylist())
    if live.issuperset(listed):
        return then
    # A run that was cut off may have retired a file without moving it.
    held = (f"{paths.HISTORY}/{path}" for path in (catalog.root / paths.HISTORY).sizes())
    moved = {paths.unshelved(path)[0]: path for path in held}
    return then.with_paths(pa.array([path if path in live else moved.get(path, path) for path in listed]))


def last_entries(catalog: Catalog, ids: Collection[str], after: int) -> dict[str, SourceEntry]:
    """What the commits after a version last said of some sources, if any did."""
    found: dict[str, SourceEntry] = {}
    for number in range(after + 1, catalog.number + 1) if ids else ():
        with suppress(FileNotFoundError):
            if commit := Commit.decode((catalog.root / paths.commit(number)).read()):
                said = (*commit.change.sources, *commit.change.amended)
                found |= {entry.source_id: entry for entry in said if entry.source_id in ids}
    return found
