"""Liu et al., "FedEraser: Enabling Efficient Client-Level Data Removal from Federated Learning Models".

From w⁰, one round for each stored round 1, 1 + Δi, …. Those who stay make a few local passes, which give V_k, and
w += Σ p_k‖Δ_k‖·V_k/‖V_k‖, where Δ_k was the user's update in that round of training and p_k is its share of the rows.
Public versions differ: here the norms are of the whole vector, and are not multiplied by Δi.
"""

import numpy as np

from funemu.models.protocol.exchange import Ending, Exchange, Program, Replies
from funemu.models.protocol.method import Method
from funemu.models.protocol.station import Station
from funemu.models.training.fedavg import OVERSHOOT, ask_updates


def calibration(station: Station) -> Exchange:
    return Exchange("calibration", passes=station.settings.options["epochs"])


def federaser(station: Station) -> Program:
    history, parameters = station.history, station.model.parameters
    weights = history.start
    yield station.publish(weights)
    for k, stored in enumerate(history.norms):
        number = k * station.settings.options["interval"]
        fresh: Replies = yield ask_updates(station, calibration(station), weights, number)
        norms = np.linalg.norm(fresh.values, axis=1)
        ratios = np.divide(stored[history.columns(fresh.users)], norms, out=np.zeros_like(norms), where=norms > 0)
        step = (fresh.shares * ratios) @ fresh.values
        # Buffers are statistics, not steps: a stretched one could be a negative variance.
        step[parameters:] = fresh.shares @ fresh.values[:, parameters:]
        weights = weights + step
        yield station.publish(weights, ratios=ratios[norms > 0], advice=OVERSHOOT)
    return Ending("done", "calibrated every stored round")


METHOD = Method(
    summary="FedEraser: a few cheap rounds from the start, with each update rescaled to its stored length",
    program=federaser,
    forecast=lambda station: {calibration(station): len(station.history.norms)},
    dependence="its stored norms come from a training run that the leaver steered",
    stored_numbers=lambda history: history.norms.size,
    algorithms=("fedavg",),
)
