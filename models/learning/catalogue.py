"""The table of learning tasks. Importing this does not import torch."""

from collections.abc import Callable
from typing import Any

from funemu.models.learning.model import Model, ModelKind, ModelOptions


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
