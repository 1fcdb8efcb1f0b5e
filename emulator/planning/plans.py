"""A plan, and the paper's way to make one."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from funemu.emulator.advice import many_steps_note
from funemu.emulator.engine.schedule import Phase, Schedule
from funemu.emulator.engine.scheduler import Allocator
from funemu.emulator.planning.accounting import UPDATE, accounted, paper_schedule, protocol_schedule
from funemu.emulator.planning.exchanges import (
    Demand,
    allocate_alone,
    planned_energy_j,
    schedule_demands,
    too_weak,
    unlimited,
)
from funemu.emulator.planning.payload import Payload, payload_of
from funemu.emulator.scenario import Scenario
from funemu.emulator.setup.task import Task
from funemu.models.allocation import fast, schemes
from funemu.models.allocation.schemes import SCHEMES, Candidates, Scheme
from funemu.models.laws import LAWS, Constants
from funemu.models.protocol.exchange import Exchange
from funemu.models.radio.network import Network

NO_BOUND = "No bound applies: the loss is not known to be convex, and L and γ are your estimates."


@dataclass(frozen=True, kw_only=True)
class Plan:
    """An allocation of bandwidth, power and CPU frequency, and the time that it promises.

    Attributes
    ----------
    delay_s, rounds
        The paper's T* and J, or the prediction for `method`.
    basis
        Where they come from: a "bound", a "forecast" from training, a "rehearsal" with no clock, or the "limit" on a
        recovery's rounds.
    delay_range_s, rounds_range
        The least and the most that a prediction allows for.
    promised_s
        A time that `plan.confidence` of all runs keep to, if that was asked for.
    lower_bound_s, worst_case_s
        No allocation beats the first under the paper's model. The second is guaranteed by the tighter bound.
    eta, constants, law, bound_applies
        DANE's local accuracy η, the constants of the lemmas, the law for J, and whether its proof covers this case.
    network, schedule
        The devices that stay, and their grants for each kind of exchange.
    notes
        What was assumed, and what to beware of.
    """

    model: str  # "paper" or "measured"
    scheme: Scheme
    constants: Constants | None  # None where no exchange is DANE's
    eta: float | None
    rounds: float
    delay_s: float
    schedule: Schedule
    budget_rounds: float  # over which the energy budgets are spread
    basis: str = "bound"
    demands: tuple[Demand, ...] = ()  # the exchanges that are not DANE's
    law: str | None = None
    method: str | None = None
    bound_applies: bool = True
    rounds_range: tuple[float, float] | None = None
    delay_range_s: tuple[float, float] | None = None
    promised_s: float | None = None
    lower_bound_s: float | None = None
    worst_case_s: float | None = None
    expects_to_reach: bool | None = None
    notes: tuple[str, ...] = ()

    @property
    def network(self) -> Network:
        return self.schedule.network

    @property
    def dane_steps(self) -> int:
        return self.schedule.steps if self.constants else 1

    def energy_j(self, *, budgeted: bool = False) -> dict[str, float]:
        """By device: over the predicted exchanges, or over all that the budgets are spread over."""
        counts = {
            phase.exchange: self.budget_rounds if budgeted else self.rounds for phase in self.schedule.phases.values()
        }
        counts |= {demand.exchange: demand.budgeted if budgeted else demand.count.likely for demand in self.demands}
        return planned_energy_j(self.schedule, counts)

    def energy_range_j(self) -> list[float] | None:
        """Of all devices, at the two ends of the prediction's range."""
        if self.rounds_range is None:
            return None
        ends = []
        for end, rounds in zip(("low", "high"), self.rounds_range, strict=True):
            demands = tuple(replace(d, count=d.count._replace(likely=getattr(d.count, end))) for d in self.demands)
            ends.append(sum(replace(self, rounds=rounds, demands=demands).energy_j().values()))
        return ends

    def allocator(self, accounting: str, payload: Payload, leavers: Network | None = None) -> Allocator:
        """The plan as the engine needs it."""

        def allocate(exchange: Exchange, network: Network) -> Phase:
            return self.allocate(exchange, replace(network, upload_bits=payload.bits(exchange)))

        schedule = accounted(self.schedule, accounting)
        reschedule = partial(self.schedule_for, accounting=accounting)
        return Allocator(schedule, reschedule, allocate, leavers, payload.broadcast_s)

    def allocate(self, exchange: Exchange, network: Network) -> Phase:
        """For an exchange that the schedule lacks. A leaver's budget need last only for the leavers' exchanges."""
        by_leavers = sum(demand.budgeted for demand in self.demands if demand.exchange.by_leavers)
        count = by_leavers if exchange.by_leavers else self.budget_rounds
        return allocate_alone(exchange, network, max(1, count), self.scheme)

    def schedule_for(self, network: Network, accounting: str) -> Schedule | None:
        """The same rounds, allocated anew for other devices or other gains."""
        if self.constants is None:
            return schedule_demands(network, [demand.among(network) for demand in self.demands], self.scheme)
        if self.model == "measured":
            return protocol_schedule(network, self.scheme, self.schedule.steps, self.budget_rounds)
        passes = self.schedule.phases[UPDATE].passes
        allocation = schemes.allocate(network, self.scheme, passes, self.budget_rounds)
        if allocation is None:
            return None
        return accounted(paper_schedule(network, self.schedule.steps, passes, allocation), accounting)


