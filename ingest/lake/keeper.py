"""What a lake keeps between calls: its catalog, while nothing has been committed since, and its engine."""

import os
from collections.abc import Callable
from typing import Any, TypeVar

from ingest.lake import paths
from ingest.lake.catalog import Catalog

T = TypeVar("T")


class Keeper:
    """Threads need no lock here: at worst two of them make the same thing, and one is dropped."""

    def __init__(self) -> None:
        self._catalog: tuple[object, object, Catalog] | None = None
        self._things: dict[tuple[int, object], Any] = {}

    def kept(self, key: object, make: Callable[[], T]) -> T:
        """For this process alone: a forked one makes its own."""
        if (own := (os.getpid(), key)) not in self._things:
            self._things.setdefault(own, make())
        return self._things[own]

    def catalog(self, as_of: object, load: Callable[[], Catalog]) -> Catalog:
        if (kept := self._catalog) and kept[0] == as_of and kept[1] == _marks(kept[2]):
            return kept[2]
        catalog = load()
        marks = _marks(catalog)
        is_settled = catalog.number and not catalog.torn and marks[0] is None
        self._catalog = (as_of, marks, catalog) if is_settled else None
        return catalog


def _marks(catalog: Catalog) -> list[object]:
    """They change with a new commit, and when the catalog is lost, damaged at its end, or swapped."""
    names = [paths.commit(catalog.number + 1), paths.commit(catalog.number)]
    names += [paths.SETTINGS, paths.HEAD, paths.LOG] if catalog.root.is_local else []
    return [(catalog.root / name).info() for name in names]
