"""The decorators that every kernel uses.

Kernels release the GIL and never allocate: a Python wrapper checks the arguments and owns all the memory. That lets
them run without reference counting, which would otherwise cost more than a slot of simulation.
"""

import logging
from collections.abc import Callable
from typing import Any, TypeVar

import numba
from numba.core import event
from numba.extending import overload

from relaync.native.cache import enable_cache

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and keep the result on disk."""
    dispatcher = numba.njit(nogil=True, **_OPTIONS)(function)
    enable_cache(dispatcher)
    return dispatcher


def helper(function: Function) -> Function:
    """Compile a function that only other compiled functions call, into each of its callers."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)


def subroutine(function: Function) -> Function:
    """Like `helper`, for a body so long that the compiler should choose whether to copy it."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def implements(operation: Callable[..., Any], state: type) -> Callable[[Function], Function]:
    """Make a function the compiled body of `operation` when its first argument is the named tuple `state`."""

    def register(function: Function) -> Function:
        @overload(operation, strict=False, jit_options={**_OPTIONS, "forceinline": True})
        def choose(*arguments: Any) -> Function | None:
            return function if getattr(arguments[0], "instance_class", None) is state else None

        return function

    return register


class _CompileNotice(event.Listener):
    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"].py_func.__module__.startswith("relaync."):
            logging.getLogger("relaync").info("Compiling for this processor; later runs start sooner.")

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())
