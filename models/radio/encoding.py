"""Uploads that are really rounded: what the base station decodes, and the bits that carry it."""

from dataclasses import dataclass

import numpy as np

ENCODINGS = ("float", "stochastic")
FLOAT_WIDTHS: dict[int, type[np.floating]] = {16: np.float16, 32: np.float32, 64: np.float64}
SCALE_BITS = 32

_FINEST = 52  # float64 cannot tell finer levels apart


@dataclass(frozen=True)
class Encoding:
    """A way to put numbers on the air.

    Attributes
    ----------
    name
        "float" rounds each number to the nearest IEEE float of that width. "stochastic" sends one float32 scale M ≥
        max|x|, and rounds each number at random to one of its two neighbours among 2^width evenly spaced levels from −M
        to M, so that the mean is x. The variance is (x − below)·(above − x).
    width
        The bits for each number.
    """

    name: str
    width: int

    def bits(self, numbers: float) -> float:
        """The exact size of an upload of this many numbers, with its scale."""
        return numbers * self.width + (SCALE_BITS if self.name == "stochastic" and numbers else 0)

    def decoded(self, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """What the base station reads.

        Parameters
        ----------
        values
            One upload, of any shape. It is left as it is.
        rng
            For stochastic rounding, which takes one uniform number for each value.

        Returns
        -------
        Array
            An array of the same shape and type. A finite number beyond the format's range is clipped to it. An
            upload that holds NaN or infinity is returned as it is, so that a diverged run is still seen to diverge.
        """
        if not values.size or not np.isfinite(values).all():
            return values
        exact = np.asarray(values, np.float64)
        rounded = _nearest(exact, self.width) if self.name == "float" else _stochastic(exact, self.width, rng)
        return rounded.astype(values.dtype if values.dtype.kind == "f" else np.float64)


def _nearest(values: np.ndarray, width: int) -> np.ndarray:
    largest = float(np.finfo(FLOAT_WIDTHS[width]).max)
    return np.clip(values, -largest, largest).astype(FLOAT_WIDTHS[width])


def _stochastic(values: np.ndarray, width: int, rng: np.random.Generator) -> np.ndarray:
    scale, chance = _scale(values), rng.random(values.shape)
    if not scale:
        return values
    steps = 2.0 ** min(width, _FINEST) - 1
    place = (np.clip(values / scale, -1, 1) + 1) * (steps / 2)
    below = np.floor(place)
    return (2 * (below + (chance < place - below)) - steps) * (scale / steps)


def _scale(values: np.ndarray) -> float:
    """Rounded up, or the largest value would be clipped, and biased."""
    largest = min(float(np.abs(values).max()), float(np.finfo(np.float32).max))
    scale = np.float32(largest)
    return float(scale if float(scale) >= largest else np.nextafter(scale, np.float32(np.inf)))
