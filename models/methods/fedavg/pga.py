"""Projected gradient ascent, from Halimi et al., "Federated Unlearning: How to Efficiently Erase a Client in FL?".

The reference r is the last round's average without the leaver. From r the leaver climbs its loss, within a ball around
r, until it does little better than guessing. Recovery follows.
"""

import math
from collections import deque
from functools import partial

import numpy as np

from funemu.models.arrays import Array
from funemu.models.learning.model import LocalLoss
from funemu.models.methods.fedavg.leavers import leaver_exchange, mean_change
from funemu.models.protocol.exchange import Answer, Exchange, Program
from funemu.models.protocol.method import Method
from funemu.models.protocol.station import Station
from funemu.models.training.fedavg import forecast_fedavg, sgd_of

_FRESH_MODELS = 10
_NEAR_CHANCE = 1.2  # times the accuracy of a guess: 12% for ten classes
_JUDGED_ROWS = 32  # the fewest from which the leaver judges its accuracy


def ascent(station: Station) -> Exchange:
    return leaver_exchange(station, "ascent", station.settings.options["pga_epochs"])


def pga(station: Station) -> Program:
    reference = without_leavers(station)
    work = partial(climb, station, reference, radius_around(station, reference))
    change = yield from mean_change(station, ascent(station), work)
    return (yield from station.train(reference + change))


def without_leavers(station: Station) -> Array:
    """A user who stays with fewer rows stays in the average too, as its update cannot be split."""
    history = station.history
    if history.last_updates is None:
        return station.weights
    updates, everyone = history.last_updates, list(dict.fromkeys((*station.users, *station.leavers)))
    with_them, without = (
        history.shares(users) @ updates[history.columns(users)] for users in (everyone, station.users)
    )
    return station.weights - with_them + without


def radius_around(station: Station, reference: Array) -> float:
    model = station.model
    fresh = (model.fresh(station.seed("fresh model", k)) for k in range(_FRESH_MODELS))
    squared = np.mean([np.sum((reference - weights)[: model.parameters] ** 2) for weights in fresh])
    return math.sqrt(station.settings.options["pga_radius"] * squared)


def climb(station: Station, reference: Array, radius: float, loss: LocalLoss, seed: int) -> Answer:
    """The leaver's side. Its accuracy is that of its latest batch, which costs no pass of its own."""
    import torch

    from funemu.models.learning.sgd import batches, gradients
    from funemu.models.methods.fedavg.local import local_copy

    model, keys, size = station.model, station.settings.options, sgd_of(station).batch_size
    hits: deque[bool] = deque(maxlen=min(loss.samples, max(size, _JUDGED_ROWS)))
    with local_copy(model, reference, seed) as local:
        centre, rows = local.vector(), 0
        point, velocity = centre.clone(), torch.zeros_like(centre)
        for features, targets in batches(loss, keys["pga_epochs"], size, seed):
            outputs, rows = local.module(features), rows + len(targets)
            logits = model.logits(outputs)
            hits.extend((logits.argmax(1) == targets).tolist())
            enough = _NEAR_CHANCE / logits.shape[1] if keys["pga_accuracy"] is None else keys["pga_accuracy"]
            if len(hits) == hits.maxlen and sum(hits) <= enough * len(hits):
                break
            gradient = local.joined(gradients(model.loss(outputs, targets), local.parameters))
            velocity = keys["pga_momentum"] * velocity + gradient * (keys["pga_clip"] / gradient.norm()).clamp(max=1)
            offset = point + keys["pga_step_size"] * velocity - centre
            point = centre + offset * (radius / offset.norm()).nan_to_num(1).clamp(max=1)
            local.assign(point)
        return Answer((point - centre).double().numpy(), rows / loss.samples)


METHOD = Method(
    summary="PGA: the leaver climbs its own loss within a ball, and then the others recover",
    program=pga,
    forecast=lambda station: {ascent(station): 1, **forecast_fedavg(station)},
    needs_leaver=True,
    recovers=True,
    dependence="it starts from the model that the leaver shaped, and reads the leaver's rows again",
    reveals="one more update from the rows that are to be forgotten",
    stored_numbers=lambda history: len(history.users) * len(history.start),  # anyone may be the one to leave
    algorithms=("fedavg",),
    classifiers_only=True,
)
