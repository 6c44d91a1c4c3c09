"""Work out which version of a lake a user means."""

import datetime as dt

import numpy as np

from ingest.common.errors import LakeError, UsageError
from ingest.common.scope import DAY_NS, Scope, format_time
from ingest.common.wording import did_you_mean
from ingest.lake.catalog.catalog import Catalog

VersionName = int | str | dt.date | dt.datetime
"""A version's number, a time, or a tag."""


def _as_number(name: VersionName) -> int | None:
    text = str(name)
    return int(text) if text.isascii() and text.isdigit() else None


def _as_instant(name: VersionName) -> int | None:
    """Return the time that a name stands for, if it is one. A date means its end in UTC."""
    try:
        scope = Scope.of(None, None, name)  # type: ignore[arg-type]
    except UsageError:
        return None
    return scope.last_ns if scope.last_day is None else (scope.last_day + 1) * DAY_NS - 1


def require_tag_name(name: str) -> None:
    is_a_version = _as_number(name) is not None or _as_instant(name) is not None
    if is_a_version or not name.strip() or not name.isprintable():
        raise UsageError(f"{name!r} cannot be a tag: use a name that is not a number, a date or a time")


def newest_version(catalog: Catalog) -> int:
    versions = catalog.state.log["version"]
    if not len(versions):
        raise LakeError(f"{catalog.root} has no version yet: nothing has been ingested")
    return versions[-1].as_py()


def version_at(catalog: Catalog, instant_ns: float) -> int | None:
    """Return the version that the last run before an instant left."""
    log = catalog.state.log
    earlier = np.asarray(log["version"])[np.asarray(log["time_ns"]) <= instant_ns]
    return int(earlier.max()) if len(earlier) else None


def resolve_version(catalog: Catalog, name: VersionName) -> int:
    """Return the number of a version that is still kept."""
    tags = catalog.properties.tags
    newest = newest_version(catalog)
    if name in tags:
        return tags[str(name)]
    version = _as_number(name)
    instant = _as_instant(name)
    if version is not None:
        if not 1 <= version <= catalog.state.number:
            raise LakeError(f"there is no version {version}; the newest is {newest}. See `ticklake log`.")
    elif instant is not None:
        version = version_at(catalog, instant)
        if version is None:
            raise LakeError(
                f"the lake has no version as early as {format_time(instant)} UTC. {_name_the_oldest(catalog)}"
            )
    else:
        hint = did_you_mean(str(name), tags) or " `ticklake log` lists the versions and tags."
        raise LakeError(f"{name!r} is not a version, a time or a tag of this lake.{hint}")
    if not catalog.properties.is_kept(version):
        raise LakeError(f"version {version} has expired, or was lost. {_name_the_oldest(catalog)}")
    return version


def _name_the_oldest(catalog: Catalog) -> str:
    properties = catalog.properties
    versions = [*catalog.state.log["version"].to_pylist(), *properties.tags.values()]
    oldest = min(filter(properties.is_kept, versions), default=properties.number)
    return f"The oldest one left is version {oldest}; `ticklake log` lists them."
