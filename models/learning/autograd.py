"""Any `torch.nn.Module` and loss, by autograd; logistic regression and a small MLP are built on it."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor, nn

from funemu.models.errors import ParameterError
from funemu.models.learning.model import ModelOptions, Optimum, Rows, Score, shares
from funemu.models.radio.network import Array

_CENTRAL_ITERATIONS = 5000
_CONVERGED = 1e-5  # of the first gradient's norm
_SETTLED, _OVERFLOWING = 1e-15, 1e150
_MOST_STEPS = 10_000  # each is a pass of autograd, in every round and on every device
_MOST_ACTIVATIONS = 100_000_000


class AutogradLoss:
    def __init__(self, model: "AutogradModel", rows: Rows) -> None:
        self._model, self.samples = model, len(rows.targets)
        self.features, self._targets = torch.tensor(rows.features), torch.tensor(rows.targets)

    def value(self, weights: Array) -> float:
        with torch.no_grad():
            return float(self._model.objective(torch.tensor(weights), self.features, self._targets))

    def value_and_gradient(self, weights: Array) -> tuple[float, Array]:
        flat = torch.tensor(weights, requires_grad=True)
        value = self._model.objective(flat, self.features, self._targets)
        return value.item(), torch.autograd.grad(value, flat)[0].numpy()

    def gradient(self, weights: Array) -> Array:
        return self.value_and_gradient(weights)[1]

    def solve(self, weights: Array, direction: Array, step_size: float, steps: int) -> Array:
        if steps > _MOST_STEPS:
            raise ParameterError(
                f"learning.eta: {steps:.6g} local steps a round are more than the limit of {_MOST_STEPS:,} for a model "
                "that needs autograd. Raise learning.eta, learning.step_size or γ, or lower plan.steps."
            )
        update = -step_size * direction  # the first step needs no pass: ∇G_k(0) is the direction
        if steps > 1:
            offset = direction - self.gradient(weights)
            for _ in range(steps - 1):
                step = step_size * (self.gradient(weights + update) + offset)
                update = update - step
                if not _SETTLED * np.abs(weights + update).max() < np.abs(step).max() < _OVERFLOWING:
                    break  # the host spares itself the rest, and the clock still charges every step
        return update


class AutogradModel:
    """The mean of `loss` plus (ridge/2)‖w‖², over a float64 copy of the module in evaluation mode."""

    linear = False

    def __init__(
        self,
        module: Any,
        loss: Callable[[Tensor, Tensor], Tensor],
        options: ModelOptions,
        *,
        convex: bool = False,
        classifies: bool = False,
    ) -> None:
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(options.seed)
            built = copy.deepcopy(module) if isinstance(module, nn.Module) else module(options.features)
        self._module, self._loss, self._ridge = built.double().eval(), loss, options.ridge
        self.convex, self._classifies = convex, classifies
        trained = {name: value for name, value in self._module.named_parameters() if value.requires_grad}
        if not trained:
            raise ParameterError("learning.model: the module has no trainable parameters.")
        self._shapes = {name: value.shape for name, value in trained.items()}
        self._sizes = [value.numel() for value in trained.values()]
        self.start = nn.utils.parameters_to_vector(trained.values()).detach().numpy().copy()
        try:
            probe = torch.zeros(2, options.features, dtype=torch.float64)
            self.objective(torch.tensor(self.start), probe, probe[:, 0])
        except (RuntimeError, ValueError, TypeError) as error:
            raise ParameterError(
                f"learning.model: the module and loss do not take rows of {options.features} features: {error}"
            ) from error

    def _outputs(self, flat: Tensor, features: Tensor) -> Tensor:
        parts = zip(self._shapes.items(), flat.split(self._sizes), strict=True)
        named = {name: part.view(shape) for (name, shape), part in parts}
        outputs = torch.func.functional_call(self._module, named, (features,))
        return outputs.squeeze(1) if outputs.dim() == 2 else outputs

    def objective(self, flat: Tensor, features: Tensor, targets: Tensor) -> Tensor:
        return self._loss(self._outputs(flat, features), targets).mean() + self._ridge / 2 * flat.dot(flat)

    def local(self, rows: Rows) -> AutogradLoss:
        return AutogradLoss(self, rows)

    def curvature(self, losses: Sequence[AutogradLoss]) -> tuple[float, float] | None:
        return None

    def optimum(self, losses: Sequence[AutogradLoss]) -> Optimum:
        """By L-BFGS over everyone's rows. Without convexity, it is the local minimum that L-BFGS finds."""
        share = shares(losses)

        def total(weights: Array) -> tuple[float, Array]:
            values, gradients = zip(*(loss.value_and_gradient(weights) for loss in losses), strict=True)
            return float(share @ values), share @ np.array(gradients)

        initial, slope = total(self.start)
        scale = float(np.linalg.norm(slope))
        limits = {"maxiter": _CENTRAL_ITERATIONS, "ftol": 0, "gtol": 1e-9 * scale}
        found = minimize(total, self.start, jac=True, method="L-BFGS-B", options=limits)
        if not np.linalg.norm(found.jac) <= _CONVERGED * scale:
            raise ParameterError(
                f"learning.model: the central solve for F* did not converge (its gradient fell from {scale:.2g} only "
                f"to {np.linalg.norm(found.jac):.2g}). Raise learning.ridge, or use a smooth loss and activation."
            )

        def excess(weights: Array) -> float:
            return float(np.maximum(0.0, share @ [loss.value(weights) for loss in losses] - found.fun))

        return Optimum(found.x, excess, initial - float(found.fun), self._ridge if self.convex else 0.0)

    def predict(self, weights: Array, features: Array) -> Array:
        """The output; for a classifier its probability, and with several outputs the index of the largest."""
        with torch.no_grad():
            outputs = self._outputs(torch.tensor(weights), torch.tensor(features))
        if outputs.dim() > 1:
            return outputs.argmax(1).double().numpy()
        return (outputs.sigmoid() if self._classifies else outputs).numpy()

    def row_losses(self, weights: Array, rows: Rows) -> Array:
        with torch.no_grad():
            outputs = self._outputs(torch.tensor(weights), torch.tensor(rows.features))
            pairs = zip(outputs.split(1), torch.tensor(rows.targets).split(1), strict=True)
            return np.array([float(self._loss(output, target).mean()) for output, target in pairs])

    def scorer(self, rows: Rows) -> Callable[[Array], Score]:
        def score(weights: Array) -> Score:
            predicted = self.predict(weights, rows.features)
            accuracy = float(np.mean(predicted.round() == rows.targets)) if self._classifies else None
            return Score(float(np.mean((predicted - rows.targets) ** 2)), accuracy)

        return score


