"""How the loops are compiled. Importing this module loads numba."""

from collections.abc import Callable
from typing import Any

from numba import njit

# Only contraction is allowed, so that a lane's result never depends on its neighbours.
_OPTIONS = {"fastmath": {"contract"}, "error_model": "numpy"}

#: For a small function that becomes part of the loop that calls it.
inlined = njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)


def compiled(nogil: bool = False) -> Callable[[Callable[..., Any]], Any]:
    """Compile and cache a function. With ``nogil``, other threads run beside it."""

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            return njit(cache=True, nogil=nogil, **_OPTIONS)(function)
        except RuntimeError:  # nowhere to write a cache
            return njit(nogil=nogil, **_OPTIONS)(function)

    return decorate
