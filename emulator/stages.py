"""Training and unlearning: a program, an observer and a driver put together."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from funemu.emulator.engine.clock import Meters, emulate
from funemu.emulator.engine.conditions import conditions_of
from funemu.emulator.observers import GapObserver, Logger, Round, ScoreObserver
from funemu.emulator.planning.payload import payload_of
from funemu.emulator.planning.plans import Plan, training_allocator
from funemu.emulator.setup.task import Task
from funemu.emulator.streams import stream
from funemu.models.arrays import Array
from funemu.models.learning.model import Sgd
from funemu.models.methods import METHODS
from funemu.models.protocol.exchange import FAILURES, Program
from funemu.models.protocol.execution import Execution, Losses, run_untimed
from funemu.models.protocol.history import History, Recorder
from funemu.models.protocol.method import Method
from funemu.models.protocol.script import Script
from funemu.models.protocol.station import Settings, Station
from funemu.models.training.catalogue import ALGORITHMS, program_of

Report = Callable[[float | None], None]
"""Told the share of a stage that seems done."""

RECOVERED_WITHIN = 0.01
"""Of the retrained model's validation score: a point of accuracy, or of R²."""


def _silent(share: float | None) -> None:
    pass


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """How training, or one method, ended.

    Attributes
    ----------
    weights
        The final model, as a flat vector.
    rounds, steps
        The models that it published after an exchange, and the local steps or passes in most of them.
    gap
        (F(w) − F*)/(F(w⁰) − F*) for those who stay. None under FedAvg, which knows no F*.
    reached
        Whether every request was served and the gap is at most ε₀; under FedAvg, whether the validation score is
        within a point of the retrained model's.
    test_rmse, test_r2, test_accuracy
        None without test rows, and where they mean nothing for the model.
    certified_distance
        To the retrained optimum, from the last gradient alone, where the gradient rule ended the work.
    time_s, meters
        The emulated time, and the energy, bits, ending and trace.
    log, script
        A row for each round, and the exchanges that were run.
    """

    weights: Array
    steps: int
    rounds: int
    gap: float | None
    reached: bool
    test_rmse: float | None
    test_r2: float | None
    test_accuracy: float | None
    certified_distance: float | None
    log: tuple[Round, ...]
    script: Script
    meters: Meters

    @property
    def time_s(self) -> float:
        return self.meters.time_s

    @property
    def ratio_range(self) -> tuple[float, float] | None:
        """The measured α and β, if any round was calibrated."""
        least = [row.least_ratio for row in self.log if row.least_ratio is not None]
        return (min(least), max(row.largest_ratio or 0.0 for row in self.log)) if least else None


@dataclass(frozen=True)
class Preparation:
    """What a method's `prepare` left at the base station, and what that cost."""

    kept: Any
    meters: Meters


@dataclass(frozen=True)
class Trained:
    """What unlearning starts from. Work that several methods share is done once, on first use."""

    task: Task
    history: History
    timed: bool = True
    _made: dict[Any, Any] = field(default_factory=dict, repr=False)

    def preparation(self, name: str) -> Preparation | None:
        if (program := METHODS[name].prepare) and program not in self._made:
            task, users = self.task, self.task.cell.network.ids
            station = station_of(task, self.history)
            execution = Execution(program, station, Losses(task.losses, {}), decode=payload_of(task).received)
            meters = _before_request(task, execution, None) if self.timed else Meters(run_untimed(execution, users))
            self._made[program] = Preparation(execution.result, meters)
        return self._made.get(program)

    def retrained(self, steps: int, report: Report = _silent) -> Outcome:
        """The control: retraining with no clock, on all who stay."""
        if steps not in self._made:
            self._made[steps] = unlearn_untimed(self, steps, "retrain", report)
        return self._made[steps]

    def offer_retrained(self, steps: int, outcome: Outcome) -> None:
        """A run of `retrain` on the clock serves as the control, unless someone's rows were missed."""
        skipped = self.task.scenario.emulation.policy != "wait" and outcome.meters.missed_deadlines
        if outcome.reached and not (outcome.meters.given_up or (skipped and outcome.gap is None)):
            self._made[steps] = outcome


def train(
    task: Task, eta: float | None, intervals: Sequence[int], *, timed: bool = True, report: Report = _silent
) -> tuple[Outcome, dict[int, History]]:
    """The training algorithm on everyone, and its history for each Δi. Only DANE needs η."""
    network, start = task.cell.network, task.model.start
    recorders = {interval: Recorder(network.ids, network.samples, start, interval) for interval in intervals}
    steps = task.constants.local_steps(eta) if task.constants and eta else 1
    empty = recorders[intervals[0]].history(start)
    station = replace(station_of(task, empty, steps), recorders=list(recorders.values()))
    if task.constants:  # its gradient rule reads the history, which is only now being made
        station = replace(station, settings=replace(station.settings, by_gradient=False))
    observer = _observer(task, station.settings, report, training=True)
    execution = _execution(task, lambda own: own.train(start), station, Losses(task.losses, {}), observer)
    meters = _before_request(task, execution, eta) if timed else Meters(run_untimed(execution, network.ids))
    histories = {interval: recorder.history(execution.weights) for interval, recorder in recorders.items()}
    if not execution.rounds and station.algorithm.full_gradients:
        # The start may suit everyone together but not those who stay: forecasts and the gradient rule need these.
        gradients = np.array([[task.losses[user].gradient(start) for user in network.ids]])
        histories = dict.fromkeys(intervals, replace(empty, snapshot_weights=start[None], snapshot_gradients=gradients))
    return _outcome(task, execution, observer, meters, steps), histories


