"""Fine-tuning: the training program goes on from the trained model, on those who stay."""

from funemu.models.protocol.method import Method

METHOD = Method(
    summary="Go on training the trained model without the leaver",
    start=lambda history: history.trained,
    recovers=True,
    dependence="it starts from the model that the leaver shaped",
)
