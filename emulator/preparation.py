"""Everything up to the request: the paper's plan, training, and each method's own plan."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

from funemu.emulator.advice import advising, many_steps_note
from funemu.emulator.planning.by_method import plan_exchanges
from funemu.emulator.planning.measured import forecast_under, measured_plan
from funemu.emulator.planning.payload import payload_of
from funemu.emulator.planning.plans import Plan, fixed_eta, paper_plan
from funemu.emulator.planning.promise import with_promise
from funemu.emulator.scenario import Scenario
from funemu.emulator.setup.task import Task
from funemu.emulator.stages import Outcome, Report, Trained, station_of, train, unlearn_untimed
from funemu.models.allocation.schemes import SCHEMES, Scheme
from funemu.models.errors import InfeasibleError, ParameterError
from funemu.models.methods import METHODS
from funemu.models.protocol.exchange import Count
from funemu.models.protocol.history import History
from funemu.models.protocol.script import Script
from funemu.models.protocol.station import Forecast
from funemu.models.training.catalogue import forecast_of
from funemu.models.training.dane import GRADIENT

_TRAINING_ETA = 0.5  # for a measured plan, where the paper has no plan to take η from


@dataclass(frozen=True, kw_only=True)
class Planned:
    promise: Plan | None  # the paper's
    shared: Plan | None  # for DANE's rounds, whichever method runs them; None under another algorithm
    scheme: Scheme
    training: Outcome
    trained: Trained

    @property
    def history(self) -> History:
        return self.trained.history

    @property
    def steps(self) -> int:
        """DANE's local steps after the request."""
        return self.shared.dane_steps if self.shared else 1


def promise_of(task: Task, scheme: Scheme | None = None, *, bounded: bool = True) -> Plan:
    """The paper's plan."""
    scenario, constants, convex = task.scenario, task.dane_constants, task.model.convex
    found = paper_plan(scenario, task.cell.planned, constants, scheme=scheme, convex=convex, bounded=bounded)
    return replace(found, bound_applies=found.bound_applies and task.enclosed)


def plan_and_train(
    task: Task,
    scheme: Scheme | None = None,
    *,
    timed: bool = True,
    report: Report = lambda share: None,
    warn: Callable[[str], None] = lambda sentence: None,
) -> Planned:
    """Untimed, it gives the same weights, history and step count, and leaves out what only times would need."""
    scenario, scheme = task.scenario, scheme or SCHEMES[task.scenario.plan.scheme]
    interval, promise, shared, eta = scenario.unlearning.interval, None, None, None
    notes: tuple[str, ...] = ()
    if task.constants:
        promise, notes = _promise_if_any(task, scheme, bounded=timed)
        eta = (promise.eta if promise else fixed_eta(scenario, scheme)) or _TRAINING_ETA
        for sentence in many_steps_note(scenario, task.constants.local_steps(eta)):
            warn(sentence)
    with advising(scenario, task.cell.planned, when=task.constants is not None):
        training, histories = train(task, eta, [interval], timed=timed, report=report)
    if scenario.follows_paper:
        shared = promise
    elif task.constants:
        first = next((name for name in scenario.unlearning.methods if METHODS[name].start), "retrain")
        with advising(scenario, task.cell.planned):
            shared = _measured(task, histories[interval], scheme, first, training.steps)
        shared = replace(shared, notes=(*notes, *shared.notes))
    trained = Trained(task, histories[interval], timed)
    return Planned(promise=promise, shared=shared, scheme=scheme, training=training, trained=trained)


def plan_method(planned: Planned, name: str) -> Plan:
    """The method's own allocation and prediction. Under the paper's plan, DANE's rounds keep its one allocation."""
    missed = planned.training.gap is not None and not planned.training.reached
    return with_promise(planned.trained.task, _predicted(planned, name), training_missed=missed)


