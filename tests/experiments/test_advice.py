"""Wherever the paper's plan fails, the message names the cause and a command that works."""

import shlex

import numpy as np
import pytest
from scenarios import random_shards

from funemu.emulator import ParameterError, change, read_scenario, run
from funemu.emulator.scenario.writing import command_for
from funemu.experiments.commands import scenario_from

FLAT = {user: (np.column_stack([x, x[:, 0]]), y) for user, (x, y) in random_shards().items()}
GIVEN = ["learning.smoothness=40", "learning.strong_convexity=2"]


@pytest.mark.parametrize(
    ("command", "settings", "shards", "code", "cause"),
    [
        ("run", ["learning.step_size=5"], None, 2, "is not below 2/L"),
        ("plan", GIVEN, None, 2, "is not below 2/L"),
        ("run", ["learning.xi=50", "learning.eta=0.001"], None, 2, "is not positive"),
        ("run", ["learning.ridge=0"], FLAT, 2, "not strongly convex"),
        ("run", ["learning.model=mlp", "learning.hidden=2", "learning.ridge=0.05"], None, 2, "cannot be measured"),
        ("run", ["device.energy_budget=1e-9 J"], None, 3, "has an energy budget of 1e-09 J"),
        ("plan", ["device.energy_budget=1e-9 J", "plan.model=measured"], None, 3, "has an energy budget of 1e-09 J"),
        ("run", ["learning.xi=9", "plan.law=tight", "learning.eta=0.1"], None, 0, "overshoots"),
        ("plan", ["learning.step_size=1e-4", "learning.eta=0.1"], None, 0, "local steps, since Lemma 2"),
    ],
)
def test_the_suggested_command_works_as_typed(funemu, tiny, command, settings, shards, code, cause):
    arguments = [*tiny(shards), "--set", "unlearning.methods=fun,retrain", "--set", 'unlearning.leavers=["u2"]']
    done = funemu(command, *arguments, *(part for setting in settings for part in ("--set", setting)))
    said = done.out + done.err
    assert done.code == code and cause in " ".join(said.split())
    (line,) = {line.strip() for line in said.splitlines() if line.strip().startswith("funemu run ")}
    again = funemu(*shlex.split(line)[1:], "--json").json
    assert again["leavers"] == ["u2"] and again["methods"]["lbfgs"]["reached"]


def test_a_command_gives_back_its_scenario():
    keys = {
        "network.users": 21,
        "network.bandwidth": "2.5 MHz",
        "note": "it's 'true'",
        "unlearning.leavers": ["1", "2"],
    }
    keys |= {"emulation.faults": [{"user": "3", "at": "1 ms"}], "audit.trigger": True, "data.target": "true", "seed": 4}
    scenario = read_scenario(settings=keys | {"data.source": "/some where/a.csv", "data.user_column": "7"})
    _, _, _, data, *rest = shlex.split(command_for(scenario, {}))
    assert scenario_from(None, data, rest[1::2]).model_dump() == scenario.model_dump()
    assert "network.users=21" in rest


def test_for_rows_in_memory_the_suggestion_is_a_python_call():
    data = random_shards(rows=400)["u0"]
    scenario = read_scenario(settings={"learning.step_size": 50, "network.users": 3})
    with pytest.raises(ParameterError, match="is not below 2/L") as refusal:
        run(scenario, data=data)
    result = eval(
        str(refusal.value).splitlines()[-1], {"run": run, "change": change, "scenario": scenario, "data": data}
    )
    assert result.methods["lbfgs"].reached
