"""What every device is to do in a round, and with what bandwidth, power and frequency."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from funemu.models.radio.network import Allocation, Array, Network

GRADIENT, UPDATE = "gradient", "update"


@dataclass(frozen=True)
class Phase:
    """Passes over each device's rows, an upload, and a wait for the slowest."""

    passes: float
    allocation: Allocation


@dataclass(frozen=True)
class Schedule:
    network: Network  # as it was estimated
    steps: int  # n, the local steps that are really taken
    phases: dict[str, Phase]  # without GRADIENT, gradients are exchanged for free, as in the paper's delay model

    @property
    def round_s(self) -> float:
        return sum(self.phase_s(name) for name in self.phases)

    @property
    def round_energy_j(self) -> Array:
        return np.sum([phase.allocation.energy_j(self.network, phase.passes) for phase in self.phases.values()], axis=0)

    def phase_s(self, name: str) -> float:
        phase = self.phases.get(name)
        return phase.allocation.duration_s(self.network, phase.passes) if phase else 0.0

    def with_whole_steps(self) -> Self:
        """One upload a round, after n passes."""
        return replace(self, phases={UPDATE: Phase(self.steps, self.phases[UPDATE].allocation)})

    def accounted(self, accounting: str) -> Self:
        """Under "protocol", Algorithm 1 as written. The first local step needs no pass: its gradient is ξ∇F."""
        if accounting == "paper" or GRADIENT in self.phases:
            return self
        allocation = self.phases[UPDATE].allocation
        return replace(self, phases={GRADIENT: Phase(1, allocation), UPDATE: Phase(self.steps - 1, allocation)})

    def only(self, ids: Sequence[str]) -> Self:
        """The same grants for fewer devices."""
        position = {user: k for k, user in enumerate(self.network.ids)}
        rows = [position[user] for user in ids]
        phases = {
            name: Phase(phase.passes, Allocation(*(values[rows] for values in vars(phase.allocation).values())))
            for name, phase in self.phases.items()
        }
        return replace(self, network=self.network.only(ids), phases=phases)
