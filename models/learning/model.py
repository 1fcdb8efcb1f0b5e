"""What the protocol asks of a learning task, and the table of tasks. Importing this does not import torch.

Weights, gradients and updates cross this boundary as flat float64 arrays, as they would cross the air.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from funemu.models.network import Array

_LARGEST_GAP = 1e300


class Rows(Protocol):
    @property
    def features(self) -> Array: ...

    @property
    def targets(self) -> Array: ...


class LocalLoss(Protocol):
    """One user's F_k."""

    samples: int

    def gradient(self, weights: Array) -> Array: ...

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


class Model(Protocol):
    start: Array
    convex: bool
    linear: bool

    def local(self, rows: Rows) -> LocalLoss: ...

    def curvature(self, losses: Sequence[Any]) -> tuple[float, float] | None:
        """L and γ over all of these local losses, or None if they cannot be measured."""

    def optimum(self, losses: Sequence[Any]) -> Optimum: ...

    def predict(self, weights: Array, features: Array) -> Array: ...

    def row_losses(self, weights: Array, rows: Rows) -> Array: ...

    def squared_error(self, rows: Rows) -> Callable[[Array], float]:
        """The mean squared error on these rows as a function of the weights, for calling every round."""


@dataclass(frozen=True, kw_only=True)
class ModelOptions:
    features: int
    ridge: float
    hidden: int = 16
    seed: int = 0


@dataclass(frozen=True)
class ModelKind:
    build: Callable[[ModelOptions], Model]
    convex: bool = False
    classifies: bool = False  # targets become 0 or 1


def shares(losses: Sequence[LocalLoss]) -> Array:
    """D_k/D."""
    samples = np.array([loss.samples for loss in losses], float)
    return samples / samples.sum()


def torch_model(
    module: Any,
    loss: Callable[[Any, Any], Any],
    *,
    convex: bool = False,
    classifies: bool = False,
) -> ModelKind:
    """A task from any `torch.nn.Module` (or a function from the feature count to one) and `loss(outputs, targets)`."""

    def build(options: ModelOptions) -> Model:
        from funemu.models.learning.autograd import AutogradModel

        return AutogradModel(module, loss, options, convex=convex, classifies=classifies)

    return ModelKind(build, convex, classifies)


def _ridge(options: ModelOptions) -> Model:
    from funemu.models.learning.ridge import Ridge

    return Ridge(options)


def _logistic(options: ModelOptions) -> Model:
    from funemu.models.learning.autograd import Logistic

    return Logistic(options)


def _mlp(options: ModelOptions) -> Model:
    from funemu.models.learning.autograd import Mlp

    return Mlp(options)


MODELS = {
    "ridge": ModelKind(_ridge, convex=True),
    "logistic": ModelKind(_logistic, convex=True, classifies=True),
    "mlp": ModelKind(_mlp),
}
