import math
import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from funemu.models.allocation.schemes import ETA_GRID, candidates
from funemu.models.errors import ParameterError
from funemu.models.laws import LAWS, Constants

# ln(1/ε₀) = 1, so J is 1/rate; γ − Lξβ = 0.2 and v = 2/(1.6 · 0.1) = 12.5.
HAND = Constants(smoothness=4, strong_convexity=1, step_size=0.1, xi=0.1, accuracy=1 / math.e, alpha=0.5, beta=2)


@pytest.mark.parametrize(
    ("name", "eta", "rounds"),
    [
        ("printed", 0.04, 160 / (0.2 * 0.36 + 0.96)),
        ("mended", 0.04, 640 / (0.2 * 0.36 + 0.96)),
        ("tight", 0.04, 80 / 0.96),
        ("retrain", 0.04, 320 / 0.96),
        ("printed", 0.64, 160 / (0.2 * 0.36 + 0.36)),  # √γ − √(ηL) = −0.6 is squared
        ("mended", 0.64, 640 / 0.36),  # and here dropped
    ],
)
def test_round_counts_worked_by_hand(name, eta, rounds):
    assert LAWS[name].rounds(HAND, eta) == pytest.approx(rounds, rel=1e-12)


@pytest.mark.parametrize(
    ("name", "rounds"), [("printed", 768 / 17), ("mended", 1536 / 17), ("tight", 192 / 7), ("retrain", 384 / 7)]
)
def test_round_counts_worked_by_hand_where_gamma_is_not_one(name, rounds):
    # The square is (2 − 1)² and γ − Lξβ = 3, so the bracket is 3 + 14.
    constants = replace(HAND, smoothness=8, strong_convexity=4, xi=0.125, accuracy=math.exp(-0.75), beta=1)
    assert LAWS[name].rounds(constants, 0.125) == pytest.approx(rounds, rel=1e-12)


def test_lemma_2_worked_by_hand():
    assert HAND.passes(0.125) == pytest.approx(37.5)
    assert replace(HAND, strong_convexity=2).passes(0.5) == pytest.approx(6.25)
    assert [HAND.local_steps(eta) for eta in (0.125, 0.5, 0.99, 1.0)] == [38, 13, 1, 1]
    assert HAND.local_accuracy(25) == pytest.approx(0.25)


@pytest.mark.parametrize(
    ("name", "xi", "eta", "doubts"),
    [
        ("printed", 0.125, 0.25, []),
        ("printed", 0.1, 0.3, ["η = 0.3 is above γ/L = 0.25"]),
        ("printed", 0.2, 0.3, ["ξ = 0.2 is above γ/(Lβ) = 0.125", "η = 0.3 is above γ/L = 0.25"]),
        ("mended", 0.1, 0.9, []),
        ("mended", 0.2, 0.9, ["ξ = 0.2 is above γ/(Lβ) = 0.125"]),
        ("tight", 0.2, 0.9, ["ξ = 0.2 is above γ/(Lβ) = 0.125"]),
        ("retrain", 0.2, 0.9, []),
        ("retrain", 0.3, 0.9, ["ξ = 0.3 is above γ/L = 0.25"]),
    ],
)
def test_each_law_names_the_hypotheses_that_fail(name, xi, eta, doubts):
    assert LAWS[name].doubts(replace(HAND, xi=xi), eta) == doubts


def test_only_the_printed_law_is_unproved_for_unequal_ratios():
    unequal = replace(HAND, xi=0.1)
    assert LAWS["printed"].unproved(unequal, 0.3) == ["η = 0.3 is above γ/L = 0.25", "α = 0.5 is below β = 2"]
    assert LAWS["printed"].unproved(replace(unequal, alpha=2), 0.1) == []
    assert [LAWS[name].unproved(unequal, 0.3) for name in ("mended", "tight", "retrain")] == [[], [], []]


def suggested(refusal, key):
    return float(re.search(rf"Use {key} = ([^\s,]+)", str(refusal.value))[1])


@given(st.floats(1, 1e30), st.floats(1, 1e3))
def test_a_diverging_step_is_refused_with_one_that_works(smoothness, factor):
    with pytest.raises(ParameterError, match="is not below 2/L") as refusal:
        replace(HAND, smoothness=smoothness, step_size=factor * 2 / smoothness)
    mended = replace(HAND, smoothness=smoothness, step_size=suggested(refusal, "learning.step_size"))
    assert 0 < mended.passes(0.5) < np.inf


@pytest.mark.parametrize(("name", "eta"), [("printed", None), ("printed", 0.9), ("mended", 0.001)])
@pytest.mark.parametrize("beta", [0.3, 1.0, 7.0])
def test_a_round_count_that_is_not_positive_is_refused_with_remedies_that_work(name, eta, beta):
    constants = replace(HAND, xi=1e6, alpha=0.1, beta=beta)
    with pytest.raises(ParameterError, match="is not positive at") as refusal:
        candidates(LAWS[name], constants, eta)
    assert 'plan.law = "tight"' in str(refusal.value)
    calmer = replace(constants, xi=suggested(refusal, "learning.xi"))
    for options in (candidates(LAWS[name], calmer, eta), candidates(LAWS["tight"], constants, eta)):
        assert len(options.eta) == (1 if eta else 100) and options.rounds.min() > 0
    assert LAWS[name].doubts(calmer, 0.001) == []


