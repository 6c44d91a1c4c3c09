"""Find where a lake's files are not what its catalog says."""

from collections.abc import Iterator, Mapping

import pyarrow as pa

from ingest.common.errors import StorageError
from ingest.common.scope import Scope, date_of
from ingest.common.tables import StoredTable
from ingest.common.wording import some_of
from ingest.jobs.check.report import Finding
from ingest.lake import paths
from ingest.lake.catalog.audit import audit_log
from ingest.lake.catalog.catalog import BEHIND, Catalog
from ingest.lake.catalog.entry_tables import file_entries, files_holding, is_in, where
from ingest.lake.catalog.log import LogFile
from ingest.lake.files.verification import fault_of, find_faults, map_files
from ingest.lake.maintenance.survey import survey_lake
from ingest.storage.location import Location

_REPAIR = "run `ticklake repair`"
_FAULT_WORDS = {"missing": "is missing", "damaged": "fails its checksum"}
_MEND = "`ticklake ingest --force` of its original mends it; without that, `ticklake repair` keeps the rest"
_MEND_MERGED = "run `ticklake repair`, and then ingest the originals of its sources"


def check_data_files(root: Location, segments: pa.Table, copies: Location | None) -> dict[str, Finding]:
    """Verify the files of some segments, and return a finding for each bad one by its path.

    With `copies`, a local folder, each file is also copied there.
    """
    files = files_holding(segments)
    first_segments = {
        row["path"]: row for row in reversed(segments.select(["path", "instrument", "first_day"]).to_pylist())
    }

    def check(number: int) -> Finding | None:
        file = files[number]
        instrument = first_segments[file.path]["instrument"]
        date = date_of(first_segments[file.path]["first_day"])
        try:
            fault = fault_of(root, file, None if copies is None else copies / file.path)
        except StorageError as error:
            return Finding("unreadable file", instrument, date, detail=str(error))
        if fault is None:
            return None
        advice = _MEND_MERGED if paths.data_file_name(file.path).source == paths.MERGED else _MEND
        return Finding(
            f"{fault} file", instrument, date, detail=f"{file.path} {_FAULT_WORDS[fault]}; {advice}"
        )

    findings = map_files(root, check, range(len(files)))
    return {file.path: finding for file, finding in zip(files, findings, strict=True) if finding}


def check_history(catalog: Catalog, scope: Scope) -> Iterator[Finding]:
    """Verify the retired files of the versions that are tagged or still kept."""
    properties = catalog.properties
    lives = catalog.state.files
    versions = filter(
        properties.is_kept, [*catalog.state.log["version"].to_pylist(), *properties.tags.values()]
    )
    is_needed = lives.is_ended & lives.is_in_any(versions) & ~lives.is_named(properties.lost_files)
    if scope.instruments is not None:
        is_needed &= is_in(lives.entries["instrument"], scope.instruments)
    faults = find_faults(catalog.root, file_entries(where(lives.entries, is_needed)))
    if not faults:
        return
    catalog.refresh()  # Another writer may have let them expire meanwhile.
    lives = catalog.state.files
    for path in lives.names(lives.is_ended & lives.is_named(faults)):
        is_this_file = lives.is_named([path])
        tags = [
            name
            for name, version in properties.tags.items()
            if lives.is_in_version(version)[is_this_file].any()
        ]
        needed_by = f", which the tag {some_of(map(repr, tags))} needs," if tags else ""
        detail = f"the retired file {path}{needed_by} {_FAULT_WORDS[faults[path]]}; {_REPAIR}"
        yield Finding(f"{faults[path]} history", detail=detail)


def check_catalog_and_folders(catalog: Catalog, tables: Mapping[str, StoredTable]) -> Iterator[Finding]:
    survey = survey_lake(catalog, tables)
    for number in catalog.torn:
        yield Finding(
            "torn commit",
            detail=f"{LogFile(number, 'commit').path()} is taken as never made; run its job again",
        )
    for fault in audit_log(catalog):
        kind = "outdated catalog" if catalog.is_outdated and fault.fault == "missing" else "damaged catalog"
        yield Finding(kind, detail=f"{fault.path} is {fault.fault}; {_REPAIR}")
    if catalog.properties.is_behind or survey.displaced:
        yield Finding("outdated catalog", detail=BEHIND)
    for path in survey.unlisted:
        yield Finding("unlisted file", detail=f"{path} is not in the catalog, and is kept; {_REPAIR}")
    for path in (*survey.unmoved, *survey.orphans):
        if not survey.writers.alive or path in survey.orphans:  # A writer may be about to move it.
            yield Finding("leftover", detail=f"{path} is not live; `ticklake vacuum` sets it aside")
    for path in survey.drafts:
        yield Finding("leftover", detail=f"{path} is not needed; `ticklake vacuum` deletes it")
    for path in survey.foreign:
        yield Finding("foreign file", detail=f"{path} is not ticklake's; move it out of the lake")
