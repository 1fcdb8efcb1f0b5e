"""The keys of `[learning]`."""

from typing import Annotated, Self

from pydantic import model_validator

from funemu.data.limits import MAX_ROUNDS
from funemu.emulator.scenario import fields as f
from funemu.emulator.scenario.fields import Section, key, one_of
from funemu.models.learning.catalogue import MODELS


class LearningKeys(Section):
    model: Annotated[str, one_of(MODELS)] = key("ridge", '"ridge", "logistic" or "mlp"')
    hidden: f.Whole = key(16, "The MLP's hidden units", ge=1, le=1024)
    ridge: f.Real = key(2.0, "The loss has (ridge/2)‖w‖² added", ge=0, le=1e12)
    step_size: f.Real = key(0.1, "δ, of the local gradient steps; below 2/L", ge=1e-30)
    xi: f.Real = key(0.1, "ξ, the weight of the global gradient in the local problem", ge=1e-12, le=1e6)
    accuracy: f.Real = key(1e-3, "ε₀, the relative gap at which training and unlearning stop", ge=1e-24, lt=1)
    alpha: f.Real | None = key(None, "α, the least norm ratio assumed; min(1, β) by default", ge=1e-12, examples=[0.8])
    beta: f.Real = key(1.0, "β, the largest norm ratio assumed", ge=1e-12, le=1e12)
    eta: f.Real | None = key(None, "η, the local accuracy; optimised when absent", gt=0, lt=1, examples=[0.5])
    smoothness: f.Real | None = key(None, "L; measured unless both L and γ are given", gt=0, le=1e30, examples=[4.0])
    strong_convexity: f.Real | None = key(None, "γ", ge=1e-30, examples=[2.0])
    max_rounds: f.Whole = key(20_000, "Training, and each method, gives up after this many", ge=1, le=MAX_ROUNDS)

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.alpha and self.alpha > self.beta:
            raise ValueError(f"alpha = {self.alpha:g} is above beta = {self.beta:g}")
        if self.smoothness and self.strong_convexity and self.strong_convexity > self.smoothness:
            raise ValueError(f"strong_convexity = {self.strong_convexity:g} is above smoothness = {self.smoothness:g}")
        return self
