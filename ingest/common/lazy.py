"""A property that is worked out once."""

import functools
from typing import Any, TypeVar

T = TypeVar("T")


class cached_property(functools.cached_property[T]):
    """With no lock, as from Python 3.12 on.

    In 3.11 all instances share one, which holds up other threads, and which a forked process inherits shut.
    """

    def __get__(self, instance: object, owner: type[Any] | None = None) -> Any:
        if instance is None:
            return self
        return vars(instance).setdefault(self.attrname or "", self.func(instance))
