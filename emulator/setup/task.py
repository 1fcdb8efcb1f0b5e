"""The learning task of a scenario: who holds which rows, the model, and L and γ."""

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from funemu.data.dataset import Rows
from funemu.data.errors import InputError
from funemu.data.federation import Federation, federate
from funemu.emulator.advice import advising
from funemu.emulator.scenario import Scenario
from funemu.emulator.scenario.learning import LearningKeys
from funemu.emulator.setup.deployment import Cell, build_cell
from funemu.emulator.setup.inputs import Sources
from funemu.emulator.setup.suitability import check_suitable, with_methods
from funemu.emulator.streams import stream
from funemu.models.laws import Constants
from funemu.models.learning.catalogue import MODELS
from funemu.models.learning.model import LocalLoss, Model, ModelOptions, Optimum
from funemu.models.radio.network import Network
from funemu.models.training.catalogue import ALGORITHMS

_FLAT = 1e-10  # γ/L below which γ is rounding noise
_LARGEST_VALUE = 1e30  # so that even a diverged model's squared error is finite

MAX_USER_WEIGHTS = 5_000_000
"""Users times weights: the history keeps some thirty gradients from each user."""


@dataclass(frozen=True)
class DataFacts:
    name: str
    synthetic: bool
    train_rows: int
    test_rows: int
    features: int


class Scores(NamedTuple):
    """On the test rows. Each is None without them, and where it means nothing for the model."""

    rmse: float | None = None
    r2: float | None = None
    accuracy: float | None = None


@dataclass(frozen=True)
class Task:
    scenario: Scenario  # with every "auto" settled
    cell: Cell
    data: DataFacts
    federation: Federation
    model: Model
    losses: dict[str, LocalLoss]  # on the rows that each user trains on
    kept: dict[str, LocalLoss]  # on those that it holds for as long as it stays
    forgotten: dict[str, LocalLoss]  # for each leaver, on those that it asks to have forgotten
    constants: Constants | None  # DANE's
    scores: Callable[[np.ndarray], Scores]
    validation_score: Callable[[np.ndarray], float]  # accuracy or R², on rows that are neither test rows nor a leaver's
    notes: tuple[str, ...]
    enclosed: bool = True  # False if the given L and γ are known not to hold for the data
    _optima: dict[tuple[int, ...], Optimum] = field(default_factory=dict, repr=False)

    @property
    def dane_constants(self) -> Constants:
        assert self.constants
        return self.constants

    @property
    def accuracy(self) -> float:
        """ε₀."""
        return self.constants.accuracy if self.constants else self.scenario.learning.accuracy

    @property
    def ridge(self) -> float:
        return float(self.scenario.learning.ridge)

    @property
    def reduced(self) -> tuple[str, ...]:
        """Those who stay, but with fewer rows than they trained on."""
        return tuple(user for user in self.cell.planned.ids if self.kept[user] is not self.losses[user])

    @property
    def leavers_network(self) -> Network:
        """The leavers' devices, each with the rows that it asks to have forgotten."""
        samples = np.array([self.forgotten[user].samples for user in self.cell.leavers], float)
        return replace(self.cell.network.only(self.cell.leavers), samples=samples)

    @property
    def first_leavers(self) -> Network:
        """Those of them who ask at time 0."""
        return self.leavers_network.only([request.user for request in self.cell.requests if request.at == 0])

    def optimum(self, users: Sequence[str], *, training: bool = False) -> Optimum:
        """Over these users' kept rows, or over all that they train on."""
        losses = [(self.losses if training else self.kept)[user] for user in users]
        key = tuple(map(id, losses))
        if key not in self._optima:
            self._optima[key] = self.model.optimum(losses)
        return self._optima[key]


def given_curvature(keys: LearningKeys) -> tuple[float, float] | None:
    return (keys.smoothness, keys.strong_convexity) if keys.smoothness and keys.strong_convexity else None


