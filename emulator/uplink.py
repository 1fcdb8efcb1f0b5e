"""One device's true channel, and what each attempt to upload over it comes to."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from funemu.emulator.scenario import Scenario
from funemu.emulator.streams import stream
from funemu.models.channel import ERRORS, GaussMarkov, is_outage, slowdown
from funemu.models.network import Network, capacity_bps

_BLOCK = 64


class Grant(NamedTuple):
    """A device's share of one phase."""

    passes: float
    bandwidth_hz: float
    power_w: float
    frequency_hz: float
    guarded_amplitude: float  # for which its rate is set, relative to the first estimate


class Attempt(NamedTuple):
    seconds: float
    delivered: bool


def error_stream(scenario: Scenario, user: str) -> np.random.Generator:
    """The same for every method, so that they meet the same errors."""
    return stream(scenario.seed, "error", scenario.draw, user)


class Uplink:
    def __init__(self, scenario: Scenario, network: Network, k: int) -> None:
        self._keys, self._bits = scenario.channel, network.upload_bits
        self._gain_over_noise = float(network.gain[k]) / network.noise_w_per_hz
        size = float(network.csi_error[k]) if self._keys.error_size is None else self._keys.error_size
        self._errors = self._amplitudes(error_stream(scenario, network.ids[k]), size)
        self._fading = None
        if self._keys.coherence_time:
            rng = stream(scenario.seed, "fading", scenario.draw, network.ids[k])
            self._fading = GaussMarkov(rng, coherence_s=self._keys.coherence_time, rician_k=self._keys.rician_k)

    def _amplitudes(self, rng: np.random.Generator, size: float) -> Iterator[float]:
        while True:
            yield from np.abs(1 + size * ERRORS[self._keys.error](rng, _BLOCK)).tolist()

    @property
    def most_attempts(self) -> int:
        return 1 if self._keys.link == "adaptive" else self._keys.max_retries + 1

    def estimate(self, time_s: float) -> float:
        """The amplitude that a fresh estimate would show."""
        return abs(self._fading.at(time_s)) if self._fading else 1.0

    def attempt(self, grant: Grant, time_s: float) -> Attempt:
        """The channel holds still for the length of an attempt."""
        snr = self._gain_over_noise * grant.power_w / grant.bandwidth_hz
        planned_s = self._bits / float(capacity_bps(grant.bandwidth_hz, snr * grant.guarded_amplitude**2))
        amplitude = self.estimate(time_s) * next(self._errors)
        if self._keys.link == "fixed-rate":
            return Attempt(planned_s, not is_outage(amplitude, grant.guarded_amplitude))
        factor, most = float(slowdown(snr, amplitude, grant.guarded_amplitude)), self._keys.max_retries + 1
        return Attempt(planned_s * min(factor, most), factor <= most or math.isclose(factor, most))