class Logistic(AutogradModel):
    """Logistic regression from w = 0. Its Hessian lies between ridge·I and XᵀX/(4n) + ridge·I."""

    linear = True

    def __init__(self, options: ModelOptions) -> None:
        def layer(features: int) -> nn.Module:
            linear = nn.Linear(features, 1, bias=False)
            nn.init.zeros_(linear.weight)
            return linear

        super().__init__(layer, nn.functional.binary_cross_entropy_with_logits, options, convex=True, classifies=True)

    def curvature(self, losses: Sequence[AutogradLoss]) -> tuple[float, float]:
        largest = max(float(torch.linalg.matrix_norm(loss.features, 2)) ** 2 / loss.samples for loss in losses)
        return largest / 4 + self._ridge, self._ridge


class Mlp(AutogradModel):
    """One tanh layer under the loss ½(output − y)²."""

    def __init__(self, options: ModelOptions) -> None:
        def layers(features: int) -> nn.Module:
            return nn.Sequential(nn.Linear(features, options.hidden), nn.Tanh(), nn.Linear(options.hidden, 1))

        self._hidden = options.hidden
        super().__init__(layers, lambda outputs, targets: (outputs - targets) ** 2 / 2, options)

    def _outputs(self, flat: Tensor, features: Tensor) -> Tensor:
        if len(features) * self._hidden > _MOST_ACTIVATIONS:
            raise ParameterError(
                f"learning.hidden: {self._hidden:,} units on {len(features):,} rows at once need too much memory. "
                f"Use {_MOST_ACTIVATIONS // len(features):,} or fewer."
            )
        return super()._outputs(flat, features)
