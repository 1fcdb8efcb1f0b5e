"""Plans and results as plain JSON values."""

from dataclasses import asdict
from typing import Any

import numpy as np

from funemu.emulator.audit.auditor import Measures
from funemu.emulator.engine.schedule import UPDATE, Phase
from funemu.emulator.pipeline import Result
from funemu.emulator.planning.plans import Plan
from funemu.emulator.scenario.loading import resolved
from funemu.emulator.stages import Outcome
from funemu.models.methods import METHODS
from funemu.models.radio.network import Array, Network

Json = dict[str, Any]
_AT_LIMIT = 1 - 1e-6


def plan_summary(plan: Plan) -> Json:
    return {
        "model": plan.model,
        "scheme": plan.scheme.label,
        "law": plan.law,
        "method": plan.method,
        "bound_applies": plan.bound_applies,
        "delay_s": plan.delay_s,
        "eta": plan.eta,
        "rounds": plan.rounds,
        "local_steps": plan.schedule.steps,
        "round_s": plan.schedule.round_s,
        "lower_bound_s": plan.lower_bound_s,
        "worst_case_s": plan.worst_case_s,
        "expects_to_reach": plan.expects_to_reach,
        "constants": asdict(plan.constants),
        "notes": list(plan.notes),
        "devices": _devices(plan),
    }


def run_summary(result: Result) -> Json:
    network, reach = result.network, result.reach
    places = [None if np.isnan(place).any() else place.tolist() for place in network.position_m]
    return {
        "scenario": resolved(result.scenario),
        "data": asdict(result.data),
        "constants": asdict(result.plan.constants),
        "users": _records(id=network.ids, gain_db=10 * np.log10(network.gain), position_m=places),
        "leavers": list(result.leavers),
        "plan": plan_summary(result.plan),
        "paper_delay_s": result.promise.delay_s if result.promise else None,
        "training": _progress(result.training),
        "reach": {**asdict(reach), "enough": reach.enough, "why": reach.sentence} if reach else None,
        "methods": {name: _method(result, name) for name in result.methods},
        "ladder": asdict(result.ladder),
        "audit": {
            "controls": {name: _measures(measures) for name, measures in result.controls.items()},
            "methods": {name: _measures(measures) for name, measures in result.audit.items()},
        },
        "notes": list(result.notes),
    }


def _records(**columns: Any) -> list[Json]:
    lists = [column.tolist() if isinstance(column, np.ndarray) else column for column in columns.values()]
    return [dict(zip(columns, row, strict=True)) for row in zip(*lists, strict=True)]


def _phase_columns(network: Network, phase: Phase) -> dict[str, Array]:
    allocation = phase.allocation
    times = {"compute_s": allocation.compute_s(network, phase.passes), "upload_s": allocation.upload_s(network)}
    return vars(allocation) | times


def _devices(plan: Plan) -> list[Json]:
    """With two phases, b, p and f are the update's, the times are a whole round's, and `phases` has both."""
    network, round_j = plan.network, plan.schedule.round_energy_j
    phases = {name: _phase_columns(network, phase) for name, phase in plan.schedule.phases.items()}
    computing = [name for name, phase in plan.schedule.phases.items() if phase.passes]
    reached = {
        "power": np.max([columns["power_w"] for columns in phases.values()], axis=0) / network.max_power_w,
        "cpu": np.max([phases[name]["frequency_hz"] for name in computing], axis=0) / network.max_frequency_hz,
    }
    limited = {name: share >= _AT_LIMIT for name, share in reached.items()}
    limited["energy"] = plan.budget_rounds * round_j >= _AT_LIMIT * network.energy_budget_j
    totals = {key: sum(columns[key] for columns in phases.values()) for key in ("compute_s", "upload_s")}
    devices = _records(
        id=network.ids,
        **(phases[UPDATE] | totals),
        energy_j=plan.rounds * round_j,
        energy_budget_j=network.energy_budget_j,
        gain_db=10 * np.log10(network.gain),
        limits=[[name for name, binds in limited.items() if binds[k]] for k in range(len(network.ids))],
    )
    if len(phases) > 1:
        for name, columns in phases.items():
            for device, record in zip(devices, _records(**columns), strict=True):
                device.setdefault("phases", {})[name] = record
    return devices


def _progress(outcome: Outcome) -> Json:
    return {
        "rounds": outcome.rounds,
        "local_steps": outcome.steps,
        "reached": outcome.reached,
        "gap": outcome.gap,
        "stop": outcome.meters.ending.kind,
        "why": outcome.meters.ending.why,
        "time_s": outcome.time_s,
        "test_r2": outcome.test_r2,
        "test_rmse": outcome.test_rmse,
    }


def _method(result: Result, name: str) -> Json:
    outcome, meters = result.methods[name], result.methods[name].meters
    alpha, beta = outcome.ratio_range or (None, None)
    return _progress(outcome) | {
        "weights": outcome.weights.tolist() if result.linear else None,
        "uploads": meters.uploads,
        "outages": meters.outages,
        "bits": meters.bits,
        "energy_j": sum(meters.energy_j.values()),
        "device_energy_j": meters.energy_j,
        "over_budget": meters.over_budget,
        "given_up": meters.given_up,
        "missed_deadlines": meters.missed_deadlines,
        "requests": [asdict(service) for service in meters.services],
        "alpha": alpha,
        "beta": beta,
        "certified_distance": outcome.certified_distance,
        "exact": METHODS[name].exact,
        "dependence": METHODS[name].dependence,
        "stored_bytes": result.stored_bytes[name],
    }


def _measures(measures: Measures) -> Json:
    return asdict(measures) | {"verdict": measures.verdict}
