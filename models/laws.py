"""How many rounds and local steps an accuracy takes: Lemmas 1 and 2, and the repaired forms of Lemma 1.

The proofs are in docs/lemma1.md.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from funemu.models.arrays import Array
from funemu.models.errors import ParameterError


@dataclass(frozen=True, kw_only=True)
class Constants:
    """Everything but η that the lemmas depend on."""

    smoothness: float  # L
    strong_convexity: float  # γ
    step_size: float  # δ
    xi: float  # ξ
    accuracy: float  # ε₀
    alpha: float = 1.0  # the smallest ratio of stored norm to fresh norm
    beta: float = 1.0  # the largest

    def __post_init__(self) -> None:
        if self.step_size >= 2 / self.smoothness:
            raise ParameterError(
                f"learning.step_size: δ = {self.step_size:g} is not below 2/L = {2 / self.smoothness:.4g} "
                f"(L = {self.smoothness:.4g}), so local steps diverge. "
                f"Use learning.step_size = {1 / self.smoothness:.3g}, or scale the features."
            )

    @property
    def largest_xi(self) -> float:
        """γ/(Lβ), the end of Lemma 1's range."""
        return self.strong_convexity / (self.smoothness * self.beta)

    def passes(self, eta: Array | float) -> Array:
        """Lemma 2's v·log₂(1/η), not rounded, with v = 2/((2 − Lδ)δγ)."""
        return -2 * np.log2(eta) / ((2 - self.smoothness * self.step_size) * self.step_size * self.strong_convexity)

    def local_steps(self, eta: float) -> int:
        """The whole steps that a device takes."""
        return max(1, math.ceil(self.passes(eta)))

    def local_accuracy(self, steps: int) -> float:
        """The η that Lemma 2 promises for this many steps."""
        return 2 ** (-steps / float(self.passes(0.5)))


@dataclass(frozen=True)
class Law:
    """A bound gap ≤ exp(−rate·j) after j rounds, and so a round count J = ln(1/ε₀)/rate."""

    label: str
    rate: Callable[[Constants, Array], Array]
    doubts: Callable[[Constants, float], list[str]]  # the conditions of its proof that fail
    needs_equal_ratios: bool = False  # its proof puts β where α belongs

    def unproved(self, constants: Constants, eta: float) -> list[str]:
        """Every reason why J has no proof at these constants: the `doubts`, and α < β where that matters."""
        unequal = self.needs_equal_ratios and constants.alpha < constants.beta
        slip = [f"α = {constants.alpha:.3g} is below β = {constants.beta:.3g}"] if unequal else []
        return self.doubts(constants, eta) + slip

    def rounds(self, constants: Constants, eta: Array | float) -> Array:
        """J(η), not rounded; infinite where the formula is not positive."""
        rate = self.rate(constants, np.asarray(eta))
        with np.errstate(divide="ignore", over="ignore"):
            return math.log(1 / constants.accuracy) / np.where(rate > 0, rate, 0.0)


def _appendix_rate(c: Constants, eta: Array, ratio: float, root: Array) -> Array:
    slack = c.strong_convexity - c.smoothness * c.xi * c.beta
    return c.xi * ratio * (slack * root**2 + (1 - eta) * c.strong_convexity**2) / (2 * c.smoothness**2)


def _root(c: Constants, eta: Array) -> Array:
    return math.sqrt(c.strong_convexity) - np.sqrt(eta * c.smoothness)


def _printed(c: Constants, eta: Array) -> Array:
    return _appendix_rate(c, eta, c.beta, _root(c, eta))


def _mended(c: Constants, eta: Array) -> Array:
    return _appendix_rate(c, eta, c.alpha, np.maximum(0, _root(c, eta)))


def _tight(c: Constants, eta: Array) -> Array:
    return c.alpha * c.xi * c.strong_convexity * (1 - eta) / c.smoothness


def _retrain(c: Constants, eta: Array) -> Array:
    return c.xi * c.strong_convexity**2 * (1 - eta) / (2 * c.smoothness**2)


def _xi_above(xi: float, limit: float, name: str) -> list[str]:
    return [f"ξ = {xi:g} is above {name} = {limit:.3g}"] if xi > limit else []


def _xi_doubts(c: Constants, eta: float) -> list[str]:
    return _xi_above(c.xi, c.largest_xi, "γ/(Lβ)")


def _retrain_doubts(c: Constants, eta: float) -> list[str]:
    return _xi_above(c.xi, c.strong_convexity / c.smoothness, "γ/L")


def _printed_doubts(c: Constants, eta: float) -> list[str]:
    limit = c.strong_convexity / c.smoothness
    return _xi_doubts(c, eta) + ([f"η = {eta:.3g} is above γ/L = {limit:.3g}"] if eta > limit else [])


LAWS = {
    "printed": Law("Lemma 1 as printed", _printed, _printed_doubts, needs_equal_ratios=True),
    "mended": Law("the mended bound", _mended, _xi_doubts),
    "tight": Law("the tighter bound", _tight, _xi_doubts),
    "retrain": Law("DANE's retraining bound", _retrain, _retrain_doubts),
}
