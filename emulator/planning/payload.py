"""What an upload weighs on the air, and what arrives of it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from funemu.emulator.setup.task import Task
from funemu.emulator.streams import stream
from funemu.models.protocol.exchange import Exchange
from funemu.models.radio.encoding import Encoding
from funemu.models.radio.network import Array


@dataclass(frozen=True)
class Payload:
    model_bits: float  # s, the size of one number for each weight
    weights: int
    rounding: Encoding | None = None
    seed: int = 0
    draw: int = 0

    def bits(self, exchange: Exchange) -> float:
        if self.rounding:
            return float(self.rounding.bits(exchange.up or self.weights))
        return self.model_bits if exchange.up is None else self.model_bits * exchange.up / self.weights

    def received(self, values: Array, users: Sequence[str], serial: int) -> Array:
        if self.rounding is None:
            return values
        streams = (stream(self.seed, f"rounding {serial}", self.draw, user) for user in users)
        return np.array([self.rounding.decoded(row, rng) for row, rng in zip(values, streams, strict=True)])


def payload_of(task: Task) -> Payload:
    scenario = task.scenario
    size = len(task.model.start)
    return Payload(task.cell.network.upload_bits, size, scenario.network.rounding, scenario.seed, scenario.draw)
