"""The measured plan: for the real protocol, from the training history alone."""

import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from funemu.emulator.engine.schedule import Schedule
from funemu.emulator.planning.accounting import GRADIENT, accounted, protocol_schedule
from funemu.emulator.planning.plans import NO_BOUND, Plan, fixed_eta
from funemu.emulator.scenario import Scenario
from funemu.models.allocation import fast
from funemu.models.allocation.phases import round_bound_s
from funemu.models.allocation.schemes import Scheme, require_energy
from funemu.models.errors import InfeasibleError
from funemu.models.laws import LAWS, Constants
from funemu.models.methods import METHODS
from funemu.models.protocol.history import History
from funemu.models.radio.network import Network
from funemu.models.training.forecast import Forecast, Forecaster

MOST_STEPS = 1000
_SOLVED = 1e-9  # a local accuracy past which more steps change nothing
_NEAR = 1.002  # step counts that cannot gain this much are not allocated
_FINE, _COARSE = 1.02, 1.3  # ratios between the step counts tried; a round lengthens by no more than that
_FINALISTS = 2
_BOUNDED_ERRORS = ("none", "worst", "uniform")


def measured_plan(
    scenario: Scenario,
    network: Network,
    constants: Constants,
    history: History,
    *,
    scheme: Scheme,
    trained_steps: int,
    convex: bool,
    enclosed: bool = True,
    method: str | None = None,
    steps: int | None = None,
) -> Plan:
    """For `method`, the first by default, at the quickest count of local steps unless `steps` is given."""
    name, keys = method or scenario.unlearning.methods[0], scenario.emulation
    by_gradient = scenario.unlearning.stop == "gradient"
    forecaster = Forecaster(history, network.ids, METHODS[name], constants)
    cautious = Forecaster(history, network.ids, METHODS[name], constants, cautious=True)
    overhead_s = keys.downlink_time + keys.station_time

    def forecast(steps: int) -> Forecast:
        return forecaster.forecast(steps, by_gradient=by_gradient, max_rounds=scenario.learning.max_rounds)

    def reserved(rounds: int) -> int:
        return math.ceil(rounds * (1 + scenario.plan.energy_reserve)) + 1

    @cache
    def budget_rounds(steps: int) -> int:
        """The budgets also last for the cautious forecast, up to twice the likely one."""
        rounds = forecasts[steps].rounds
        return max(
            reserved(rounds), cautious.forecast(steps, by_gradient=by_gradient, max_rounds=2 * rounds).rounds + 1
        )

    def delay_s(schedule: Schedule, rounds: float) -> float:
        # The gradient rule learns that it may stop from one more exchange of gradients.
        closing = schedule.phase_s(GRADIENT) + overhead_s if by_gradient else 0.0
        return rounds * (schedule.round_s + 2 * overhead_s) + closing

    def bound_s(steps: int, rounds: int) -> float:
        return rounds * (round_bound_s(network, (1, steps - 1), reserved(rounds)) + 2 * overhead_s)

    pinned = steps or scenario.plan.steps or (scheme.eta and constants.local_steps(fixed_eta(scenario, scheme) or 0))
    most_steps = min(MOST_STEPS, constants.local_steps(_SOLVED))
    counts = [int(pinned)] if pinned else _spaced(range(1, most_steps + 1), _FINE)
    forecasts = _promising(counts, forecast, bound_s)
    if not forecasts:
        steps = counts[0] if pinned else trained_steps
        forecasts = {steps: forecast(steps)}

    def sketch_s(steps: int) -> float:
        rounds = forecasts[steps].rounds
        return rounds * (_rough_round_s(network, scheme, steps, budget_rounds(steps)) + 2 * overhead_s)

    bounds = {steps: bound_s(steps, found.rounds) for steps, found in forecasts.items()}
    best: tuple[float, Schedule] | None = None
    for steps in sorted(bounds, key=bounds.__getitem__) if scheme.allocate else _shortlist(bounds, sketch_s):
        if best and bounds[steps] * _NEAR >= best[0]:
            continue
        rounds = forecasts[steps].rounds
        schedule = protocol_schedule(network, scheme, steps, budget_rounds(steps))
        if schedule and (best is None or delay_s(schedule, rounds) < best[0]):
            best = delay_s(schedule, rounds), schedule
    if best is None:
        require_energy(network, 2 * min(map(budget_rounds, forecasts)))
        raise InfeasibleError(f"The scheme {scheme.label!r} has no allocation at any step count.")

    delay, schedule = best
    chosen, eta = forecasts[schedule.steps], constants.local_accuracy(schedule.steps)
    notes, worst_case_s = [], None
    if not chosen.reaches:
        notes.append(
            f"{name} is not expected to reach ε₀{'' if pinned else ' at any step count'}: the forecast ends at a gap "
            f"of {chosen.gap:.2g} after {chosen.rounds:,} rounds, and the delay is the time until then."
        )
    if not convex:
        notes.append(NO_BOUND)
    elif doubt := _doubt(scenario, name, network, constants, enclosed):
        notes.append(f"No worst case is guaranteed: {doubt}.")
    elif math.isfinite(most := _most_rounds(constants, history, network, name, eta, by_gradient)):
        worst_case_s = delay_s(schedule, math.ceil(most))
    return Plan(
        model="measured",
        scheme=scheme,
        method=name,
        basis="forecast",
        bound_applies=worst_case_s is not None,
        constants=constants,
        eta=eta,
        rounds=chosen.rounds,
        delay_s=delay,
        schedule=schedule,
        budget_rounds=budget_rounds(schedule.steps),
        worst_case_s=worst_case_s,
        expects_to_reach=chosen.reaches,
        notes=tuple(notes),
    )


