"""The measured plan: for the real protocol, from the training history alone."""

import math
from dataclasses import replace

from funemu.emulator.engine.schedule import Schedule
from funemu.emulator.planning.accounting import accounted
from funemu.emulator.planning.plans import NO_BOUND, Plan, fixed_eta
from funemu.emulator.planning.step_search import Predictor, StepSearch
from funemu.emulator.planning.worst_case import most_rounds, why_unbounded
from funemu.emulator.scenario import Scenario
from funemu.models.allocation.schemes import Scheme
from funemu.models.laws import Constants
from funemu.models.methods import METHODS
from funemu.models.protocol.history import History
from funemu.models.radio.network import Network
from funemu.models.training.forecast import RangeForecaster

# A range is wide if an end of it is further from the forecast than both of these.
_WIDE_SHARE, _WIDE_ROUNDS = 0.25, 2


def measured_plan(
    scenario: Scenario,
    network: Network,
    constants: Constants,
    history: History,
    *,
    scheme: Scheme,
    trained_steps: int,
    convex: bool,
    enclosed: bool = True,
    method: str | None = None,
    steps: int | None = None,
) -> Plan:
    """For `method`, the first by default, at the quickest count of local steps unless `steps` is given.

    Where no count is expected to reach ε₀, it takes training's. Raises InfeasibleError if the budgets cannot pay.
    """
    name = method or scenario.unlearning.methods[0]
    predictor = _predictor(scenario, history, network, constants, name)
    search = StepSearch(predictor, network, scheme, scenario.plan.energy_reserve)
    pinned = steps or scenario.plan.steps or (scheme.eta and constants.local_steps(fixed_eta(scenario, scheme) or 0))
    schedule = search.quickest([int(pinned)] if pinned else search.promising(constants) or [trained_steps])
    plan = Plan(
        model="measured",
        scheme=scheme,
        constants=constants,
        eta=constants.local_accuracy(schedule.steps),
        rounds=0,
        delay_s=0.0,
        schedule=schedule,
        budget_rounds=search.budget_rounds(schedule.steps),
        bound_applies=False,
    )
    plan = _predicted(plan, name, predictor, schedule)
    if not plan.expects_to_reach:
        plan = _noted(
            plan,
            f"{name} is not expected to reach ε₀{'' if pinned else ' at any step count'}: the forecast ends at a gap "
            f"of {predictor.forecast(schedule.steps).gap:.2g} after {plan.rounds:,} rounds, and the delay is the time "
            "until then.",
        )
    if not convex:
        return _noted(plan, NO_BOUND)
    if doubt := why_unbounded(scenario, name, network, constants, enclosed):
        return _noted(plan, f"No worst case is guaranteed: {doubt}.")
    return _with_worst_case(plan, predictor, history)


def forecast_under(plan: Plan, scenario: Scenario, history: History, name: str) -> Plan:
    """A method's own prediction, on an allocation that was made for something else."""
    assert plan.constants
    predictor = _predictor(scenario, history, plan.network, plan.constants, name)
    bare = replace(plan, lower_bound_s=None, worst_case_s=None, notes=())
    return _predicted(bare, name, predictor, accounted(plan.schedule, scenario.accounting))


def _predictor(scenario: Scenario, history: History, network: Network, constants: Constants, name: str) -> Predictor:
    return Predictor(
        forecaster=RangeForecaster(history, network.ids, METHODS[name], constants),
        by_gradient=scenario.unlearning.stop == "gradient",
        max_rounds=scenario.learning.max_rounds,
        overhead_s=scenario.emulation.downlink_time + scenario.emulation.station_time,
    )


def _predicted(plan: Plan, name: str, predictor: Predictor, charged: Schedule) -> Plan:
    """With the method's rounds and delay, and their ranges."""
    likely, (low, high) = predictor.forecast(charged.steps), predictor.rounds_range(charged.steps)
    plan = replace(
        plan,
        method=name,
        basis="forecast",
        rounds=likely.rounds,
        rounds_range=(low, high),
        delay_s=predictor.delay_s(charged, likely.rounds),
        delay_range_s=(predictor.delay_s(charged, low), predictor.delay_s(charged, high)),
        expects_to_reach=likely.reaches,
    )
    if max(likely.rounds - low, high - likely.rounds) <= max(_WIDE_SHARE * likely.rounds, _WIDE_ROUNDS):
        return plan
    return _noted(
        plan,
        f"The forecast's range is wide: {name} may take {low:,} to {high:,} rounds, as training showed too little of "
        "the loss's curvature.",
    )


def _with_worst_case(plan: Plan, predictor: Predictor, history: History) -> Plan:
    assert plan.constants and plan.method and plan.eta is not None
    moved = METHODS[plan.method].starting_weights(history) - history.start
    first = history.first_gradient(plan.network.ids)
    most = most_rounds(plan.constants, plan.eta, first, moved, by_gradient=predictor.by_gradient)
    if not math.isfinite(most):
        return plan
    return replace(plan, bound_applies=True, worst_case_s=predictor.delay_s(plan.schedule, math.ceil(most)))


def _noted(plan: Plan, note: str) -> Plan:
    return replace(plan, notes=(*plan.notes, note))
