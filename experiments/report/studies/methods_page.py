"""The tuned methods side by side, and the recommendations."""

from statistics import fmean
from typing import Any

from funemu.emulator.summary import Json
from funemu.experiments.report.drawing import COLOURS, legend, log_scale
from funemu.experiments.report.page import (
    ABSENT,
    Chart,
    Command,
    Section,
    Table,
    interval,
    number,
    percent,
    quantity,
    seconds,
)
from funemu.experiments.report.studies import methods_by_xi
from funemu.experiments.report.studies.methods_by_xi import passed
from funemu.experiments.rows import distinct, groups, where

UNTUNED, PAPER_XI, FREE_XI = "nothing to tune", "xi held", "xi tuned"
ANY, NOT_PREPAID = "all", "nothing prepaid"


def sections(stored: Json) -> list[Section]:
    found, scenario = stored["findings"], stored["scenario"]
    by_xi = methods_by_xi.sections(stored["rows"], on_screen="tuned" not in found) if stored["rows"] else []
    if "tuned" not in found:
        return [*by_xi, Section("Recommendation", _first_format(found["recommended"]), on_screen=True)]
    rows, xi = found["tuned"], scenario["learning"]["xi"]
    places = groups(rows, "ridge", "accuracy")
    tables = [
        Section(f"{_place(own[0])}, over all partitions", [_overview(own, xi), _chart(own, xi)], on_screen=True)
        for own in places.values()
    ]
    advice = [
        Section(
            f"What to use at {_place(own[0]).lower()}",
            _advice(where(found["recommended"], ridge=ridge, accuracy=accuracy), own, xi),
            on_screen=True,
        )
        for (ridge, accuracy), own in places.items()
    ]
    return [
        Section("How they are compared", [_how(scenario)], on_screen=True),
        *tables,
        *advice,
        Section("Every tuned setting", ["Means over draws. tuned.csv has a command for each.", _settings(rows)]),
        *by_xi,
    ]


def _how(scenario: Json) -> str:
    trigger = " The leaver's rows carry a planted trigger." if scenario["audit"]["trigger"] else ""
    return (
        "A run passes if the model comes within ε₀ of the best for those who stay, and at most "
        f"{percent(scenario['audit']['tolerance'])} of the leaver's influence is left. Every DANE method is tuned over "
        "the same local steps, before and after the request, on other draws: once with the global step ξ held, "
        f'and once with ξ tuned too. Times are on the real protocol, from the request; "before" is '
        f"roughly what training and any uploads in advance took.{trigger}"
    )


def _place(row: Json) -> str:
    return f"Ridge {_value(row['ridge'])}, ε₀ = {row['accuracy']:g}"


def _value(value: float | str | None) -> str:
    return ABSENT if value is None else value if isinstance(value, str) else f"{value:g}"


def _mean(rows: list[Json], measure: str) -> float | None:
    values = [row[f"mean_{measure}"] for row in rows if row[f"mean_{measure}"] is not None]
    return fmean(values) if values else None


def _label(row: Json, xi: float) -> str:
    return row["method"] + {UNTUNED: "", PAPER_XI: f", ξ = {xi:g}", FREE_XI: ", ξ tuned"}[row["tuning"]]


def _overview(rows: list[Json], xi: float) -> Table:
    score = "test_r2" if _mean(rows, "test_accuracy") is None else "test_accuracy"
    body = [
        [
            _label(own[0], xi),
            seconds(_mean(own, "time_s")),
            seconds(fmean(row["mean_training_s"] + row["mean_prepaid_s"] for row in own)),
            *(passed(own, key) for key in ("reached", "passed")),
            percent(_mean(own, "residual_influence")),
            (number if score == "test_r2" else percent)(_mean(own, score)),
        ]
        for own in groups(rows, "tuning", "method").values()
    ]
    header = ["method", "time", "before", "reached\nε₀", "passed", "influence\nleft"]
    if _mean(rows, score) is None:
        return Table(header, [cells[:-1] for cells in body])
    return Table([*header, "test R²" if score == "test_r2" else "accuracy"], body)


