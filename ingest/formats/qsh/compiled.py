"""numba, set up for the QSH kernels: compiled once, cached, and free of the GIL."""

import sys
from collections.abc import Callable
from typing import Any, TypeVar

import numba
from numba.core import event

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


def kernel(function: F) -> F:
    """numba caches beside the source or, where that is read-only, in the user's cache folder."""
    try:
        return numba.njit(nogil=True, cache=True, _nrt=False)(function)
    except RuntimeError:  # neither can be written; NUMBA_CACHE_DIR names a third
        return numba.njit(nogil=True, _nrt=False)(function)


def step(function: F) -> F:
    """A part of a kernel. No kernel allocates, so none counts references to its arrays."""
    return numba.njit(
        nogil=True, forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False
    )(function)
