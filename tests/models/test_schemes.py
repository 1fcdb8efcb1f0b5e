from dataclasses import replace

import numpy as np
import pytest
from allocations import CONSTANTS, assert_feasible_and_tight
from hypothesis import given, settings
from hypothesis import strategies as st
from networks import network, networks

from funemu.models.allocation import fast, schemes
from funemu.models.allocation.schemes import ETA_GRID, SCHEMES, Scheme, candidates, lower_bound_s, optimise
from funemu.models.errors import InfeasibleError, ParameterError
from funemu.models.laws import LAWS
from funemu.models.radio.network import Allocation

pytestmark = pytest.mark.filterwarnings("error")

CELL = network([-95, -112, -104])
SCAN = candidates(LAWS["printed"], CONSTANTS, None)


def flat_out(cell, passes, rounds):
    share = np.full(len(cell.ids), cell.bandwidth_hz / len(cell.ids))
    return Allocation(share, cell.max_power_w, cell.max_frequency_hz)


def test_the_grid_is_that_of_algorithm_5():
    assert SCAN.eta == pytest.approx([1e-3 + m * (0.99 - 1e-3) / 99 for m in range(100)])


def test_both_solvers_give_one_plan():
    cell, options = network([-110], energy_budget_j=5), candidates(LAWS["printed"], CONSTANTS, 0.5)
    _, delay, allocation = optimise(cell, SCHEMES["proposed"], options, "printed")
    assert delay == pytest.approx(optimise(cell, SCHEMES["proposed"], options, "fast")[1], rel=1e-6)
    assert_feasible_and_tight(cell, allocation, options.passes[0], options.rounds[0], delay)


@pytest.mark.parametrize("name", ["equal-bandwidth", "fixed-accuracy", "retrain"])
def test_the_proposed_scheme_beats_each_baseline(name):
    scheme = SCHEMES[name]
    options = candidates(LAWS[scheme.law or "printed"], CONSTANTS, scheme.eta)
    assert optimise(CELL, SCHEMES["proposed"], SCAN, "fast")[1] < optimise(CELL, scheme, options, "fast")[1]


@settings(max_examples=40)
@given(networks(), st.sampled_from(list(LAWS)), st.integers(0, 10**6))
def test_the_lower_bound_is_below_every_eta_and_near_the_best(cell, name, seed):
    cell = replace(cell, energy_budget_j=cell.energy_budget_j + 1e4 * cell.upload_floor_j)
    etas = np.r_[np.random.default_rng(seed).uniform(1e-3, 0.99, 500), np.geomspace(1e-3, 0.1, 100), ETA_GRID]
    best = fast.least_delay(cell, LAWS[name].rounds(CONSTANTS, etas), CONSTANTS.passes(etas))[1]
    assert 0.98 * best <= lower_bound_s(cell, LAWS[name], CONSTANTS, None) <= best


@pytest.mark.parametrize("name", ["printed", "mended"])
@pytest.mark.parametrize("xi", [1, 2, 3])
def test_the_lower_bound_holds_where_j_is_least_between_grid_points(name, xi):
    # Past γ/(Lβ), J has a minimum inside the range, and with no computation to speak of so has the delay.
    cell, constants = network([-110], cycles_per_sample=1e-3), replace(CONSTANTS, xi=xi)
    etas = np.linspace(1e-3, 0.99, 200_001)
    eta = etas[[LAWS[name].rounds(constants, etas).argmin()]]
    best = fast.least_delay(cell, LAWS[name].rounds(constants, eta), constants.passes(eta))[1]
    assert 0.999 * best <= lower_bound_s(cell, LAWS[name], constants, None) <= best


def test_at_a_given_eta_the_lower_bound_is_the_delay():
    delay = optimise(CELL, SCHEMES["proposed"], candidates(LAWS["tight"], CONSTANTS, 0.3), "fast")[1]
    assert delay * (1 - 1e-8) < lower_bound_s(CELL, LAWS["tight"], CONSTANTS, 0.3) < delay


@pytest.mark.parametrize("solver", ["fast", "printed"])
def test_an_infeasible_network_names_the_worst_device_and_its_limit(solver):
    cell = network([-95, -140, -150], csi_error=0.0, energy_budget_j=[80, 2, 3])
    options = schemes.Candidates(np.array([0.5]), np.array([1000.0]), np.array([4.0]))
    with pytest.raises(InfeasibleError) as refusal:
        optimise(cell, SCHEMES["proposed"], options, solver)
    # 1,000 · 28,100 · 10⁻²⁰·⁴ · ln 2/10⁻¹⁵ = 77.54
    for words in ("'d2'", "budget of 3 J", "1,000 uploads need more than 77.54 J", "-150.0 dB", "1 more of the 3"):
        assert words in str(refusal.value)


def test_a_budget_of_zero_is_infeasible():
    with pytest.raises(InfeasibleError, match="'d1' has an energy budget of 0 J"):
        optimise(network([-100, -100], energy_budget_j=[80, 0]), SCHEMES["proposed"], SCAN, "fast")


def test_a_scheme_from_outside_gets_its_own_best_eta():
    cell = network([-95, -112, -104], energy_budget_j=1e6)
    best, delay, _ = optimise(cell, Scheme("Mine", allocate=flat_out), SCAN, "fast")
    assert (best, delay) == pytest.approx(optimise(cell, SCHEMES["equal-bandwidth"], SCAN, "fast")[:2], rel=1e-9)


def test_a_scheme_from_outside_may_decline_some_etas_or_all():
    picky = Scheme(
        "Mine", allocate=lambda cell, passes, rounds: flat_out(cell, passes, rounds) if passes > 50 else None
    )
    assert optimise(CELL, picky, SCAN, "fast")[0] == 0
    with pytest.raises(InfeasibleError, match="'Mine' has no allocation at any η"):
        optimise(CELL, Scheme("Mine", allocate=lambda *_: None), SCAN, "fast")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"power_w": [0.1, 0.1]}, "power_w needs one value for each of the 3 devices"),
        ({"power_w": 0.1}, "power_w needs one value for each"),
        ({"power_w": [0.1, 0.2, 0.1]}, r"power_w of device 'd1' is 0.2, outside \(0, 0.1\]"),
        ({"frequency_hz": [1e9, 1e9, 0]}, "frequency_hz of device 'd2' is 0"),
        ({"bandwidth_hz": [np.nan, 1e6, 1e6]}, "bandwidth_hz of device 'd0' is nan"),
        ({"bandwidth_hz": [1e7, 1e7, 1e7]}, r"bandwidth_hz adds up to 3e\+07, over 2e\+07"),
    ],
)
def test_an_allocation_from_outside_is_checked(change, words):
    scheme = Scheme("Mine", allocate=lambda *problem: replace(flat_out(*problem), **change))
    with pytest.raises(ParameterError, match=f"Mine: {words}"):
        schemes.allocate(CELL, scheme, 4, 100)
