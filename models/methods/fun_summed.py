"""`fun`, mended so that it can arrive.

One calibrated round stands for Δi rounds of training, so an update takes the length of the user's summed update over
those rounds. Plain rounds follow once the history ends.
"""

from funemu.models.protocol.method import Method

METHOD = Method(
    summary="fun with lengths summed over the skipped rounds, and plain rounds once they run out",
    start=lambda history: history.start,
    norms=lambda history: history.summed_norms,
    dependence="its stored norms come from a training run that the leaver steered",
    # The norms, and each user's running sum while training lasts.
    stored_numbers=lambda history: history.summed_norms.size + len(history.users) * len(history.start),
)
