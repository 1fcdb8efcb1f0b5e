"""FedAvg rounds on a network, beside the same rounds in Apple's pfl-research."""

import time
from collections.abc import Iterator, Sequence
from importlib.util import find_spec
from itertools import cycle, pairwise
from statistics import median
from typing import Any, NamedTuple

import numpy as np
import torch

from funemu.data.dataset import Rows
from funemu.experiments.benchmark.measures import Line, timed
from funemu.experiments.report.page import number, seconds
from funemu.models.arrays import Array
from funemu.models.learning.catalogue import MODELS
from funemu.models.learning.model import LocalLoss, Model, ModelOptions, Sgd, shares
from funemu.models.learning.sgd import cores, shuffles, side_by_side

_DEVICES, _SAMPLES, _ROUNDS, _HIDDEN, _CLASSES, _IMAGE = 20, 500, 8, 100, 10, (1, 28, 28)
_CASES = (("dense", 32, 0.0, 3.0), ("dense", 10, 0.0, 3.0), ("dense", 32, 0.9, None), ("cnn", 32, 0.0, 1.5))


class Rounds(NamedTuple):
    round_s: float  # the median, without the first
    weights: Array  # after the first


def networks(source: str) -> Iterator[Line]:
    """On random images of Fashion-MNIST's size, whatever the `source`, since every pixel costs the same."""
    peak, has_pfl = _peak_rate(), find_spec("pfl") is not None
    yield Line(f"Peak rate of {cores()} core(s), in large float32 products", f"{number(peak / 1e9)} GFLOP/s")
    if not has_pfl:
        yield Line("pfl-research", "not installed, so nothing is compared with it. docs/models.md says how to add it.")
    for name, batch_size, momentum, least in _CASES:
        model, losses = _federation(name)
        sgd = Sgd(step_size=0.01, epochs=1, batch_size=batch_size, momentum=momentum)
        own = own_rounds(model, losses, sgd)
        rate = model.flops_per_row() * sum(loss.samples for loss in losses) / own.round_s
        what = f"A round of {name} at batches of {batch_size}" + (" with momentum" if momentum else "")
        yield Line(what, f"{seconds(own.round_s)}, {rate / peak:.0%} of the peak rate")
        if has_pfl:
            yield _comparison(own, model, losses, sgd, least)


def _comparison(own: Rounds, model: Model, losses: Sequence[LocalLoss], sgd: Sgd, least: float | None) -> Line:
    """pfl gets the same module, and the quicker of one thread and all."""
    runs = {threads: pfl_rounds(model, losses, sgd, threads) for threads in sorted({1, cores()})}
    ratio = min(run.round_s for run in runs.values()) / own.round_s
    apart = np.linalg.norm(runs[1].weights - own.weights) / np.linalg.norm(own.weights - model.start)
    times = ", ".join(f"{seconds(run.round_s)} on {threads}" for threads, run in runs.items())
    measured = f"{number(ratio)}× ({times} thread(s); the first updates differ by {apart:.1g} of their length)"
    target, met = (f"{least:g}×", ratio >= least) if least else ("", None)
    return Line("  pfl-research over funemu", measured, target, met)


def _federation(name: str) -> tuple[Model, list[LocalLoss]]:
    rng, features = np.random.default_rng(0), int(np.prod(_IMAGE))
    model = MODELS[name].build(
        ModelOptions(features=features, ridge=0, hidden=_HIDDEN, classes=_CLASSES, image_shape=_IMAGE, minibatches=True)
    )
    sizes = np.linspace(0.8 * _SAMPLES, 1.2 * _SAMPLES, _DEVICES).round().astype(int)
    shards = (Rows(rng.random((n, features)), rng.integers(_CLASSES, size=int(n)).astype(float)) for n in sizes)
    return model, [model.local(rows) for rows in shards]


def _peak_rate() -> float:
    """The quicker of torch's BLAS and NumPy's, with a product on each core."""
    matrix = torch.ones(1536, 1536)

    def best_s(square: Any) -> float:
        return min(timed(lambda: side_by_side(lambda _: square @ square, cores(), True)) for _ in range(5))

    return cores() * 2 * len(matrix) ** 3 / min(best_s(matrix), best_s(matrix.numpy()))


def _summary(ends: list[float], weights: Array) -> Rounds:
    return Rounds(median(later - earlier for earlier, later in pairwise(ends)), weights)


def own_rounds(model: Model, losses: Sequence[LocalLoss], sgd: Sgd) -> Rounds:
    """Every device trains, and the updates are averaged by rows."""
    models, ends = [model.start], []
    for _ in range(_ROUNDS):
        updates = model.train_locally(losses, models[-1], sgd, range(len(losses)))
        models.append(models[-1] + np.einsum("k,kw", shares(losses), updates))
        ends.append(time.perf_counter())
    return _summary(ends, models[1])


def pfl_rounds(model: Model, losses: Sequence[LocalLoss], sgd: Sgd, threads: int) -> Rounds:
    """The same in pfl, which does not shuffle: its rows are put in funemu's order beforehand, off the clock."""
    from pfl.aggregate.simulate import SimulatedBackend
    from pfl.aggregate.weighting import WeightByDatapoints
    from pfl.algorithm import FederatedAveraging, NNAlgorithmParams
    from pfl.callback.base import TrainingProcessCallback
    from pfl.data.dataset import Dataset
    from pfl.data.federated_dataset import FederatedDataset
    from pfl.hyperparam import NNEvalHyperParams, NNTrainHyperParams
    from pfl.metrics import Metrics
    from pfl.model.pytorch import PyTorchModel

    module: Any = model.module(model.start)
    module.loss, module.metrics = lambda x, y: model.loss(module(x), y), lambda x, y: {}
    orders = (next(shuffles(loss.samples, 1, seed)) for seed, loss in enumerate(losses))
    users = [Dataset((loss.features[order], loss.targets[order])) for loss, order in zip(losses, orders, strict=True)]
    ends: list[float] = []
    first: list[Array] = []

    class Clock(TrainingProcessCallback):
        def after_central_iteration(self, *args: Any, **kwargs: Any) -> tuple[bool, Any]:
            if not ends:
                first.append(model.flatten(module))
            ends.append(time.perf_counter())
            return False, Metrics()

    def local_optimiser(parameters: Any, lr: float) -> torch.optim.SGD:
        return torch.optim.SGD(parameters, lr, sgd.momentum)

    devices, outer = FederatedDataset(users.__getitem__, cycle(range(len(users))).__next__), torch.get_num_threads()
    torch.set_num_threads(threads)
    try:
        FederatedAveraging().run(
            NNAlgorithmParams(_ROUNDS, evaluation_frequency=_ROUNDS, train_cohort_size=len(users), val_cohort_size=0),
            SimulatedBackend(devices, None, postprocessors=[WeightByDatapoints()]),
            PyTorchModel(module, local_optimiser, torch.optim.SGD(module.parameters(), 1.0)),
            NNTrainHyperParams(local_num_epochs=1, local_learning_rate=sgd.step_size, local_batch_size=sgd.batch_size),
            NNEvalHyperParams(local_batch_size=None),
            [Clock()],
            send_metrics_to_platform=False,
        )
    finally:
        torch.set_num_threads(outer)
    return _summary(ends, first[0])
