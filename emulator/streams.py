"""Random streams keyed by purpose, draw and user, so that changing one thing leaves the rest as it was."""

from hashlib import blake2b

import numpy as np


def stream(seed: int, purpose: str, draw: int = 0, user: str = "") -> np.random.Generator:
    name = blake2b(f"{purpose}/{user}".encode(), digest_size=8).digest()
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(draw, int.from_bytes(name))))
