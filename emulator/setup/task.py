"""The learning task of a scenario: who holds which rows, the model, and L and γ."""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from funemu.data.dataset import Rows
from funemu.data.errors import InputError
from funemu.data.federation import Federation, federate
from funemu.emulator.scenario import Scenario
from funemu.emulator.scenario.learning import LearningKeys
from funemu.emulator.setup.deployment import Cell, build_cell
from funemu.emulator.setup.inputs import Sources
from funemu.emulator.streams import stream
from funemu.models.laws import Constants
from funemu.models.learning.catalogue import MODELS
from funemu.models.learning.model import LocalLoss, Model, ModelOptions, Optimum, Score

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


@dataclass(frozen=True)
class Task:
    scenario: Scenario
    cell: Cell
    data: DataFacts
    federation: Federation
    model: Model
    losses: dict[str, LocalLoss]
    constants: Constants
    test_score: Callable[[np.ndarray], Score] | None
    notes: tuple[str, ...]
    enclosed: bool = True  # False if the given L and γ are known not to hold for the data
    _optima: dict[tuple[str, ...], Optimum] = field(default_factory=dict, repr=False)

    def optimum(self, users: Sequence[str]) -> Optimum:
        key = tuple(users)
        if key not in self._optima:
            self._optima[key] = self.model.optimum([self.losses[user] for user in users])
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
    cell, keys = build_cell(scenario, sources), scenario.learning
    shape = (
        (scenario.seed, scenario.draw, scenario.data, scenario.audit),
        (cell.network.ids, cell.network.samples.tolist(), cell.leavers),
        (MODELS[keys.model], keys.hidden, keys.ridge, keys.smoothness, keys.strong_convexity),
    )
    if sources.recent is None or sources.recent[0] != shape:
        sources.recent = None  # frees its rows first
        sources.recent = shape, _build(scenario, cell, sources)
    task: Task = sources.recent[1]
    if scenario.network.upload_size == "model":
        cell = cell.uploading(float(len(task.model.start) * scenario.network.bits_per_weight))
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
        ridge=scenario.learning.ridge,
        hidden=scenario.learning.hidden,
        seed=int(stream(scenario.seed, "weights", scenario.draw).integers(2**31)),
    )
    model = kind.build(options)
    _check_size(federation, len(model.start))
    losses = {user: model.local(rows) for user, rows in federation.shards.items()}
    measured = model.curvature(list(losses.values()))
    curvature, notes = _curvature(scenario.learning, measured)
    test_rows = len(dataset.test) if dataset.test else 0
    return Task(
        scenario=scenario,
        cell=cell,
        data=DataFacts(dataset.name, dataset.synthetic, len(dataset.train), test_rows, dataset.train.features.shape[1]),
        federation=federation,
        model=model,
        losses=losses,
        constants=constants_of(scenario.learning, *curvature),
        test_score=model.scorer(federation.test) if federation.test else None,
        notes=(*dataset.notes, *notes),
        enclosed=measured is None or _encloses(curvature, measured),
    )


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
