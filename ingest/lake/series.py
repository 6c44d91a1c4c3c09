"""Which files feed a view, and which of their rows are hidden by another source's."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ingest.common.arrays import Vector
from ingest.common.scope import Scope
from ingest.common.tables import BOOK, StoredTable
from ingest.lake.entries import FileEntry, file_entries
from ingest.lake.snapshot import Snapshot, rows_with, where, within

HIDDEN = "hidden"
"""The column that `feeding` adds where some rows are hidden: each file's list of Stretch."""


class Stretch(NamedTuple):
    first_ns: int
    last_ns: int
    by_arrival: bool
    """Whether it is of the time received, where a row has one."""


_STRETCHES = pa.list_(pa.struct({"first_ns": pa.int64(), "last_ns": pa.int64(), "by_arrival": pa.bool_()}))
Cuts = dict[str, list[Stretch]]


def public_views(tables: Mapping[str, StoredTable]) -> list[str]:
    return sorted({view for table in tables.values() for view in table.views if not view.startswith("_")})


@dataclass(frozen=True)
class Series:
    files: pa.Table
    tables: Mapping[str, StoredTable]
    ranks: Callable[[], Mapping[str, tuple[int, bool]]] = dict
    """As Snapshot.ranks, which is asked only where sources overlap."""

    @classmethod
    def of(cls, snapshot: Snapshot, tables: Mapping[str, StoredTable]) -> "Series":
        return cls(snapshot.files, tables, snapshot.ranks)

    def feeding(self, view: str, scope: Scope) -> pa.Table:
        """The files in a scope that have rows in a view.

        What hides rows is judged whatever the scope's times.
        """
        import pyarrow.compute as pc

        files = within(self.files, scope.all_time)
        files = where(files, pc.is_valid(pc.map_lookup(files["views"], view, "first")))
        cuts: Cuts = defaultdict(list)
        if 0 < (logs := rows_with(files, "table", self._stand_ins(view))).num_rows < files.num_rows:
            fallback_views = pc.is_in(files["path"], logs["path"].combine_chunks())
            if view == "trades":
                self._cut_logs(within(logs, scope), files.filter(pc.invert(fallback_views)), cuts)
            else:  # a book is replayed from one source, so the whole day goes to the recorded depth
                days = pc.binary_join_element_wise(
                    files["instrument"], files["first_day"].cast(pa.string()), "/"
                )
                recorded = days.filter(pc.invert(fallback_views)).combine_chunks()
                files = files.filter(pc.invert(pc.and_(fallback_views, pc.is_in(days, recorded))))
        if view != BOOK and (crowded := self.crowded(files, view)).num_rows and self.ranks():
            self._cut_older(file_entries(crowded), view, cuts)
        return _with_cuts(within(files, scope), cuts)

    def _stand_ins(self, view: str) -> list[str]:
        return [name for name, table in self.tables.items() if view in table.fallback_views]

    def is_by_arrival(self, table: str, view: str) -> bool:
        """Two records of a trade agree on when it happened.

        An order log opens with stamps from long before.
        """
        return view != "trades" or view in self.tables[table].fallback_views

    def stretch(self, file: FileEntry, view: str) -> Stretch:
        if self.is_by_arrival(file.table, view):
            return Stretch(file.first_recv_ns, file.last_recv_ns, True)
        return Stretch(file.first_ns, file.last_ns, False)

    def is_resolved(self, one: FileEntry, other: FileEntry, view: str) -> bool:
        """Whether one of two files that overlap hides the other's rows there."""
        if (view in self.tables[one.table].fallback_views) != (
            view in self.tables[other.table].fallback_views
        ):
            return view == "trades"
        return max(self.ranks().get(file.source_id, (1 << 62, False)) for file in (one, other))[1]

    def crowded(self, files: pa.Table, view: str) -> pa.Table:
        """The files of each series in which any two overlap. It leaves out, in bulk, nearly all."""
        import pyarrow.compute as pc

        if files.num_rows < 2 or len(files["source_id"].unique()) < 2:
            return files.slice(0, 0)
        names = (files[name].fill_null("") for name in ("instrument", "timeframe", "basis"))
        series = _codes(pc.binary_join_element_wise(*names, "/"))
        by_arrival = [name for name in self.tables if self.is_by_arrival(name, view)]
        arrives = pc.is_in(files["table"], pa.array(by_arrival, pa.string())).to_numpy()
        ends = [np.where(arrives, files[f"{end}_recv_ns"], files[f"{end}_ns"]) for end in ("first", "last")]
        # Times become their ranks, so that each series can have a range of numbers to itself.
        first, last = np.unique(ends, return_inverse=True)[1].reshape(2, -1) + series * 2 * len(series)
        order = np.argsort(first)
        meets = first[order][1:] <= np.maximum.accumulate(last[order])[:-1]
        return files.filter(
            np.isin(series, series[order][1:][meets]) & pc.is_valid(files["instrument"]).to_numpy()
        )

    def _cut_logs(self, logs: pa.Table, records: pa.Table, cuts: Cuts) -> None:
        """An order log's trades stand in only outside the times that a record of trades covers."""
        covered = defaultdict(list)
        for file in file_entries(rows_with(records, "instrument", logs["instrument"].unique().to_pylist())):
            covered[file.instrument].append(Stretch(file.first_ns, file.last_ns, False))
        for file in file_entries(rows_with(logs, "instrument", covered)):
            cuts[file.path] += _meeting(covered[file.instrument], file.first_ns, file.last_ns)

    def _cut_older(self, files: list[FileEntry], view: str, cuts: Cuts) -> None:
        ranks = self.ranks()
        series: dict[tuple[object, ...], dict[str, list[FileEntry]]] = defaultdict(lambda: defaultdict(list))
        for file in files:
            key = file.instrument, file.timeframe, file.basis, view in self.tables[file.table].fallback_views
            series[key][file.source_id].append(file)
        for sources in series.values():
            covered: list[Stretch] = []
            for source_id in sorted(sources, key=lambda own: ranks.get(own, (1 << 62,)), reverse=True):
                for file in sources[source_id]:
                    cuts[file.path] += _meeting(covered, *self.stretch(file, view)[:2])
                if ranks.get(source_id, (0, False))[1]:
                    covered = _merged([*covered, *self._covered(sources[source_id], view)])

    def _covered(self, files: list[FileEntry], view: str) -> Iterable[Stretch]:
        """One source's bars cover all from the first to the last.

        Its ticks leave out the days that have none.
        """
        before = None
        for file in sorted(files, key=lambda file: file.first_day):
            own = self.stretch(file, view)
            if before and (file.timeframe or file.first_day <= before.last_day + 1):
                own = own._replace(first_ns=min(own.first_ns, self.stretch(before, view).last_ns))
            yield own
            before = file


