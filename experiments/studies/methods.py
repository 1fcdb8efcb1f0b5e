"""Every unlearning method, at the paper's ξ and at its own best: what it costs, and whether it forgets."""

from dataclasses import replace
from typing import Any

from funemu.emulator.audit.auditor import Auditor
from funemu.emulator.planning.plans import Plan
from funemu.emulator.preparation import promise_of
from funemu.emulator.scenario import Scenario
from funemu.emulator.scenario.loading import change, fill
from funemu.emulator.setup.task import Task, prepare
from funemu.emulator.stages import Trained, train, unlearn
from funemu.emulator.summary import Json
from funemu.experiments.report.studies.methods_page import sections
from funemu.experiments.rows import groups, where
from funemu.experiments.studies.statistics import describe, mean
from funemu.experiments.studies.study import Findings, Job, Study, by_setting, require
from funemu.models.errors import InfeasibleError
from funemu.models.forgetting import FORGOTTEN, INCONCLUSIVE
from funemu.models.methods import METHODS

_SETTING = ("partition", "accuracy", "interval", "method")
_MEASURES = ("time_s", "rounds", "energy_j", "bits", "stored_bytes", "gap", "test_r2")
_FORGETTING = ("distance_share", "attack_auc", "trigger_left")


def _settle(scenario: Scenario) -> Scenario:
    """The real protocol, and a trigger: without one the audit can rarely tell forgetting from doing nothing."""
    require(scenario, "methods", {"plan.model": "paper"})
    own = {
        "emulation.accounting": "protocol",
        "audit.trigger": True,
        "unlearning.methods": [name for name in METHODS if METHODS[name].start],
    }
    return fill(scenario, own)


def _work(job: Job, chunk: tuple[int, Scenario]) -> list[Any]:
    """Every ξ uses the plan made for the scenario's own, for which alone the paper has one."""
    draw, point = chunk
    results = []
    for accuracy in job.values("learning.accuracy"):
        task = prepare(change(point, {"learning.accuracy": accuracy}).at_draw(draw), job.sources)
        try:
            plan = promise_of(task)
        except InfeasibleError:
            continue
        for xi in dict.fromkeys([point.learning.xi, *job.values("learning.xi")]):
            tuned = replace(task, constants=replace(task.dane_constants, xi=xi))
            setting = {"partition": point.data.partition, "accuracy": accuracy, "xi": xi}
            results += [setting | run for run in _runs(tuned, plan, job.values("unlearning.interval"))]
    return results


def _runs(task: Task, plan: Plan, intervals: list[int]) -> list[Json]:
    training, histories = train(task, plan.eta, intervals)
    first = histories[intervals[0]]
    trained = Trained(task, first)
    at_first = {name: unlearn(trained, plan, name) for name in task.scenario.unlearning.methods}
    if "retrain" in at_first:
        trained.offer_retrained(plan.dane_steps, at_first["retrain"])
    auditor, runs = Auditor(task, training, trained.retrained(plan.dane_steps)), []
    audits = {name: auditor.audit(outcome.weights) for name, outcome in at_first.items()}
    planted = auditor.untouched.trigger_effect
    for interval, history in histories.items():
        for name in at_first:
            outcome, audit = at_first[name], audits[name]
            if history is not first and METHODS[name].norms:
                outcome = unlearn(Trained(task, history), plan, name)
                audit = auditor.audit(outcome.weights)
            runs.append(
                {
                    "interval": interval,
                    "method": name,
                    "reached": outcome.reached,
                    "verdict": audit.verdict,
                    **{key: getattr(outcome, key) for key in ("time_s", "rounds", "gap", "test_r2")},
                    "energy_j": sum(outcome.meters.energy_j.values()),
                    "bits": outcome.meters.bits,
                    "stored_bytes": METHODS[name].stored_bytes(history),
                    "distance_share": audit.distance_share,
                    "attack_auc": audit.attack.value if audit.attack else None,
                    "trigger_left": (audit.trigger_effect or 0.0) / planted if planted else None,
                }
            )
    return runs


def _conclude(job: Job, results: list[Any]) -> Findings:
    rows = []
    for setting, runs in by_setting(results, *_SETTING, "xi"):
        row = setting | {
            "paper_xi": setting["xi"] == job.scenario.learning.xi,
            "best_xi": False,
            "exact": METHODS[runs[0]["method"]].exact,
            "draws": job.draws,
            "infeasible": job.draws - len(runs),
            "reached": sum(run["reached"] for run in runs),
            "forgotten": len(where(runs, verdict=FORGOTTEN)),
            "inconclusive": len(where(runs, verdict=INCONCLUSIVE)),
            "passed": len(where(runs, verdict=FORGOTTEN, reached=True)),
        }
        for key in (*_MEASURES, *_FORGETTING):
            row |= describe(key, [run[key] for run in runs])
        rows.append(row)
    for rivals in groups(rows, *_SETTING).values():
        min(rivals, key=_merit)["best_xi"] = True
    return Findings(rows, {"recommended": recommend(rows)})


def _merit(row: Json) -> tuple[float, ...]:
    """Most often right, then quickest; where no draw reaches ε₀, nearest to it."""
    return -row["passed"], -row["reached"], row["mean_time_s" if row["reached"] else "mean_gap"]


def recommend(rows: list[Json]) -> list[Json]:
    """For each ε₀, the quickest setting that reaches it and passes the audit in every draw of every partition."""
    found = []
    for (accuracy,), at_accuracy in groups(rows, "accuracy").items():
        sound = [
            {"method": method, "interval": interval, "xi": xi, "time_s": mean([row["mean_time_s"] for row in own])}
            for (method, interval, xi), own in groups(at_accuracy, "method", "interval", "xi").items()
            if all(row["passed"] == row["draws"] - row["infeasible"] for row in own)
        ]
        if not sound:
            continue
        # Of equally quick settings, an exact one.
        best = min(sound, key=lambda entry: (round(entry["time_s"], 12), not METHODS[entry["method"]].exact))
        printed = where(at_accuracy, method="fun", paper_xi=True, interval=min(row["interval"] for row in rows))
        printed_s = mean([row["mean_time_s"] for row in printed])
        best |= {
            "uses_interval": METHODS[best["method"]].norms is not None,
            "printed_time_s": printed_s,
            "printed_reached": sum(row["reached"] for row in printed),
            "printed_runs": sum(row["draws"] - row["infeasible"] for row in printed),
            "gain": printed_s / best["time_s"] if printed_s and best["time_s"] else None,
        }
        found.append({"accuracy": accuracy, **best})
    return sorted(found, key=lambda entry: entry["time_s"])


STUDY = Study(
    title="Which method really forgets?",
    draws=5,
    axes={
        "data.partition": ["iid", "target", "blog"],
        "unlearning.interval": [1, 2, 5],
        "learning.accuracy": [1e-3, 1e-6],
        "learning.xi": [0.5, 1.0, 2.0, 3.0, 4.0],
    },
    settle=_settle,
    chunks=lambda job: [(draw, point) for draw in range(job.draws) for point in job.grid("data.partition")],
    work=_work,
    conclude=_conclude,
    sections=sections,
)
