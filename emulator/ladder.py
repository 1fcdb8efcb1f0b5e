"""From promise to outcome: T*, and then one thing at a time that the delay model leaves out."""

from dataclasses import dataclass, replace

from funemu.emulator.engine.clock import Counting, Meters, emulate, undisturbed
from funemu.emulator.engine.schedule import UPDATE, Schedule
from funemu.emulator.planning.plans import Plan
from funemu.emulator.scenario import Scenario
from funemu.emulator.stages import Outcome


@dataclass(frozen=True)
class Rung:
    name: str
    label: str
    time_s: float
    finished: bool = True  # False if an upload passed the cap on retries first


@dataclass(frozen=True)
class Ladder:
    method: str
    rounds: int
    rungs: tuple[Rung, ...]
    slowest: str  # the device that held the rounds up; where all finish together, the one that needs most band
    slowest_waits: int  # in which it was last
    waits: int


def climb(scenario: Scenario, promise: Plan | None, plan: Plan, outcomes: dict[str, Outcome]) -> Ladder:
    """For the method that the plan was made for; under the paper's plan, the first that reached ε₀."""
    reached = [name for name, outcome in outcomes.items() if outcome.reached and plan.model == "paper"]
    method = (reached or list(outcomes))[0]
    outcome, keys = outcomes[method], scenario.emulation
    rounds, steps, closing = outcome.rounds, outcome.steps, outcome.meters.ending.kind == "gradient"

    def timed(schedule: Schedule, count: float, overheads: bool = False) -> float:
        """Rounds without chance are all alike, so one is emulated."""
        calm = undisturbed(scenario, overheads=overheads)
        last_s = emulate(calm, schedule, Counting(0, closing_gradient=closing)).time_s
        return count * emulate(calm, schedule, Counting(1)).time_s + last_s

    rungs, protocol = [], plan.schedule.accounted("protocol")
    if promise:
        whole = replace(promise.schedule, steps=steps).with_whole_steps()
        rungs += [
            Rung("promise", f"T*, for J = {promise.rounds:,.0f} rounds", timed(promise.schedule, promise.rounds)),
            Rung("rounds", f"with the {rounds:,} rounds that were run", timed(promise.schedule, rounds)),
            Rung(
                "steps",
                f"with whole local steps ({steps}, not {promise.schedule.phases[UPDATE].passes:.2f})",
                timed(whole, rounds),
            ),
            Rung("uploads", "with the second upload", timed(whole.accounted("protocol"), rounds)),
        ]
    if plan is not promise:
        rungs.append(Rung("allocation", "with the measured plan's allocation", timed(protocol, rounds)))
    if keys.downlink_time or keys.station_time:
        rungs.append(Rung("overheads", "with downlink and station time", timed(protocol, rounds, overheads=True)))
    meters = _over_true_channel(scenario, plan, Counting(rounds, closing_gradient=closing))
    rungs.append(Rung("channel", "with the true channel", meters.time_s, meters.ending.kind == "counted"))
    if keys.faults or keys.stop_at_budget or keys.policy != "wait" or any(s.at_s for s in outcome.meters.services):
        meters = outcome.meters
        if scenario.accounting == "protocol":
            rungs.append(Rung("events", "with requests, faults and deadlines", meters.time_s))
    widest = plan.network.ids[int(protocol.phases[UPDATE].allocation.bandwidth_hz.argmax())]
    slowest, count = next(iter(meters.last_in.items()), (widest, 0))
    return Ladder(method, rounds, tuple(rungs), slowest, count, meters.waits)


def _over_true_channel(scenario: Scenario, plan: Plan, learner: Counting) -> Meters:
    return emulate(
        undisturbed(scenario, channel=True),
        plan.schedule.accounted("protocol"),
        learner,
        reschedule=lambda network: plan.schedule_for(network, "protocol"),
    )
