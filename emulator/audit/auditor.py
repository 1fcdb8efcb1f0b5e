"""The forgetting audit: every measure of a model, beside the untouched trained model and the retrained one."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from funemu.data.dataset import Rows
from funemu.emulator.setup.task import Task
from funemu.emulator.stages import Outcome
from funemu.models import forgetting
from funemu.models.forgetting import INCONCLUSIVE, Auc
from funemu.models.radio.network import Array

_FEWEST_ROWS = 10  # on each side of the attack
_PROBE_ROWS = 2000


@dataclass(frozen=True, kw_only=True)
class Measures:
    distance_share: float | None  # to the exact retrained optimum, over the untouched model's
    leaver_rmse: float
    stayer_rmse: float
    test_rmse: float | None
    attack: Auc | None
    trigger_effect: float | None  # the RMS change in the prediction when the trigger is switched on
    verdicts: dict[str, str] = field(default_factory=dict)  # by measure

    @property
    def verdict(self) -> str:
        return forgetting.overall(self.verdicts.values())


class Auditor:
    def __init__(self, task: Task, training: Outcome, retrained: Outcome) -> None:
        self._task, shards, leavers = task, task.federation.shards, task.cell.leavers
        self._optimum = retrained.weights if retrained.gap is None else task.optimum(task.cell.stayers).weights
        self._distance = float(np.linalg.norm(training.weights - self._optimum))
        twins = {user: rows for user, rows in task.federation.twins.items() if len(rows)}
        # Each leaver weighs the same on both sides, or the attack would tell leavers apart and not members.
        sizes = {user: min(len(rows), len(shards[user])) for user, rows in twins.items()}
        self._sides = None
        if sum(sizes.values()) >= _FEWEST_ROWS:
            self._sides = [_joined((side[user], size) for user, size in sizes.items()) for side in (shards, twins)]
        self._probe = _joined((shards[user], _PROBE_ROWS // len(leavers) + 1) for user in leavers).features
        self.notes = []
        if self._sides is None:
            self.notes.append("No membership attack was run: there are no unused rows drawn like the leavers'.")
        self._sound = training.reached and retrained.reached
        if not self._sound:
            self.notes.append("The audit is inconclusive: training or retraining did not reach ε₀.")
        self._controls = self._measure(training.weights), self._measure(retrained.weights)
        self.untouched, self.retrained = (self._judged(control) for control in self._controls)

    def audit(self, weights: Array) -> Measures:
        return self._judged(self._measure(weights))

    def _measure(self, weights: Array) -> Measures:
        task, attack, effect = self._task, None, None
        if self._sides:
            attack = forgetting.membership_auc(*(task.model.row_losses(weights, rows) for rows in self._sides))
        if task.scenario.audit.trigger:
            unmarked = np.column_stack([self._probe[:, :-1], np.zeros(len(self._probe))])
            change = task.model.predict(weights, self._probe) - task.model.predict(weights, unmarked)
            effect = float(np.sqrt(np.mean(change**2)))
        return Measures(
            distance_share=float(np.linalg.norm(weights - self._optimum)) / self._distance if self._distance else None,
            leaver_rmse=self._rmse(weights, task.cell.leavers),
            stayer_rmse=self._rmse(weights, task.cell.stayers),
            test_rmse=task.scores(weights).rmse,
            attack=attack,
            trigger_effect=effect,
        )

    def _rmse(self, weights: Array, users: Iterable[str]) -> float:
        shards = [self._task.federation.shards[user] for user in users]
        errors = np.concatenate([self._task.model.predict(weights, rows.features) - rows.targets for rows in shards])
        return float(np.sqrt(np.mean(errors**2)))

    def _judged(self, m: Measures) -> Measures:
        (untouched, retrained), tolerance, verdicts = self._controls, self._task.scenario.audit.tolerance, {}
        # Without convexity there are many optima, and the distance to one of them says nothing.
        if m.distance_share is not None and self._task.model.convex:
            verdicts["distance"] = forgetting.judge_distance(m.distance_share, retrained.distance_share or 0, tolerance)
        if m.attack and untouched.attack and retrained.attack:
            verdicts["attack"] = forgetting.judge_attack(m.attack, untouched.attack, retrained.attack)
        if m.trigger_effect is not None:
            ends = untouched.trigger_effect or 0, retrained.trigger_effect or 0
            verdicts["trigger"] = forgetting.judge_size(m.trigger_effect, *ends, tolerance)
        return replace(m, verdicts=verdicts if self._sound else dict.fromkeys(verdicts, INCONCLUSIVE))


def _joined(parts: Iterable[tuple[Rows, int]]) -> Rows:
    features, targets = zip(*((rows.features[:size], rows.targets[:size]) for rows, size in parts), strict=True)
    return Rows(np.concatenate(features), np.concatenate(targets))
