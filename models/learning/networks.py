"""The built-in networks: `mlp` for regression, and `dense` and `cnn` for classes."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from funemu.models.errors import ParameterError
from funemu.models.learning.autograd import AutogradLoss, AutogradModel
from funemu.models.learning.classifiers import class_count
from funemu.models.learning.model import ModelOptions, Sgd
from funemu.models.learning.sgd import over_devices
from funemu.models.radio.network import Array

_MOST_ACTIVATIONS = 100_000_000
_LENET_SIDE = 16  # the least that two 5×5 convolutions and two poolings leave anything of


class Mlp(AutogradModel):
    """One tanh layer under the loss ½(output − y)²."""

    def __init__(self, options: ModelOptions) -> None:
        self._hidden = hidden = options.hidden
        super().__init__(
            lambda: nn.Sequential(nn.Linear(options.features, hidden), nn.Tanh(), nn.Linear(hidden, 1), nn.Flatten(0)),
            options,
        )

    def forward(self, module: Callable[[Tensor], Tensor], features: Tensor) -> Tensor:
        if len(features) * self._hidden > _MOST_ACTIVATIONS:
            raise ParameterError(
                f"learning.hidden: {self._hidden:,} units on {len(features):,} rows at once need too much memory. "
                f"Use {_MOST_ACTIVATIONS // len(features):,} or fewer."
            )
        return module(features)

    def losses(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return (outputs - targets) ** 2 / 2


class _Classifier(AutogradModel):
    classifies = multiclass = True

    def losses(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return nn.functional.cross_entropy(outputs, targets, reduction="none")

    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return nn.functional.cross_entropy(outputs, targets)

    def _scores_on_threads(self) -> bool:
        return self.flops_per_row() > 100_000


class Dense(_Classifier):
    """One ReLU layer under cross-entropy."""

    def __init__(self, options: ModelOptions) -> None:
        self._sizes = features, hidden, classes = options.features, options.hidden, class_count(options)
        super().__init__(
            lambda: nn.Sequential(nn.Linear(features, hidden), nn.ReLU(), nn.Linear(hidden, classes)), options
        )

    def flops_per_row(self) -> float:
        """What torch's counter gives, without the second that it takes to load. The rows need no gradient."""
        features, hidden, classes = self._sizes
        return 4.0 * features * hidden + 6.0 * hidden * classes

    def train_locally(self, losses: Sequence[AutogradLoss], weights: Array, sgd: Sgd, seeds: Sequence[int]) -> Array:
        if self.dtype != torch.float32:
            return super().train_locally(losses, weights, sgd, seeds)
        from funemu.models.learning.kernel import train_dense

        sent = torch.tensor(weights, dtype=self.dtype).numpy()

        def train(loss: AutogradLoss, seed: int, update: Array) -> None:
            local = sent.copy()
            train_dense(local, self._sizes[1], loss.features.numpy(), loss.targets.numpy(), sgd, self.ridge, seed)
            with np.errstate(all="ignore"):  # steps that overflow are reported as divergence
                update[:] = np.subtract(local, sent, out=local)

        unlocked = self.flops_per_row() * max((loss.samples for loss in losses), default=0)
        return over_devices(train, losses, seeds, len(weights), unlocked)


class Cnn(_Classifier):
    """LeNet's two convolutions, each with pooling and ReLU, and then one ReLU layer, under cross-entropy."""

    def __init__(self, options: ModelOptions) -> None:
        shape, classes = options.image_shape, class_count(options)
        if shape is None or min(shape[1:]) < 4:
            raise ParameterError(
                'learning.model: "cnn" needs images of at least 4×4 pixels, such as data.source = "digits" or '
                '"fashion-mnist". For a table, use "dense".'
            )
        super().__init__(lambda: _lenet(shape, options.hidden, classes), options)


def _lenet(shape: tuple[int, int, int], hidden: int, classes: int) -> nn.Module:
    kernel, padding = (5, 0) if min(shape[1:]) >= _LENET_SIDE else (3, 1)
    trim = kernel - 1 - 2 * padding
    height, width = (((side - trim) // 2 - trim) // 2 for side in shape[1:])
    layers: list[nn.Module] = [nn.Unflatten(1, shape)]
    for inputs, outputs in ((shape[0], 6), (6, 16)):
        # Pooling before the ReLU is the same function, on a quarter of the numbers.
        layers += [nn.Conv2d(inputs, outputs, kernel, padding=padding), nn.MaxPool2d(2), nn.ReLU()]
    layers += [nn.Flatten(), nn.Linear(16 * height * width, hidden), nn.ReLU(), nn.Linear(hidden, classes)]
    return nn.Sequential(*layers).to(memory_format=torch.channels_last)  # type: ignore[call-overload]
