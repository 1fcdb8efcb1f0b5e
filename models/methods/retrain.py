"""Retraining: the training program from w⁰ on those who stay. It defines what forgetting means."""

from funemu.models.protocol.method import Method

METHOD = Method(
    summary="Train again from the start without the leaver",
    start=lambda history: history.start,
    exact=True,
    dependence="it uses nothing of the leaver's",
)
