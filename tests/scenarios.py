"""Small, quick scenarios for tests, on tables written to a temporary folder."""

import csv
from pathlib import Path

import numpy as np

from funemu.emulator.scenario.loading import read_scenario

CASES = Path(__file__).parent / "cases"


def random_shards(seed=0, *, users=4, rows=30, features=3, spread=0.5):
    """(features, targets) for users "u0", "u1", …, whose own best weights differ by about `spread`."""
    rng, shards = np.random.default_rng(seed), {}
    common = rng.uniform(0.5, 1.5, features)
    for k, count in enumerate(np.broadcast_to(rows, users)):
        x = rng.uniform(-1, 1, (count, features)) * np.linspace(0.8, 2, features)
        shards[f"u{k}"] = x, x @ (common + spread * rng.standard_normal(features)) + 0.1 * rng.standard_normal(count)
    return shards


def write_csv(path, header, rows):
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([header, *rows])
    return path


def table_settings(folder, shards=None, *, owned=True):
    """Write the shards as one table, and give the keys that read it unchanged. Without owners, it is one pool."""
    shards = shards or random_shards()
    width = next(iter(shards.values()))[0].shape[1]
    header = ["user", *(f"x{j}" for j in range(width)), "y"]
    rows = [[user, *row] for user, shard in shards.items() for row in np.column_stack(shard).tolist()]
    skip = 0 if owned else 1
    path = write_csv(folder / "samples.csv", header[skip:], [row[skip:] for row in rows])
    return {"data.source": str(path), "data.preprocess": "none"} | ({"data.user_column": "user"} if owned else {})


def small(folder, settings=None, shards=None):
    """Four users of 30 rows, of whom "u0" leaves. A run takes some 40 rounds and a tenth of a second."""
    return read_scenario(settings=table_settings(folder, shards) | {"learning.eta": 0.1} | (settings or {}))


def points(values):
    """Shards whose losses are ½(w − a)² when the ridge is 0."""
    return {f"u{k}": (np.ones((2, 1)), np.full(2, float(a))) for k, a in enumerate(values)}


def ridge_optimum(shards, users, ridge):
    """The best weights for these users, and the relative gap as a function of the weights."""
    x, y = (np.concatenate([shards[user][part] for user in users]) for part in (0, 1))
    best = np.linalg.solve(x.T @ x / len(y) + ridge * np.eye(x.shape[1]), x.T @ y / len(y))

    def loss(weights):
        return np.mean((x @ weights - y) ** 2) / 2 + ridge / 2 * weights @ weights

    return best, lambda weights: (loss(weights) - loss(best)) / (loss(0 * best) - loss(best))
