"""The verdict on a method that missed ε₀ with rounded uploads."""

from collections.abc import Mapping
from dataclasses import replace

from funemu.emulator.preparation import Planned
from funemu.emulator.scenario.loading import change
from funemu.emulator.stages import Outcome, Trained, unlearn_untimed

_OTHER_CAUSES = ("retries", "stalled")


def rounding_notes(planned: Planned, outcomes: Mapping[str, Outcome]) -> list[str]:
    """Name each method that fails only for the rounding, which a second try with exact uploads shows."""
    task, keys = planned.trained.task, planned.trained.task.scenario.network
    if keys.encoding is None:
        return []
    exact = replace(task, scenario=change(task.scenario, {"network.encoding": None}))
    trained, notes = Trained(exact, planned.history, timed=False), []
    for name, outcome in outcomes.items():
        if outcome.reached or outcome.gap is None or outcome.meters.ending.kind in _OTHER_CAUSES:
            continue
        if (again := unlearn_untimed(trained, planned.steps, name)).reached:
            notes.append(
                f"{name} cannot stand {keys.bits_per_weight}-bit {keys.encoding} rounding: it ends at a gap of "
                f"{outcome.gap:.2g} after {outcome.rounds:,} rounds, and with exact uploads it reaches ε₀ in "
                f"{again.rounds:,}. Raise network.bits_per_weight."
            )
    return notes
