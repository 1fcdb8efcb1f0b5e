"""The mathematics of a stage: DANE, calibration and the stopping rules, beside an observer who knows F*."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from funemu.emulator.engine.device import Answer
from funemu.emulator.engine.orders import Ending
from funemu.emulator.setup.task import Task
from funemu.models.learning.model import shares
from funemu.models.methods import Method, gradient_threshold, norm_ratios
from funemu.models.protocol.history import History, Recorder
from funemu.models.radio.network import Array

DIVERGED = 1e3  # times the gap at the start, or times 1 if that is more


class Round(NamedTuple):
    """The state after a round. A stage, and each new start within it, opens with a row that has no devices."""

    round: int
    time_s: float
    gap: float
    test_rmse: float | None
    devices: int
    gradient_norm: float | None  # of the gradient that the round used
    least_ratio: float | None  # of stored norm to fresh norm, in a calibrated round
    largest_ratio: float | None


class Dane:
    def __init__(
        self,
        task: Task,
        steps: int,
        method: Method,
        history: History,
        *,
        by_gradient: bool = False,
        recorders: Sequence[Recorder] = (),
    ) -> None:
        self._task, self.steps, self._method, self._history = task, steps, method, history
        self._by_gradient, self._recorders = by_gradient, recorders
        self._norms = method.norms(history) if method.norms else np.empty((0, 0))
        self.weights, self.rounds = history.trained, 0
        self.log: list[Round] = []
        self.certified_gradient: float | None = None  # ‖∇F‖ at the final weights, if the gradient rule ended the work
        self._begun, self._ceiling, self._overflowed = 0, math.inf, False

    def answer_of(self, user: str) -> Answer:
        loss, step_size, steps = self._task.losses[user], self._task.constants.step_size, self.steps
        return lambda weights, direction: (
            loss.gradient(weights) if direction is None else loss.solve(weights, direction, step_size, steps)
        )

    def aim(self, stayers: Sequence[str], present: Sequence[str]) -> None:
        """The gap that is reported counts all who stay. The one that stops the work counts those who still answer."""
        c = self._task.constants
        self._present = len(present)
        self._target, self._within_reach = self._task.optimum(stayers), self._task.optimum(present)
        first = self._history.first_gradient(present)
        self._threshold = gradient_threshold(first, c.accuracy, c.smoothness, c.strong_convexity)
        self.gap = self._target.gap(self.weights)

    def begin(self, time_s: float) -> None:
        self.weights = self._method.start(replace(self._history, trained=self.weights))
        self._begun, self.certified_gradient, self._overflowed = self.rounds, None, False
        self._observe(time_s, 0, None, None)
        self._ceiling = DIVERGED * max(1.0, self.gap)

    def ending(self) -> Ending | None:
        done, c = self.rounds - self._begun, self._task.constants
        whole = self._within_reach is self._target
        if self.certified_gradient is not None:
            return Ending("gradient", "stopped by the gradient rule")
        if not self._by_gradient and (self.gap if whole else self._within_reach.gap(self.weights)) <= c.accuracy:
            return Ending("gap", "reached ε₀" if whole else "converged for the devices that still answer")
        if self._overflowed or self.gap > self._ceiling:
            return Ending(
                "diverged",
                f"diverged in round {done + self._overflowed}: ξ = {c.xi:g} with {self.steps} local steps of "
                f"δ = {c.step_size:g} overshoots. Lower learning.xi or learning.step_size",
            )
        if not self._method.continues and done >= len(self._norms):
            return Ending("history", f"ran out of history: training stored norms for only {done:,} rounds")
        if done >= self._task.scenario.learning.max_rounds:
            return Ending("max-rounds", f"gave up after learning.max_rounds = {done:,} rounds")
        return None

    def direction(self, gradients: dict[str, Array]) -> Array | None:
        self._gradients = np.array(list(gradients.values()))
        with np.errstate(over="ignore", invalid="ignore"):
            gradient = self._shares(gradients) @ self._gradients
            self._gradient_norm = float(np.linalg.norm(gradient))
        if self._by_gradient and len(gradients) == self._present and self._gradient_norm <= self._threshold:
            self.certified_gradient = self._gradient_norm
            return None
        return self._task.constants.xi * gradient

    def advance(self, updates: dict[str, Array], time_s: float) -> None:
        fresh, factors, ratios = np.array(list(updates.values())), self._shares(updates), None
        with np.errstate(over="ignore", invalid="ignore"):
            norms = np.linalg.norm(fresh, axis=1)
            if (done := self.rounds - self._begun) < len(self._norms):
                ratios = norm_ratios(self._norms[done, self._history.columns(list(updates))], norms)
                factors, ratios = factors * ratios, ratios[norms > 0]
            weights = self.weights + factors @ fresh
            self._overflowed = not (norms.max() < 1e100 and np.linalg.norm(weights) < 1e100)
        if self._overflowed:
            return
        for recorder in self._recorders:
            recorder.add(self.weights, self._gradients, fresh)
        self.weights, self.rounds = weights, self.rounds + 1
        self._observe(time_s, len(updates), self._gradient_norm, ratios)

    def _shares(self, replies: dict[str, Array]) -> Array:
        return shares([self._task.losses[user] for user in replies])

    def _observe(self, time_s: float, devices: int, gradient_norm: float | None, ratios: Array | None) -> None:
        self.gap, error = self._target.gap(self.weights), self._task.test_score
        ends = (float(ratios.min()), float(ratios.max())) if ratios is not None and len(ratios) else (None, None)
        rmse = math.sqrt(error(self.weights).squared_error or 0.0) if error else None
        self.log.append(Round(self.rounds, float(time_s), self.gap, rmse, devices, gradient_norm, *ends))
