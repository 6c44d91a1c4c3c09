"""A lake's versions: list them, and keep one under a name."""

from collections import defaultdict

import pyarrow as pa

from ingest.common.errors import LakeError
from ingest.common.wording import did_you_mean
from ingest.lake import paths
from ingest.lake.catalog.catalog import Catalog
from ingest.lake.catalog.commits import Change
from ingest.lake.catalog.entry_tables import file_entries, where
from ingest.lake.catalog.versions import VersionName, newest_version, require_tag_name, resolve_version
from ingest.lake.files.verification import QUICK_VERIFY_BYTES, find_faults
from ingest.lake.handle import LakeHandle
from ingest.lake.transaction import Transaction

_LOG = pa.schema(
    {"version": pa.int64(), "time": pa.timestamp("us", "UTC"), "command": pa.string()}
    | dict.fromkeys(("added", "replaced", "removed"), pa.int64())
    | {"tags": pa.list_(pa.string()), "kept": pa.bool_()}
)


def list_versions(catalog: Catalog, until: VersionName | None) -> pa.Table:
    """Return the rows of `ticklake log`."""
    last = catalog.state.number if until is None else resolve_version(catalog, until)
    tags = defaultdict(list)
    for name, version in sorted(catalog.properties.tags.items()):
        tags[version].append(name)
    rows: dict[int, dict[str, object]] = {version: {} for version in tags}  # A tag may name any commit.
    for run in catalog.state.log.to_pylist():
        rows[run["version"]] = run | {"time": run["time_ns"] // 1000 or None}

    files = catalog.state.files
    is_unreadable = files.is_named(_unreadable_files(catalog))
    unreadable_lives = set(
        zip(files.added_in[is_unreadable].tolist(), files.ended_in[is_unreadable].tolist(), strict=True)
    )
    for version, row in rows.items():
        lacks_a_file = any(added_in <= version < ended_in for added_in, ended_in in unreadable_lives)
        row.update(
            version=version, tags=tags[version], kept=catalog.properties.is_kept(version) and not lacks_a_file
        )
    return pa.Table.from_pylist([rows[version] for version in sorted(rows) if version <= last], _LOG)


def _unreadable_files(catalog: Catalog) -> set[str]:
    """Return the files of any version that are missing or damaged.

    They are all verified if that is quick. Otherwise only those that are not listed at their size are.
    """
    root = catalog.root
    lives = catalog.state.files
    files = file_entries(where(lives.entries, lives.is_remembered))
    if not root.is_local or sum(file.bytes for file in files) >= QUICK_VERIFY_BYTES:
        sizes: dict[str, int] = {}
        for folder in {paths.HISTORY, *(file.path.partition("/")[0] for file in files)}:
            sizes |= {f"{folder}/{path}": size for path, size in (root / folder).sizes().items()}
        known_to_be_lost = set(catalog.properties.lost_files)
        files = [
            file
            for file in files
            if file.bytes not in (sizes.get(file.path), sizes.get(paths.in_history(file.path)))
            or file.path in known_to_be_lost
        ]
    return set(find_faults(root, files))


def tag(lake: LakeHandle, name: str, version: VersionName | None, force: bool) -> int:
    require_tag_name(name)
    catalog = lake.open_catalog()
    if version is None:
        version = newest_version(catalog) if lake.as_of is None else lake.as_of
    number = resolve_version(catalog, version)

    def decide() -> Change:
        resolve_version(catalog, number)  # Another run may have let it expire.
        tagged = catalog.properties.tags.get(name)
        if tagged not in (None, number) and not force:
            raise LakeError(f"{name!r} is the tag of version {tagged}. Pass --force to move it.")
        return Change() if tagged == number else Change(tags={name: number})

    with Transaction(catalog, lake.tables, "tag") as transaction:
        transaction.commit(decide)
    return number


def untag(lake: LakeHandle, name: str) -> int:
    catalog = lake.open_catalog()
    tags = catalog.properties.tags
    if name not in tags:
        raise LakeError(f"the lake has no tag {name!r}.{did_you_mean(name, tags)}")
    with Transaction(catalog, lake.tables, "tag") as transaction:
        transaction.commit(lambda: Change(tags={name: None}))
    return tags[name]
