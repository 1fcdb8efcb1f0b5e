"""Training and unlearning, each on a clock of its own."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from funemu.emulator.engine.clock import Meters, emulate, undisturbed
from funemu.emulator.engine.learner import Dane, Round
from funemu.emulator.engine.schedule import UPDATE, Phase, Schedule
from funemu.emulator.planning.plans import Plan
from funemu.emulator.setup.task import Task
from funemu.models.allocation import fast
from funemu.models.errors import InfeasibleError
from funemu.models.methods import METHODS
from funemu.models.protocol.history import History, Recorder
from funemu.models.radio.network import Array, Network

_UNLIMITED_J = 1e30


@dataclass(frozen=True, kw_only=True)
class Outcome:
    weights: Array
    steps: int
    rounds: int
    gap: float
    reached: bool
    test_rmse: float | None
    test_r2: float | None
    certified_distance: float | None  # to the retrained optimum, from the last gradient alone
    log: tuple[Round, ...]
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
class Reach:
    """How far the stored norms let `fun` travel from its start, and how far ε₀ is at the least."""

    available: float
    needed: float

    @property
    def enough(self) -> bool:
        return self.available >= self.needed

    @property
    def sentence(self) -> str:
        verdict = "enough, if the directions are good" if self.enough else "too little, so fun cannot reach ε₀"
        digits = next((n for n in range(3, 10) if f"{self.available:.{n}g}" != f"{self.needed:.{n}g}"), 3)
        return (
            f"The stored norms add up to a distance of {self.available:.{digits}g}, "
            f"and ε₀ is at least {self.needed:.{digits}g} away: {verdict}."
        )


def train(task: Task, eta: float, intervals: Sequence[int]) -> tuple[Outcome, dict[int, History]]:
    """DANE on everyone, and its history for each Δi."""
    network, start = task.cell.network, task.model.start
    recorders = {interval: Recorder(network.ids, network.samples, start, interval) for interval in intervals}
    steps, empty = task.constants.local_steps(eta), recorders[intervals[0]].history(start)
    learner = Dane(task, steps, METHODS["retrain"], empty, recorders=list(recorders.values()))
    outcome = _at_leisure(task, network, learner, float(task.constants.passes(eta)))
    histories = {interval: recorder.history(outcome.weights) for interval, recorder in recorders.items()}
    if not outcome.rounds:
        # The start may suit everyone together but not those who stay: forecasts and the gradient rule need these.
        gradients = np.array([[task.losses[user].gradient(start) for user in network.ids]])
        histories = dict.fromkeys(intervals, replace(empty, snapshot_weights=start[None], snapshot_gradients=gradients))
    return outcome, histories


def unlearn_freely(task: Task, steps: int, history: History, method: str) -> Outcome:
    """Without a plan, where only the learning matters. Every leaver is gone from the start."""
    learner = Dane(task, steps, METHODS[method], history, by_gradient=task.scenario.unlearning.stop == "gradient")
    return _at_leisure(task, task.cell.network.only(task.cell.stayers), learner, steps)


def _at_leisure(task: Task, network: Network, learner: Dane, passes: float) -> Outcome:
    """With no energy budgets, faults or channel errors."""
    network = replace(network, energy_budget_j=np.full(len(network.ids), _UNLIMITED_J))
    allocation = fast.allocate(network, passes, 1)
    if allocation is None:
        weakest = network.ids[int(network.robust_gain.argmin())]
        raise InfeasibleError(f"No feasible allocation: device {weakest!r} cannot upload with any amount of energy.")
    schedule = Schedule(network, learner.steps, {UPDATE: Phase(passes, allocation)}).accounted(task.scenario.accounting)
    return _outcome(task, learner, emulate(undisturbed(task.scenario), schedule, learner))


def unlearn(task: Task, plan: Plan, history: History, method: str) -> Outcome:
    scenario, steps = task.scenario, plan.schedule.steps
    learner = Dane(task, steps, METHODS[method], history, by_gradient=scenario.unlearning.stop == "gradient")
    meters = emulate(
        scenario,
        plan.schedule.accounted(scenario.accounting),
        learner,
        first=[request for request in task.cell.requests if request.at == 0],
        later=[request for request in task.cell.requests if request.at > 0],
        reschedule=lambda network: plan.schedule_for(network, scenario.accounting),
    )
    return _outcome(task, learner, meters)


def reach(task: Task, history: History) -> Reach | None:
    """None for a loss without a known γ.

    A calibrated round moves the model by at most the mean stored norm, and a gap of ε₀ lies within
    √(2ε₀(F(w⁰) − F*)/γ) of the optimum.
    """
    users = task.cell.stayers
    optimum = task.optimum(users)
    if not optimum.least_curvature:
        return None
    radius = math.sqrt(2 * task.constants.accuracy * optimum.initial_excess / optimum.least_curvature)
    distance = float(np.linalg.norm(optimum.weights - history.start))
    available = float((history.norms[:, history.columns(users)] @ history.shares(users)).sum())
    return Reach(available, max(0.0, distance - radius))


def _outcome(task: Task, learner: Dane, meters: Meters) -> Outcome:
    rmse, test = learner.log[-1].test_rmse, task.federation.test
    variance = float(test.targets.var()) if test else 0.0
    r2 = 1 - rmse * rmse / variance if rmse is not None and variance else math.nan
    certifies = learner.certified_gradient is not None and task.model.convex and task.enclosed
    certifies = certifies and not meters.given_up
    served = all(service.ended_s is not None for service in meters.services)
    return Outcome(
        weights=learner.weights,
        steps=learner.steps,
        rounds=learner.rounds,
        gap=learner.gap,
        reached=served and learner.gap <= task.constants.accuracy,
        test_rmse=rmse,
        test_r2=r2 if math.isfinite(r2) else None,
        certified_distance=(learner.certified_gradient or 0.0) / task.constants.strong_convexity if certifies else None,
        log=tuple(learner.log),
        meters=meters,
    )
