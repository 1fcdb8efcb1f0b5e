"""L-BFGS at the base station, with one exchange for each evaluation of the loss and its gradient.

It is from Liu and Nocedal, "On the Limited Memory BFGS Method for Large Scale Optimization". Two evaluations are always
compared over the devices that answered both, as in Berahas, Nocedal and Takáč, "A Multi-Batch L-BFGS Method for Machine
Learning". SciPy's minimiser cannot be paused between evaluations, so only its two-loop recursion is used.
"""

from collections import deque
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy  # its optimisers load on first use

from funemu.models.arrays import Array
from funemu.models.learning.model import LocalLoss
from funemu.models.protocol.exchange import Ending, Exchange, Program, Replies
from funemu.models.protocol.station import Station

MEMORY = 20
_SUFFICIENT = 1e-4  # Armijo's share of the decrease that the slope promises
_ROUNDING = 1e-13  # of the loss: smaller changes say nothing, and the slope decides
_MOST_TRIALS = 20
_STATIONARY = 1e-13  # of the first gradient's norm
_STUCK = "stopped: no step lowered the loss any more, as happens once rounding or noise outweighs the gradient"


class Point(NamedTuple):
    """Some weights, and each device's loss and gradient there."""

    weights: Array
    replies: Replies

    def over(self, users: Sequence[str]) -> tuple[float, Array]:
        mean = self.replies.only(users).mean()
        return float(mean[0]), mean[1:]

    def shared_with(self, other: "Point") -> tuple[str, ...]:
        return self.replies.only(other.replies.users).users


def evaluation_exchange(weights: int) -> Exchange:
    return Exchange("evaluation", passes=1, up=weights + 1, algorithm="lbfgs")


def lbfgs(station: Station, weights: Array) -> Program:
    """Each evaluation is a round, and publishes the best model so far."""
    pairs: deque[tuple[Array, Array]] = deque(maxlen=MEMORY)
    yield station.publish(weights)
    first = here = yield from _evaluate(station, weights)
    step = 1.0
    while True:
        loss, gradient = here.over(here.replies.users)
        size = float(np.linalg.norm(gradient))
        yield station.publish(here.weights, gradient_norm=size)
        if here.replies.complete and (ending := _converged(station, first, here, size)):
            return ending
        there = None
        if size:
            there = yield from _line_search(
                station, here, step * _direction(loss, gradient, pairs, station.settings.ridge)
            )
        if there is None and here.replies.complete:
            return Ending("line-search", _STUCK)
        if there is None:  # it is the best for those who answered, and the others may yet come back
            there = yield from _evaluate(station, here.weights)
        if both := here.shared_with(there):
            move, change = there.weights - here.weights, there.over(both)[1] - here.over(both)[1]
            curved = move @ change > 1e-10 * np.linalg.norm(move) * np.linalg.norm(change)
            if curved:
                pairs.append((move, change))
            step = 1.0 if curved or not move.any() else 4 * step
        here = there


def _evaluate(station: Station, weights: Array) -> Program:
    replies = yield station.ask(evaluation_exchange(len(weights)), partial(_loss_and_gradient, weights))
    if np.isfinite(replies.values).all():
        station.record(weights, gradients=replies.values[:, 1:])
    return Point(weights, replies)


def _loss_and_gradient(weights: Array, loss: LocalLoss) -> Array:
    return np.hstack(loss.value_and_gradient(weights))


def _direction(loss: float, gradient: Array, pairs: Sequence[tuple[Array, Array]], ridge: float) -> Array:
    """−H·∇F, where H starts from the last pair's scale. With no pair, Polyak's step, for targets in any unit."""
    if not pairs:
        return -gradient / max(float(gradient @ gradient) / (abs(loss) or 1.0), ridge)
    moves, changes = map(np.array, zip(*pairs, strict=True))
    scale = moves[-1] @ changes[-1] / (changes[-1] @ changes[-1])
    return -scale * scipy.optimize.LbfgsInvHessProduct(moves, scale * changes).matvec(gradient)


def _line_search(station: Station, here: Point, move: Array) -> Program:
    """Backtrack to a point with a lower loss, or give None."""
    for _ in range(_MOST_TRIALS):
        trial = yield from _evaluate(station, here.weights + move)
        if not (both := here.shared_with(trial)):
            return trial  # nobody can compare the two
        (before, gradient), (after, trial_gradient) = here.over(both), trial.over(both)
        slope = float(gradient @ move)
        if slope >= 0 and len(both) < len(here.replies.users):
            return Point(here.weights, here.replies.only(both))  # the direction served a device that has gone
        level = abs(after - before) <= _ROUNDING * abs(before) and abs(trial_gradient @ move) < -0.9 * slope
        if after < before + _SUFFICIENT * slope or level:
            return trial
        yield station.publish(here.weights)
        excess = after - before - slope
        move = move * (np.clip(-slope / (2 * excess), 1e-4, 0.5) if 0 < excess < np.inf else 0.01)
    return None


def _converged(station: Station, first: Point, here: Point, size: float) -> Ending | None:
    """The gradient rule, without L: F − F* ≤ ‖∇F‖²/(2·ridge), and F(w⁰) − F* is at least the fall seen so far.

    Without convexity or a ridge there is no such bound, and the gradient must fall to ε₀ of the first one.
    """
    settings, both = station.settings, first.shared_with(here) or first.replies.users
    first_loss, first_gradient = first.over(both)
    first_size = float(np.linalg.norm(first_gradient))
    stationary = size <= _STATIONARY * first_size
    if settings.by_gradient:
        if station.model.convex and settings.ridge:
            fall = first_loss - here.over(both)[0] + _fall_before(station, first)
            small = size * size / (2 * settings.ridge) <= settings.accuracy * fall
        else:
            small = size <= settings.accuracy * first_size
        if small or stationary:
            return Ending("gradient", "stopped by the gradient rule", size / settings.ridge if settings.ridge else None)
    return Ending("stationary", "stopped where the gradient vanishes") if stationary else None


def _fall_before(station: Station, first: Point) -> float:
    """At least F(w⁰) − F(start), for a start elsewhere than w⁰: by strong convexity, from the first gradient."""
    back = station.history.start - first.weights
    return float(first.over(first.replies.users)[1] @ back + station.settings.ridge * (back @ back) / 2)
