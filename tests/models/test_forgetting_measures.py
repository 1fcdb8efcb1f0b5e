import numpy as np
import pytest

from funemu.models.forgetting import (
    FORGOTTEN,
    INCONCLUSIVE,
    NOT_FORGOTTEN,
    Auc,
    decide,
    judge_attack,
    judge_distance,
    judge_rate,
    judge_size,
    membership_auc,
    overall,
)


def test_the_auc_counts_the_pairs_in_which_the_member_has_the_lower_loss():
    # The members beat 4, 2½ and 2 of the four outsiders. The outsiders lose to 1, 1½, 3 and 3 of the three members.
    auc = membership_auc(np.array([1.0, 3.0, 4.0]), np.array([2.0, 3.0, 5.0, 6.0]))
    variance = np.var([1, 0.625, 0.5], ddof=1) / 3 + np.var([1 / 3, 0.5, 1, 1], ddof=1) / 4
    assert (auc.value, auc.low, auc.high) == pytest.approx((8.5 / 12, 8.5 / 12 - 1.96 * variance**0.5, 1))


def test_equal_losses_are_chance():
    assert membership_auc(np.ones(5), np.ones(7)).value == 0.5


@pytest.mark.parametrize("scale", [1.0, 0.3])
def test_the_interval_matches_a_bootstrap(scale):
    rng = np.random.default_rng(0)
    members, outsiders = rng.exponential(scale, 100), rng.exponential(1.0, 200)
    again = [np.mean(rng.choice(members, 100)[:, None] < rng.choice(outsiders, 200)) for _ in range(2000)]
    auc = membership_auc(members, outsiders)
    assert [auc.low, auc.high] == pytest.approx(np.percentile(again, [2.5, 97.5]), abs=0.007)


@pytest.mark.parametrize(
    ("size", "untouched", "retrained", "verdict"),
    [
        (1, 11, 1, FORGOTTEN),
        (0, 11, 1, FORGOTTEN),
        (1.99, 11, 1, FORGOTTEN),
        (2.01, 11, 1, NOT_FORGOTTEN),
        (11, 11, 1, NOT_FORGOTTEN),
        (1, 4, 1, INCONCLUSIVE),
        (0, 0, 0, INCONCLUSIVE),
        (0, np.nan, 0, INCONCLUSIVE),
    ],
)
def test_a_size_is_judged_between_its_controls(size, untouched, retrained, verdict):
    assert judge_size(size, untouched, retrained, 0.1) == verdict


@pytest.mark.parametrize("size", [np.nan, np.inf])
def test_a_diverged_model_is_never_forgotten(size):
    assert FORGOTTEN not in (judge_size(size, 1, 0, 0.1), judge_distance(size, 0, 0.1))


@pytest.mark.parametrize(
    ("share", "retrained", "verdict"),
    [
        (0.05, 0, FORGOTTEN),
        (0.5, 0, NOT_FORGOTTEN),
        (1, 0, NOT_FORGOTTEN),
        (1.2, 0, INCONCLUSIVE),
        (0, 0.3, INCONCLUSIVE),
    ],
)
def test_a_distance_is_judged_against_the_untouched_models(share, retrained, verdict):
    assert judge_distance(share, retrained, 0.1) == verdict


@pytest.mark.parametrize(
    ("value", "untouched", "verdict"),
    [
        (0.5, 0.9, FORGOTTEN),
        (0.9, 0.9, NOT_FORGOTTEN),
        (0.65, 0.9, NOT_FORGOTTEN),
        (0.58, 0.9, INCONCLUSIVE),  # above the retrained model, though the intervals touch
        (0.54, 0.62, INCONCLUSIVE),  # its interval touches the untouched model's
        (0.5, 0.55, INCONCLUSIVE),  # the controls cannot be told apart
    ],
)
def test_an_attack_is_judged_by_its_intervals(value, untouched, verdict):
    assert judge_attack(*(Auc(mid, mid - 0.05, mid + 0.05) for mid in (value, untouched, 0.5))) == verdict


def test_one_measure_that_finds_the_leaver_decides():
    assert overall([FORGOTTEN, NOT_FORGOTTEN, FORGOTTEN]) == NOT_FORGOTTEN
    assert overall([INCONCLUSIVE, FORGOTTEN]) == FORGOTTEN
    assert overall([INCONCLUSIVE]) == overall([]) == INCONCLUSIVE


@pytest.mark.filterwarnings("error")
def test_losses_that_overflowed_rank_last():
    members, outsiders = np.array([1.0, np.inf, 2.0]), np.array([np.nan, 3.0])
    assert membership_auc(members, outsiders).value == pytest.approx(4.5 / 6)
    assert membership_auc(members, outsiders) == membership_auc(np.array([1.0, 9.0, 2.0]), np.array([9.0, 3.0]))


@pytest.mark.filterwarnings("error")
def test_a_single_row_gives_the_widest_interval():
    assert membership_auc(np.array([1.0]), np.array([2.0, 3.0])) == Auc(1.0, 0.0, 1.0)


def test_a_measure_that_is_not_a_number_is_inconclusive():
    assert judge_distance(np.nan, 0.01, 0.05) == judge_size(np.nan, 1.0, 0.01, 0.05) == INCONCLUSIVE


@pytest.mark.parametrize(
    ("rate", "untouched", "rows", "verdict"),
    [
        (0.139, 0.9, 10**6, FORGOTTEN),
        (0.141, 0.9, 10**6, NOT_FORGOTTEN),
        (0.19, 0.9, 100, FORGOTTEN),  # chance gives 1.96·√((0.19·0.81 + 0.1·0.9)/100) = 0.097
        (0.21, 0.9, 100, NOT_FORGOTTEN),
        (0.1, 0.19, 10**6, INCONCLUSIVE),
        (0.1, 0.5, 10, INCONCLUSIVE),
    ],
)
def test_a_share_of_rows_is_judged_between_its_controls(rate, untouched, rows, verdict):
    assert judge_rate(rate, untouched, 0.1, rows, 0.05) == verdict


def test_influence_outranks_the_tests_and_distance_decides_nothing():
    assert decide({"influence": FORGOTTEN, "attack": NOT_FORGOTTEN}) == FORGOTTEN
    assert decide({"construction": FORGOTTEN, "attack": NOT_FORGOTTEN}) == FORGOTTEN
    assert decide({"backdoor": FORGOTTEN, "attack": NOT_FORGOTTEN}) == NOT_FORGOTTEN
    assert decide({"distance": FORGOTTEN}) == INCONCLUSIVE