def unlearn(trained: Trained, plan: Plan, name: str, report: Report = _silent) -> Outcome:
    """On the clock, with the scenario's channel, faults and requests."""
    task, steps = trained.task, plan.dane_steps
    execution, observer = _unlearning(trained, steps, name, report)
    leavers = task.leavers_network if METHODS[name].needs_leaver else None
    allocator = plan.allocator(task.scenario.accounting, payload_of(task), leavers)
    meters = emulate(conditions_of(task.scenario), allocator, execution, task.cell.requests)
    return _outcome(task, execution, observer, meters, steps)


def unlearn_untimed(trained: Trained, steps: int, name: str, report: Report = _silent) -> Outcome:
    """With no plan and no clock, where only the learning matters. Every leaver has asked from the start."""
    task = trained.task
    execution, observer = _unlearning(trained, steps, name, report)
    ending = run_untimed(execution, task.cell.stayers, task.cell.leavers)
    return _outcome(task, execution, observer, Meters(ending), steps)


def station_of(task: Task, history: History, steps: int = 1, method: Method | None = None) -> Station:
    """The base station as it stands at the first request."""
    scenario, keys, recovery = task.scenario, task.scenario.learning, task.scenario.unlearning.recovery_rounds
    settings = Settings(
        ridge=task.ridge,
        accuracy=task.accuracy,
        by_gradient=scenario.unlearning.stop == "gradient",
        constants=task.constants,
        steps=steps,
        sgd=Sgd(step_size=keys.step_size, epochs=keys.epochs, batch_size=keys.batch_size, momentum=keys.momentum),
        rounds=min(keys.rounds, recovery) if method and method.recovers and recovery is not None else keys.rounds,
        options=dict(scenario.unlearning),
    )
    return Station(
        model=task.model,
        settings=settings,
        algorithm=ALGORITHMS[keys.algorithm],
        history=history,
        weights=history.trained,
        users=task.cell.planned.ids,
        leavers=task.first_leavers.ids,
        reduced=task.reduced,
        root_seed=int(stream(scenario.seed, "program", scenario.draw).integers(2**63)),
    )


def _unlearning(trained: Trained, steps: int, name: str, report: Report) -> tuple[Execution, Logger]:
    task, method, preparation = trained.task, METHODS[name], trained.preparation(name)
    station = station_of(task, _without_forgotten_rows(task, trained.history), steps, method)
    target = None
    if not station.algorithm.full_gradients and name != "retrain":
        target = task.validation_score(trained.retrained(steps).weights) - RECOVERED_WITHIN
    stops = method.recovers and task.scenario.unlearning.recovery_rounds is None
    observer = _observer(task, station.settings, report, target=target, recovering=stops)
    losses = Losses(task.kept, task.forgotten if method.needs_leaver else {})
    station = replace(station, prepared=preparation.kept if preparation else None)
    return _execution(task, partial(program_of, method), station, losses, observer), observer


def _without_forgotten_rows(task: Task, history: History) -> History:
    """DANE's gradient rule starts from ∇F(w⁰), which must be that of the rows that are kept."""
    if not (task.reduced and task.constants):
        return history
    gradients = history.snapshot_gradients.copy()
    gradients[:1, history.columns(task.reduced)] = [task.kept[user].gradient(history.start) for user in task.reduced]
    samples = [
        task.kept[user].samples if user in task.reduced else n
        for user, n in zip(history.users, history.samples, strict=True)
    ]
    return replace(history, snapshot_gradients=gradients, samples=np.array(samples, float))


def _execution(
    task: Task, program: Callable[[Station], Program], station: Station, losses: Losses, observer: Logger
) -> Execution:
    most = task.scenario.learning.max_rounds
    return Execution(program, station, losses, observer, max_rounds=most, decode=payload_of(task).received)


def _observer(
    task: Task,
    settings: Settings,
    report: Report,
    *,
    training: bool = False,
    target: float | None = None,
    recovering: bool = False,
) -> Logger:
    if ALGORITHMS[task.scenario.learning.algorithm].full_gradients:
        optimum = partial(task.optimum, training=training)
        return GapObserver(optimum, task.accuracy, task.scores, report, stops=not settings.by_gradient)
    return ScoreObserver(task.validation_score, target, settings.rounds, task.scores, report, stops=recovering)


def _before_request(task: Task, execution: Execution, eta: float | None) -> Meters:
    """On a clock of its own, with no energy budgets, faults or channel errors."""
    allocator = training_allocator(task, eta)
    return emulate(conditions_of(task.scenario).undisturbed(), allocator, execution)


def _outcome(task: Task, execution: Execution, observer: Logger, meters: Meters, steps: int) -> Outcome:
    weights, ending, script = execution.weights, meters.ending, Script.of(execution, meters.ending)
    gap, scores = observer.gap(weights), task.scores(weights)
    served = all(service.ended_s is not None for service in meters.services)
    finished = gap is not None or ending.kind not in (*FAILURES, "max-rounds")
    certifies = task.model.convex and task.enclosed and not (meters.given_up or task.scenario.network.encoding)
    last = script.rounds[-1][-1].exchange if script.rounds else None
    return Outcome(
        weights=weights,
        steps=int(np.ceil(last.passes)) if last and last.algorithm != "dane" else steps,
        rounds=execution.rounds,
        gap=gap,
        reached=served and finished and observer.good_enough(weights),
        test_rmse=scores.rmse,
        test_r2=scores.r2,
        test_accuracy=scores.accuracy,
        certified_distance=ending.distance if certifies else None,
        log=tuple(observer.log),
        script=script,
        meters=meters,
    )
