"""Lemmas 3 to 5, on which the printed searches rest, and the places where the reference departs from them."""

import numpy as np
import pytest
from allocations import costs
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from networks import network, networks

from funemu.models.allocation import fast, printed

ROUNDS, PASSES = 300.0, 4.0


def optimum(cell):
    found = fast.scan(cell, np.array([ROUNDS]), np.array([PASSES]))
    assume(found)
    return found[1:]


@settings(max_examples=50)
@given(networks(1), st.floats(1.01, 5))
def test_lemma_3_energy_is_convex_and_the_golden_section_finds_its_least(cell, stretch):
    delay, b = stretch * optimum(cell)[0], cell.bandwidth_hz
    (user,) = printed.users_of(cell, PASSES)

    def energy(t):
        frequency = ROUNDS * user.cycles / (delay - ROUNDS * t)
        power = b / user.gain * np.expm1(np.log(2) * user.bits / (t * b))
        return ROUNDS * (user.capacitance * frequency**2 * user.cycles + power * t)

    shortest = user.bits / (b * np.log2(1 + user.gain * user.max_power / b))
    values = energy(np.linspace(shortest, delay / ROUNDS - user.cycles / user.max_frequency, 2001))
    assert np.diff(values, 2).min() >= -1e-12 * values.max()
    assert energy(printed.feasible_upload_time(user, ROUNDS, delay, b, 1e-10)) <= values.min() * (1 + 1e-7)
    assert printed.feasible_upload_time(user._replace(budget=0.9 * values.min()), ROUNDS, delay, b, 1e-10) is None


@settings(max_examples=50)
@given(networks(4))
def test_lemma_4_a_device_is_feasible_from_its_least_bandwidth_upwards(cell):
    delay, allocation = optimum(cell)
    factors = [0.01, 0.5, 0.99, 1.01, 2, 100]
    for user, least in zip(printed.users_of(cell, PASSES), allocation.bandwidth_hz, strict=True):
        times = [printed.feasible_upload_time(user, ROUNDS, delay, factor * least, 1e-10) for factor in factors]
        assert [time is not None for time in times] == [factor > 1 for factor in factors]


@settings(max_examples=30)
@given(networks(4))
def test_lemma_5_a_network_is_feasible_from_its_least_delay_upwards(cell):
    delay, users, band = optimum(cell)[0], printed.users_of(cell, PASSES), cell.bandwidth_hz
    factors = [0.1, 0.999, 1.001, 2, 100]
    needs = [sum(printed.least_bandwidth(u, ROUNDS, factor * delay, band, 1e-7) for u in users) for factor in factors]
    assert [need <= band for need in needs] == [factor > 1 for factor in factors]
    assert needs == sorted(needs, reverse=True)


def test_algorithm_3_says_when_the_whole_band_is_too_little():
    (user,) = printed.users_of(network([-100]), PASSES)
    assert printed.least_bandwidth(user, ROUNDS, 1e-3, 20e6, 1e-6) == np.inf


def test_algorithm_4_looks_past_its_first_t_max():
    cell = network([-100], bandwidth=10.0, energy_budget_j=1e6)
    flat_out = PASSES * 1e7 / 2.5e9 + 28100 / (10 * np.log2(1 + 0.81e-10 * 0.1 / (10 * cell.noise_w_per_hz)))
    assert ROUNDS * flat_out > printed.T_MAX_S
    assert printed.scan(cell, np.array([ROUNDS]), np.array([PASSES]))[1] == pytest.approx(ROUNDS * flat_out, rel=1e-5)


def test_algorithm_4_ends_when_the_margin_over_the_floor_is_lost_in_rounding():
    (user,) = printed.users_of(network([-100]), PASSES)
    user = user._replace(budget=np.nextafter(ROUNDS * user.bits * printed.LN2 / user.gain, np.inf))
    assert printed.least_delay([user], ROUNDS, 20e6, False, 1e-6) > 1e9


def test_a_round_without_computation_has_a_usable_allocation():
    cell = network([-100, -110])
    _, delay, allocation = printed.scan(cell, np.array([ROUNDS]), np.array([0.0]))
    assert ROUNDS * costs(cell, allocation, 0)[0] == pytest.approx(delay, rel=1e-5)
