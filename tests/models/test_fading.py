import numpy as np
import pytest
from scipy.special import j0
from scipy.stats import kstest, ncx2

from funemu.data.units import parse_quantity
from funemu.models.radio.fading import GaussMarkov, Jakes, doppler_hz, jakes_coherence_s

SHIFT_HZ = 40.0
LAGS_S = np.array([0.002, 0.005, 0.00957, 0.015, 0.022, 0.05, 0.2])


def jakes(seed, rician_k=0.0):
    return Jakes(np.random.default_rng(seed), shift_hz=SHIFT_HZ, rician_k=rician_k)


def rician_power(rician_k):
    return ncx2(2, max(2 * rician_k, 1e-12), scale=1 / (2 * (rician_k + 1))).cdf


@pytest.mark.parametrize("speed", ["108 km/h", "30 m/s", 30, "108kph", "67.108 mph"])
def test_a_car_at_2_ghz_has_a_doppler_shift_of_200_hz(speed):
    assert doppler_hz(parse_quantity(speed, "speed"), 2e9) == pytest.approx(200.14, abs=0.01)


def test_the_coherence_time_is_where_j0_falls_to_one_over_e():
    assert j0(2 * np.pi * SHIFT_HZ * jakes_coherence_s(SHIFT_HZ)) == pytest.approx(1 / np.e, abs=1e-3)


def test_the_correlation_over_devices_is_j0():
    paths = np.array([[fading.at(t) for t in (0, *LAGS_S)] for fading in map(jakes, range(3000))])
    correlation = (paths[:, 1:] * paths[:, :1].conj()).mean(axis=0)
    assert np.abs(correlation - j0(2 * np.pi * SHIFT_HZ * LAGS_S)).max() < 3 / 3000**0.5


def test_the_correlation_along_one_path_is_j0():
    fading, times = jakes(1), np.random.default_rng(0).uniform(0, 1e4, 3000)
    paths = np.array([[fading.at(t + lag) for lag in (0, *LAGS_S)] for t in times])
    correlation = (paths[:, 1:] * paths[:, :1].conj()).mean(axis=0)
    assert np.abs(correlation - j0(2 * np.pi * SHIFT_HZ * LAGS_S)).max() < 3 / 3000**0.5


@pytest.mark.parametrize("rician_k", [0, 3, 10])
def test_the_power_is_rician_at_the_start_and_along_a_path(rician_k):
    at_start = [abs(jakes(seed, rician_k).at(0.0)) ** 2 for seed in range(3000)]
    along = jakes(0, rician_k).amplitudes(np.arange(3000) * 1.37) ** 2
    for power in (at_start, along):
        assert kstest(power, rician_power(rician_k)).pvalue > 0.01
        assert kstest(power, rician_power(2 * rician_k + 2)).pvalue < 1e-6


def test_a_device_at_rest_keeps_its_fade():
    fading = Jakes(np.random.default_rng(0), shift_hz=0.0, rician_k=0.0)
    assert fading.at(0.0) == fading.at(1e6) != 1


def test_gauss_markov_in_blocks_is_the_same_process_and_remembers_what_it_saw():
    one, other = (GaussMarkov(np.random.default_rng(3), coherence_s=1.0, rician_k=2.0) for _ in range(2))
    times = np.array([0.1, 0.5, 0.6, 2.0])
    seen = one.amplitudes(times)
    assert seen == pytest.approx([abs(other.at(t)) for t in times])
    assert abs(one.at(0.55)) == pytest.approx(seen[1])
