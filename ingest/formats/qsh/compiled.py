"""numba, set up for the QSH kernels: compiled once, cached, and free of the GIL."""

import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numba
from numba.core import event
from numba.core.caching import FunctionCache

F = TypeVar("F", bound=Callable[..., Any])


class _Announcer(event.Listener):  # type: ignore[misc]
    said = False

    def on_start(self, started: Any) -> None:
        ours = started.data["dispatcher"].py_func.__module__.startswith(__package__)
        if ours and not self.said and sys.stderr is not None and sys.stderr.isatty():
            self.said = True
            print("Compiling the QSH codec. This takes some seconds, and happens only once.", file=sys.stderr)

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Announcer())


class _Cache(FunctionCache):  # type: ignore[misc]
    """What a crash or a full disk has torn is compiled again."""

    def load_overload(self, *wanted: Any) -> Any:
        try:
            return super().load_overload(*wanted)
        except Exception:  # unpickling raises almost anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *compiled: Any) -> None:
        with suppress(Exception):
            super().save_overload(*compiled)


def kernel(function: F) -> F:
    """numba caches beside the source or, where that is read-only, in the user's cache folder."""
    compiled = numba.njit(nogil=True, _nrt=False)(function)
    with suppress(RuntimeError):  # neither can be written; NUMBA_CACHE_DIR names a third
        compiled._cache = _Cache(function)
    return compiled


def step(function: F) -> F:
    """A part of a kernel. No kernel allocates, so none counts references to its arrays."""
    return numba.njit(
        nogil=True, forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False
    )(function)
