"""The true channel: estimation errors, fading in time, and what an upload over it costs.

Amplitudes here are relative to the estimate |ĝ| made at the request, so 1 means that the estimate is right.
"""

import math
from collections.abc import Callable

import numpy as np

from funemu.models.radio.network import Array, Number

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


class GaussMarkov:
    """Rician fading h(t) = √(K/(K+1)) + √(1/(K+1))·z(t), where z is CN(0, 1) with correlation exp(−Δt/T_c).

    It starts from h(0) = 1, the channel that was estimated, and is sampled exactly at any rising times.
    """

    def __init__(self, rng: np.random.Generator, *, coherence_s: float, rician_k: float) -> None:
        self._rng, self._coherence_s = rng, coherence_s
        self._direct = math.sqrt(rician_k / (rician_k + 1))
        self._spread = math.sqrt(1 / (rician_k + 1) / 2)
        self._scattered = complex(1 - self._direct)
        self._time_s = 0.0

    def at(self, time_s: float) -> complex:
        memory = math.exp((self._time_s - time_s) / self._coherence_s)
        fresh = complex(self._rng.standard_normal(), self._rng.standard_normal())
        self._scattered = memory * self._scattered + math.sqrt(1 - memory**2) * self._spread * fresh
        self._time_s = time_s
        return self._direct + self._scattered
