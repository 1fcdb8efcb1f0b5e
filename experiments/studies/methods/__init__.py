"""Which method forgets, and how soon? All get the same tuning, on other draws than those that are reported."""

from typing import Any, NamedTuple

from funemu.emulator.scenario import Scenario
from funemu.emulator.scenario.loading import fill
from funemu.experiments.report.studies.methods_page import sections
from funemu.experiments.rows import where
from funemu.experiments.studies.methods import comparison, paper_plan
from funemu.experiments.studies.methods.recommendation import recommend
from funemu.experiments.studies.study import Findings, Job, Study, require
from funemu.models.methods import METHODS

_CHUNK_DRAWS = 5


class Chunk(NamedTuple):
    tuned: bool  # or under the paper's plan
    point: Scenario
    draws: range


def _settle(scenario: Scenario) -> Scenario:
    """The real protocol, and a trigger, so that the leaver's rows matter to the model."""
    require(scenario, "methods", {"plan.model": "paper", "plan.steps": None})
    require(scenario, "methods", {"learning.algorithm": "dane", "audit.enabled": True})
    suited = [
        name
        for name, method in METHODS.items()
        if "dane" in (method.algorithms or ["dane"])
        and scenario.learning.model in (method.models or [scenario.learning.model])
        and not method.classifiers_only
    ]
    return fill(scenario, {"emulation.accounting": "protocol", "audit.trigger": True, "unlearning.methods": suited})


def _chunks(job: Job) -> list[Chunk]:
    """The long ones first. The paper's plan is of use only at a large ridge, so it is run at the first alone."""
    ridge, ranges = job.values("learning.ridge")[0], job.draw_ranges(_CHUNK_DRAWS)
    tuned = [Chunk(True, point, draws) for point in job.grid("learning.ridge", "learning.accuracy") for draws in ranges]
    points = job.grid("learning.ridge", "learning.accuracy", "data.partition")
    return tuned + [Chunk(False, p, draws) for p in points if p.learning.ridge == ridge for draws in job.draw_ranges(1)]


def _work(job: Job, chunk: Chunk) -> list[Any]:
    keys = chunk.point.learning
    place = {"partition": chunk.point.data.partition, "ridge": keys.ridge, "accuracy": keys.accuracy}
    runs = (comparison.runs if chunk.tuned else paper_plan.runs)(job, chunk.point, chunk.draws)
    return [{"tuned": chunk.tuned} | place | run for run in runs]


def _conclude(job: Job, results: list[Any]) -> Findings:
    tuned = comparison.rows(job, where(results, tuned=True))
    rows = paper_plan.rows(job, where(results, tuned=False))
    return Findings(rows, {"recommended": recommend(tuned, rows), "tuned": tuned}, tables={"tuned": tuned})


STUDY = Study(
    title="Which method really forgets?",
    draws=3,
    axes={
        "data.partition": ["iid", "target", "blog"],
        "unlearning.interval": [1, 5],
        "learning.accuracy": [1e-3],
        "learning.xi": [0.5, 1.0, 2.0, 3.0, 4.0],
        "learning.ridge": [2.0, 0.05],
        "learning.eta": [0.1, 0.99],
        "plan.steps": [1, 2, 4, 8],
    },
    settle=_settle,
    chunks=_chunks,
    work=_work,
    conclude=_conclude,
    sections=sections,
    layout=2,
)