def headline_plan(planned: Planned, plans: Iterable[Plan]) -> Plan:
    """The first method's plan; or the paper's, with the promise of the first method that has one."""
    scenario, own = planned.trained.task.scenario, iter(plans)
    if not (planned.promise and scenario.follows_paper):
        return next(own)
    if scenario.plan.confidence is None:
        return planned.promise
    tried: list[str] = []
    for plan in own:
        if plan.promised_s is not None:
            note = (
                f"The promised time is for {plan.method}, from a forecast of {plan.rounds:,.0f} rounds in place of J."
            )
            return replace(
                planned.promise, promised_s=plan.promised_s, notes=(*planned.promise.notes, note, *plan.notes)
            )
        tried += plan.notes
    return replace(planned.promise, notes=(*planned.promise.notes, *dict.fromkeys(tried)))


def _predicted(planned: Planned, name: str) -> Plan:
    task, method, shared = planned.trained.task, METHODS[name], planned.shared
    if shared and method.start:
        return _plan_dane_method(planned, shared, name)
    forecast = forecast_of(method, station_of(task, planned.history, planned.steps, method))
    if forecast is None:
        rehearsal = unlearn_untimed(planned.trained, planned.steps, name)
        note = f"{name} has no forecast of its own, so its exchanges were counted in a rehearsal with no clock."
        found = plan_exchanges(task, name, _counted(rehearsal.script), planned.scheme, shared)
        return replace(found, basis="rehearsal", rounds=rehearsal.rounds, notes=(note,))
    if method.recovers and task.scenario.unlearning.recovery_rounds is None and planned.training.gap is None:
        # Nothing tells in advance how soon a recovery will end.
        open_ended = {
            one: Count(n, 0, n) if one.algorithm and not isinstance(n, Count) else n for one, n in forecast.items()
        }
        return replace(plan_exchanges(task, name, open_ended, planned.scheme, shared), basis="limit")
    return plan_exchanges(task, name, forecast, planned.scheme, shared)


def _promise_if_any(task: Task, scheme: Scheme, *, bounded: bool) -> tuple[Plan | None, tuple[str, ...]]:
    """A measured plan can do without it."""
    try:
        with advising(task.scenario, task.cell.planned, when=task.scenario.follows_paper):
            return promise_of(task, scheme, bounded=bounded), ()
    except (InfeasibleError, ParameterError) as error:
        if task.scenario.follows_paper:
            raise
        return None, (f"The paper's model gives no T* to compare with. {error}",)


def _measured(task: Task, history: History, scheme: Scheme, name: str, steps: int, *, pinned: bool = False) -> Plan:
    return measured_plan(
        _with_broadcast(task),
        task.cell.planned,
        task.dane_constants,
        history,
        scheme=scheme,
        trained_steps=steps,
        convex=task.model.convex,
        enclosed=task.enclosed,
        method=name,
        steps=steps if pinned else None,
    )


def _plan_dane_method(planned: Planned, shared: Plan, name: str) -> Plan:
    """All DANE methods of a run take the same local steps, so that they differ in nothing but the method."""
    task = planned.trained.task
    if shared.method == name:
        return shared
    if shared.model == "measured":
        try:
            return _measured(task, planned.history, planned.scheme, name, planned.steps, pinned=True)
        except InfeasibleError:
            pass  # It runs on the first method's allocation, and the meters show what that costs.
    return forecast_under(shared, _with_broadcast(task), planned.history, name)


def _with_broadcast(task: Task) -> Scenario:
    """Each of DANE's broadcasts is one vector to all who stay, so a timed one counts as more downlink time."""
    keys, broadcast_s = task.scenario.emulation, payload_of(task).broadcast_s(GRADIENT, task.cell.planned)
    longer = keys.model_copy(update={"downlink_time": keys.downlink_time + broadcast_s})
    return task.scenario.model_copy(update={"emulation": longer})


def _counted(script: Script) -> Forecast:
    asks = script.asks
    counts, forecast = Counter(ask.exchange for ask in asks), {}
    for exchange, count in counts.items():
        own = [ask.to for ask in asks if ask.exchange == exchange]
        users = None if None in own else tuple({user for to in own for user in to or ()})
        forecast[exchange] = Count(count, count, count, users)
    return forecast
