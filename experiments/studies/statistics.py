"""Summaries over draws."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from funemu.models.arrays import Array

Sample = np.ndarray | Sequence[float | None]


def present(values: Sample) -> Array:
    array = np.array(values, float)
    return array[~np.isnan(array)]


def mean(values: Sample) -> float | None:
    array = present(values)
    return float(array.mean()) if len(array) else None


def half_width(values: Array) -> float | None:
    """Of Student's 95% interval for the mean."""
    return _student(len(values) - 1) * float(values.std(ddof=1)) / len(values) ** 0.5 if len(values) > 1 else None


def describe(name: str, values: Sample, *, median: bool = False) -> dict[str, float | None]:
    """The mean and its 95% interval, over the values that are present. None stands where there are too few."""
    array = present(values)
    centre, half = mean(array), half_width(array)
    ends = (None, None) if centre is None or half is None else (centre - half, centre + half)
    found = {f"mean_{name}": centre, f"low_{name}": ends[0], f"high_{name}": ends[1]}
    return found | ({f"median_{name}": float(np.median(array)) if len(array) else None} if median else {})


@lru_cache
def _student(freedom: int) -> float:
    from scipy.special import stdtrit

    return float(stdtrit(freedom, 0.975))
