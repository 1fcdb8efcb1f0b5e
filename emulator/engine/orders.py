"""What passes between the base station and the devices."""

from collections.abc import Generator
from typing import Any, NamedTuple, TypeAlias

import simpy

from funemu.emulator.engine.uplink import Grant
from funemu.models.radio.network import Array

Process: TypeAlias = Generator[simpy.Event, Any, Any]

FAILURES = ("retries", "stalled", "diverged")
"""The kinds of ending after which a request counts as never served."""


class Ending(NamedTuple):
    kind: str
    why: str


class Tray:
    """Collects the replies of one phase. Each phase has its own, so a late reply can never enter another."""

    def __init__(self, env: simpy.Environment, expected: int, *, waits: bool) -> None:
        self._env, self._expected, self._waits = env, expected, waits
        self.replies: dict[str, Array] = {}  # in order of arrival
        self.arrivals_s = [env.now]
        self.failure: Ending | None = None
        self.complete = env.event()
        self.closed = False

    def put(self, user: str, vector: Array) -> None:
        self.replies[user] = vector
        self.arrivals_s.append(self._env.now)
        if len(self.replies) == self._expected:
            self.complete.succeed()

    def fail(self, ending: Ending) -> None:
        if not self.complete.triggered:
            self.failure = ending
            self.complete.succeed()

    def never(self, why: str) -> None:
        """A device is silent for good. No real station is told so: this only spares the emulator an endless wait."""
        if self._waits:
            self.fail(Ending("stalled", f"stalled: {why}, and the policy is to wait"))


class Order(NamedTuple):
    round: int
    phase: str
    weights: Array
    direction: Array | None  # ξ∇F, in the update phase
    grant: Grant | None  # None where the phase is not charged
    tray: Tray