def training_allocator(task: Task, eta: float | None) -> Allocator:
    """For everyone, with no energy budgets. Given η, it charges DANE's rounds by the scenario's accounting."""
    network, payload = unlimited(task.cell.network), payload_of(task)
    schedule = Schedule(network, 1, {})
    if task.constants and eta:
        passes = float(task.constants.passes(eta))
        if (allocation := fast.allocate(network, passes, 1)) is None:
            raise too_weak(network)
        schedule = paper_schedule(network, task.constants.local_steps(eta), passes, allocation)

    def allocate(exchange: Exchange, asked: Network) -> Phase:
        return allocate_alone(exchange, replace(asked, upload_bits=payload.bits(exchange)), 1, SCHEMES["proposed"])

    return Allocator(accounted(schedule, task.scenario.accounting), allocate=allocate, broadcast_s=payload.broadcast_s)


def fixed_eta(scenario: Scenario, scheme: Scheme) -> float | None:
    """The η that is not left to the scan, if any."""
    return scenario.learning.eta or (scheme.eta and (scenario.plan.fixed_eta or scheme.eta))


def candidates_of(scenario: Scenario, constants: Constants, scheme: Scheme) -> Candidates:
    return schemes.candidates(LAWS[scheme.law or scenario.plan.law], constants, fixed_eta(scenario, scheme))


def paper_plan(
    scenario: Scenario,
    network: Network,
    constants: Constants,
    *,
    scheme: Scheme | None = None,
    convex: bool = True,
    bounded: bool = True,
) -> Plan:
    """Algorithm 5 under the scenario's scheme and law. The lower bound costs more than the plan, so it is optional."""
    scheme = scheme or SCHEMES[scenario.plan.scheme]
    name, fixed = scheme.law or scenario.plan.law, fixed_eta(scenario, scheme)
    law, options = LAWS[name], candidates_of(scenario, constants, scheme)
    best, delay, allocation = schemes.optimise(network, scheme, options, scenario.plan.solver)
    eta, rounds = float(options.eta[best]), float(options.rounds[best])
    schedule = paper_schedule(network, constants.local_steps(eta), float(options.passes[best]), allocation)
    notes, doubts = [], law.unproved(constants, eta)
    if not convex:
        notes.append(NO_BOUND)
    elif doubts:
        notes.append(f"The bound does not apply: {', and '.join(doubts)}. J is {law.label}, taken at face value.")
    if fixed is None and len(options.eta) < len(schemes.ETA_GRID):
        notes.append(f"J is not positive at {len(schemes.ETA_GRID) - len(options.eta)} points of the scan, left out.")
    notes += many_steps_note(scenario, schedule.steps)
    over = rounds * schedule.round_energy_j > network.energy_budget_j * (1 + 1e-9) if scheme.allocate else False
    if np.any(over):
        notes.append(f"Over J rounds, this allocation takes device {network.ids[np.argmax(over)]!r} past its budget.")
    return Plan(
        model="paper",
        scheme=scheme,
        constants=constants,
        law=name,
        bound_applies=convex and not doubts,
        eta=eta,
        rounds=rounds,
        delay_s=float(delay),
        schedule=schedule,
        budget_rounds=rounds,
        lower_bound_s=schemes.lower_bound_s(network, law, constants, fixed) if bounded else None,
        notes=tuple(notes),
    )