def _chart(rows: list[Json], xi: float) -> Chart:
    entries = list(groups(rows, "tuning", "method").values())

    def draw(axes: Any) -> None:
        times = [_mean(own, "time_s") or 0.0 for own in entries]
        shortest = min((time for time in times if time), default=1.0) / 2
        sound = [all(row["passed"] == row["draws"] - row["infeasible"] for row in own) for own in entries]
        places = [max(time, shortest) for time in times]
        for wanted, label, marker in ((True, "passes in every run", "o"), (False, "fails in some", "x")):
            if chosen := [k for k, flag in enumerate(sound) if flag == wanted]:
                colour = COLOURS[0] if wanted else "#444444"
                axes.plot([places[k] for k in chosen], chosen, marker, color=colour, markersize=7, label=label)
        for k, time in enumerate(times):
            axes.annotate(seconds(time), (places[k], k), (7, 0), textcoords="offset points", va="center", fontsize=8)
        axes.set(xlabel="Mean time from the request (s)", xlim=(shortest / 1.5, 6 * max(places)))
        log_scale(axes, "x")
        axes.set_yticks(range(len(entries)), [_label(own[0], xi) for own in entries])
        axes.invert_yaxis()
        axes.grid(False, axis="y")
        legend(axes)

    name = f"tuned-{_value(rows[0]['ridge'])}-{rows[0]['accuracy']:g}"
    return Chart(
        name, f"{_place(rows[0])}, on a log scale, with 0 s drawn at the left.", draw, height=1.4 + 0.25 * len(entries)
    )


def _advice(entries: list[Json], rows: list[Json], xi: float) -> list[str]:
    openings = {ANY: "Quickest of all", NOT_PREPAID: "With no uploads in advance", PAPER_XI: f"By DANE at ξ = {xi:g}"}
    blocks: list[str] = []
    for e in entries:
        sentence = f"{openings[e['among']]}: {e['method']}, in {seconds(e['time_s'])}."
        if e["prepaid_s"]:
            sentence += f" It needs {seconds(e['prepaid_s'])} of uploads before any request."
        if e["gain_over_tuned_fun"] and e["method"] != "fun":
            fun = where(rows, method="fun", tuning=PAPER_XI if e["tuning"] == PAPER_XI else FREE_XI)
            sentence += f" fun, tuned, takes {number(e['gain_over_tuned_fun'])} times as long and passes {passed(fun)}."
        blocks += [sentence, *([Command(e["command"])] if e["command"] else [])]
    return blocks or ["No method reaches ε₀ and forgets in every run."]


def _settings(rows: list[Json]) -> Table:
    places = ["partition", "method", "ridge", *["accuracy"] * (len(distinct(rows, "accuracy")) > 1)]
    body = [
        [
            *(_value(row[key]) for key in (*places, "xi", "interval")),
            f"{number(row['mean_training_steps'])}, {row['steps']}" if row["steps"] else ABSENT,
            seconds(row["mean_training_s"] + row["mean_prepaid_s"]),
            interval(row, "time_s"),
            quantity(row["mean_energy_j"], "J"),
            quantity(row["mean_stored_bytes"], "B"),
            percent(row["mean_residual_influence"]),
            passed([row]),
        ]
        for row in rows
    ]
    header = [*(key.replace("accuracy", "ε₀") for key in places), "ξ", "Δi", "local steps before, after"]
    return Table([*header, "time before", "time, s", "energy", "stored", "influence left", "passed"], body, labels=2)


def _first_format(entries: list[Json]) -> list[str]:
    """Results of format 1 have no tuning on other draws, and no commands."""
    sentences = [
        f"For ε₀ = {e['accuracy']:g}, {e['method']} was quickest, with ξ = {e['xi']:g}: {seconds(e['time_s'])}."
        for e in entries
    ]
    return [*sentences, "Run the study again for a comparison with equal tuning, and for commands that repeat it."]
