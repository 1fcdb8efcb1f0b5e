"""Numba's compiler, with its cache wherever one can be written."""

from collections.abc import Callable
from typing import Any

from numba import njit


def compiler(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """A decorator like `njit(cache=True, **options)`, in which a division by zero gives what NumPy's does."""

    def compiled(function: Callable[..., Any]) -> Any:
        try:
            return njit(function, cache=True, error_model="numpy", **options)
        except RuntimeError:  # There is nowhere to write the cache, so each process compiles anew.
            return njit(function, error_model="numpy", **options)

    return compiled
