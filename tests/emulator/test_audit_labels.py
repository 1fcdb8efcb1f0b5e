"""`exact`, `bound_held` and the time on the real protocol follow the run."""

from dataclasses import replace
from operator import methodcaller

import numpy as np
import pytest
from scenarios import random_shards, small

from funemu.emulator import METHODS, Method, run
from funemu.models.protocol.exchange import Exchange

RETRAIN = {"learning.xi": 0.3, "unlearning.methods": ["retrain"]}
GIVEN = {"learning.smoothness": 6, "learning.strong_convexity": 2}
MEASURED = {"plan.model": "measured"}
LBFGS = {"learning.algorithm": "lbfgs", "learning.accuracy": 1e-10, "unlearning.methods": ["lbfgs"]}
GO_ON = {"emulation.policy": "go-on", "emulation.faults": [{"user": "u2", "at": "1 ms"}]}
AWAY = {"emulation.faults": [{"user": "u2", "at": "1 ms", "until": "50 ms"}]}
FEDAVG = {"learning.algorithm": "fedavg", "learning.rounds": 6}


def steep_leaver():
    shards = random_shards()
    return shards | {"u0": (3 * shards["u0"][0], shards["u0"][1])}


@pytest.mark.parametrize(
    ("keys", "says"),
    [
        (RETRAIN, "learning.smoothness"),
        (RETRAIN | GIVEN, None),
        (RETRAIN | GIVEN | GO_ON, None),
        (RETRAIN | GIVEN | MEASURED, "plan.steps"),
        (RETRAIN | MEASURED | {"plan.steps": 3}, None),
        (RETRAIN | MEASURED | {"plan.steps": 3, "unlearning.stop": "gradient"}, "gradient rule"),
        (RETRAIN | MEASURED | {"plan.steps": 3} | GO_ON, "allocation"),
        (RETRAIN | FEDAVG | GO_ON, None),
        (LBFGS, None),
        (LBFGS | AWAY, None),
        (LBFGS | GO_ON, "allocation"),
        (LBFGS | GO_ON | {"unlearning.requests": [{"user": "u3", "at": "0.1 ms"}]}, "later leaver"),
        (LBFGS | {"learning.algorithm": "dane", "learning.xi": 0.3, "learning.accuracy": 1e-3}, None),
    ],
)
@pytest.mark.parametrize("audited", [True, False])
def test_exact_follows_the_run(tmp_path, keys, says, audited):
    result = run(small(tmp_path, keys | {"audit.enabled": audited, "audit.worlds": 1}))
    (labels,) = result.labels.values()
    assert labels.exact == (says is None) and (says or "nothing of the leaver's") in labels.dependence
    if labels.exact and audited:
        assert [m.residual_influence for m in result.audit.values()] == [0]


def test_steps_that_the_leaver_moved_are_measured_but_not_held_against_retraining(tmp_path):
    keys = RETRAIN | {"unlearning.methods": ["retrain", "fun"], "learning.accuracy": 0.01, "audit.tolerance": 1e-4}
    steep, usual = (run(small(tmp_path, keys, shards)) for shards in (steep_leaver(), random_shards()))
    assert steep.methods["retrain"].steps != usual.methods["retrain"].steps
    retrain = steep.audit["retrain"]
    assert retrain.residual_influence > 1e-4 and retrain.influence_through_plan and retrain.verdict == "forgotten"
    assert not steep.labels["retrain"].exact and steep.audit["fun"].verdict == "not forgotten"


def test_the_gradient_rule_carries_the_leavers_curvature_into_retraining(tmp_path):
    keys = RETRAIN | MEASURED | {"plan.steps": 2, "unlearning.stop": "gradient"}
    assert run(small(tmp_path, keys, steep_leaver())).audit["retrain"].residual_influence > 0


def peeks(station):
    yield station.publish(1e-9 * station.history.trained)


def steps_by_smoothness(station):
    replies = yield station.ask(Exchange("gradient"), methodcaller("gradient", station.history.start))
    yield station.publish(-replies.mean() / station.settings.constants.smoothness)


@pytest.mark.parametrize(
    ("method", "keys"),
    [
        (Method(program=peeks), {}),
        (Method(program=peeks), FEDAVG | {"learning.model": "mlp"}),
        (Method(start=lambda history: history.trained), GIVEN | {"audit.enabled": False}),
        (Method(program=steps_by_smoothness), {"audit.enabled": False}),
    ],
)
def test_a_claim_to_be_exact_is_checked(tmp_path, monkeypatch, method, keys):
    monkeypatch.setitem(METHODS, "own", replace(method, exact=True))
    result = run(small(tmp_path, RETRAIN | keys | {"unlearning.methods": ["own"]}))
    assert not result.labels["own"].exact and not any("construction" in m.verdicts for m in result.audit.values())


