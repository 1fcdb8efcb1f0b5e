"""Algorithms 2 to 5 of "Federated Unlearning Over Wireless Networks", in plain Python: the reference solver.

Two departures make them safe. Algorithm 3 says so when even B is too little, where the paper returns B. Algorithm 4
doubles T_max until it is feasible, as the paper gives none. Tolerances are relative. See docs/solver.md.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from funemu.models.arrays import Array
from funemu.models.radio.network import Allocation, Network

T_MAX_S = 1e4
LN2 = math.log(2)
GOLDEN = (math.sqrt(5) - 1) / 2


class User(NamedTuple):
    cycles: float  # A·log₂(1/η), for one round
    gain: float  # (|ĝ| − ε)²/N₀
    max_power: float
    max_frequency: float
    budget: float
    bits: float
    capacitance: float


def feasible_upload_time(user: User, rounds: float, delay: float, b: float, tolerance: float) -> float | None:
    """Algorithm 2: the upload time of least energy, or None if the user cannot finish in time."""
    cycles, gain, max_power, max_frequency, budget, bits, capacitance = user
    round_s, nats = delay / rounds, bits * LN2 / b
    t_a = nats / math.log1p(gain * max_power / b)  # t_min
    t_b = round_s - cycles / max_frequency  # t_max
    if t_a >= t_b:
        return None

    def energy(t: float) -> float:
        """E_total(t)/J at f_min(t) and p_min(t), convex by Lemma 3."""
        f = cycles / (round_s - t)
        return capacitance * f * f * cycles + b / gain * math.expm1(nats / t) * t

    while t_b - t_a > tolerance * t_b:
        t_1, t_2 = t_b - GOLDEN * (t_b - t_a), t_a + GOLDEN * (t_b - t_a)
        if energy(t_1) < energy(t_2):
            t_b = t_2
        else:
            t_a = t_1
    t = (t_a + t_b) / 2
    return t if rounds * energy(t) <= budget else None


def least_bandwidth(user: User, rounds: float, delay: float, bandwidth: float, tolerance: float) -> float:
    """Algorithm 3: b_min by bisection (Lemma 4); infinite if the whole band is too little."""
    if feasible_upload_time(user, rounds, delay, bandwidth, tolerance) is None:
        return math.inf
    low, high = 0.0, bandwidth
    while high - low > tolerance * high:
        b = (low + high) / 2
        if feasible_upload_time(user, rounds, delay, b, tolerance) is None:
            low = b
        else:
            high = b
    return high


def least_delay(users: Sequence[User], rounds: float, bandwidth: float, equal: bool, tolerance: float) -> float:
    """Algorithm 4: T*(η) by bisection (Lemma 5); infinite if no delay is feasible."""

    def fits(delay: float) -> bool:
        if equal:
            return all(feasible_upload_time(u, rounds, delay, bandwidth / len(users), tolerance) for u in users)
        return sum(least_bandwidth(u, rounds, delay, bandwidth, tolerance) for u in users) <= bandwidth

    if any(rounds * u.bits * LN2 / u.gain >= u.budget for u in users):
        return math.inf
    low, high = 0.0, T_MAX_S
    while not fits(high):
        if high > 1e300:  # a budget within rounding of its floor
            return math.inf
        low, high = high, 2 * high
    while high - low > tolerance * high:
        delay = (low + high) / 2
        if fits(delay):
            high = delay
        else:
            low = delay
    return high


def users_of(network: Network, passes: float) -> list[User]:
    columns: Iterable[Array] = (
        passes * network.cycles_per_pass,
        network.robust_gain / network.noise_w_per_hz,
        network.max_power_w,
        network.max_frequency_hz,
        network.energy_budget_j,
    )
    rows = zip(*(column.tolist() for column in columns), strict=True)
    return [User._make((*row, network.upload_bits, network.capacitance)) for row in rows]


def scan(
    network: Network, rounds: Array, passes: Array, equal: bool = False, tolerance: float = 1e-6
) -> tuple[int, float, Allocation] | None:
    """Algorithm 5: the index of η*, T* and the allocation, given J and v·log₂(1/η) at each η; None if infeasible."""
    band = network.bandwidth_hz
    best, delay = -1, math.inf
    for m in range(len(rounds)):
        candidate = least_delay(users_of(network, passes[m]), float(rounds[m]), band, equal, tolerance)
        if candidate < delay:
            best, delay = m, candidate
    if best < 0:
        return None
    count, rows = float(rounds[best]), []
    for user in users_of(network, passes[best]):
        b = band / len(network.ids) if equal else least_bandwidth(user, count, delay, band, tolerance)
        t = feasible_upload_time(user, count, delay, b, tolerance)
        assert t is not None
        f = user.cycles / (delay / count - t) if user.cycles else user.max_frequency
        rows.append((b, b / user.gain * math.expm1(user.bits * LN2 / (t * b)), f))
    return best, delay, Allocation(*np.array(rows).T)
