"""A property that is worked out once, without a lock."""

import functools
from typing import Any, TypeVar

T = TypeVar("T")


class cached_property(functools.cached_property[T]):
    """Works as `functools.cached_property` does from Python 3.12 on, where it takes no lock.

    In 3.11 all instances share one lock. That holds up other threads, and a forked process can inherit it
    locked.
    """

    def __get__(self, instance: object, owner: type[Any] | None = None) -> Any:
        if instance is None:
            return self
        # Two threads may both work the value out. Both then get the one that was stored first.
        return vars(instance).setdefault(self.attrname or "", self.func(instance))