def forecast_under(plan: Plan, scenario: Scenario, history: History, name: str) -> Plan:
    """A method's own prediction, on an allocation that was made for something else."""
    assert plan.constants
    keys, by_gradient = scenario.emulation, scenario.unlearning.stop == "gradient"
    forecaster = Forecaster(history, plan.network.ids, METHODS[name], plan.constants)
    found = forecaster.forecast(plan.schedule.steps, by_gradient=by_gradient, max_rounds=scenario.learning.max_rounds)
    schedule, overhead_s = accounted(plan.schedule, scenario.accounting), keys.downlink_time + keys.station_time
    closing_s = schedule.phase_s(GRADIENT) + overhead_s if by_gradient and not schedule.free else 0.0
    return replace(
        plan,
        method=name,
        basis="forecast",
        rounds=found.rounds,
        delay_s=found.rounds * (schedule.round_s + len(schedule.phases) * overhead_s) + closing_s,
        expects_to_reach=found.reaches,
        lower_bound_s=None,
        worst_case_s=None,
        notes=(),
    )


def _rough_round_s(network: Network, scheme: Scheme, steps: int, rounds: float) -> float:
    """A round if all devices split their spare energy alike: from evenly to in proportion to the phases' passes."""
    floor = network.upload_floor_j
    spare = network.energy_budget_j / rounds - 2 * floor

    def phase_s(passes: float, share: float) -> float:
        limited = replace(network, energy_budget_j=floor + share * spare)
        return fast.least_delay(limited, np.ones(1), np.array([passes], float), scheme.equal_bandwidth)[1]

    shares = 1 / (1 + np.geomspace(1, max(steps - 1.0, 1 / 16), 5))
    return min(phase_s(1, share) + phase_s(steps - 1, 1 - share) for share in np.unique(shares))


def _shortlist(bounds: dict[int, float], sketch_s: Callable[[int], float]) -> list[int]:
    """The step counts that are worth an exact allocation, which is slow where energy is short."""
    sketches: dict[int, float] = {}
    for steps in sorted(bounds, key=bounds.__getitem__):
        if sketches and bounds[steps] >= min(sketches.values()):
            break
        sketches[steps] = sketch_s(steps)
    return sorted(sketches, key=sketches.__getitem__)[:_FINALISTS]


def _spaced(counts: Sequence[int], ratio: float) -> list[int]:
    """The first, the last, and those between that are at least `ratio` apart."""
    kept = [counts[0]]
    for count in counts[1:]:
        if count >= ratio * kept[-1] or count == counts[-1]:
            kept.append(count)
    return kept


def _promising(
    counts: list[int], forecast: Callable[[int], Forecast], bound_s: Callable[[int, int], float]
) -> dict[int, Forecast]:
    """The step counts that reach ε₀, up to where even the fewest rounds of any count would take too long."""
    coarse = {steps: forecast(steps) for steps in _spaced(counts, _COARSE)}
    found = {steps: entry for steps, entry in coarse.items() if entry.reaches}
    if not found:
        return found
    fewest = max(1, min(entry.rounds for entry in found.values()) - 1)
    # The bounds are within a small factor of the delays, unless energy is very short.
    too_long = 2 * min(bound_s(steps, entry.rounds) for steps, entry in found.items())
    for steps in counts:
        if bound_s(steps, fewest) > too_long:
            break
        if steps not in coarse and (entry := forecast(steps)).reaches:
            found[steps] = entry
    return found


def _doubt(scenario: Scenario, name: str, network: Network, constants: Constants, enclosed: bool) -> str | None:
    """Why the tighter bound would not bound this run's time, if it would not."""
    keys, channel = scenario.emulation, scenario.channel
    size = channel.error_size or 0.0
    if METHODS[name].norms:
        return f"the norm ratios α and β of {name} are not known in advance"
    if not enclosed:
        return "the given L and γ do not enclose the data's"
    if constants.xi > constants.strong_convexity / constants.smoothness:
        return f"ξ = {constants.xi:g} is above γ/L"
    outside = channel.error not in _BOUNDED_ERRORS or (channel.error != "none" and size > network.csi_error.min())
    if outside or channel.fades:
        return "the true channel can fall below the bound that the plan guards against"
    held_back = scenario.unlearning.serve == "batch" and scenario.unlearning.batch_window
    cut_short = keys.faults or keys.stop_at_budget or (keys.policy != "wait" and keys.deadline)
    if held_back or cut_short or any(request.at for request in scenario.unlearning.requests):
        return "the plan does not foresee later requests, batching, faults or missed deadlines"
    return None


def _most_rounds(
    constants: Constants, history: History, network: Network, name: str, eta: float, by_gradient: bool
) -> float:
    """The tighter bound for plain rounds (α = β = 1), from a starting gap that needs no F* either."""
    c, moved = constants, METHODS[name].starting_weights(history) - history.start
    first = history.first_gradient(network.ids)
    start_gap = 1.0
    if moved.any() and first.any():
        # F(w) − F(w⁰) ≤ ∇F(w⁰)ᵀd + (L/2)‖d‖², and F(w⁰) − F* ≥ ‖∇F(w⁰)‖²/(2L).
        rise = float(first @ moved + c.smoothness * (moved @ moved) / 2)
        start_gap += max(0.0, rise) * 2 * c.smoothness / float(first @ first)
    target = c.accuracy * (c.strong_convexity / c.smoothness) ** 2 if by_gradient else c.accuracy
    plain = replace(c, alpha=1.0, beta=1.0, accuracy=max(target / start_gap, sys.float_info.min))
    return float(LAWS["tight"].rounds(plain, eta))
