"""What the protocol asks of a learning task. Importing this does not import torch.

Weights, gradients and updates cross this boundary as flat float64 arrays, as they would cross the air.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from funemu.models.arrays import Array

if TYPE_CHECKING:
    from torch import Tensor, nn

_LARGEST_GAP = 1e300


class Rows(Protocol):
    @property
    def features(self) -> Array: ...

    @property
    def targets(self) -> Array: ...


class LocalLoss(Protocol):
    """One user's F_k."""

    samples: int

    @property
    def features(self) -> "Tensor":
        """The rows, flat, as `Model.module` takes them. Not to be changed."""

    @property
    def targets(self) -> "Tensor":
        """As `Model.loss` takes them."""

    def gradient(self, weights: Array) -> Array: ...

    def value_and_gradient(self, weights: Array) -> tuple[float, Array]: ...

    def solve(self, weights: Array, direction: Array, step_size: float, steps: int) -> Array:
        """Gradient steps from h = 0 on G_k(h) = F_k(w + h) − (∇F_k(w) − direction)ᵀh, where direction is ξ∇F."""


@dataclass(frozen=True)
class Optimum:
    """What only an observer outside the protocol knows."""

    weights: Array
    excess: Callable[[Array], float]  # F(w) − F*
    initial_excess: float  # F(w⁰) − F*
    least_curvature: float  # of F; 0 where none is known

    def gap(self, weights: Array) -> float:
        """Relative to the start; where the start is already the optimum, the excess itself. Always finite."""
        gap = self.excess(weights) / (self.initial_excess if self.initial_excess > 0 else 1.0)
        return gap if gap < _LARGEST_GAP else _LARGEST_GAP


class Score(NamedTuple):
    """How well a model predicts some rows. What has no meaning for the model is None."""

    squared_error: float | None  # the mean
    accuracy: float | None = None  # a share of 1


@dataclass(frozen=True, kw_only=True)
class Sgd:
    """A device's local training under FedAvg. The momentum starts from zero in every round."""

    step_size: float
    epochs: int
    batch_size: int
    momentum: float = 0.0


class Model(Protocol):
    """A loss over flat weights: the parameters, and after them any buffers, such as batch normalisation's."""

    start: Array
    convex: bool
    linear: bool
    ridge: float  # F_k is the mean of `loss` plus (ridge/2)‖parameters‖²
    parameters: int  # how many of the weights, from the first, are not buffers
    first_layer: slice  # of the first layer's weight tensor, without its bias

    def local(self, rows: Rows) -> LocalLoss: ...

    def curvature(self, losses: Sequence[Any]) -> tuple[float, float] | None:
        """L and γ over all of these local losses, or None if they cannot be measured."""

    def optimum(self, losses: Sequence[Any]) -> Optimum: ...

    def train_locally(self, losses: Sequence[Any], weights: Array, sgd: Sgd, seeds: Sequence[int]) -> Array:
        """A row for each device: its model after local training from `weights`, minus `weights`.

        To the last bit, a row depends only on that device's rows and seed, and on `weights`.
        """

    def flops_per_row(self) -> float:
        """Floating-point operations in the products of one forward and one backward pass."""

    def fresh(self, seed: int) -> Array:
        """A newly initialised model. For the linear models, which start from zero, it is PyTorch's default."""

    def module(self, weights: Array) -> "nn.Module":
        """A private copy with these weights, for a PyTorch loop. It takes flat rows, in the mode that it trains in."""

    def flatten(self, module: "nn.Module") -> Array:
        """The weights of such a copy."""

    def loss(self, outputs: "Tensor", targets: "Tensor") -> "Tensor":
        """The mean over a batch, without the ridge."""

    def logits(self, outputs: "Tensor") -> "Tensor":
        """A classifier's outputs as a column for each class, whose softmax gives the probabilities."""

    def predict(self, weights: Array, features: Array) -> Array:
        """A number for each row: the output, a binary classifier's probability, or else the likeliest class."""

    def row_losses(self, weights: Array, rows: Rows) -> Array:
        """Without the ridge."""

    def scorer(self, rows: Rows) -> Callable[[Array], Score]:
        """The score on these rows as a function of the weights, for calling every round."""


@dataclass(frozen=True, kw_only=True)
class ModelOptions:
    features: int
    ridge: float
    hidden: int = 16
    seed: int = 0
    classes: int = 0  # where the targets are class numbers from 0
    image_shape: tuple[int, int, int] | None = None  # channels, height and width, where a row is an image
    minibatches: bool = False  # whether it is trained by FedAvg, and not on full gradients


@dataclass(frozen=True)
class ModelKind:
    build: Callable[[ModelOptions], Model]
    convex: bool = False
    classifies: bool = False  # its targets are classes: 0 or 1, unless it takes any number of them
    multiclass: bool = False
    smooth: bool = True  # whether DANE and L-BFGS can train it
    summary: str = ""  # one line, for lists of the models


def shares(losses: Sequence[LocalLoss]) -> Array:
    """D_k/D."""
    samples = np.array([loss.samples for loss in losses], float)
    return samples / samples.sum()
