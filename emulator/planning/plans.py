"""A plan, and the paper's way to make one."""

from dataclasses import dataclass

import numpy as np

from funemu.emulator.engine.schedule import GRADIENT, UPDATE, Phase, Schedule
from funemu.emulator.scenario import Scenario
from funemu.models.allocation import schemes
from funemu.models.allocation.phases import allocate_phases
from funemu.models.allocation.schemes import SCHEMES, Candidates, Scheme
from funemu.models.laws import LAWS, Constants
from funemu.models.radio.network import Network

NO_BOUND = "No bound applies: the loss is not known to be convex, and L and γ are your estimates."


@dataclass(frozen=True, kw_only=True)
class Plan:
    model: str  # "paper" or "measured"
    scheme: Scheme
    constants: Constants
    eta: float
    rounds: float  # J, or the forecast
    delay_s: float  # T*, or the forecast
    schedule: Schedule
    budget_rounds: float  # over which the energy budgets are spread
    law: str | None = None
    method: str | None = None  # that a measured plan was made for
    bound_applies: bool = True  # False where J, or the worst case, has no proof behind it
    lower_bound_s: float | None = None
    worst_case_s: float | None = None
    expects_to_reach: bool | None = None
    notes: tuple[str, ...] = ()

    @property
    def network(self) -> Network:
        return self.schedule.network

    def schedule_for(self, network: Network, accounting: str) -> Schedule | None:
        """The same rounds, allocated anew for other devices or other gains."""
        if self.model == "measured":
            return protocol_schedule(network, self.scheme, self.schedule.steps, self.budget_rounds)
        passes = self.schedule.phases[UPDATE].passes
        allocation = schemes.allocate(network, self.scheme, passes, self.budget_rounds)
        if allocation is None:
            return None
        return Schedule(network, self.schedule.steps, {UPDATE: Phase(passes, allocation)}).accounted(accounting)


def protocol_schedule(network: Network, scheme: Scheme, steps: int, rounds: float) -> Schedule | None:
    """An allocation for each of the protocol's two phases. A scheme from outside gives each half of the energy."""
    passes = (1.0, steps - 1.0)
    if scheme.allocate is None:
        first, second = allocate_phases(network, passes, rounds, scheme.equal_bandwidth) or (None, None)
    else:
        first, second = (schemes.allocate(network, scheme, count, 2 * rounds) for count in passes)
    if first is None or second is None:
        return None
    return Schedule(network, steps, {GRADIENT: Phase(passes[0], first), UPDATE: Phase(passes[1], second)})


def candidates_of(scenario: Scenario, constants: Constants, scheme: Scheme) -> Candidates:
    return schemes.candidates(LAWS[scheme.law or scenario.plan.law], constants, scenario.learning.eta or scheme.eta)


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
    name, fixed = scheme.law or scenario.plan.law, scenario.learning.eta or scheme.eta
    law, options = LAWS[name], candidates_of(scenario, constants, scheme)
    best, delay, allocation = schemes.optimise(network, scheme, options, scenario.plan.solver)
    eta, rounds = float(options.eta[best]), float(options.rounds[best])
    schedule = Schedule(network, constants.local_steps(eta), {UPDATE: Phase(float(options.passes[best]), allocation)})
    notes, doubts = [], law.doubts(constants, eta)
    if not convex:
        notes.append(NO_BOUND)
    elif doubts:
        notes.append(f"The bound does not apply: {', and '.join(doubts)}. J is {law.label}, taken at face value.")
    if fixed is None and len(options.eta) < len(schemes.ETA_GRID):
        notes.append(f"J is not positive at {len(schemes.ETA_GRID) - len(options.eta)} points of the scan, left out.")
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
