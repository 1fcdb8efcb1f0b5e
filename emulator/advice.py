"""Where the paper's plan fails, a command that does the same job without it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from funemu.data.errors import InputError
from funemu.emulator.scenario import Scenario
from funemu.emulator.scenario.writing import command_for
from funemu.models.errors import InfeasibleError, ParameterError
from funemu.models.radio.network import Network

_MANY_STEPS = 1000
_UPLOADS = 500  # that a budget should pay for; L-BFGS seldom needs a fifth of them


def lbfgs_command(scenario: Scenario, network: Network | None = None) -> str:
    """A sentence that ends in the command. Given a `network` whose budgets are too small, it raises them."""
    changes: dict[str, Any] = {"learning.algorithm": "lbfgs", "unlearning.methods": None}
    first = ""
    if network is not None and (_UPLOADS * network.upload_floor_j > network.energy_budget_j).any():
        changes["device.energy_budget"] = budget = f"{2 * _UPLOADS * network.upload_floor_j.max():.2g} J"
        if scenario.network.devices:
            first = f"If the device table has energy_budget_j, raise it to {budget}. "
    return f"{first}L-BFGS needs no L, γ, ξ, δ or η, and few uploads:\n  {command_for(scenario, changes)}"


@contextmanager
def advising(scenario: Scenario, network: Network | None = None, *, when: bool = True) -> Iterator[None]:
    """Add that command to an error of DANE or of the paper's plan."""
    try:
        yield
    except (InputError, ParameterError, InfeasibleError) as error:
        if not when:
            raise
        raise type(error)(f"{error}\n{lbfgs_command(scenario, network)}") from None


def many_steps_note(scenario: Scenario, steps: int) -> tuple[str, ...]:
    if steps < _MANY_STEPS:
        return ()
    return (
        f"Each round takes {steps:,} local steps, since Lemma 2 asks for more of them the smaller δ·γ is. "
        + lbfgs_command(scenario),
    )
