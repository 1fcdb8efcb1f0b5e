"""Each law's verdict on real runs."""

import math
from collections.abc import Sequence
from statistics import median
from typing import Any

import numpy as np

from funemu.emulator.summary import Json
from funemu.experiments.report.drawing import legend, line_style, log_scale
from funemu.experiments.report.page import ABSENT, Chart, Section, Table, number, yes
from funemu.experiments.rows import groups, where

JUDGED = ("printed", "mended", "tight")
HOLDS, VIOLATED, DOES_NOT_APPLY = "holds", "violated", "does not apply"
_ABOVE = "The paper does not exclude a local accuracy η above γ/L, but its proof does not cover it."


def verdict_as_stated(row: Json) -> str:
    """Lemma 1 under its stated hypotheses alone. These allow η > γ/L, which its proof does not cover."""
    if row["eta_in_range"]:
        return row["printed_verdict"]
    rounds = row["printed_rounds"]
    if not (rounds and row["xi_in_range"] and row["lemma2"] == HOLDS):
        return DOES_NOT_APPLY
    if row["rounds_needed"] is not None:
        return HOLDS if row["rounds_needed"] < rounds + 1 else VIOLATED
    stalled = row["history_complete"] and row["rounds_run"] == row["history_rounds"]
    return VIOLATED if stalled or row["rounds_run"] >= rounds else DOES_NOT_APPLY


def counts_by_interval(rows: list[Json]) -> list[Json]:
    """For each Δi, the printed lemma's verdicts where η ≤ γ/L, and apart from them where η is above."""
    found = []
    for (interval,), own in groups(rows, "interval").items():
        judged = [(row["eta_in_range"], verdict_as_stated(row)) for row in own]
        found.append(
            {
                "interval": interval,
                "holds": judged.count((True, HOLDS)),
                "violated": judged.count((True, VIOLATED)),
                "holds_above_eta_limit": judged.count((False, HOLDS)),
                "violated_above_eta_limit": judged.count((False, VIOLATED)),
                "outside_hypotheses": sum(verdict == DOES_NOT_APPLY for _, verdict in judged),
            }
        )
    return found


def _headline(rows: list[Json], accuracy: float) -> str:
    parts = []
    for (interval,), own in groups(rows, "interval").items():
        judged = [row for row in own if verdict_as_stated(row) != DOES_NOT_APPLY]
        gaps = [row["gap"] for row in judged if verdict_as_stated(row) == VIOLATED]
        ending = f" (they end at a gap of {_span(gaps)})" if gaps else ""
        parts.append(f"in {len(gaps):,} of {len(judged):,} at Δi = {interval}{ending}")
    return (
        f"Lemma 1 promises a gap of ε₀ = {accuracy:g} within J rounds, when every Δi-th training round is stored. "
        f"Of the runs that meet its stated hypotheses, the promise fails {'; '.join(parts)}."
    )


def _as_printed(rows: list[Json]) -> Table:
    header = ["Δi", "η ≤ γ/L:\nholds", "\nviolated", "η > γ/L:\nholds", "\nviolated", "outside its\nhypotheses"]
    return Table(header, [[number(count) for count in entry.values()] for entry in counts_by_interval(rows)])


def sections(stored: Json) -> list[Section]:
    rows, accuracy = stored["rows"], stored["scenario"]["learning"]["accuracy"]
    verdicts = [
        [
            law,
            str(interval),
            *(number(len(where(own, **{f"{law}_verdict": verdict}))) for verdict in (HOLDS, VIOLATED, DOES_NOT_APPLY)),
            _span([row[f"{law}_looseness"] for row in own], "×"),
        ]
        for law in JUDGED
        for (interval,), own in groups(rows, "interval").items()
    ]
    never = [row for row in rows if row["rounds_needed"] is None]
    summary = (
        f"Each law is judged at the run's own L, γ, α and β. {len(never):,} of {len(rows):,} runs never reach ε₀. "
        "Violated means that every hypothesis holds, and J rounds are not enough. Here the printed law is judged only "
        "where η ≤ γ/L."
    )
    lemma2 = (
        f"Lemma 2 holds in {len(where(rows, lemma2=HOLDS)):,} of {len(rows):,} runs. It asks for "
        f"{_span([r['local_steps'] / r['local_steps_needed'] for r in rows if r['local_steps_needed']])} times the "
        "local steps that are needed."
    )
    first = rows[0]
    shown = [
        (rows[curve["row"]], curve["gaps"])
        for curve in stored["curves"]
        if all(rows[curve["row"]][key] == first[key] for key in ("ridge", "eta"))
    ]
    charts = [_envelopes(row, gaps, accuracy) for row, gaps in shown if row["partition"] == first["partition"]]
    charts += [
        _envelopes(r, g, accuracy)
        for r, g in shown
        if r["partition"] != first["partition"] and r["interval"] == first["interval"]
    ]
    by_ridge = groups(where(rows, interval=first["interval"]), "ridge")
    table = Table(["law", "Δi", HOLDS, VIOLATED, DOES_NOT_APPLY, "J over rounds needed"], verdicts)
    return [
        Section("Lemma 1 as printed", [_headline(rows, accuracy), _as_printed(rows), _ABOVE], on_screen=True),
        Section("Beside the repaired laws", [summary, table, lemma2], on_screen=True),
        Section("The gap under each law's envelope", charts),
        Section(
            "Rounds and local steps against η", [c for own in by_ridge.values() for c in (_rounds(own), _steps(own))]
        ),
        Section("Every run", ["A dash stands where a law does not apply; the CSV says why.", _runs(rows)]),
    ]


