"""A leaver's own copy of the model, for a loop that treats its parameters as one vector. This imports torch."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from funemu.models.arrays import Array
from funemu.models.learning.model import Model
from funemu.models.learning.sgd import seeded


class LocalCopy:
    def __init__(self, module: nn.Module) -> None:
        self.module = module
        self.parameters: list[Tensor] = [value for value in module.parameters() if value.requires_grad]

    @staticmethod
    def joined(parts: Sequence[Tensor]) -> Tensor:
        """In the order of the model's weights. torch's own `parameters_to_vector` refuses channels-last kernels."""
        return torch.cat([part.detach().reshape(-1) for part in parts])

    def vector(self) -> Tensor:
        return self.joined(self.parameters)

    def assign(self, vector: Tensor) -> None:
        parts = vector.split([value.numel() for value in self.parameters])
        for value, part in zip(self.parameters, parts, strict=True):
            value.detach().copy_(part.view(value.shape))


@contextmanager
def local_copy(model: Model, weights: Array, seed: int) -> Iterator[LocalCopy]:
    """In training mode, with dropout that follows `seed`, and gradients whatever the caller has turned off."""
    with seeded(seed), torch.inference_mode(False), torch.enable_grad():
        yield LocalCopy(model.module(weights))