def test_a_false_claim_earns_no_verdict(tmp_path, monkeypatch):
    monkeypatch.setitem(METHODS, "own", replace(METHODS["none"], exact=True))
    assert run(small(tmp_path, RETRAIN | {"unlearning.methods": ["own"]})).audit["own"].verdict == "not forgotten"


def test_only_a_claim_to_be_exact_is_excused_for_its_plan(tmp_path, monkeypatch):
    monkeypatch.setitem(METHODS, "own", Method(program=steps_by_smoothness))
    measures = run(small(tmp_path, RETRAIN | {"unlearning.methods": ["own"]}, steep_leaver())).audit["own"]
    assert measures.residual_influence > 0 and not measures.influence_through_plan


def test_reaching_the_accuracy_after_more_than_j_rounds_breaks_the_bound(tmp_path):
    """The given γ is far above the data's, so J is too small."""
    keys = {"learning.ridge": 0.01, "learning.smoothness": 9, "learning.strong_convexity": 9}
    result, labels = held(tmp_path, keys)
    assert result.methods["retrain"].reached and result.methods["retrain"].rounds > result.plan.rounds + 1
    assert "within J" in labels.bound_caveat


def held(folder, keys):
    keys = RETRAIN | {"plan.law": "tight", "audit.enabled": False} | keys
    result = run(small(folder, keys))
    return result, *result.labels.values()


def test_the_bound_is_judged_after_the_run(tmp_path):
    result, retrain, fun, lbfgs = held(tmp_path, {"unlearning.methods": "retrain,fun,lbfgs", "unlearning.interval": 5})
    assert result.plan.bound_applies and result.methods["retrain"].rounds <= result.plan.rounds
    assert (retrain.bound_held, retrain.bound_caveat, fun.bound_held, lbfgs.bound_held) == (True, None, False, None)
    assert f"α is {result.methods['fun'].ratio_range[0]:.2g}, not the assumed 1" in fun.bound_caveat


@pytest.mark.parametrize(
    ("keys", "expected", "says"),
    [
        ({"learning.xi": 0.9}, False, ""),
        ({"learning.max_rounds": 3}, False, "did not reach"),
        ({"learning.beta": 0.5}, False, "β is 1, not the assumed 0.5"),
        ({"emulation.policy": "go-on", "emulation.patience": 50} | AWAY, False, "without a device"),
        (MEASURED, True, ""),
        (MEASURED | {"learning.max_rounds": 3}, False, "guaranteed time"),
        (MEASURED | {"learning.xi": 0.9}, None, ""),
        (GIVEN | {"learning.model": "mlp", "learning.hidden": 2, "learning.max_rounds": 3}, None, ""),
    ],
)
def test_what_the_bound_needs(tmp_path, keys, expected, says):
    _, labels = held(tmp_path, keys)
    assert labels.bound_held is expected and says in (labels.bound_caveat or "")


def test_the_time_on_the_real_protocol_is_that_of_running_it(tmp_path):
    keys = {"emulation.downlink_time": "1 ms", "unlearning.methods": "retrain,lbfgs"}
    paper, retrain, lbfgs = held(tmp_path, keys)
    real, *labels = held(tmp_path, keys | {"emulation.accounting": "protocol"})
    assert retrain.protocol_time_s == pytest.approx(real.methods["retrain"].time_s, rel=1e-9)
    assert retrain.protocol_time_s > paper.methods["retrain"].time_s
    assert {one.protocol_time_s for one in (lbfgs, *labels)} == {None}


def test_methods_are_ranked_on_the_real_protocol(tmp_path, monkeypatch):
    paper, retrain = held(tmp_path, {})
    between_s = np.sqrt(paper.methods["retrain"].time_s * retrain.protocol_time_s)
    one_s = held(tmp_path, {"unlearning.methods": "lbfgs"})[0].methods["lbfgs"]
    pauses = round((between_s - one_s.time_s) / (one_s.time_s / one_s.rounds))

    def dawdles(station):
        for _ in range(pauses):
            yield station.ask(Exchange("pause"), methodcaller("gradient", station.history.start))
        yield from METHODS["lbfgs"].program(station)

    monkeypatch.setitem(METHODS, "dawdles", Method(program=dawdles))
    result = held(tmp_path, {"unlearning.methods": "retrain,dawdles", "audit.enabled": True, "audit.worlds": 1})[0]
    assert result.methods["retrain"].time_s < result.methods["dawdles"].time_s < retrain.protocol_time_s
    assert result.recommended == "dawdles"
