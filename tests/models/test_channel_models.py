import numpy as np
import pytest
from networks import network
from scipy import stats

from funemu.models.radio.channel import ERRORS, is_outage, slowdown
from funemu.models.radio.fading import GaussMarkov
from funemu.models.radio.network import path_loss_db

DRAWS = 200_000


def outage_rate(name, size, bound):
    return is_outage(np.abs(1 + size * ERRORS[name](np.random.default_rng(0), DRAWS)), 1 - bound).mean()


def sampled(rate):
    return pytest.approx(rate, abs=4 * np.sqrt(rate * (1 - rate) / DRAWS))


@pytest.mark.parametrize(("size", "bound"), [(0.2, 0.0), (0.2, 0.1), (0.9, 0.3), (0.2, 0.2), (0.1, 0.3)])
def test_uniform_outages(size, bound):
    assert outage_rate("uniform", size, bound) == sampled(max(0, size - bound) / (2 * size))


@pytest.mark.parametrize(("size", "bound"), [(0.1, 0.0), (0.1, 0.1), (0.1, 0.2), (0.8, 0.5)])
def test_gaussian_outages_are_rician(size, bound):
    sigma = size / np.sqrt(2)
    assert outage_rate("gaussian", size, bound) == sampled(stats.rice.cdf(1 - bound, 1 / sigma, scale=sigma))


def test_the_worst_error_fails_only_past_the_bound_and_none_never():
    assert outage_rate("worst", 0.3, 0.3) == 0
    assert outage_rate("worst", 0.1 + 0.2 + 1e-15, 0.3) == 0
    assert outage_rate("worst", 0.3 + 1e-9, 0.3) == 1
    assert outage_rate("none", 0.9, 0.0) == 0


@pytest.mark.filterwarnings("error")
def test_slowdown_is_the_ratio_of_capacities():
    # An SNR of 3 carries 2 bit/s/Hz; 1, 15 and 0 carry 1, 4 and none.
    amplitudes = np.sqrt(np.array([3, 1, 15, 0]) / 12)
    assert slowdown(12.0, amplitudes, 0.5) == pytest.approx([1, 2, 0.5, np.inf])


def fading_path(times, rician_k):
    fading = GaussMarkov(np.random.default_rng(1), coherence_s=2.0, rician_k=rician_k)
    return np.array([fading.at(time) for time in times])


@pytest.mark.parametrize("rician_k", [0, 10])
def test_fading_has_unit_power_and_the_correlation_asked_for(rician_k):
    path = fading_path(np.arange(60_000) * 0.5, rician_k)
    scattered = path - np.sqrt(rician_k / (rician_k + 1))
    power = np.mean(np.abs(scattered) ** 2)
    assert np.mean(np.abs(path) ** 2) == pytest.approx(1, rel=0.04)
    assert power == pytest.approx(1 / (rician_k + 1), rel=0.04)
    for lag in (1, 4, 12):
        correlation = np.mean(scattered[lag:] * scattered[:-lag].conj()) / power
        assert correlation == pytest.approx(np.exp(-lag * 0.5 / 2), abs=0.025)


def test_the_correlation_does_not_depend_on_how_often_the_channel_is_read():
    times = (2.0 * np.arange(15_000)[:, None] + [0, 0.01, 0.3, 1.9]).ravel()
    path = fading_path(times, 0)[::4]
    assert np.mean(path[1:] * path[:-1].conj()) == pytest.approx(1 / np.e, abs=0.03)


def test_fading_starts_at_the_estimate_and_holds_within_an_instant():
    start, first, again = fading_path([0.0, 1.0, 1.0], 3)
    assert start == pytest.approx(1)
    assert first == again != start


def test_path_loss():
    assert path_loss_db(np.array([1000.0, 100.0])) == pytest.approx([128.1, 90.5])


def test_a_part_of_a_network_is_chosen_by_id_and_keeps_the_whole_band():
    part = network([-90, -100, -110], samples=[1, 2, 3]).only(["d2", "d0"])
    assert (part.ids, list(part.samples), part.bandwidth_hz) == (("d2", "d0"), [3, 1], 20e6)
    assert part.gain / [1e-11, 1e-9] == pytest.approx(1)