def _codes(text: pa.ChunkedArray) -> Vector:
    return text.combine_chunks().dictionary_encode().indices.to_numpy().astype(np.int64)


def _meeting(stretches: list[Stretch], first_ns: int, last_ns: int) -> list[Stretch]:
    return [own for own in stretches if own.first_ns <= last_ns and own.last_ns >= first_ns]


def _merged(stretches: list[Stretch]) -> list[Stretch]:
    merged: list[Stretch] = []
    for own in sorted(stretches):
        if merged and own.first_ns <= merged[-1].last_ns:
            merged[-1] = merged[-1]._replace(last_ns=max(own.last_ns, merged[-1].last_ns))
        else:
            merged.append(own)
    return merged


def _with_cuts(files: pa.Table, cuts: Cuts) -> pa.Table:
    """Files that are wholly hidden go."""
    hidden = [cuts.get(path, []) for path in files["path"].to_pylist()] if cuts else []
    if not any(hidden):
        return files
    spans = files.select(["first_ns", "last_ns", "first_recv_ns", "last_recv_ns"]).to_pydict().values()
    shows = [
        not any(
            own.first_ns <= span[2 * own.by_arrival] and own.last_ns >= span[2 * own.by_arrival + 1]
            for own in cut
        )
        for cut, *span in zip(hidden, *spans, strict=True)
    ]
    return files.append_column(HIDDEN, pa.array(hidden, _STRETCHES)).filter(shows)
