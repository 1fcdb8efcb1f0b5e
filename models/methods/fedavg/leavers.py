"""What the methods that need the leaver's help have in common."""

from collections.abc import Callable, Generator, Mapping
from typing import Any

import numpy as np

from funemu.models.arrays import Array
from funemu.models.learning.model import LocalLoss
from funemu.models.protocol.exchange import Answer, Ask, Exchange, Replies
from funemu.models.protocol.station import Station

FORWARD_PASS = 0.5
"""In gradients, as for a linear model. A deep network's forward pass is nearer to a third of one."""

LeaverWork = Callable[[LocalLoss, int], Answer]
"""From the rows to be forgotten and a seed, the change to all the weights, and the passes that it took."""


def leaver_exchange(station: Station, name: str, passes: float) -> Exchange:
    """A leaver sends no buffers: they would be statistics of the very rows that are to be forgotten."""
    parameters = station.model.parameters
    return Exchange(name, passes=passes, up=parameters if parameters < len(station.weights) else None, by_leavers=True)


def mean_change(station: Station, exchange: Exchange, work: LeaverWork) -> Generator[Ask, Any, Array]:
    """Each leaver works alone, and their changes are averaged by forgotten rows. Use it with `yield from`."""
    parameters = station.model.parameters

    def each(losses: Mapping[str, LocalLoss]) -> list[Answer]:
        answers = (work(loss, station.seed(exchange.name, user)) for user, loss in losses.items())
        return [Answer(change[:parameters], passes) for change, passes in answers]

    total, rows, missing = np.zeros(len(station.weights)), 0.0, None
    # Nobody can stand in for a leaver, so one that misses a deadline is asked again, until it is given up.
    while missing != []:
        replies: Replies = yield station.ask(exchange, each, to=missing, together=True)
        total[:parameters] += replies.samples @ replies.values
        rows += replies.samples.sum()
        missing = [user for user in missing or station.leavers if user not in replies.users]
    return total / rows
