"""The fast allocator: the answer of Algorithms 2 to 5, without their nested searches."""

import math

import numpy as np

from funemu.models.allocation import kernel
from funemu.models.arrays import Array
from funemu.models.radio.network import Allocation, Network


def device_rows(network: Network) -> Array:
    """The network in the kernel's layout."""
    rows = np.empty((len(network.ids), 5))
    rows[:, kernel.CYCLES] = network.cycles_per_pass
    rows[:, kernel.FLOOR] = network.upload_floor_j
    rows[:, kernel.POWER] = network.max_power_w
    rows[:, kernel.FREQUENCY] = network.max_frequency_hz
    rows[:, kernel.BUDGET] = network.energy_budget_j
    return rows


def band(network: Network) -> float:
    """B in the kernel's unit."""
    return network.bandwidth_hz / (network.upload_bits * math.log(2))


def least_delay(network: Network, rounds: Array, passes: Array, equal: bool = False) -> tuple[int, float]:
    """The index of the best (rounds, passes) pair and its delay, or (−1, ∞) if none is feasible."""
    best, time = kernel.scan(device_rows(network), network.capacitance, band(network), equal, passes, rounds)
    return best, float(rounds[best]) * time if best >= 0 else math.inf


def scan(network: Network, rounds: Array, passes: Array, equal: bool = False) -> tuple[int, float, Allocation] | None:
    """As `printed.scan`. Every device ends its round at the same time, with its rate constraint tight."""
    rows = device_rows(network)
    best, time = kernel.scan(rows, network.capacitance, band(network), equal, passes, rounds)
    if best < 0:
        return None
    needs, compute_s, upload_s = kernel.settings(rows, network.capacitance, passes[best], rounds[best], time)
    if equal:
        needs = np.full(len(needs), band(network) / len(needs))
    power = network.upload_floor_j * needs * np.expm1(1 / (needs * upload_s))
    frequency = passes[best] * network.cycles_per_pass / compute_s if passes[best] else network.max_frequency_hz
    allocation = Allocation(
        bandwidth_hz=needs * (network.bandwidth_hz / band(network)),
        power_w=np.minimum(power, network.max_power_w),
        frequency_hz=np.minimum(frequency, network.max_frequency_hz),
    )
    return best, float(rounds[best]) * time, allocation


def allocate(network: Network, passes: float, rounds: float, equal: bool = False) -> Allocation | None:
    """The allocation for the shortest round of this many passes, with the budgets spread over `rounds`."""
    found = scan(network, np.array([float(rounds)]), np.array([float(passes)]), equal)
    return found[2] if found else None
