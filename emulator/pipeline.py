"""One run, end to end: scenario → shards and network → plan → train → unlearn → verdict."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from funemu.emulator.audit.auditor import Auditor, Measures
from funemu.emulator.ladder import Ladder, climb
from funemu.emulator.planning.measured import measured_plan
from funemu.emulator.planning.plans import Plan, paper_plan
from funemu.emulator.scenario import Scenario
from funemu.emulator.scenario.loading import change
from funemu.emulator.setup.deployment import build_cell
from funemu.emulator.setup.inputs import Sources
from funemu.emulator.setup.task import DataFacts, Task, constants_of, given_curvature, prepare, single_threaded
from funemu.emulator.stages import Outcome, Reach, reach, train, unlearn
from funemu.models.allocation.schemes import SCHEMES, Scheme
from funemu.models.errors import InfeasibleError, ParameterError
from funemu.models.learning.catalogue import MODELS
from funemu.models.methods import METHODS
from funemu.models.protocol.history import History
from funemu.models.radio.network import Allocation, Network

_TRAINING_ETA = 0.5  # for a measured plan, where the paper has no plan to take η from


@dataclass(frozen=True, kw_only=True)
class Planned:
    """Everything up to the request."""

    promise: Plan | None  # the paper's
    plan: Plan
    training: Outcome
    history: History


@dataclass(frozen=True, kw_only=True)
class Result:
    scenario: Scenario
    data: DataFacts
    network: Network  # everyone, leavers included
    leavers: tuple[str, ...]
    linear: bool
    promise: Plan | None  # the paper's plan; None where only a measured one exists
    plan: Plan
    training: Outcome
    reach: Reach | None
    methods: dict[str, Outcome]
    stored_bytes: dict[str, int]
    ladder: Ladder
    audit: dict[str, Measures]  # by method
    controls: dict[str, Measures]  # "untouched" and "retrained"
    notes: tuple[str, ...]


def needs_rows(scenario: Scenario) -> bool:
    """Whether even the plan depends on the data."""
    measures = given_curvature(scenario.learning) is None
    return measures or scenario.plan.model == "measured" or scenario.network.upload_size == "model"


def plan(scenario: Scenario | None = None, *, sources: Sources | None = None) -> Plan:
    """η*, T* and the allocation. A measured plan trains first."""
    scenario, sources = scenario or Scenario(), sources or Sources()
    curvature = given_curvature(scenario.learning)
    if curvature and not needs_rows(scenario):
        cell, convex = build_cell(scenario, sources), MODELS[scenario.learning.model].convex
        found = paper_plan(scenario, cell.planned, constants_of(scenario.learning, *curvature), convex=convex)
        return replace(found, notes=(*cell.notes, *found.notes))
    with single_threaded():
        task = prepare(scenario, sources)
        found = plan_and_train(task).plan if scenario.plan.model == "measured" else promise_of(task)
    origin = ["What the plan takes from data, it took from synthetic data."] if task.data.synthetic else []
    return replace(found, notes=(*origin, *task.cell.notes, *task.notes, *found.notes))


def run(
    scenario: Scenario | None = None,
    *,
    allocation: Allocation | None = None,
    sources: Sources | None = None,
    tell: Callable[[str], None] = lambda news: None,
) -> Result:
    """Plan, train, unlearn by each method, and audit. An `allocation` is emulated in place of the optimiser's."""
    scenario = scenario or Scenario()
    with single_threaded():
        task = prepare(scenario, sources or Sources())
        planned = plan_and_train(task, _own_scheme(allocation, task.cell.planned.ids) if allocation else None)
        distance = reach(task, planned.history)
        tell(f"Trained in {planned.training.rounds:,} rounds.{f' {distance.sentence}' if distance else ''}")
        methods = {name: unlearn(task, planned.plan, planned.history, name) for name in scenario.unlearning.methods}
        auditor = Auditor(task, planned.training, planned.history, methods)
        return Result(
            scenario=change(scenario, {"network.users": len(task.cell.network.ids)}),
            data=task.data,
            network=task.cell.network,
            leavers=task.cell.leavers,
            linear=task.model.linear,
            promise=planned.promise,
            plan=planned.plan,
            training=planned.training,
            reach=distance,
            methods=methods,
            stored_bytes={name: METHODS[name].stored_bytes(planned.history) for name in methods},
            ladder=climb(scenario, planned.promise, planned.plan, methods),
            audit={name: auditor.audit(outcome.weights) for name, outcome in methods.items()},
            controls={"untouched": auditor.untouched, "retrained": auditor.retrained},
            notes=(*task.cell.notes, *task.notes, *auditor.notes),
        )


def _own_scheme(allocation: Allocation, ids: tuple[str, ...]) -> Scheme:
    """It has nothing new for fewer devices, so those who remain keep their shares."""
    return Scheme("Own allocation", allocate=lambda network, *work: allocation if network.ids == ids else None)


def promise_of(task: Task, scheme: Scheme | None = None) -> Plan:
    found = paper_plan(task.scenario, task.cell.planned, task.constants, scheme=scheme, convex=task.model.convex)
    return replace(found, bound_applies=found.bound_applies and task.enclosed)


def plan_and_train(task: Task, scheme: Scheme | None = None) -> Planned:
    scenario, scheme = task.scenario, scheme or SCHEMES[task.scenario.plan.scheme]
    promise, notes = None, []
    try:
        promise = promise_of(task, scheme)
    except (InfeasibleError, ParameterError) as error:
        if scenario.plan.model == "paper":
            raise
        notes.append(f"The paper's model gives no T* to compare with. {error}")
    eta = promise.eta if promise else scenario.learning.eta or scheme.eta or _TRAINING_ETA
    training, histories = train(task, eta, [scenario.unlearning.interval])
    history = histories[scenario.unlearning.interval]
    if promise and scenario.plan.model == "paper":
        return Planned(promise=promise, plan=promise, training=training, history=history)
    found = measured_plan(
        scenario,
        task.cell.planned,
        task.constants,
        history,
        scheme=scheme,
        trained_steps=training.steps,
        convex=task.model.convex,
        enclosed=task.enclosed,
    )
    return Planned(
        promise=promise, plan=replace(found, notes=(*notes, *found.notes)), training=training, history=history
    )