def test_a_scan_leaves_out_the_points_where_j_is_not_positive():
    options = candidates(LAWS["printed"], replace(HAND, xi=0.5), None)
    assert list(options.eta) == [eta for eta in ETA_GRID if 1 - eta > 3 * (1 - 2 * math.sqrt(eta)) ** 2]


@given(st.floats(1, 100), st.floats(1e-3, 1), st.floats(1e-6, 0.999))
def test_the_tight_law_never_asks_for_more_rounds_than_the_mended(smoothness, share, eta):
    constants = replace(HAND, smoothness=smoothness, step_size=1e-3, xi=share / (2 * smoothness))
    assert LAWS["tight"].rounds(constants, eta) <= LAWS["mended"].rounds(constants, eta)


def calibrated_round(seed):
    """One round of Algorithm 1 on random quadratics: its measured constants, attained η, and the gap's shrinkage."""
    rng = np.random.default_rng(seed)
    users, size = rng.integers(1, 5, 2)
    frames = np.linalg.qr(rng.standard_normal((users, size, size)))[0]
    spectra = 10 ** rng.uniform(0, rng.choice([0.01, 0.3, 1.5]), (users, size))
    hessians = frames * spectra[:, None] @ frames.transpose(0, 2, 1)
    shares, ratios = rng.dirichlet(np.ones(users)), rng.uniform(0.1, 3) * rng.uniform(rng.random(), 1, users)
    constants = Constants(
        smoothness=spectra.max(),
        strong_convexity=spectra.min(),
        step_size=rng.uniform(0.02, 1.98) / spectra.max(),
        xi=rng.choice([rng.random(), 1]) * spectra.min() / (spectra.max() * ratios.max()),
        accuracy=1e-3,
        alpha=ratios.min(),
        beta=ratios.max(),
    )
    whole, error = np.tensordot(shares, hessians, 1), rng.standard_normal(size)
    direction, after, eta = constants.xi * whole @ error, error.copy(), 0.0
    for hessian, share, ratio in zip(hessians, shares, ratios, strict=True):
        update, best = np.zeros(size), -np.linalg.solve(hessian, direction)
        for _ in range(rng.choice([1, 3, 30])):
            update -= constants.step_size * (hessian @ update + direction)
        eta = max(eta, (update - best) @ hessian @ (update - best) / (best @ hessian @ best))
        after += share * ratio * update
    return constants, np.array(eta), after @ whole @ after / (error @ whole @ error)


@settings(max_examples=500)
@given(st.integers(0, 10**6))
def test_no_calibrated_round_breaks_a_repaired_bound(seed):
    constants, eta, shrinkage = calibrated_round(seed)
    assume(not LAWS["tight"].doubts(constants, eta))
    for name in ("mended", "tight"):
        assert shrinkage <= 1 - LAWS[name].rate(constants, eta) + 1e-12


def test_the_random_rounds_come_near_enough_to_catch_a_tight_rate_one_tenth_too_high():
    rounds = [calibrated_round(seed) for seed in range(300)]
    assert any(shrinkage > 1 - 1.1 * LAWS["tight"].rate(constants, eta) for constants, eta, shrinkage in rounds)


def shrinkage_in_one_dimension(constants, ratios):
    """One local step on F_k = ½w², from w = 1."""
    return (1 - np.mean(ratios) * constants.step_size * constants.xi) ** 2


def test_unequal_ratios_break_the_printed_bound():
    # Exact local solves, and nine users in ten calibrated to a hundredth of their update.
    constants = Constants(smoothness=1, strong_convexity=1, step_size=1, xi=0.1, accuracy=1e-3, alpha=0.01, beta=1)
    shrinkage, eta = shrinkage_in_one_dimension(constants, [1] + 9 * [0.01]), np.array(0.0)
    assert LAWS["printed"].doubts(constants, 0.0) == []
    assert 1 - LAWS["printed"].rate(constants, eta) < shrinkage <= 1 - LAWS["tight"].rate(constants, eta)


def test_a_loose_local_accuracy_breaks_the_printed_bound_with_no_calibration_at_all():
    # L = 4 and γ = 1 bound the curvature of 1, and one short step attains η = (1 − δ)².
    constants = Constants(smoothness=4, strong_convexity=1, step_size=0.005, xi=0.1, accuracy=1e-3)
    shrinkage, eta = shrinkage_in_one_dimension(constants, [1]), np.array(0.995**2)
    assert 1 - LAWS["printed"].rate(constants, eta) < shrinkage <= 1 - LAWS["tight"].rate(constants, eta)


def test_the_counterexample_of_the_docs_stays_above_four_ninths():
    xi, trained, unlearned, ratios = 0.1, 0.0, 0.0, []
    for _ in range(211):
        stored, fresh = xi * (1 / 3 - trained), xi * (1 - unlearned)
        trained, unlearned = trained + stored, unlearned + abs(stored) * np.sign(fresh)
        ratios.append(stored / fresh)
    constants = Constants(smoothness=1, strong_convexity=1, step_size=1, xi=xi, accuracy=1e-3, beta=max(ratios))
    assert constants.beta == pytest.approx(1 / 3)
    assert LAWS["printed"].doubts(constants, 0.0) == []
    assert math.ceil(LAWS["printed"].rounds(constants, 0.0)) == 211
    assert (1 - unlearned) ** 2 == pytest.approx(4 / 9)
