"""Everything that took time, kept as packed numbers: a large run has millions of events."""

from array import array
from collections.abc import Iterator
from typing import NamedTuple

STATION = ""
"""The base station's name in a trace. No device has an empty id."""


class Event(NamedTuple):
    round: int
    device: str
    phase: str
    start_s: float
    end_s: float
    energy_j: float
    bits: float


class Trace:
    def __init__(self) -> None:
        self._numbers = array("d")
        self._codes: dict[tuple[str, str, str], int] = {}

    def add(
        self,
        number: int,
        device: str,
        phase: str,
        activity: str,
        span_s: tuple[float, float],
        joules: float,
        bits: float,
    ) -> None:
        code = self._codes.setdefault((device, phase, activity), len(self._codes))
        self._numbers.extend((number, code, *span_s, joules, bits))

    def __iter__(self) -> Iterator[Event]:
        """In order of their ends."""
        names = [(device, f"{phase}-{activity}") for device, phase, activity in self._codes]
        for number, code, start, end, joules, bits in zip(*[iter(self._numbers)] * 6, strict=True):
            yield Event(int(number), *names[int(code)], start, end, joules, bits)
