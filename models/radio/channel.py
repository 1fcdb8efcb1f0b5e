"""The true channel: estimation errors, and what an upload over it costs.

Amplitudes here are relative to the estimate |ĝ| made at the request, so 1 means that the estimate is right.
"""

import math
from collections.abc import Callable

import numpy as np

from funemu.models.arrays import Array
from funemu.models.radio.network import Number

# A rate planned exactly at the bound must not fail by rounding.
_ROUNDING = 1e-12

ERRORS: dict[str, Callable[[np.random.Generator, int], np.ndarray]] = {
    "none": lambda rng, count: np.zeros(count),
    "worst": lambda rng, count: np.full(count, -1.0),
    "uniform": lambda rng, count: rng.uniform(-1, 1, count),
    "gaussian": lambda rng, count: rng.standard_normal(2 * count).view(complex) / math.sqrt(2),
}
"""Errors of size 1. The true amplitude is |1 + size·error|."""


def is_outage(amplitude: Number, guarded_amplitude: Number) -> bool | np.ndarray:
    """Whether the true capacity is below a rate that was planned for the guarded amplitude."""
    return amplitude < guarded_amplitude * (1 - _ROUNDING)


def slowdown(snr: Number, amplitude: Number, guarded_amplitude: Number) -> Array:
    """An adaptive upload's duration over its planned one: the ratio of the two capacities."""
    with np.errstate(divide="ignore"):
        return np.asarray(np.log1p(snr * guarded_amplitude**2) / np.log1p(snr * amplitude**2))
