"""Whether a run of a method was exact: no value that reached its weights was derived from the forgotten rows."""

from typing import NamedTuple

import numpy as np

from funemu.emulator.audit.influence import Influence, Worlds, only_trains
from funemu.emulator.preparation import Planned
from funemu.emulator.setup.task import Task, given_curvature
from funemu.emulator.stages import Outcome
from funemu.models.methods import METHODS

_MEASURED = "L and γ, measured on the leaver's rows too"
_GIVE = "Give learning.smoothness and learning.strong_convexity"
_UNTRUE = "it is declared exact, but "


class Exactness(NamedTuple):
    exact: bool
    dependence: str  # what of the leaver reached it, and how to prevent that


def exactness(planned: Planned, name: str, outcome: Outcome, worlds: Worlds, influence: Influence | None) -> Exactness:
    """A method's own `exact` is a claim. It stands only if the run and the other worlds bear it out."""
    method = METHODS[name]
    if not method.exact:
        return Exactness(False, method.dependence)
    if influence and influence.share and not influence.through_plan and not _has_later_requests(planned.trained.task):
        return Exactness(False, f"{_UNTRUE}its weights change with the leaver's rows")
    if method.start and not starts_afresh(planned, name):
        return Exactness(False, f"{_UNTRUE}its start or its norms come from the training run that the leaver steered")
    why = (
        _through_requests(planned.trained.task, outcome)
        or _through_constants(planned, name, outcome, worlds)
        or _through_clock(planned, name, outcome)
    )
    if not why and influence and influence.share:
        how = ", which move its allocation, and so what it misses" if influence.through_plan else ""
        why = f"its weights change with the leaver's rows{how}"
    return Exactness(not why, why or method.dependence)


def starts_afresh(planned: Planned, name: str) -> bool:
    """Whether all that the method does is to train from w⁰, which needs no other world to show."""
    return only_trains(name) and np.array_equal(METHODS[name].starting_weights(planned.history), planned.history.start)


def _has_later_requests(task: Task) -> bool:
    return any(request.at for request in task.cell.requests)


def _through_requests(task: Task, outcome: Outcome) -> str | None:
    if not _has_later_requests(task):
        return None
    if any(service.at_s and service.stop is None for service in outcome.meters.services):
        return "it failed before it served a later request, and had been using that user's rows"
    if task.scenario.network.encoding == "stochastic":
        return "its random rounding follows on from the work in which a later leaver took part"
    if _was_disturbed(task, outcome):
        return "what it missed depends on the time and energy spent while a later leaver still took part"
    return None


def _through_constants(planned: Planned, name: str, outcome: Outcome, worlds: Worlds) -> str | None:
    task = planned.trained.task
    if task.constants is None:
        return None
    scenario, measured = task.scenario, given_curvature(task.scenario.learning) is None
    forecast = not (scenario.follows_paper or scenario.plan.steps or planned.scheme.eta)
    derived = forecast or (measured and (scenario.follows_paper or not scenario.plan.steps))
    if not any(ask.exchange.algorithm == "dane" for ask in outcome.script.asks) and not only_trains(name):
        reads = (measured or derived) and worlds.reads_constants(name, curvature=measured, steps=derived)
        return f"it reads the local steps, or {_MEASURED}. {_GIVE} to make it so" if reads else None
    stops_by_them = measured and scenario.unlearning.stop == "gradient"
    if forecast:
        fix = f"{_GIVE}, and set" if stops_by_them else "Set"
        return (
            "its local steps were chosen from the training run that the leaver steered. "
            f"{fix} plan.steps = {planned.steps} to make it so"
        )
    if derived or stops_by_them:
        what = "steps follow" if derived else "gradient rule follows"
        return f"its {what} {_MEASURED}. {_GIVE} to make it so"
    return None


def _through_clock(planned: Planned, name: str, outcome: Outcome) -> str | None:
    """Who missed which exchange depends on the allocation."""
    task = planned.trained.task
    given = task.scenario.follows_paper and given_curvature(task.scenario.learning)
    fixed = only_trains(name) and (given or outcome.gap is None)  # FedAvg's rounds are a key
    if fixed or not _was_disturbed(task, outcome):
        return None
    return (
        "it was cut short or went on without some devices, at moments set by an allocation that was planned from the "
        "training run. It is exact when every device answers"
    )


def _was_disturbed(task: Task, outcome: Outcome) -> bool:
    meters = outcome.meters
    went_on = task.scenario.emulation.policy != "wait" and meters.missed_deadlines
    return bool(went_on or meters.given_up or meters.ending.kind in ("retries", "stalled"))
