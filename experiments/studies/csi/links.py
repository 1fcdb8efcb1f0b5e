"""The csi study's second part: links, lasting errors and the chosen guard, under both accountings."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from funemu.emulator.engine.replay import Replay
from funemu.emulator.guard import best_guard, plans_by_guard
from funemu.emulator.planning.accounting import accounted
from funemu.emulator.planning.plans import Plan
from funemu.emulator.preparation import plan_and_train
from funemu.emulator.scenario import Scenario
from funemu.emulator.scenario.loading import change
from funemu.emulator.setup.task import Task, cell_for
from funemu.emulator.summary import Json
from funemu.experiments.rows import groups
from funemu.experiments.studies.csi.rounds import under_papers_plan
from funemu.experiments.studies.study import Job
from funemu.models.errors import InfeasibleError

TINY_ERROR = 1e-6
_KEYS = ("accounting", "error_lasts", "error", "link")
_DRAWS_FOR_EACH, _MOST_NETWORKS = 100, 10
_CHANNELS = 5  # draws of the errors for each network
_USUAL_SIZE = 0.2
_GRID = [k / 50 for k in range(41)]
_LASTING = ("attempt", "round", "run")


def networks(job: Job) -> int:
    """Choosing a guard costs far more than timing a run, so this part takes only the first draws."""
    return min(_MOST_NETWORKS, -(-job.draws // _DRAWS_FOR_EACH))


def error_size(job: Job) -> float:
    return min(job.values("channel.error_size"), key=lambda size: abs(size - _USUAL_SIZE))


def _cases(job: Job, base: Scenario) -> dict[tuple[str, ...], tuple[Scenario, ...]]:
    """Each with the true error, with a tiny one, and with none."""
    lasts = [name for name in _LASTING if name != "round" or job.scenario.channel.error_lasts == name]
    cases = {}
    accountings = ["paper"] * under_papers_plan(job.scenario) + ["protocol"]
    for case in product(accountings, lasts, job.values("channel.error"), job.values("channel.link")):
        keys = dict(zip(("emulation.accounting", *(f"channel.{key}" for key in _KEYS[1:])), case, strict=True))
        sizes = (error_size(job), TINY_ERROR, 0.0)
        cases[case] = tuple(change(base, keys | {"channel.error_size": size}) for size in sizes)
    return cases


def work(job: Job, task: Task, draw: int, rounds_of: Callable[[Plan], int]) -> Iterator[Json]:
    """One network's times in each case, over several draws of the errors. None is a run that fails."""
    common = change(task.scenario, {"plan.scheme": job.values("plan.scheme")[0], "network.csi_error": 0.0})
    base = common.at_draw(draw)
    cell = cell_for(task, base, job.sources)
    unguarded = replace(cell.network, csi_error=np.zeros(len(cell.network.ids)))
    task = replace(task, scenario=base, cell=replace(cell, network=unguarded))
    name = "retrain" if under_papers_plan(base) else base.unlearning.methods[0]
    try:
        plan_at = plans_by_guard(task, plan_and_train(task, timed=False), name)
    except InfeasibleError:
        return
    replays = [Replay(job.scenario.at_draw(_CHANNELS * draw + k), cell.planned.ids) for k in range(_CHANNELS)]

    def times_s(scenario: Scenario, guard: float) -> list[float | None]:
        if (plan := plan_at(guard)) is None:
            return [None] * _CHANNELS
        schedule, rounds = accounted(plan.schedule, scenario.accounting), rounds_of(plan)
        return [run.time_s if (run := replay.time(scenario, schedule, rounds)) else None for replay in replays]

    for case, (true, tiny, exact) in job.once("links cases", lambda: _cases(job, common)).items():
        guard = best_guard(replace(task, scenario=true.at_draw(draw)), plan_at)
        yield dict(zip(_KEYS, case, strict=True)) | {
            "guard": guard,
            "perfect": times_s(exact, 0.0),
            "no_margin": times_s(tiny, 0.0),
            "no_guard": times_s(true, 0.0),
            "matched": times_s(true, error_size(job)),
            "chosen": times_s(true, guard),
            "grid": [times_s(true, point) for point in _GRID],
        }


def conclude(job: Job, results: list[Json]) -> list[Json]:
    """A mean time is over the runs that finish."""
    rows = []
    for case, own in groups(results, *_KEYS).items():
        row: Json = dict(zip(_KEYS, case, strict=True)) | {"error_size": error_size(job), "networks": len(own)}
        row |= {"runs": len(own) * _CHANNELS, "mean_chosen_guard": float(np.mean([found["guard"] for found in own]))}
        for name in ("perfect", "no_margin", "no_guard", "matched", "chosen"):
            row[f"{name}_unfinished"], row[f"{name}_s"] = _summed_up([found[name] for found in own])
        grid = [_summed_up([found["grid"][k] for found in own]) for k in range(len(_GRID))]
        best = min(range(len(_GRID)), key=lambda k: (max(grid[k][0], row["chosen_unfinished"]), grid[k][1] or 0.0))
        rows.append(row | {"grid_guard": _GRID[best], "grid_unfinished": grid[best][0], "grid_s": grid[best][1]})
    return rows


def _summed_up(times_s: list[Any]) -> tuple[int, float | None]:
    times = np.array(times_s, float)
    failed = np.isnan(times)
    return int(failed.sum()), None if failed.all() else float(times[~failed].mean())
