"""One run, end to end: scenario → shards and network → plan → train → unlearn → verdict."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from funemu.emulator.advice import advising, lbfgs_command
from funemu.emulator.audit.auditor import Measures
from funemu.emulator.audit.labels import Labels, label, standings
from funemu.emulator.audit.ranking import ranked, recommend
from funemu.emulator.audit.stored_distance import StoredDistance, stored_distance
from funemu.emulator.audit.verdicts import audit
from funemu.emulator.guard import choose_guard
from funemu.emulator.ladder import Ladder, build_ladder, ladder_method
from funemu.emulator.planning.payload import payload_of
from funemu.emulator.planning.plans import Plan, paper_plan
from funemu.emulator.preparation import Planned, headline_plan, plan_and_train, plan_method, promise_of
from funemu.emulator.rounding import rounding_notes
from funemu.emulator.scenario import Scenario
from funemu.emulator.scenario.learning import AUTO
from funemu.emulator.scenario.loading import change
from funemu.emulator.setup.deployment import build_cell
from funemu.emulator.setup.inputs import Sources
from funemu.emulator.setup.suitability import check_suitable
from funemu.emulator.setup.task import DataFacts, Task, constants_of, given_curvature, prepare, single_threaded
from funemu.emulator.stages import Outcome, Preparation, unlearn
from funemu.models.allocation.schemes import Scheme
from funemu.models.learning.catalogue import MODELS
from funemu.models.methods import METHODS
from funemu.models.radio.network import Allocation, Network

Progress = Callable[[str, float | None], None]
"""Told the stage, and the share of it that seems done, if that is known."""


def _silent(*news: Any) -> None:
    pass


@dataclass(frozen=True, kw_only=True)
class Result:
    """All that a run found.

    Attributes
    ----------
    scenario
        As it ran, with every "auto" settled.
    data, network, leavers
        The data's name and size, every device (leavers included), and who asked to be forgotten.
    linear
        Whether the weights are those of a linear model.
    plan
        The paper's plan where that is the one that ran, and otherwise the first method's.
    promise
        The paper's plan, if there is one.
    plans
        By method, its own allocation and prediction.
    training, methods
        The `Outcome` of training, and of each method by name.
    preparations, stored_bytes
        By method, the exchanges that it needed before the request, if any, and what the base station keeps for it.
    reach
        How far the stored norms let `fun` travel, and how far it must.
    ladder
        The steps from the promised time to the emulated one.
    audit, controls
        The measures of forgetting by method, and for the "untouched" and the "retrained" model. They are empty with
        `audit.enabled = false`.
    labels
        By method, what holds of this run of it: `exact`, `bound_held` and the time on the real protocol.
    ranking, recommended
        The methods, best first, and the quickest that forgot the leaver and kept the model good, or None.
    untouched_good
        Whether the trained model is already good enough for those who stay. None under FedAvg, which has no ε₀.
    notes
        What was assumed, and what to beware of.
    """

    scenario: Scenario
    data: DataFacts
    network: Network
    leavers: tuple[str, ...]
    linear: bool
    promise: Plan | None
    plan: Plan
    plans: dict[str, Plan]
    training: Outcome
    reach: StoredDistance | None
    methods: dict[str, Outcome]
    preparations: dict[str, Preparation | None]
    stored_bytes: dict[str, int]
    ladder: Ladder
    audit: dict[str, Measures]
    controls: dict[str, Measures]
    labels: dict[str, Labels]
    ranking: tuple[str, ...]
    recommended: str | None
    untouched_good: bool | None
    notes: tuple[str, ...]


def needs_rows(scenario: Scenario) -> bool:
    """Whether even the plan depends on the data."""
    keys, network, request = scenario.learning, scenario.network, scenario.unlearning
    from_model = "model" in (network.upload_size, scenario.device.cycles_per_sample) or network.encoding
    unsettled = keys.model == AUTO or given_curvature(keys) is None or request.rows or request.classes
    sampled = scenario.plan.confidence or network.csi_error == AUTO
    return bool(from_model or unsettled or sampled or not scenario.follows_paper)


def plan(
    scenario: Scenario | None = None,
    *,
    data: Any = None,
    sources: Sources | None = None,
    progress: Progress = _silent,
) -> Plan:
    """Allocate bandwidth, power and CPU frequency, and predict the time to forget.

    Parameters
    ----------
    scenario
        From `read_scenario`; the defaults if absent.
    data, progress
        As for `run`.

    Returns
    -------
    Plan
        The paper's, with η* and T*. Any other plan trains first, and is the first method's.

    Raises
    ------
    InputError, ParameterError, InfeasibleError
        As for `run`.
    """
    scenario, sources, guard_notes = _inputs(scenario, data, sources)
    curvature = given_curvature(scenario.learning)
    if curvature and not needs_rows(scenario):
        check_suitable(scenario)
        cell, convex = build_cell(scenario, sources), MODELS[scenario.learning.model].convex
        with advising(scenario, cell.planned):
            found = paper_plan(scenario, cell.planned, constants_of(scenario.learning, *curvature), convex=convex)
        return replace(found, notes=(*guard_notes, *cell.notes, *found.notes))
    progress("reading the data", None)
    with single_threaded():
        task = prepare(scenario, sources)
        if scenario.follows_paper and not scenario.plan.confidence:
            with advising(scenario, task.cell.planned):
                found = promise_of(task)
        else:
            planned = plan_and_train(task, report=partial(progress, "training"))
            found = headline_plan(planned, (plan_method(planned, name) for name in task.scenario.unlearning.methods))
    origin = ["What the plan takes from data, it took from synthetic data."] if task.data.synthetic else []
    return replace(found, notes=(*guard_notes, *origin, *task.cell.notes, *task.notes, *found.notes))


def run(
    scenario: Scenario | None = None,
    *,
    data: Any = None,
    allocation: Allocation | None = None,
    sources: Sources | None = None,
    progress: Progress = _silent,
    warn: Callable[[str], None] = _silent,
) -> Result:
    """Plan, train, unlearn by each method, and audit.

    Parameters
    ----------
    scenario
        From `read_scenario`; the defaults if absent.
    data
        In place of `data.source`: a pandas DataFrame, or arrays `(features, targets)` or `(features, targets, owners)`.
    allocation
        Emulated in place of the optimiser's, with one value for each of `plan(scenario).network.ids`.
    progress
        Called often, with the stage and the share of it that seems done, or None.
    warn
        Called with a sentence before work that will take very long.

    Returns
    -------
    Result
        Also where a method misses ε₀ or diverges.

    Raises
    ------
    InputError
        For a bad key or file, and a method that does not suit the model or the training algorithm.
    ParameterError
        For a learning parameter outside the range of the formulas.
    InfeasibleError
        If no allocation keeps the devices within their limits.
    """
    scenario, sources, guard_notes = _inputs(scenario, data, sources)
    progress("reading the data", None)
    with single_threaded():
        task = prepare(scenario, sources)
        scheme = _own_scheme(allocation, task.cell.planned.ids) if allocation else None
        planned = plan_and_train(task, scheme, report=partial(progress, "training"), warn=warn)
        plans, methods = _unlearn_by_each(planned, progress)
        found = audit(planned, methods, plans, partial(progress, "auditing"))
        labels = {name: label(planned, name, plans[name], methods[name], found.exactness[name]) for name in methods}
        field = standings(methods, found.methods, labels)
        mishaps = *_divergence_notes(scenario, planned, methods), *rounding_notes(planned, methods)
        return Result(
            scenario=change(task.scenario, {"network.users": len(task.cell.network.ids)}),
            data=task.data,
            network=task.cell.network,
            leavers=task.cell.leavers,
            linear=task.model.linear,
            promise=planned.promise,
            plan=headline_plan(planned, plans.values()),
            plans=plans,
            training=planned.training,
            reach=stored_distance(task, planned.history),
            methods=methods,
            preparations={name: planned.trained.preparation(name) for name in methods},
            stored_bytes={name: METHODS[name].stored_bytes(planned.history) for name in methods},
            ladder=_ladder(task, planned.promise, plans, methods),
            audit=found.methods,
            controls=found.controls,
            labels=labels,
            ranking=tuple(one.name for one in ranked(field)),
            recommended=recommend(field),
            untouched_good=_untouched_good(task, planned.training),
            notes=(*guard_notes, *task.cell.notes, *task.notes, *mishaps, *found.notes),
        )


def _inputs(scenario: Scenario | None, data: Any, sources: Sources | None) -> tuple[Scenario, Sources, tuple[str, ...]]:
    sources = sources or Sources(data=data)
    scenario, notes = choose_guard(sources.settle(scenario or Scenario()), sources)
    return scenario, sources, tuple(notes)


def _own_scheme(allocation: Allocation, ids: tuple[str, ...]) -> Scheme:
    """It has nothing new for fewer devices, so those who remain keep their shares."""
    return Scheme("Own allocation", allocate=lambda network, *work: allocation if network.ids == ids else None)


def _unlearn_by_each(planned: Planned, progress: Progress) -> tuple[dict[str, Plan], dict[str, Outcome]]:
    """Retraining goes first, as it is also the control against which the others are measured."""
    scenario, plans, outcomes = planned.trained.task.scenario, {}, {}
    names = scenario.unlearning.methods
    if "retrain" not in names and (scenario.audit.enabled or planned.training.gap is None):
        planned.trained.retrained(planned.steps, partial(progress, "retraining, as a control"))
    for name in sorted(names, key=lambda name: name != "retrain"):
        progress(f"planning {name}", None)
        plans[name] = plan_method(planned, name)
        outcomes[name] = unlearn(planned.trained, plans[name], name, partial(progress, f"unlearning by {name}"))
        if name == "retrain":
            planned.trained.offer_retrained(planned.steps, outcomes[name])
    return {name: plans[name] for name in names}, {name: outcomes[name] for name in names}


def _untouched_good(task: Task, training: Outcome) -> bool | None:
    return None if training.gap is None else task.optimum(task.cell.stayers).gap(training.weights) <= task.accuracy


def _ladder(task: Task, promise: Plan | None, plans: dict[str, Plan], outcomes: dict[str, Outcome]) -> Ladder:
    name = ladder_method(task.scenario, outcomes)
    leavers = task.leavers_network if METHODS[name].needs_leaver else None
    allocator = plans[name].allocator("protocol", payload_of(task), leavers)
    return build_ladder(task.scenario, promise, plans[name], allocator, name, outcomes[name])


def _divergence_notes(scenario: Scenario, planned: Planned, outcomes: dict[str, Outcome]) -> list[str]:
    diverged = any(outcome.meters.ending.kind == "diverged" for outcome in (planned.training, *outcomes.values()))
    return [f"DANE diverged. {lbfgs_command(scenario)}"] if diverged and planned.shared else []
