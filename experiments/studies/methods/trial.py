"""One draw, on which many settings of DANE can be tried with no plan and no clock."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from funemu.emulator.audit.influence import clock_matters
from funemu.emulator.audit.verdicts import world_count
from funemu.emulator.audit.worlds import other_tasks
from funemu.emulator.planning.accounting import protocol_schedule
from funemu.emulator.planning.exchanges import too_weak, unlimited
from funemu.emulator.setup.task import Task
from funemu.emulator.stages import Outcome, Trained, train, unlearn_untimed
from funemu.emulator.summary import Json
from funemu.models.allocation.schemes import SCHEMES
from funemu.models.arrays import Array
from funemu.models.forgetting import FORGOTTEN, INCONCLUSIVE, NOT_FORGOTTEN
from funemu.models.methods import METHODS
from funemu.models.protocol.history import History

_NOTICEABLE = 1e-7  # of the optimum's length; less may be rounding


class Setting(NamedTuple):
    xi: float
    eta: float  # sets the local steps of training
    interval: int
    steps: int | None = None  # local steps after the request; those of training by default


class Trial:
    """Each training is done once, for all Δi in `intervals`."""

    def __init__(self, task: Task, intervals: Sequence[int]) -> None:
        self.task, self._intervals = task, intervals
        self._trainings: dict[tuple[float, int], tuple[Outcome, dict[int, History]]] = {}
        self._round_times: dict[int, float] = {}

    def training(self, setting: Setting) -> Outcome:
        return self._trained(setting)[0]

    def trained(self, setting: Setting) -> Trained:
        return Trained(self._at(setting.xi), self._trained(setting)[1][setting.interval], timed=False)

    def unlearn(self, name: str, setting: Setting, most_rounds: int | None = None) -> Outcome:
        trained, scenario = self.trained(setting), self.task.scenario
        if most_rounds is not None and most_rounds < scenario.learning.max_rounds:
            keys = scenario.learning.model_copy(update={"max_rounds": most_rounds})
            trained = replace(
                trained, task=replace(trained.task, scenario=scenario.model_copy(update={"learning": keys}))
            )
        return unlearn_untimed(trained, setting.steps or self.training(setting).steps, name)

    def influence_parts(self, name: str, setting: Setting, weights: Array) -> Iterator[float]:
        """Each other world's part of the residual influence on `weights`. They add up to the audit's mean."""
        if METHODS[name].exact:
            yield 0.0
            return
        for world in self._worlds:
            before = np.linalg.norm(world.training(setting).weights - self.training(setting).weights)
            after = np.linalg.norm(world.unlearn(name, setting).weights - weights)
            yield float(after / before if before else after > 0) / len(self._worlds)

    def verdict(self, name: str, setting: Setting, outcome: Outcome) -> Json:
        """The audit's first question, for a run on the clock. Faults and deadlines are left out of it."""
        parts = []
        if self.training(setting).reached or METHODS[name].exact:
            weights = self.unlearn(name, setting).weights if clock_matters(self.task, outcome) else outcome.weights
            parts = list(self.influence_parts(name, setting, weights))
        if not parts:
            return {"verdict": INCONCLUSIVE, "residual_influence": None}
        forgot = sum(parts) <= self.task.scenario.audit.tolerance
        return {"verdict": FORGOTTEN if forgot else NOT_FORGOTTEN, "residual_influence": sum(parts)}

    def round_s(self, steps: int) -> float:
        """Of those who stay, on the real protocol, with no limit on energy and no disturbance."""
        if steps not in self._round_times:
            network, keys = unlimited(self.task.cell.planned), self.task.scenario.emulation
            if (schedule := protocol_schedule(network, SCHEMES[self.task.scenario.plan.scheme], steps, 1)) is None:
                raise too_weak(network)
            self._round_times[steps] = schedule.round_s + 2 * (keys.downlink_time + keys.station_time)
        return self._round_times[steps]

    def training_s(self, setting: Setting) -> float:
        """Roughly: its rounds are charged as in `round_s`."""
        training = self.training(setting)
        return training.rounds * self.round_s(training.steps)

    @cached_property
    def _worlds(self) -> list["Trial"]:
        """As the audit's: for each, the first replacement of the leaver's rows that makes a difference."""
        users = self.task.cell.network.ids
        real, found = self.task.optimum(users, training=True).weights, []
        for number in range(world_count(self.task)):
            for task in other_tasks(self.task, number):
                moved = np.linalg.norm(task.optimum(users, training=True).weights - real)
                if moved > _NOTICEABLE * np.linalg.norm(real):
                    found.append(Trial(task, self._intervals))
                    break
        return found

    def _at(self, xi: float) -> Task:
        return replace(self.task, constants=replace(self.task.dane_constants, xi=xi))

    def _trained(self, setting: Setting) -> tuple[Outcome, dict[int, History]]:
        key = setting.xi, self.task.dane_constants.local_steps(setting.eta)
        if key not in self._trainings:
            self._trainings[key] = train(self._at(setting.xi), setting.eta, self._intervals, timed=False)
        return self._trainings[key]
