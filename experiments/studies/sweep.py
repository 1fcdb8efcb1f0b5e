"""Any keys over any values, planned or fully emulated."""

import json
from itertools import product
from typing import Any

from pydantic_core import to_jsonable_python

from funemu.data.errors import InputError
from funemu.emulator import pipeline
from funemu.emulator.scenario import Scenario
from funemu.emulator.scenario.loading import change, value_of
from funemu.emulator.summary import Json
from funemu.experiments.report.studies.sweep_page import sections
from funemu.experiments.rows import groups
from funemu.experiments.studies.statistics import describe, mean
from funemu.experiments.studies.study import Findings, Job, Study
from funemu.models.errors import InfeasibleError
from funemu.models.forgetting import FORGOTTEN

_PLANS_IN_CHUNK = 400
_MEANS = ("rounds", "gap", "test_r2", "energy_j", "test_accuracy", "predicted_s")
_NEAR = (0.1, 0.25)
_DECIDING = (
    *("learning.algorithm", "learning.model", "learning.smoothness", "learning.strong_convexity", "plan.model"),
    *("network.upload_size", "network.encoding", "network.csi_error", "device.cycles_per_sample", "plan.confidence"),
    *("unlearning.rows", "unlearning.classes"),
)


def _settle(scenario: Scenario) -> Scenario:
    if not scenario.study.over:
        raise InputError('study.over: a sweep needs values, as in --over network.bandwidth="5 MHz,10 MHz,20 MHz".')
    if inner := [key for key in scenario.study.over if key.startswith("study")]:
        raise InputError(f"study.over: {inner[0]} cannot be swept.")
    return scenario


def _needs_rows(scenario: Scenario) -> bool:
    """Of the axes, only a few can decide it, and their grid is small."""
    over = {key: values for key, values in scenario.study.over.items() if key in _DECIDING}
    plain = change(scenario, {"study.over": None})
    points = (change(plain, dict(zip(over, values, strict=True))) for values in product(*over.values()))
    return scenario.study.emulate or any(map(pipeline.needs_rows, points))


