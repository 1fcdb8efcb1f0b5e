"""Requests for some rows or for a class, under the convex methods, against scikit-learn on the rows that are kept."""

import numpy as np
import pytest
from scenarios import random_shards, table_settings
from sklearn.linear_model import LogisticRegression, Ridge

from funemu.emulator import read_scenario, run

RIDGE, ROWS = 0.5, [2, 3, 5, 8, 13, 21]


def solved(folder, shards, settings):
    own = {"learning.ridge": RIDGE, "learning.accuracy": 1e-10, "audit.worlds": 0}
    if settings.get("learning.algorithm") != "lbfgs":
        own |= {"learning.eta": 0.1, "learning.xi": 0.5, "plan.model": "measured"}
    return run(read_scenario(settings=table_settings(folder, shards) | own | settings))


def joined(shards):
    return [np.concatenate([shard[part] for shard in shards.values()]) for part in (0, 1)]


@pytest.mark.parametrize(
    ("algorithm", "methods"),
    [
        ("dane", ["retrain", "warm-start", "fun-summed", "lbfgs", "closed-form"]),
        ("lbfgs", ["retrain", "warm-start", "lbfgs", "closed-form"]),
    ],
)
def test_some_rows_of_two_users(tmp_path, algorithm, methods):
    shards = random_shards()
    request = {"unlearning.leavers": ["u1", "u2"], "unlearning.rows": ROWS}
    result = solved(tmp_path, shards, request | {"learning.algorithm": algorithm, "unlearning.methods": methods})
    for user in ("u1", "u2"):
        shards[user] = [np.delete(part, np.array(ROWS) - 1, axis=0) for part in shards[user]]
    x, y = joined(shards)
    best = Ridge(RIDGE * len(y), fit_intercept=False).fit(x, y).coef_
    assert np.abs(result.training.weights - best).max() > 1e-3
    for name in methods:
        np.testing.assert_allclose(result.methods[name].weights, best, atol=3e-5, err_msg=name)


def test_fun_on_some_rows_walks_the_stored_norms_with_the_kept_rows(tmp_path):
    """With one local step, an update is −δξ∇F for every user, so fun follows the kept rows' gradient."""
    shards = random_shards()
    settings = {"unlearning.rows": ROWS, "unlearning.methods": ["fun"], "learning.accuracy": 1e-6}
    result = solved(tmp_path, shards, settings | {"plan.model": "paper", "plan.law": "tight", "learning.eta": 0.99})
    assert result.training.steps == result.methods["fun"].steps == 1
    everyone = joined(shards)
    kept = [np.delete(part, np.array(ROWS) - 1, axis=0) for part in everyone]

    def gradient(weights, x, y):
        return x.T @ (x @ weights - y) / len(y) + RIDGE * weights

    trained = unlearned = np.zeros(3)
    for _ in range(result.methods["fun"].rounds):
        step, direction = 0.1 * 0.5 * gradient(trained, *everyone), gradient(unlearned, *kept)
        trained, unlearned = trained - step, unlearned - np.linalg.norm(step) * direction / np.linalg.norm(direction)
    np.testing.assert_allclose(result.methods["fun"].weights, unlearned, atol=1e-10)


@pytest.mark.parametrize("algorithm", ["dane", "lbfgs"])
def test_a_class_of_every_user(tmp_path, algorithm):
    shards = {user: (x, np.digitize(y, [-0.5, 0.5])) for user, (x, y) in random_shards().items()}
    methods = ["retrain", "warm-start", "lbfgs", *["fun-summed"] * (algorithm == "dane")]
    settings = {"learning.model": "softmax", "learning.algorithm": algorithm, "unlearning.classes": ["1"]}
    result = solved(tmp_path, shards, settings | {"unlearning.methods": methods})
    x, y = joined(shards)
    # Rows of no weight keep the class in the model.
    solver = LogisticRegression(C=1 / (RIDGE * np.sum(y != 1)), fit_intercept=False, tol=1e-12)
    best = solver.fit(x, y, sample_weight=y != 1).coef_.ravel()
    assert np.abs(result.training.weights - best).max() > 1e-2
    for name in methods:
        np.testing.assert_allclose(result.methods[name].weights, best, atol=3e-5, err_msg=name)
