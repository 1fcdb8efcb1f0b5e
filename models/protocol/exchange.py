"""The exchange: the base station sends something out, each device works on its own rows, and the answers come back."""

from collections.abc import Callable, Generator, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple, TypeAlias

from funemu.models.arrays import Array


@dataclass(frozen=True)
class Exchange:
    """One kind of exchange, and what it costs in the units of the radio model.

    Parameters
    ----------
    name
        What the trace calls it.
    passes
        Each device's work, in gradients over all of its rows. A device that may stop early states the most.
    up, down
        The numbers that each device uploads, and that the base station broadcasts. None is one for each weight.
    by_leavers
        Whether the leavers answer, from the rows that are to be forgotten, in place of those who stay.
    algorithm
        The training algorithm to whose round it belongs. A method's own exchanges leave it empty.

    Raises
    ------
    ValueError
        If a cost is negative or not finite, or nothing is uploaded.
    """

    name: str
    _: KW_ONLY
    passes: float = 1.0
    up: int | None = None
    down: int | None = None
    by_leavers: bool = False
    algorithm: str = ""

    def __post_init__(self) -> None:
        if not 0 <= self.passes < 1e300 or (self.up is not None and self.up < 1) or (self.down or 0) < 0:
            raise ValueError(f"The exchange {self.name!r} needs passes ≥ 0, up ≥ 1 and down ≥ 0.")


class Answer(NamedTuple):
    """What a device's work returns, in place of a bare array, if it may stop early.

    Parameters
    ----------
    values
        The numbers to upload.
    passes
        The passes that it really made, which the clock then charges.
    """

    values: Array
    passes: float


@dataclass(frozen=True)
class Replies:
    """The answers that arrived, in the users' own order whatever the order of arrival. There is at least one."""

    users: tuple[str, ...]
    values: Array  # (users, numbers)
    samples: Array  # the rows behind each answer
    complete: bool  # whether everyone who was asked has answered

    @property
    def shares(self) -> Array:
        """D_k/D among those who answered."""
        return self.samples / self.samples.sum()

    def mean(self) -> Array:
        """The average of the answers, weighted by rows."""
        return self.shares @ self.values

    def only(self, users: Sequence[str]) -> "Replies":
        """The answers of those among these users who gave one."""
        wanted = set(users)
        rows = [k for k, user in enumerate(self.users) if user in wanted]
        if len(rows) == len(self.users):
            return self
        return Replies(tuple(self.users[k] for k in rows), self.values[rows], self.samples[rows], False)


class Ask(NamedTuple):
    """A program's order for one exchange. `Station.ask` makes it."""

    exchange: Exchange
    work: Callable[..., Any] | None  # None where an exchange is only timed
    to: tuple[str, ...] | None = None
    together: bool = False
    passes: dict[str, float] | None = None  # where an exchange is only timed, those that devices once made


class Publish(NamedTuple):
    """A program's new model, which ends a round. `Station.publish` makes it."""

    weights: Array
    gradient_norm: float | None = None
    ratios: Array | None = None
    advice: str = ""


class Ending(NamedTuple):
    """Why the work stopped. A program may return one.

    Parameters
    ----------
    kind
        A short name, which results give as `stop`.
    why
        The same in words that follow the method's name, such as "ran out of history".
    distance
        How far at most the model is from the optimum, if a last gradient shows that.
    """

    kind: str
    why: str
    distance: float | None = None


FAILURES = ("retries", "stalled", "diverged")
"""The kinds of ending after which a request counts as never served."""

Program: TypeAlias = Generator[Ask | Publish, Any, Any]
"""The base station's side of an algorithm. It gets `Replies` for each `Ask` that it yields."""


class Count(NamedTuple):
    """How often an exchange is expected: most likely, at the least and at the most."""

    likely: float
    low: float
    high: float
    users: tuple[str, ...] | None = None  # who is asked, if not everyone
