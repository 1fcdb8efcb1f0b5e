"""Lemmas 1 and 2 against real runs of `fun`, with every constant measured."""

import math
from bisect import bisect_left
from dataclasses import replace
from typing import Any

import numpy as np

from funemu.emulator.scenario import Scenario
from funemu.emulator.scenario.loading import change
from funemu.emulator.setup.task import Task, prepare
from funemu.emulator.stages import Outcome, Trained, train, unlearn_untimed
from funemu.emulator.summary import Json
from funemu.experiments.report.studies.lemma1_page import (
    DOES_NOT_APPLY,
    HOLDS,
    JUDGED,
    VIOLATED,
    counts_by_interval,
    sections,
    verdict_as_stated,
)
from funemu.experiments.rows import where
from funemu.experiments.studies.study import Findings, Job, Study, require
from funemu.models.laws import LAWS, Constants
from funemu.models.protocol.history import History

# Training goes on until its gap is this share of ε₀. What is left of the norms then adds up to about a millionth of
# the radius of ε₀, and is taken as zero. Going further would store rounding noise, whose sum grows without end.
_DEPTH = 1e-12
_NOISE_GAP = 1e-27
_CURVE_POINTS = 150
_ROUNDING = 1 + 1e-9
_SPELT = str.maketrans({"α": "alpha", "β": "*beta", "γ": "gamma", "η": "eta", "ξ": "xi"})  # keeps the table ASCII


def _settle(scenario: Scenario) -> Scenario:
    require(scenario, "lemma1", {"learning.model": "ridge", "unlearning.stop": "gap", "unlearning.requests": ()})
    require(scenario, "lemma1", {"learning.algorithm": "dane"})
    # The lemma is judged on the true L and γ, whatever a plan would assume.
    return change(scenario, {"learning.smoothness": None, "learning.strong_convexity": None})


def _work(job: Job, chunk: tuple[int, Scenario]) -> list[Any]:
    draw, point = chunk
    task, results = prepare(point.at_draw(draw), job.sources), []
    deep = replace(task.dane_constants, accuracy=max(_NOISE_GAP, _DEPTH * task.dane_constants.accuracy))
    for eta in job.values("learning.eta"):
        training, histories = train(replace(task, constants=deep), eta, job.values("unlearning.interval"), timed=False)
        local = _lemma2(task, next(iter(histories.values())), eta, training.steps)
        for interval, history in histories.items():
            outcome = unlearn_untimed(Trained(task, history), training.steps, "fun")
            alpha, beta = outcome.ratio_range or (None, None)
            row = {
                "partition": point.data.partition,
                "ridge": point.learning.ridge,
                "eta": eta,
                "interval": interval,
                "draw": task.scenario.draw,
                "smoothness": task.dane_constants.smoothness,
                "strong_convexity": task.dane_constants.strong_convexity,
                "alpha": alpha,
                "beta": beta,
                "history_rounds": len(history.norms),
                "history_complete": training.reached,
                "rounds_run": outcome.rounds,
                "rounds_needed": outcome.rounds if outcome.reached else None,
                "gap": outcome.gap,
                **local,
            }
            row |= judge(task.dane_constants, outcome, eta, complete=training.reached, solved=local["lemma2"] == HOLDS)
            shown = np.unique(np.geomspace(1, outcome.rounds + 1, _CURVE_POINTS).round().astype(int) - 1).tolist()
            curve = [(j, outcome.log[j].gap) for j in shown] if draw == 0 else None
            results.append({"row": row, "curve": curve})
    return results


def judge(assumed: Constants, outcome: Outcome, eta: float, *, complete: bool, solved: bool) -> Json:
    """Each law at the measured α and β. `complete` says that the history goes on with zeros for ever."""
    alpha, beta = outcome.ratio_range or (0.0, 0.0)
    measured = replace(assumed, alpha=alpha, beta=beta or 1.0)
    found: Json = {
        "xi_in_range": bool(beta) and measured.xi <= measured.largest_xi,
        "eta_in_range": eta <= measured.strong_convexity / measured.smoothness,
    }
    gaps, spent = np.array([row.gap for row in outcome.log]), outcome.meters.ending.kind == "history"
    for name in JUDGED:
        law = LAWS[name]
        rate, rounds = float(law.rate(measured, np.asarray(eta))), float(law.rounds(measured, eta))
        doubts = law.doubts(measured, eta) if beta else ["no round was calibrated"]
        if not solved:
            doubts.append("the local accuracy was not attained")
        if not outcome.reached and outcome.rounds < rounds:
            if not (spent and complete):
                doubts.append("the run ended before J rounds")
            elif name != "printed":
                doubts.append("α falls to 0 before J rounds")
        if not doubts and math.isinf(rounds):
            doubts.append("J is not positive")
        met = outcome.reached and outcome.rounds < rounds + 1
        envelope = np.exp(-max(rate, 0.0) * np.arange(len(gaps)))
        found |= {
            f"{name}_rounds": rounds if math.isfinite(rounds) else None,
            f"{name}_verdict": DOES_NOT_APPLY if doubts else HOLDS if met else VIOLATED,
            f"{name}_looseness": rounds / outcome.rounds if met and not doubts else None,
            f"{name}_under_envelope": bool(np.all(gaps <= envelope * _ROUNDING)) if rate > 0 else None,
            f"{name}_doubts": "; ".join(doubts).translate(_SPELT),
        }
    return found


def _lemma2(task: Task, history: History, eta: float, steps: int) -> Json:
    """The worst local accuracy over all users, along the gradients of the first, a middle and the last round."""
    gradients = history.shares(history.users) @ history.snapshot_gradients
    directions = gradients[[0, len(gradients) // 2, -1]] if len(gradients) else ()
    losses: list[Any] = list(task.losses.values())

    def worst(count: int) -> float:
        solved = (
            (loss, g, loss.solve(history.start, g, task.dane_constants.step_size, count))
            for loss in losses
            for g in directions
        )
        return max((loss.local_accuracy(g, update) for loss, g, update in solved), default=0.0)

    attained = worst(steps)
    holds = attained <= eta * _ROUNDING
    return {
        "local_steps": steps,
        "local_steps_needed": 1 + bisect_left(range(1, steps), True, key=lambda n: worst(n) <= eta) if holds else None,
        "local_accuracy": attained,
        "lemma2": HOLDS if holds else VIOLATED,
    }


def _conclude(job: Job, results: list[Any]) -> Findings:
    rows = [result["row"] | {"printed_verdict_as_stated": verdict_as_stated(result["row"])} for result in results]
    findings: Json = {"runs": len(rows), "lemma2_violated": len(where(rows, lemma2=VIOLATED))}
    for name in JUDGED:
        verdicts = [row[f"{name}_verdict"] for row in rows]
        findings[name] = {verdict: verdicts.count(verdict) for verdict in (HOLDS, VIOLATED, DOES_NOT_APPLY)}
    findings["printed_by_interval"] = counts_by_interval(rows)
    curves = [{"row": k, "gaps": result["curve"]} for k, result in enumerate(results) if result["curve"]]
    return Findings(rows, findings, curves)


STUDY = Study(
    title="Does Lemma 1 hold?",
    draws=3,
    axes={
        "learning.eta": [0.02, 0.1, 0.4, 0.9],
        "unlearning.interval": [1, 2, 5],
        "data.partition": ["iid", "target", "blog"],
        "learning.ridge": [2.0, 0.3],
    },
    settle=_settle,
    chunks=lambda job: [(draw, p) for draw in range(job.draws) for p in job.grid("data.partition", "learning.ridge")],
    work=_work,
    conclude=_conclude,
    sections=sections,
)
