"""One device's true channel, and what each attempt to upload over it comes to."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from funemu.emulator.scenario import Scenario
from funemu.emulator.scenario.radio import ChannelKeys
from funemu.emulator.streams import stream
from funemu.models.radio.channel import ERRORS, GaussMarkov, is_outage, slowdown
from funemu.models.radio.network import Network, capacity_bps

_BLOCK = 64


class Grant(NamedTuple):
    """A device's share of one phase."""

    passes: float
    bits: float
    bandwidth_hz: float
    power_w: float
    frequency_hz: float
    guarded_amplitude: float  # for which its rate is set, relative to the first estimate


class Burst(NamedTuple):
    """One stretch of an upload, which the device spends on the clock."""

    activity: str  # as the trace names it
    seconds: float
    power_w: float
    bits: float
    attempts: int  # that begin with it
    outages: int
    delivered: bool  # whether the upload is complete when it ends


@dataclass(frozen=True)
class Radio:
    """All that a stage's links need of a scenario."""

    seed: int
    draw: int
    channel: ChannelKeys

    @property
    def fades(self) -> bool:
        return self.channel.coherence_time is not None

    def errors(self, user: str) -> np.random.Generator:
        """The same for every method, so that they meet the same errors."""
        return stream(self.seed, "error", self.draw, user)

    def without_errors(self) -> Self:
        """A channel that is just as it was estimated."""
        return replace(self, channel=ChannelKeys(error="none"))


def radio_of(scenario: Scenario) -> Radio:
    return Radio(scenario.seed, scenario.draw, scenario.channel)


class Uplink:
    def __init__(self, radio: Radio, network: Network, k: int) -> None:
        self._keys = radio.channel
        self._gain_over_noise = float(network.gain[k]) / network.noise_w_per_hz
        size = float(network.csi_error[k]) if self._keys.error_size is None else self._keys.error_size
        self._errors = self._amplitudes(radio.errors(network.ids[k]), size)
        self._fading = None
        if self._keys.coherence_time:
            rng = stream(radio.seed, "fading", radio.draw, network.ids[k])
            self._fading = GaussMarkov(rng, coherence_s=self._keys.coherence_time, rician_k=self._keys.rician_k)

    def _amplitudes(self, rng: np.random.Generator, size: float) -> Iterator[float]:
        while True:
            yield from np.abs(1 + size * ERRORS[self._keys.error](rng, _BLOCK)).tolist()

    def estimate(self, time_s: float) -> float:
        """The amplitude that a fresh estimate would show."""
        return abs(self._fading.at(time_s)) if self._fading else 1.0

    def upload(self, grant: Grant, round_number: int, now: Callable[[], float]) -> Iterator[Burst]:
        """The bursts of one upload. If they end with none delivered, the upload has failed."""
        snr = self._gain_over_noise * grant.power_w / grant.bandwidth_hz
        planned_s = grant.bits / float(capacity_bps(grant.bandwidth_hz, snr * grant.guarded_amplitude**2))
        most = self._keys.max_retries + 1
        for _ in range(1 if self._keys.link == "adaptive" else most):
            amplitude = self.estimate(now()) * next(self._errors)  # it holds still for the length of an attempt
            if self._keys.link == "fixed-rate":
                seconds, delivered = planned_s, not is_outage(amplitude, grant.guarded_amplitude)
            else:
                factor = float(slowdown(snr, amplitude, grant.guarded_amplitude))
                seconds, delivered = planned_s * min(factor, most), factor <= most or math.isclose(factor, most)
            activity = "upload" if delivered else "outage"
            yield Burst(activity, seconds, grant.power_w, grant.bits, 1, not delivered, delivered)
