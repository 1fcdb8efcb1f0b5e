"""Networks for tests: by hand, and as a Hypothesis strategy."""

import numpy as np
from hypothesis import strategies as st

from funemu.models.radio.network import Network

NOISE = 10 ** (-20.4)


def network(gain_db, *, bandwidth=20e6, bits=28100.0, **columns):
    count = len(gain_db)
    defaults = {
        "csi_error": 0.1,
        "cycles_per_sample": 2e4,
        "samples": 500,
        "max_power_w": 0.1,
        "max_frequency_hz": 2.5e9,
        "energy_budget_j": 80.0,
    }
    arrays = {
        name: np.broadcast_to(np.array(value, float), count).copy() for name, value in (defaults | columns).items()
    }
    return Network(
        ids=tuple(f"d{k}" for k in range(count)),
        bandwidth_hz=bandwidth,
        noise_w_per_hz=NOISE,
        upload_bits=bits,
        capacitance=1e-28,
        gain=10 ** (np.array(gain_db, float) / 10),
        position_m=np.full((count, 2), np.nan),
        **arrays,
    )


def random_network(seed, count):
    """Mixed devices, with bands from narrow to wide, budgets from hopeless to ample, and now and then a deep shadow."""
    rng = np.random.default_rng(seed)
    return network(
        rng.uniform(-118, -80, count) - 20 * (rng.random(count) < 0.1),
        bandwidth=10 ** rng.uniform(4.5, 8),
        csi_error=rng.uniform(0, 0.5, count),
        cycles_per_sample=rng.uniform(1e4, 3e4, count),
        samples=rng.integers(50, 2000, count),
        max_power_w=10 ** rng.uniform(-3, -0.5, count),
        max_frequency_hz=rng.uniform(0.5e9, 3e9, count),
        energy_budget_j=10 ** (rng.uniform(-1, 2.5) + rng.uniform(-0.5, 0.5, count)),
    )


def networks(most=5):
    return st.builds(random_network, st.integers(0, 10**6), st.integers(1, most))
