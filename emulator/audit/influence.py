"""Residual influence: how much of what other rows would change in the trained model is still changed after a method."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from funemu.emulator.audit.worlds import REFUSALS, other_world
from funemu.emulator.planning.plans import Plan
from funemu.emulator.preparation import Planned, plan_method
from funemu.emulator.setup.task import Task
from funemu.emulator.stages import Outcome, Trained, unlearn, unlearn_untimed
from funemu.models.arrays import Array
from funemu.models.methods import METHODS

_LARGEST = 1e300


@dataclass(frozen=True)
class Influence:
    by_world: tuple[float, ...]  # the distance between the unlearned models over that between the trained ones
    through_plan: bool = False  # it is above 0, but vanishes once the real run's constants, steps and grants are kept

    @property
    def share(self) -> float:
        """Each world counts alike, so that a drastic replacement cannot drown what a mild one shows."""
        return sum(self.by_world) / len(self.by_world)


class Worlds:
    """The other worlds of one run. Each is made when it is first needed."""

    def __init__(self, planned: Planned, begun: Callable[[int], None] = lambda number: None) -> None:
        self._planned, self._begun = planned, begun
        self._made: dict[int, Planned | None] = {}

    def first(self, count: int) -> list[Planned]:
        """Without those for which no replacement would do."""
        for number in range(len(self._made), count):
            self._begun(number)
            self._made[number] = world = other_world(self._planned, number)
            if world and world.training.gap is None:  # a recovery aims at the retrained model, which is the same
                world.trained.offer_retrained(world.steps, self._planned.trained.retrained(world.steps))
        return [world for number in range(count) if (world := self._made[number])]

    def influence(self, count: int, name: str, outcome: Outcome, plan: Plan | None) -> Influence | None:
        """Over the first `count` worlds. Give the `plan` of an outcome that ran on the clock."""
        worlds, trained = self.first(count), self._planned.training.weights
        plan = plan if clock_matters(self._planned.trained.task, outcome) else None
        shares = []
        for world in worlds:
            weights = self._again(world.trained, world.steps, name, outcome, plan and _own_plan(world, name, plan))
            shares.append(
                min(_LARGEST, _distance(weights, outcome.weights) / _distance(world.training.weights, trained))
            )
        reached = [world for world, share in zip(worlds, shares, strict=True) if share]
        through_plan = (
            bool(reached) and METHODS[name].exact and all(self._held(w, name, outcome, plan) for w in reached)
        )
        return Influence(tuple(shares), through_plan) if shares else None

    def reads_constants(self, name: str, *, curvature: bool, steps: bool) -> bool:
        """Whether the method's weights move with L and γ, or with DANE's local steps. Few worlds move those."""
        real, c = self._planned.trained, self._planned.trained.task.dane_constants
        if curvature:
            c = replace(c, smoothness=0.9 * c.smoothness, strong_convexity=0.5 * c.strong_convexity)
        nudged = unlearn_untimed(replace(real, task=replace(real.task, constants=c)), self._planned.steps + steps, name)
        return not np.array_equal(nudged.weights, unlearn_untimed(real, self._planned.steps, name).weights)

    def _held(self, world: Planned, name: str, outcome: Outcome, plan: Plan | None) -> bool:
        task = replace(world.trained.task, constants=self._planned.trained.task.constants)
        weights = self._again(replace(world.trained, task=task), self._planned.steps, name, outcome, plan)
        return np.array_equal(weights, outcome.weights)

    def _again(self, trained: Trained, steps: int, name: str, outcome: Outcome, plan: Plan | None) -> Array:
        if plan:
            return unlearn(trained, plan, name).weights
        if steps == self._planned.steps and _same_inputs(name, trained, self._planned.trained):
            return outcome.weights
        return unlearn_untimed(trained, steps, name).weights


def clock_matters(task: Task, outcome: Outcome) -> bool:
    """Whether the weights may depend on when things happen. Where the station waits for all, they cannot."""
    keys, later = task.scenario.emulation, any(request.at for request in task.cell.requests)
    failed = outcome.meters.ending.kind in ("retries", "stalled")
    return bool(keys.faults or keys.stop_at_budget or keys.policy != "wait" or later or failed)


def only_trains(name: str) -> bool:
    """Such a method gives the training algorithm a start, and nothing else."""
    return bool(METHODS[name].start) and not METHODS[name].calibrates


def _same_inputs(name: str, one: Trained, other: Trained) -> bool:
    """Training reads its start, the kept rows and the scenario, and under the gradient rule L and γ."""
    reads_curvature = one.task.scenario.unlearning.stop == "gradient"
    if not only_trains(name) or (reads_curvature and one.task.constants != other.task.constants):
        return False
    start = METHODS[name].starting_weights
    return np.array_equal(start(one.history), start(other.history))


def _own_plan(world: Planned, name: str, real: Plan) -> Plan:
    """Where the world can afford no plan, it runs on the real one."""
    with suppress(*REFUSALS):
        return plan_method(world, name)
    return real


def _distance(one: Array, other: Array) -> float:
    return float(np.linalg.norm(one - other))
