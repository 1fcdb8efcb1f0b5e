"""FedAvg, from McMahan et al., "Communication-Efficient Learning of Deep Networks from Decentralized Data"."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from funemu.models.arrays import Array
from funemu.models.learning.model import LocalLoss, Sgd
from funemu.models.protocol.exchange import Ask, Ending, Exchange, Program, Replies
from funemu.models.protocol.station import Forecast, Station

OVERSHOOT = "the local steps overshoot. Lower learning.step_size"


def fedavg(station: Station, weights: Array) -> Program:
    """`settings.rounds` rounds from `weights`."""
    rounds = station.settings.rounds
    yield station.publish(weights)
    for number in range(rounds):
        updates: Replies = yield ask_updates(station, round_exchange(station), weights, number)
        if np.isfinite(updates.values).all():
            station.record(weights, updates=updates.values)
        weights = weights + updates.mean()
        yield station.publish(weights, advice=OVERSHOOT)
    return Ending("rounds", f"ran its {rounds:,} round{'s' * (rounds != 1)}")


def round_exchange(station: Station) -> Exchange:
    return Exchange("update", passes=sgd_of(station).epochs, algorithm="fedavg")


def ask_updates(station: Station, exchange: Exchange, weights: Array, number: int) -> Ask:
    """Each device trains from `weights` for the exchange's passes, on batches drawn for the round `number`."""
    sgd = replace(sgd_of(station), epochs=int(exchange.passes))

    def train(losses: Mapping[str, LocalLoss]) -> Array:
        seeds = [station.seed("batches", number, user) for user in losses]
        return station.model.train_locally(list(losses.values()), weights, sgd, seeds)

    return station.ask(exchange, train, together=True)


def sgd_of(station: Station) -> Sgd:
    assert station.settings.sgd
    return station.settings.sgd


def forecast_fedavg(station: Station, start: Array | None = None) -> Forecast:
    """A recovery may end sooner."""
    return {round_exchange(station): station.settings.rounds}
