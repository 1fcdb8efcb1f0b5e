"""The methods in order, and the one to use."""

from collections.abc import Iterable
from typing import NamedTuple


class Standing(NamedTuple):
    name: str
    forgotten: bool
    good: bool
    time_s: float  # on the real protocol, so that all methods are charged alike
    prepays: bool = False  # whether it needs exchanges before the request
    exact: bool = False


def ranked(standings: Iterable[Standing]) -> list[Standing]:
    """Those that pass both questions, then those that forget, then those that are good; in each, the quickest first."""
    return sorted(standings, key=lambda s: (not s.forgotten, not s.good, s.time_s, s.prepays, not s.exact))


def recommend(standings: Iterable[Standing]) -> str | None:
    """The quickest that passes both questions."""
    return next((one.name for one in ranked(standings) if one.forgotten and one.good), None)
