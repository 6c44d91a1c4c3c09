"""The decorators that compile the QSH kernels with numba: once, into a cache, and free of the GIL.

No kernel allocates, so all are compiled without numba's runtime (`_nrt=False`), which would count
references to their arrays.
"""

import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numba
from numba.core import event
from numba.core.caching import FunctionCache

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile a function that Python calls.

    numba caches it beside the source or, where that is read-only, in the user's cache folder.
    """
    compiled = numba.njit(nogil=True, _nrt=False)(function)
    with suppress(RuntimeError):  # neither can be written; NUMBA_CACHE_DIR names a third
        compiled._cache = _TolerantCache(function)
    return compiled


def inlined(function: Function) -> Function:
    """Compile a function into each kernel that calls it. Python cannot call it."""
    compile_inline = numba.njit(
        nogil=True, forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False
    )
    return compile_inline(function)


class _TolerantCache(FunctionCache):  # type: ignore[misc]
    """A cache that never fails: what a crash or a full disk has torn is compiled again."""

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:  # unpickling raises almost anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):
            super().save_overload(*arguments)


class _CompileAnnouncer(event.Listener):  # type: ignore[misc]
    """Tells a user at a terminal, once, why the first QSH file takes so long."""

    has_announced = False

    def on_start(self, compilation: Any) -> None:
        function = compilation.data["dispatcher"].py_func
        if self.has_announced or not function.__module__.startswith(__package__):
            return
        if sys.stderr is not None and sys.stderr.isatty():
            self.has_announced = True
            print("Compiling the QSH codec. This takes some seconds, and happens only once.", file=sys.stderr)

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", _CompileAnnouncer())