def _span(values: Sequence[float | None], unit: str = "") -> str:
    found = [value for value in values if value is not None]
    return " to ".join(dict.fromkeys([number(min(found)), number(max(found))])) + unit if found else ABSENT


def _envelopes(row: Json, gaps: list[list[float]], accuracy: float) -> Chart:
    def draw(axes: Any) -> None:
        counts = {law: row[f"{law}_rounds"] for law in JUDGED if row[f"{law}_rounds"]}
        end = 1.5 * max([row["rounds_run"], 2, *(count for count in counts.values() if count < 1e5)])
        x, y = np.array([point for point in gaps if point[0]] or gaps).T
        if row["rounds_needed"] is None and row["history_complete"]:
            x, y = np.append(x, end), np.append(y, y[-1])
        rounds = np.geomspace(1, end, 200)
        for k, law in enumerate(JUDGED):
            if law in counts:
                envelope = np.exp(math.log(accuracy) * np.minimum(rounds / counts[law], 2))
                axes.plot(rounds, envelope, label=f"{law}: {row[f'{law}_verdict']}", **line_style(k + 1, markers=False))
        axes.plot(x, y, label="measured", linewidth=2.4, **line_style(0, markers=False))
        axes.axhline(accuracy, color="#666666", linewidth=1)
        axes.annotate("ε₀", (1, accuracy), (4, 3), textcoords="offset points", color="#444444")
        axes.set(xlabel="Round", ylabel="Relative gap", ylim=(accuracy / 4, 2), xlim=(1, end))
        log_scale(axes)
        log_scale(axes, "x")
        legend(axes)

    caption = (
        f"Δi = {row['interval']}, {row['partition']} partition, η = {row['eta']:g}, ridge {row['ridge']:g}: "
        f"α = {number(row['alpha'])}, β = {number(row['beta'])}."
    )
    return Chart(f"gap-{row['partition']}-interval-{row['interval']}", caption, draw)


def _against_eta(rows: list[Json], name: str, caption: str, label: str, columns: dict[str, str]) -> Chart:
    def draw(axes: Any) -> None:
        by_eta = sorted(groups(rows, "eta").items())
        for k, (line, column) in enumerate(columns.items()):
            values = [[row[column] for row in own if row["rounds_needed"] and row[column]] for _, own in by_eta]
            medians = [median(own) if own else np.nan for own in values]
            axes.plot([eta for (eta,), _ in by_eta], medians, label=line, **line_style(k))
        axes.set(xlabel="Local accuracy η", ylabel=label, xlim=(0, 1.02))
        log_scale(axes)
        legend(axes)

    where_ = f"Ridge {rows[0]['ridge']:g}, Δi = {rows[0]['interval']}"
    return Chart(f"{name}-ridge-{rows[0]['ridge']:g}", f"{where_}: {caption}", draw)


def _rounds(rows: list[Json]) -> Chart:
    columns = {"needed": "rounds_needed"} | {f"J, {law}": f"{law}_rounds" for law in JUDGED}
    return _against_eta(
        rows, "rounds", "medians over the runs that reach ε₀, whether a law applies or not.", "Rounds", columns
    )


def _steps(rows: list[Json]) -> Chart:
    columns = {"needed": "local_steps_needed", "Lemma 2": "local_steps"}
    return _against_eta(rows, "steps", "the local steps that attain η for every user.", "Local steps", columns)


def _runs(rows: list[Json]) -> Table:
    def verdict(row: Json, law: str) -> str:
        loose = row[f"{law}_looseness"]
        return f"{HOLDS}, {number(loose)}×" if loose else row[f"{law}_verdict"].replace(DOES_NOT_APPLY, ABSENT)

    measured = ("ridge", "eta", "interval", "draw", "smoothness", "strong_convexity", "alpha", "beta")
    body = [
        [
            row["partition"],
            *(number(row[key]) for key in measured),
            yes(row["xi_in_range"]),
            yes(row["eta_in_range"]),
            "never" if row["rounds_needed"] is None else number(row["rounds_needed"]),
            *(verdict(row, law) for law in JUDGED),
        ]
        for row in rows
    ]
    header = ["partition", "ridge", "η", "Δi", "draw", "L", "γ", "α", "β", "ξ ≤ γ/(Lβ)", "η ≤ γ/L", "rounds", *JUDGED]
    return Table(header, body)
