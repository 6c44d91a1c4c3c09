"""Which files feed a view, and where different sources cover the same time."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import pyarrow as pa

from ingest.common.scope import Scope, day_of
from ingest.common.tables import StoredTable
from ingest.lake.entries import FileEntry, file_entries
from ingest.lake.snapshot import rows_with, within


def feeding(files: pa.Table, tables: Mapping[str, StoredTable], view: str, scope: Scope) -> pa.Table:
    """The files in a scope whose rows are in a view.

    An order log's trades and quotes stand in only on days with no record of their own. Those days come from
    the catalog, whatever the scope's times, so no file is opened to learn them.
    """
    import pyarrow.compute as pc

    files = within(files, Scope(scope.instruments, scope.first_day, scope.last_day, sources=scope.sources))
    files = files.filter(pc.is_valid(pc.map_lookup(files["views"], view, "first")))
    stand_ins = [name for name, table in tables.items() if view in table.stands_in]
    if 0 < rows_with(files, "table", stand_ins).num_rows < files.num_rows:
        stands_in = pc.is_in(files["table"], pa.array(stand_ins))
        days = pc.binary_join_element_wise(files["instrument"], pc.cast(files["first_day"], pa.string()), "/")
        recorded = days.filter(pc.invert(stands_in))
        files = files.filter(pc.invert(pc.and_(stands_in, pc.is_in(days, recorded.combine_chunks()))))
    return within(files, scope)


def public_views(tables: Mapping[str, StoredTable]) -> list[str]:
    return sorted({view for table in tables.values() for view in table.views if not view.startswith("_")})


class Overlap(NamedTuple):
    view: str
    instrument: str
    day: int
    """The first day that the two have in common, in these files."""
    sources: tuple[str, str]

    def __str__(self) -> str:
        return f"{self.view} of {self.instrument!r} on {day_of(self.day)}"


def overlaps(
    files: pa.Table, tables: Mapping[str, StoredTable], views: Iterable[str], scope: Scope
) -> Iterator[Overlap]:
    files = within(files, scope.all_time)
    if _sharing_a_folder(files).num_rows == 0:
        return
    for view in views:
        fed = feeding(files, tables, view, scope)
        series: dict[tuple[object, ...], list[FileEntry]] = defaultdict(list)
        for file in file_entries(_sharing_a_folder(fed)):
            if file.instrument is not None:
                series[file.instrument, file.timeframe, file.basis, file.timeframe or file.first_day].append(
                    file
                )
        for group in series.values():
            # By time received: an order log opens with orders stamped long before it began.
            running: list[FileEntry] = []
            for file in sorted(group, key=lambda file: file.first_recv_ns):
                running = [other for other in running if other.last_recv_ns >= file.first_recv_ns]
                if other := next((other for other in running if other.source_id != file.source_id), None):
                    yield Overlap(
                        view, file.instrument or "", file.first_day, (other.source_id, file.source_id)
                    )
                running.append(file)


def _sharing_a_folder(files: pa.Table) -> pa.Table:
    """Leave out, in bulk, the files that are alone in their instrument's period: nearly all of them."""
    import pyarrow.compute as pc

    folders = pc.replace_substring_regex(files["path"], r"^[^/]*/|/[^/]*$", "")
    counts = pc.value_counts(folders)
    return files.filter(
        pc.is_in(folders, counts.field("values").filter(pc.greater(counts.field("counts"), 1)))
    )