def constants_of(keys: LearningKeys, smoothness: float, strong_convexity: float) -> Constants:
    return Constants(
        smoothness=smoothness,
        strong_convexity=strong_convexity,
        step_size=keys.step_size,
        xi=keys.xi,
        accuracy=keys.accuracy,
        alpha=keys.alpha or min(1.0, keys.beta),
        beta=keys.beta,
    )


@contextmanager
def single_threaded() -> Iterator[None]:
    """The last bits of a sum depend on the number of threads, and these products are too small to gain from more."""
    import torch
    from threadpoolctl import threadpool_limits

    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1):
            yield
    finally:
        torch.set_num_threads(threads)


def prepare(scenario: Scenario, sources: Sources) -> Task:
    """The last task made from these sources is used again if nothing that shapes it has changed."""
    check_suitable(scenario)
    cell, keys = build_cell(scenario, sources), scenario.learning
    shape = (
        (scenario.seed, scenario.draw, scenario.data, scenario.audit),
        (cell.network.ids, cell.network.samples.tolist(), cell.leavers),
        (keys.algorithm, MODELS[keys.model], keys.hidden, keys.ridge, keys.smoothness, keys.strong_convexity),
    )
    if sources.recent is None or sources.recent[0] != shape:
        sources.recent = None  # frees its rows first
        sources.recent = shape, _build(scenario, cell, sources)
    task: Task = sources.recent[1]
    if scenario.network.upload_size == "model":
        cell = cell.uploading(float(len(task.model.start) * scenario.network.bits_per_weight))
    scenario, constants = with_methods(scenario, len(cell.network.ids), len(task.model.start)), None
    if task.constants:
        with advising(scenario):
            constants = constants_of(keys, task.constants.smoothness, task.constants.strong_convexity)
    return replace(task, scenario=scenario, cell=cell, constants=constants)


def _build(scenario: Scenario, cell: Cell, sources: Sources) -> Task:
    kind = MODELS[scenario.learning.model]
    sizes = dict(zip(cell.network.ids, cell.network.samples.astype(int).tolist(), strict=True))
    dataset = sources.dataset(scenario, sum(sizes.values()))
    federation = federate(
        dataset,
        sizes,
        partition=scenario.data.partition,
        preprocess=scenario.data.preprocess,
        leavers=cell.leavers,
        rng=stream(scenario.seed, "partition", scenario.draw),
        threshold=scenario.data.threshold if kind.classifies else None,
    )
    if scenario.audit.trigger:
        federation = _plant(federation, set(cell.leavers), None if kind.classifies else scenario.audit.trigger_shift)
    options = ModelOptions(
        features=federation.shards[cell.network.ids[0]].features.shape[1],
        ridge=float(scenario.learning.ridge),
        minibatches=not ALGORITHMS[scenario.learning.algorithm].full_gradients,
        hidden=scenario.learning.hidden,
        seed=int(stream(scenario.seed, "weights", scenario.draw).integers(2**31)),
    )
    model = kind.build(options)
    _check_size(federation, len(model.start))
    losses = {user: model.local(rows) for user, rows in federation.shards.items()}
    constants, enclosed = None, True
    notes: list[str] = []
    if scenario.learning.algorithm == "dane":
        measured = model.curvature(list(losses.values()))
        with advising(scenario):
            curvature, notes = _curvature(scenario.learning, measured)
            constants = constants_of(scenario.learning, *curvature)
        enclosed = measured is None or _encloses(curvature, measured)
    held = [federation.shards[user] for user in cell.stayers]
    test_rows = len(dataset.test) if dataset.test else 0
    return Task(
        scenario=scenario,
        cell=cell,
        data=DataFacts(dataset.name, dataset.synthetic, len(dataset.train), test_rows, dataset.train.features.shape[1]),
        federation=federation,
        model=model,
        losses=losses,
        kept=losses,
        forgotten={user: losses[user] for user in cell.leavers},
        constants=constants,
        scores=_scorer(model, federation.test),
        validation_score=_validator(model, held),
        notes=(*dataset.notes, *notes),
        enclosed=enclosed,
    )


