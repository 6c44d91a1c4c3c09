"""The life of a file or of a source's entry: the version that added it, and the version that ended it.

This is the only record of when something was in the lake. Old versions, tags, expiry and restore all
follow from it.
"""

from collections.abc import Collection, Iterable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ingest.common.arrays import Vector
from ingest.lake.catalog.entry_tables import is_in, where

NOT_ENDED = 2**62
_FORGOTTEN = -1
"""The end of an entry that has expired. It is in no version, and the next checkpoint leaves it out."""


@dataclass(frozen=True)
class Lives:
    """A table of entries, each of which is in the versions from `added_in` to just before `ended_in`."""

    key: str
    """The column that names an entry. Of the entries with one name, at most one is live."""
    entries: pa.Table
    added_in: Vector
    ended_in: Vector

    @classmethod
    def empty(cls, key: str, schema: pa.Schema) -> "Lives":
        return cls(key, schema.empty_table(), np.zeros(0, np.int64), np.zeros(0, np.int64))

    @classmethod
    def from_table(cls, key: str, table: pa.Table) -> "Lives":
        entries = table.drop_columns(["added_in", "ended_in"])
        return cls(key, entries, np.asarray(table["added_in"]), np.asarray(table["ended_in"]))

    def to_table(self) -> pa.Table:
        table = self.entries.append_column("added_in", [self.added_in]).append_column(
            "ended_in", [self.ended_in]
        )
        return where(table, self.is_remembered)

    @property
    def is_remembered(self) -> Vector:
        return self.ended_in != _FORGOTTEN

    @property
    def is_live(self) -> Vector:
        return self.ended_in == NOT_ENDED

    @property
    def is_ended(self) -> Vector:
        return self.is_remembered & ~self.is_live

    def is_named(self, names: Collection[str]) -> Vector:
        return self.is_with(self.key, names)

    def is_with(self, column: str, values: Collection[str]) -> Vector:
        return is_in(self.entries[column], values)

    def names(self, mask: Vector) -> list[str]:
        return self.entries[self.key].filter(mask).to_pylist()

    def is_in_version(self, version: int) -> Vector:
        return (self.added_in <= version) & (version < self.ended_in)

    def is_in_any(self, versions: Iterable[int]) -> Vector:
        ordered = np.sort(np.fromiter(versions, np.int64))
        return np.searchsorted(ordered, self.added_in) < np.searchsorted(ordered, self.ended_in)

    def add(self, entries: pa.Table, version: int | Vector) -> "Lives":
        if not entries.num_rows:
            return self
        added_in = np.concatenate([self.added_in, np.broadcast_to(version, entries.num_rows)])
        ended_in = np.concatenate([self.ended_in, np.full(entries.num_rows, NOT_ENDED)])
        table = pa.concat_tables([self.entries, entries]) if self.entries.num_rows else entries
        return Lives(self.key, table, added_in, ended_in)

    def end(self, names: Collection[str], version: int) -> "Lives":
        """End the lives of the live entries with these names."""
        return self._with_end(self.is_live & self.is_named(names), version)

    def forget(self, mask: Vector) -> "Lives":
        return self._with_end(mask, _FORGOTTEN)

    def overwrite(self, entries: pa.Table) -> "Lives":
        """Put entries in the place of the live ones with their names, in all the versions that had those."""
        names = entries[self.key].to_pylist()
        if not names:
            return self
        is_overwritten = self.is_live & self.is_named(names)
        added_in = dict(zip(self.names(is_overwritten), self.added_in[is_overwritten], strict=True))
        return self.forget(is_overwritten).add(entries, np.array([added_in[name] for name in names]))

    def _with_end(self, mask: Vector, version: int) -> "Lives":
        return Lives(self.key, self.entries, self.added_in, np.where(mask, version, self.ended_in))
