"""The clock's answer for undisturbed rounds over a noisy channel, from arrays: fast enough for thousands of draws."""

from typing import NamedTuple

import numpy as np

from funemu.emulator.engine.schedule import Schedule
from funemu.emulator.engine.uplink import radio_of
from funemu.emulator.scenario import Scenario
from funemu.models.radio.channel import ERRORS, is_outage, slowdown
from funemu.models.radio.network import Array, Network


class Replayed(NamedTuple):
    time_s: float
    uploads: int
    outages: int
    energy_j: float  # of all devices


class Replay:
    """Holds one draw's errors, the very ones that the devices would meet. It knows no fading and no faults."""

    def __init__(self, scenario: Scenario, ids: tuple[str, ...]) -> None:
        self._scenario, self._ids = scenario, ids
        self._errors: dict[str, np.ndarray] = {}

    def time(self, scenario: Scenario, schedule: Schedule, rounds: int) -> Replayed | None:
        """None if an upload passes the cap on retries."""
        network, keys, count = schedule.network, scenario.channel, len(schedule.phases)
        guarded, uploads = (1 - network.csi_error)[:, None], rounds * count
        if not uploads:
            return Replayed(0.0, 0, 0, 0.0)
        if keys.link == "adaptive":
            draws, attempts = self._amplitudes(scenario, network, uploads), len(network.ids) * uploads
        elif (tries := self._attempts(scenario, network, uploads)) is not None:
            draws, attempts = tries, int(tries.sum())
        else:
            return None
        time_s = uploads * (scenario.emulation.downlink_time + scenario.emulation.station_time)
        energy_j = rounds * float(schedule.round_energy_j.sum())
        for index, phase in enumerate(schedule.phases.values()):
            allocation, factors = phase.allocation, draws[:, index::count]
            if keys.link == "adaptive":
                factors = slowdown(allocation.snr(network)[:, None], factors, guarded)
            if factors.max() > (keys.max_retries + 1) * (1 + 1e-9):
                return None
            upload_s = allocation.upload_s(network)
            ends = allocation.compute_s(network, phase.passes)[:, None] + factors * upload_s[:, None]
            time_s += float(ends.max(axis=0).sum())
            energy_j += float((allocation.power_w * upload_s) @ (factors.sum(axis=1) - rounds))
        return Replayed(time_s, attempts, attempts - len(network.ids) * uploads, energy_j)

    def _amplitudes(self, scenario: Scenario, network: Network, count: int) -> Array:
        name, size = scenario.channel.error, scenario.channel.error_size
        if name not in self._errors or self._errors[name].shape[1] < count:
            streams = (radio_of(self._scenario).errors(user) for user in self._ids)
            self._errors[name] = np.array([ERRORS[name](rng, 2 * count) for rng in streams])
        return np.abs(1 + (network.csi_error[:, None] if size is None else size) * self._errors[name][:, :count])

    def _attempts(self, scenario: Scenario, network: Network, uploads: int) -> Array | None:
        """For each device and upload, the attempts up to the first that gets through."""
        count, most = uploads, scenario.channel.max_retries + 1
        while True:
            through = ~np.asarray(is_outage(self._amplitudes(scenario, network, count), 1 - network.csi_error[:, None]))
            successes = through.sum(axis=1)
            if successes.min() >= uploads:
                break
            if count >= (successes.min() + 1) * most:
                return None
            count = int(1.2 * count * uploads / max(successes.min(), uploads / 4)) + 1
        places = np.nonzero(through)[1][(np.cumsum(successes) - successes)[:, None] + np.arange(uploads)]
        return np.diff(places, axis=1, prepend=-1)
