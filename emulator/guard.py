"""`network.csi_error = "auto"`: the guard under which retraining is expected to take the least time."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from funemu.data.errors import InputError
from funemu.emulator.planning.measured import forecast_under
from funemu.emulator.planning.plans import Plan
from funemu.emulator.planning.promise import sampler_of
from funemu.emulator.preparation import Planned, plan_and_train, plan_method, promise_of
from funemu.emulator.scenario import Scenario
from funemu.emulator.scenario.loading import change
from funemu.emulator.scenario.radio import DEFAULT_CSI_ERROR
from funemu.emulator.setup.inputs import Sources
from funemu.emulator.setup.task import Task, prepare, single_threaded
from funemu.models.errors import InfeasibleError
from funemu.models.methods import METHODS

_COARSE, _WIDEST = 5, 99  # in hundredths
_TOLERATED_FAILURES = 0.01
_HOPELESS = 1.5  # times the best, for a wider guard even without any error
_SAMPLES = {"still": (200, 6), "lasting": (2000, 1), "fading": (100, 100), "replanned": (20, 60)}  # runs, rounds


class Cost(NamedTuple):
    """Ordered so that a guard under which runs finish comes first, and then the quickest."""

    failures: float  # the share of runs that pass the cap on retries, beyond what is tolerated
    time_s: float  # the mean of the others


def choose_guard(scenario: Scenario, sources: Sources) -> tuple[Scenario, tuple[str, ...]]:
    """The scenario with a number for `network.csi_error`, and a note if it was chosen here."""
    if scenario.network.csi_error != "auto":
        return scenario, ()
    if (table := sources.devices(scenario)) and "csi_error" in table.columns:
        raise InputError(f'network.csi_error is "auto", but {table.name} gives each device its own. Remove one.')
    size = DEFAULT_CSI_ERROR if scenario.channel.error_size is None else scenario.channel.error_size
    truth = change(scenario, {"channel.error_size": size})
    trial = {"network.csi_error": 0.0, "unlearning.methods": ["retrain"], "plan.confidence": None}
    with single_threaded():
        task = prepare(change(truth, trial), sources)
        guard = best_guard(task, plans_by_guard(task))
    note = (
        f"network.csi_error = {guard:g} was chosen: it gives retraining the least expected time on the "
        f"{scenario.channel.link} link, with a true error of size {size:g} (channel.error_size)."
    )
    return change(truth, {"network.csi_error": guard}), (note,)


def plans_by_guard(task: Task, planned: Planned | None = None, name: str = "retrain") -> Callable[[float], Plan | None]:
    """From a guard, the plan for this method, or None if there is none. It trains once, with no clock."""
    scenario = task.scenario
    # FedAvg's rounds are known, so one round of training is enough to plan from.
    brief = replace(task, scenario=change(scenario, {"learning.max_rounds": 1}))
    planned = planned or plan_and_train(brief if scenario.learning.algorithm == "fedavg" else task, timed=False)
    history, rounds = planned.history, {}
    unguarded = None if scenario.follows_paper and METHODS[name].start else plan_method(planned, name)

    @cache
    def plan_at(guard: float) -> Plan | None:
        guarded = _guarded(task, guard)
        if unguarded:
            schedule = unguarded.schedule_for(guarded.cell.planned, scenario.accounting)
            return replace(unguarded, schedule=schedule) if schedule else None
        try:
            plan = promise_of(guarded, bounded=False)
        except InfeasibleError:
            return None
        # The guard moves η*, and with it the local steps and the rounds that they take.
        if plan.dane_steps not in rounds:
            rounds[plan.dane_steps] = forecast_under(plan, scenario, history, name).rounds
        return replace(plan, rounds=rounds[plan.dane_steps], rounds_range=None)

    return plan_at


def best_guard(task: Task, plan_at: Callable[[float], Plan | None]) -> float:
    """Every twentieth and the error's own size, and then every hundredth near the two best."""
    costs: dict[float, Cost] = {}

    def scan(guards: Sequence[float]) -> None:
        for guard in sorted(set(guards) - set(costs)):
            if (plan := plan_at(guard)) is None:
                return
            best = min(costs.values(), default=Cost(1, math.inf))
            if not best.failures and _least_s(task, plan) > _HOPELESS * best.time_s:
                return
            costs[guard] = _cost(task, plan)

    scan([*(k / 100 for k in range(0, _WIDEST, _COARSE)), task.scenario.channel.error_size or 0.0])
    for centre in sorted(costs, key=costs.__getitem__)[:2]:
        near = range(max(0, round(100 * centre) - _COARSE + 1), min(_WIDEST + 1, round(100 * centre) + _COARSE))
        scan([k / 100 for k in near])
    return min(sorted(costs), key=costs.__getitem__)


def _least_s(task: Task, plan: Plan) -> float:
    """No link but the adaptive one is quicker than planned, and a new plan may be."""
    scenario = task.scenario
    quicker = scenario.channel.link == "adaptive" or (scenario.plan.replan_every and scenario.channel.fades)
    return 0.0 if quicker else plan.rounds * plan.schedule.round_s


def _cost(task: Task, plan: Plan) -> Cost:
    sampler, sample = sampler_of(task, plan, "guard")
    lasting = sampler.kind == "still" and task.scenario.channel.error_lasts == "run"
    times_s = sample(*_SAMPLES["lasting" if lasting else sampler.kind])
    finished = np.isfinite(times_s)
    mean_s = float(times_s[finished].mean()) if finished.any() else math.inf
    return Cost(max(0.0, 1 - _TOLERATED_FAILURES - float(finished.mean())), mean_s)


def _guarded(task: Task, guard: float) -> Task:
    network = replace(task.cell.network, csi_error=np.full(len(task.cell.network.ids), guard))
    return replace(task, cell=replace(task.cell, network=network))
