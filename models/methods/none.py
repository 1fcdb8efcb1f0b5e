"""Doing nothing: the baseline that every method must beat."""

from funemu.models.protocol.exchange import Ending, Program
from funemu.models.protocol.method import Method
from funemu.models.protocol.station import Station


def keep(station: Station) -> Program:
    yield station.publish(station.weights)
    return Ending("done", "kept the trained model")


METHOD = Method(
    summary="Keep the trained model",
    program=keep,
    forecast=lambda station: {},
    dependence="it is the model that the leaver shaped",
)