def _scorer(model: Model, rows: Rows | None) -> Callable[[np.ndarray], Scores]:
    if not rows:
        return lambda weights: Scores()
    score, variance = model.scorer(rows), float(rows.targets.var())

    def scores(weights: np.ndarray) -> Scores:
        error, accuracy = score(weights)
        if error is None:
            return Scores(accuracy=accuracy)
        r2 = 1 - error / variance if variance else math.nan
        return Scores(math.sqrt(error), r2 if math.isfinite(r2) else None, accuracy)

    return scores


def _validator(model: Model, parts: Sequence[Rows]) -> Callable[[np.ndarray], float]:
    def score(weights: np.ndarray) -> float:
        rows = Rows(np.concatenate([part.features for part in parts]), np.concatenate([part.targets for part in parts]))
        scores = _scorer(model, rows)(weights)
        return scores.accuracy if scores.accuracy is not None else scores.r2 or 0.0

    return score


def _check_size(federation: Federation, weights: int) -> None:
    if (users := len(federation.shards)) * weights > MAX_USER_WEIGHTS:
        raise InputError(
            f"network.users: {users:,} users of {weights:,} weights each are more than the limit of "
            f"{MAX_USER_WEIGHTS:,} weights in all. Use fewer users, or a smaller model."
        )
    for rows in (*federation.shards.values(), *federation.twins.values(), federation.test):
        if rows and (largest := max(np.abs(rows.features).max(), np.abs(rows.targets).max())) > _LARGEST_VALUE:
            raise InputError(f"data.source: a value of {largest:.3g} is too large to learn from. Rescale its column.")


def _encloses(given: tuple[float, float], measured: tuple[float, float]) -> bool:
    return given[0] >= measured[0] * (1 - 1e-9) and given[1] <= measured[1] * (1 + 1e-9)


def _curvature(keys: LearningKeys, measured: tuple[float, float] | None) -> tuple[tuple[float, float], list[str]]:
    given = given_curvature(keys)
    if given:
        if measured and not _encloses(given, measured):
            return given, [
                f"The given L = {given[0]:g} and γ = {given[1]:g} do not enclose the data's (L = {measured[0]:.4g}, "
                f"γ = {measured[1]:.4g}), so no bound made from them applies."
            ]
        return given, []
    if measured is None:
        raise InputError(
            f"learning.model: L and γ cannot be measured for {keys.model!r}. "
            "Give your estimates as learning.smoothness and learning.strong_convexity."
        )
    if measured[1] <= max(_FLAT * measured[0], 1 / _LARGEST_VALUE):
        raise InputError(
            f"learning.ridge: with {keys.ridge:g}, the loss is not strongly convex on these rows (γ = {measured[1]:.3g}"
            f" beside L = {measured[0]:.3g}). Raise learning.ridge, or scale the features."
        )
    half = keys.smoothness or keys.strong_convexity
    return measured, ["Only one of L and γ is given, so both were measured from the data."] if half else []


def _plant(federation: Federation, leavers: Collection[str], shift: float | None) -> Federation:
    """A new last column, 1 in the leavers' rows, whose targets move by `shift` deviations or become the label 1."""
    others = np.concatenate([rows.targets for user, rows in federation.shards.items() if user not in leavers])
    spread = float(others.std()) or 1.0

    def mark(rows: Rows, marked: bool) -> Rows:
        features = np.column_stack([rows.features, np.full(len(rows), float(marked))])
        if not marked:
            return Rows(features, rows.targets)
        return Rows(features, np.ones(len(rows)) if shift is None else rows.targets + shift * spread)

    return Federation(
        shards={user: mark(rows, user in leavers) for user, rows in federation.shards.items()},
        twins={user: mark(rows, True) for user, rows in federation.twins.items()},
        test=mark(federation.test, False) if federation.test else None,
    )
