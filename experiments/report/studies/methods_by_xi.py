"""The DANE methods under the paper's plan, as ξ moves."""

from statistics import fmean
from typing import Any

from funemu.emulator.summary import Json
from funemu.experiments.report.drawing import legend, line_style, log_scale
from funemu.experiments.report.page import Chart, Section, Table, interval, number, percent, quantity, seconds
from funemu.experiments.rows import distinct, groups, where


def sections(rows: list[Json], *, on_screen: bool) -> list[Section]:
    intervals = distinct(rows, "interval")
    ends = sorted({min(intervals), max(intervals)})
    how = (
        "Here all methods share the paper's plan and its local steps, and only ξ moves. The best ξ is the best of "
        "these same draws, so it flatters every method."
    )
    found = [
        Section(
            f"Under the paper's plan at ε₀ = {accuracy:g}, over all partitions",
            [how, _overview(own, ends)],
            on_screen=on_screen,
        )
        for (accuracy,), own in groups(rows, "accuracy").items()
    ]
    charts = [
        _against_xi(own, ends[-1], f"{partition}-{accuracy:g}", f"{partition} partition, ε₀ = {accuracy:g}")
        for (partition, accuracy), own in groups(rows, "partition", "accuracy").items()
    ]
    every: list[str | Table] = [
        "Means over draws, at the paper's ξ and at the best. table.csv has every ξ.",
        _all(rows),
    ]
    return [*found, Section("Time against ξ", charts), Section("Every setting under the paper's plan", every)]


def passed(rows: list[Json], key: str = "passed") -> str:
    """A count over the feasible runs of these rows, as "4/5"."""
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
        body.append([label, times[0], passed(paper), xis, times[1], passed(best)])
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
            passed([row], "reached"),
            passed([row], "forgotten"),
        ]
        for own in groups(rows, "partition", "accuracy", "method", "interval").values()
        for row in own
        if row["paper_xi"] or row["best_xi"]
    ]
    header = ["partition", "method", "ε₀", "Δi", "ξ", "time, s", "energy", "sent", "stored", "test R²", "trigger left"]
    return Table([*header, "reached", "forgotten"], body, labels=2)
