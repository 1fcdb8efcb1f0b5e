"""The constraints of the paper's problem (20), written out again so that no solver marks its own work."""

import numpy as np

from funemu.models.laws import LAWS, Constants

CONSTANTS = Constants(smoothness=4, strong_convexity=2, step_size=0.1, xi=0.1, accuracy=1e-3)
ROUNDING = 1 + 1e-9


def grid(*etas):
    """J and the passes at each η."""
    return LAWS["printed"].rounds(CONSTANTS, np.array(etas)), CONSTANTS.passes(np.array(etas))


def costs(cell, allocation, passes):
    """Each device's seconds and joules for one phase, once the limits on b, p and f are checked."""
    b, p, f = allocation.bandwidth_hz, allocation.power_w, allocation.frequency_hz
    assert np.all(np.isfinite([b, p, f])) and np.min([b, p, f]) > 0
    assert b.sum() <= cell.bandwidth_hz * ROUNDING
    assert np.all(p <= cell.max_power_w * ROUNDING)
    assert np.all(f <= cell.max_frequency_hz * ROUNDING)
    amplitude = np.sqrt(cell.gain) - cell.csi_error * np.sqrt(cell.gain)
    upload = cell.upload_bits * np.log(2) / (b * np.log1p(amplitude**2 * p / (cell.noise_w_per_hz * b)))
    cycles = passes * cell.cycles_per_sample * cell.samples
    return cycles / f + upload, cell.capacitance * f**2 * cycles + p * upload


def assert_feasible_and_tight(cell, allocation, passes, rounds, delay):
    seconds, joules = costs(cell, allocation, passes)
    assert np.isfinite(delay)
    np.testing.assert_allclose(rounds * seconds, delay, rtol=1e-9)
    assert np.all(rounds * joules <= cell.energy_budget_j * ROUNDING)
