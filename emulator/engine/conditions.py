"""What a stage meets on the clock: the channel, overheads, faults, deadlines and batching."""

from dataclasses import dataclass
from typing import Self

from funemu.emulator.engine.uplink import Radio, radio_of
from funemu.emulator.scenario import Scenario
from funemu.emulator.scenario.emulation import EmulationKeys


@dataclass(frozen=True)
class Conditions:
    radio: Radio
    emulation: EmulationKeys
    replan_every: int = 0  # rounds
    batch_window_s: float | None = None  # None serves each request at once

    def undisturbed(self, *, channel: bool = False, overheads: bool = True) -> Self:
        """Without faults, deadlines and batching; and without the true channel, unless it is asked for."""
        kept = EmulationKeys(
            **self.emulation.model_dump(include={"downlink_time", "station_time"} if overheads else set())
        )
        if channel:
            return type(self)(self.radio, kept, self.replan_every)
        return type(self)(self.radio.without_errors(), kept)


def conditions_of(scenario: Scenario) -> Conditions:
    radio, keys = radio_of(scenario), scenario.unlearning
    # Without fading, fresh estimates would only repeat the old ones.
    replan_every = scenario.plan.replan_every if radio.fades else 0
    return Conditions(radio, scenario.emulation, replan_every, keys.batch_window if keys.serve == "batch" else None)
