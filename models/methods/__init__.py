"""The unlearning methods. Each is DANE on those who stay; they differ in where they start and what they rescale.

`fun` is Algorithm 1 of "Federated Unlearning Over Wireless Networks", which takes its calibration from FedEraser.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from funemu.models.protocol.history import History
from funemu.models.radio.network import Array


@dataclass(frozen=True, kw_only=True)
class Method:
    start: Callable[[History], Array]
    norms: Callable[[History], Array] | None = None  # (rounds, users): the length given to each update
    continues: bool = True  # with plain rounds, once the norms run out
    exact: bool = False  # the result is independent of the leaver's rows
    dependence: str = "no claim is made"  # what of the leaver is left in its inputs
    stored_numbers: Callable[[History], int] = lambda history: 0  # kept for it, beside the current model

    def stored_bytes(self, history: History) -> int:
        return self.stored_numbers(history) * history.start.itemsize


METHODS = {
    "fun": Method(
        start=lambda history: history.start,
        norms=lambda history: history.norms,
        continues=False,
        dependence="its stored norms come from a training run that the leaver steered",
        stored_numbers=lambda history: history.norms.size,
    ),
    "retrain": Method(start=lambda history: history.start, exact=True, dependence="it uses nothing of the leaver's"),
    "fun-summed": Method(
        start=lambda history: history.start,
        norms=lambda history: history.summed_norms,
        dependence="its stored norms come from a training run that the leaver steered",
        # The norms, and each user's running sum while training lasts.
        stored_numbers=lambda history: history.summed_norms.size + len(history.users) * len(history.start),
    ),
    "warm-start": Method(
        start=lambda history: history.trained, dependence="it starts from the model that the leaver shaped"
    ),
}


def norm_ratios(stored: Array, fresh: Array) -> Array:
    """‖h_k‖/‖ĥ_k‖, by which calibration scales each update. A zero update stays zero."""
    return np.divide(stored, fresh, out=np.zeros_like(fresh), where=fresh > 0)


def gradient_threshold(first_gradient: Array, accuracy: float, smoothness: float, strong_convexity: float) -> float:
    """The ‖∇F‖ at or below which the gap is at most ε₀, with no need of F*.

    It follows from F − F* ≤ ‖∇F‖²/(2γ) and F(w⁰) − F* ≥ ‖∇F(w⁰)‖²/(2L).
    """
    return float(np.linalg.norm(first_gradient) * np.sqrt(accuracy * strong_convexity / smoothness))