def _chunks(job: Job) -> list[tuple[range, range]]:
    """Draws and points. Points of one draw stay together where they may share a learning task."""
    points = len(job.grid(*job.axes))
    if not _needs_rows(job.scenario):
        return [(draws, range(points)) for draws in job.draw_ranges(max(1, _PLANS_IN_CHUNK // points))]
    size = 4 if job.scenario.study.emulate else 32
    return [(draws, range(points)[k : k + size]) for draws in job.draw_ranges(1) for k in range(0, points, size)]


def _work(job: Job, chunk: tuple[range, range]) -> list[Any]:
    points = job.grid(*job.axes)
    return [{"point": k, "draw": draw, **_measure(job, points[k].at_draw(draw))} for draw in chunk[0] for k in chunk[1]]


def _measure(job: Job, scenario: Scenario) -> Json:
    try:
        result = pipeline.run(scenario, sources=job.sources) if job.scenario.study.emulate else None
        plan = result.plan if result else pipeline.plan(scenario, sources=job.sources)
    except InfeasibleError:
        return {"delay_s": None}
    found: Json = {"delay_s": plan.delay_s, "eta": plan.eta, "planned_rounds": plan.rounds}
    found["bound_applies"] = plan.bound_applies
    if result:
        found["paper_delay_s"] = result.promise.delay_s if result.promise else None
        found["methods"] = {
            name: {
                "delay_s": plan.delay_s if scenario.follows_paper else result.plans[name].delay_s,
                "predicted_s": result.plans[name].delay_s,
                "predicted_rounds": result.plans[name].rounds,
                "rounds_range": result.plans[name].rounds_range,
                "time_s": outcome.time_s,
                "rounds": outcome.rounds,
                "gap": outcome.gap,
                "test_r2": outcome.test_r2,
                "test_accuracy": outcome.test_accuracy,
                "energy_j": sum(outcome.meters.energy_j.values()),
                "reached": outcome.reached,
                "over_budget": bool(outcome.meters.over_budget),
                "forgotten": name in result.audit and result.audit[name].verdict == FORGOTTEN,
            }
            for name, outcome in result.methods.items()
        }
    return found


def _cell(point: Scenario, key: str) -> Any:
    value = value_of(point, key)
    if isinstance(value, tuple) and len(value) == 1:
        value = value[0]
    return value if isinstance(value, str | int | float) else json.dumps(to_jsonable_python(value), ensure_ascii=False)


def _conclude(job: Job, results: list[Any]) -> Findings:
    """Points with the same value on the first axis are compared on the draws feasible for all of them."""
    points, rows = job.grid(*job.axes), []
    alike = len(points) // len(next(iter(job.axes.values())))
    dropped = {(result["point"] // alike, result["draw"]) for result in results if result["delay_s"] is None}
    for (k,), own in sorted(groups(results, "point").items()):
        kept = [result for result in own if (k // alike, result["draw"]) not in dropped]
        row = {key: _cell(points[k], key) for key in job.axes} | {
            "draws": job.draws,
            "infeasible": sum(result["delay_s"] is None for result in own),
            "compared": len(kept),
            **describe("delay_s", [result["delay_s"] for result in kept], median=True),
            **{f"mean_{key}": mean([result[key] for result in kept]) for key in ("eta", "planned_rounds")},
            "bound_does_not_apply": sum(not result["bound_applies"] for result in kept),
        }
        # Under lbfgs and fedavg, the methods are settled only with the model.
        methods = (
            dict.fromkeys(name for result in kept for name in result.get("methods", ())) or points[k].unlearning.methods
        )
        rows += [row | _emulated(name, kept) for name in methods] if job.scenario.study.emulate else [row]
    return Findings(rows, {"axes": list(job.axes)})


def _emulated(name: str, results: list[Json]) -> Json:
    """A method is held to the paper's T* where that plan ran, and otherwise to its own prediction."""
    runs = [result["methods"][name] for result in results if name in result["methods"]]
    errors = [(abs(run["delay_s"] - run["time_s"]), run["time_s"]) for run in runs]
    return {
        "method": name,
        "mean_paper_delay_s": mean([result["paper_delay_s"] for result in results]),
        **describe("time_s", [run["time_s"] for run in runs], median=True),
        **{f"mean_{key}": mean([run[key] for run in runs]) for key in _MEANS},
        **{key: sum(run[key] for run in runs) for key in ("reached", "over_budget", "forgotten")},
        **{f"promise_within_{100 * near:.0f}_percent": sum(e <= near * t for e, t in errors) for near in _NEAR},
        "worst_promise_error": max((error / time for error, time in errors if time), default=None),
        **_forecast_errors([run for run in runs if run["rounds_range"]]),
    }


def _forecast_errors(runs: list[Json]) -> Json:
    """Of the predicted rounds."""
    errors = [run["predicted_rounds"] / run["rounds"] - 1 for run in runs if run["rounds"]]
    return {
        "range_held": sum(run["rounds_range"][0] <= run["rounds"] <= run["rounds_range"][1] for run in runs),
        "mean_range_low": mean([run["rounds_range"][0] for run in runs]),
        "mean_range_high": mean([run["rounds_range"][1] for run in runs]),
        "least_rounds_error": min(errors, default=None),
        "largest_rounds_error": max(errors, default=None),
        "rounds_within_10_percent_or_one": sum(
            abs(run["predicted_rounds"] - run["rounds"]) <= max(1, 0.1 * run["rounds"]) for run in runs
        ),
    }


STUDY = Study(
    title="Any keys over any values",
    draws=20,
    layout=lambda scenario: 2 if scenario.study.emulate else 1,
    axes=None,
    settle=_settle,
    needs_rows=_needs_rows,
    chunks=_chunks,
    work=_work,
    conclude=_conclude,
    sections=sections,
)
