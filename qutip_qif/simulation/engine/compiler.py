"""How the loops are compiled. Importing this module loads numba."""

from collections.abc import Callable
from typing import Any

from numba import njit

# Only contraction is allowed, so that a lane's result never depends on its neighbours.
_OPTIONS = {"fastmath": {"contract"}, "error_model": "numpy"}

#: For a small function that becomes part of the loop that calls it.
inlined = njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)


def compiled(nogil: bool = False, sums: bool = False) -> Callable[[Callable[..., Any]], Any]:
    """Compile and cache a function. With ``nogil``, other threads run beside it.

    With ``sums`` it may add in any order, which lets a sum over lanes become vector code.
    """
    options = _OPTIONS | {"nogil": nogil} | ({"fastmath": {"contract", "reassoc"}} if sums else {})

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            return njit(cache=True, **options)(function)
        except RuntimeError:  # nowhere to write a cache
            return njit(**options)(function)

    return decorate
