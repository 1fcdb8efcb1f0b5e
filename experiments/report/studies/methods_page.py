"""The methods side by side, and the recommendation."""

from statistics import fmean
from typing import Any

from funemu.emulator.summary import Json
from funemu.experiments.report.drawing import legend, line_style, log_scale
from funemu.experiments.report.page import Chart, Section, Table, interval, number, percent, quantity, seconds
from funemu.experiments.rows import distinct, groups, where


def sections(stored: Json) -> list[Section]:
    rows, scenario = stored["rows"], stored["scenario"]
    intervals = distinct(rows, "interval")
    ends = sorted({min(intervals), max(intervals)})
    how = (
        f"Times are under {scenario['emulation']['accounting']} accounting, "
        f"{'with a' if scenario['audit']['trigger'] else 'with no'} trigger in the leaver's rows. A run passes if it "
        "reaches ε₀ and the audit says forgotten. The best ξ is chosen on these same draws, and no bound covers it."
    )
    found = [
        Section(
            f"At ε₀ = {accuracy:g}, over all partitions",
            [_overview(own, ends)],
            on_screen=accuracy == rows[0]["accuracy"],
        )
        for (accuracy,), own in groups(rows, "accuracy").items()
    ]
    charts = [
        _against_xi(own, ends[-1], f"{partition}-{accuracy:g}", f"{partition} partition, ε₀ = {accuracy:g}")
        for (partition, accuracy), own in groups(rows, "partition", "accuracy").items()
    ]
    return [
        *found,
        Section("Time against ξ", charts),
        Section(
            "Every setting", ["Means over draws, at the paper's ξ and at the best. The CSV has every ξ.", _all(rows)]
        ),
        Section("Recommendation", [*_recommendation(stored["findings"]["recommended"]), how], on_screen=True),
    ]


def _recommendation(entries: list[Json]) -> list[str]:
    sentences = []
    for e in entries:
        at = f"ξ = {e['xi']:g}" + (f" and Δi = {e['interval']}" if e["uses_interval"] else "")
        gain = (
            f", {number(e['gain'])} times quicker than fun as printed ({seconds(e['printed_time_s'])}, which reached "
            f"ε₀ in {e['printed_reached']} of {e['printed_runs']} runs)"
            if e["gain"]
            else ""
        )
        sentences.append(f"For ε₀ = {e['accuracy']:g}, use {e['method']} with {at}: {seconds(e['time_s'])}{gain}.")
    return sentences or ["No setting reaches ε₀ and passes the audit in every run."]


def _passed(rows: list[Json], key: str = "passed") -> str:
    return f"{sum(row[key] for row in rows)}/{sum(row['draws'] - row['infeasible'] for row in rows)}"


def _variants(rows: list[Json], intervals: list[int]) -> dict[str, list[Json]]:
    """Each method, and by Δi where that matters to it."""
    found = {}
    for (method,), own in groups(rows, "method").items():
        stores = any(row["mean_stored_bytes"] for row in own)
        for step in intervals if stores else intervals[:1]:
            found[f"{method}, Δi = {step}" if stores else method] = where(own, interval=step)
    return found


def _overview(rows: list[Json], intervals: list[int]) -> Table:
    body = []
    for label, own in _variants(rows, intervals).items():
        paper, best = where(own, paper_xi=True), where(own, best_xi=True)
        times = [seconds(fmean(row["mean_time_s"] for row in chosen)) for chosen in (paper, best)]
        xis = ", ".join(f"{xi:g}" for xi in sorted(distinct(best, "xi")))
        body.append([label, times[0], _passed(paper), xis, times[1], _passed(best)])
    paper_xi = where(rows, paper_xi=True)[0]["xi"]
    return Table(["method", f"time at ξ = {paper_xi:g}", "passed", "best ξ", "time", "passed"], body)


def _against_xi(rows: list[Json], longest: int, name: str, caption: str) -> Chart:
    def draw(axes: Any) -> None:
        variants = _variants(rows, sorted({rows[0]["interval"], longest}))
        failed = []
        for k, (label, own) in enumerate(variants.items()):
            own = sorted(own, key=lambda row: row["xi"])
            axes.plot([row["xi"] for row in own], [row["mean_time_s"] for row in own], label=label, **line_style(k))
            failed += [(r["xi"], r["mean_time_s"]) for r in own if r["passed"] < r["draws"] - r["infeasible"]]
        if failed:
            axes.plot(*zip(*failed, strict=True), "x", color="#444444", markersize=9, label="fails in some draw")
        axes.set(xlabel="ξ", ylabel="Mean emulated time (s)")
        log_scale(axes)
        log_scale(axes, "x")
        axes.set_xticks(distinct(rows, "xi"))
        legend(axes)

    return Chart(f"time-{name}", f"{caption}. A method that stops short of ε₀ looks quick, and fails.", draw, height=4)


def _all(rows: list[Json]) -> Table:
    body = [
        [
            row["partition"],
            row["method"],
            *(f"{row[key]:g}" for key in ("accuracy", "interval", "xi")),
            interval(row, "time_s"),
            quantity(row["mean_energy_j"], "J"),
            quantity(row["mean_bits"], "bit"),
            quantity(row["mean_stored_bytes"], "B"),
            number(row["mean_test_r2"]),
            percent(row["mean_trigger_left"]),
            _passed([row], "reached"),
            _passed([row], "forgotten"),
        ]
        for own in groups(rows, "partition", "accuracy", "method", "interval").values()
        for row in own
        if row["paper_xi"] or row["best_xi"]
    ]
    header = ["partition", "method", "ε₀", "Δi", "ξ", "time, s", "energy", "sent", "stored", "test R²", "trigger left"]
    return Table([*header, "reached", "forgotten"], body, labels=2)
