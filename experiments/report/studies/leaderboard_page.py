"""The leaderboard, and how its order depends on the band and on counting rounds."""

import math
from collections.abc import Callable
from typing import Any

from funemu.emulator.summary import Json
from funemu.experiments.report.drawing import legend, line_style, short
from funemu.experiments.report.page import (
    ABSENT,
    Chart,
    Section,
    Table,
    interval,
    joined,
    listed,
    named,
    number,
    quantity,
)
from funemu.experiments.rows import distinct, groups, where

Column = tuple[str, Callable[[Json], str]]
_ON_SCREEN = ("method", "time", "energy", "accuracy", "test R²", "left", "forgot", "good")


def sections(stored: Json) -> list[Section]:
    findings, found, details = stored["findings"], [], []
    for (partition,), rows in groups(stored["rows"], "partition").items():
        bands, controls = (where(stored["tables"][name], partition=partition) for name in ("bands", "controls"))
        brief = [column for column in columns(rows) if column[0].split(",")[0] in _ON_SCREEN]
        title = f"Partition {partition}, at {own_band(stored)}"
        found.append(Section(title, [table(rows, brief), *_time_against_left(stored, rows)], on_screen=True))
        tables = [table(rows, columns(rows)), *_evidence(rows, controls), _band_table(bands)]
        details.append(Section(f"Partition {partition} in full", [*tables, _places(stored, bands)]))
    return [
        *found,
        Section("How to read it", [key(stored), *_remarks(stored)], on_screen=True),
        Section("Who wins by rounds, and who by seconds?", _winners(findings), on_screen=True),
        Section("Pairs in which more rounds take less time", _reversals(findings)),
        *details,
    ]


def own_band(stored: Json) -> str:
    return quantity(float(stored["scenario"]["network"]["bandwidth"].split()[0]), "Hz")


def _left_by(rows: list[Json]) -> str:
    if any(row["mean_residual_influence"] is not None for row in rows):
        return "residual influence: the share of the difference that other rows for the leaver would make"
    planted = any(row["mean_backdoor_success"] is not None for row in rows)
    return (
        f"{'backdoor success' if planted else 'what the audit finds of the leaver'}, as a share of the way from the "
        "retrained model to the untouched one, in the draws where those two differ"
    )


def key(stored: Json) -> str:
    fedavg = stored["scenario"]["learning"]["algorithm"] == "fedavg"
    good = "within a point of the retrained model's validation score" if fedavg else "within the gap ε₀ of the optimum"
    return (
        f'Means over draws, ± their 95% intervals. "Left" is {_left_by(stored["rows"])}. "Forgot" counts the draws in '
        f'which the leaver is gone, of those in which the audit can tell, and "good" those that end {good}. '
        "Methods that do both in four draws of five come first, then those that forget as often; in each group, the "
        "quickest."
    )


def _remarks(stored: Json) -> list[str]:
    rows, remarks = stored["rows"], []
    if helped := distinct(where(rows, needs_leaver=True), "method"):
        remarks.append(f"The leaver's help is needed, and metered, for {listed(helped)}.")
    if prepaid := distinct([row for row in rows if row["mean_prepaid_bits"]], "method"):
        remarks.append(f"The uploads of {listed(prepaid)} before the request are not in these times.")
    if infeasible := sum(own[0]["infeasible"] for own in groups(rows, "partition").values()):
        remarks.append(f"Draws with no feasible allocation are left out: {infeasible:,}.")
    remarks += [f"Left out: {why}." for why in stored["findings"]["left_out"]]
    return [" ".join([*remarks, "The whole table is in table.csv, table.md and table.tex."])]


def _scaled(measure: str, scale: float, digits: int | None = None) -> Callable[[Json], str]:
    def cell(row: Json) -> str:
        centre, high = (row[f"{part}_{measure}"] for part in ("mean", "high"))
        if centre is None:
            return ABSENT
        half = None if high is None else (high - centre) / scale
        if digits is None:
            noise = half is None or half <= 1e-9 * abs(centre / scale)
            return interval({"mean_x": centre / scale, "high_x": None if noise else high / scale}, "x")
        return f"{centre / scale:z,.{digits}f}" + ("" if half is None else f" ± {half:,.{digits}f}")

    return cell


def _in_one_unit(rows: list[Json], title: str, measure: str, unit: str) -> Column:
    """The unit that suits the largest, so that a column can be compared by eye."""
    largest = max(row[f"mean_{measure}"] or 0 for row in rows)
    prefixed = quantity(largest, unit).split()[1]
    scale = {"G": 1e9, "M": 1e6, "k": 1e3, "m": 1e-3, "µ": 1e-6, "n": 1e-9}.get(prefixed.removesuffix(unit), 1.0)
    return f"{title}, {prefixed}", _scaled(measure, scale)


def columns(rows: list[Json]) -> list[Column]:
    classifies = any(row["mean_test_accuracy"] is not None for row in rows)
    return [
        ("method", lambda row: row["method"]),
        ("rounds", _scaled("rounds", 1)),
        _in_one_unit(rows, "time", "time_s", "s"),
        _in_one_unit(rows, "energy", "energy_j", "J"),
        _in_one_unit(rows, "sent", "bits", "bit"),
        ("stored", lambda row: quantity(row["mean_stored_bytes"], "B")),
        ("accuracy, %", _scaled("test_accuracy", 0.01, 1)) if classifies else ("test R²", _scaled("test_r2", 1, 3)),
        ("left, %", _scaled("left", 0.01, 0)),
        ("forgot", lambda row: f"{row['forgotten']}/{row['draws'] - row['infeasible'] - row['inconclusive']}"),
        ("good", lambda row: f"{row['reached']}/{row['draws'] - row['infeasible']}"),
    ]


def table(rows: list[Json], chosen: list[Column], labels: int = 1) -> Table:
    return Table([title for title, _ in chosen], [[cell(row) for _, cell in chosen] for row in rows], labels)


def _evidence(rows: list[Json], controls: list[Json]) -> list[Table]:
    shares = {"test accuracy": "test_accuracy", "on the forgotten rows": "leaver_accuracy"}
    shares |= {"backdoor success": "backdoor_success", "residual influence": "residual_influence"}
    measures = [(f"{title}, %", name, 0.01, 1) for title, name in shares.items()] + [("attack AUC", "attack_auc", 1, 3)]
    chosen: list[Column] = [
        (title, _scaled(name, scale, digits))
        for title, name, scale, digits in measures
        if any(row[f"mean_{name}"] is not None for row in rows)
    ]
    named: Column = ("model", lambda row: row.get("method") or f"({row['model']})")
    return [table([*controls, *rows], [named, *chosen])] if chosen else []


def _band_table(bands: list[Json]) -> Table:
    def cell(row: Json) -> str:
        lost = f", not in {row['infeasible']} of the draws" if row["infeasible"] else ""
        return f"{_scaled('time_s', 1)(row)} ({row['place_by_seconds']}){lost}"

    body = [
        [name, f"{number(own[0]['mean_rounds'])} ({own[0]['place_by_rounds']})", *map(cell, own)]
        for (name,), own in groups(bands, "method").items()
    ]
    titles = [f"seconds at {quantity(band_hz, 'Hz')}" for band_hz in distinct(bands, "bandwidth_hz")]
    return Table(["method", "rounds (place by cost alone)", *titles], body)


def _contests(findings: Json, title: str, labelled: list[tuple[str, Json]]) -> Table:
    def cell(best: Json) -> str:
        return f"{' = '.join(best['methods'])} ({best['wins']})"

    bands = [quantity(band_hz, "Hz") for band_hz in findings["bands_hz"]]
    body = [[one["partition"], label, *map(cell, (one["by_rounds"], *one["by_band"]))] for label, one in labelled]
    return Table(["partition", title, "by rounds", *bands], body, labels=len(bands) + 3)


def _winners(findings: Json) -> list[str | Table]:
    winners = findings["winners"]
    if not winners:
        return ["No method forgets in four draws of five."]
    sentences = []
    for one in where(winners, differs=True):
        fewest = one["by_rounds"]["methods"]
        others: dict[str, list[str]] = {}
        for band_hz, best in zip(findings["bands_hz"], one["by_band"], strict=True):
            if set(best["methods"]).isdisjoint(fewest):
                others.setdefault(best["methods"][0], []).append(quantity(band_hz, "Hz"))
        quickest = ", and ".join(f"{named(name)} is the quickest at {joined(at)}" for name, at in others.items())
        sentences.append(
            f"Of the methods that {one['among']} ({one['partition']}), {named(fewest[0])} takes the fewest rounds, but "
            f"{quickest}."
        )
    return [
        _contests(findings, "of those that", [(one["among"], one) for one in winners]),
        "In brackets, the draws that it wins or ties. "
        + (" ".join(sentences) or "Rounds and seconds give the same winners, at every band."),
    ]


def _reversals(findings: Json) -> list[str | Table]:
    if not findings["reversals"]:
        return ["There are none: rounds put all the methods in the order of their times, at every band."]
    pairs = [(" or ".join(one["pair"]), one) for one in findings["reversals"]]
    return ["The cheaper on average, and the draws that it wins or ties.", _contests(findings, "pair", pairs)]


def _style(stored: Json, name: str) -> dict[str, Any]:
    """A method looks the same in every chart."""
    return line_style(stored["scenario"]["unlearning"]["methods"].index(name))


def _time_against_left(stored: Json, rows: list[Json]) -> list[Chart]:
    shown, partition = [row for row in rows if row["mean_left"] is not None], rows[0]["partition"]

    def draw(axes: Any) -> None:
        from matplotlib.ticker import FuncFormatter, NullLocator

        for row in shown:
            style = _style(stored, row["method"]) | {"linestyle": "none", "markersize": 7}
            time_s, left = row["mean_time_s"], 100 * row["mean_left"]
            if row["high_time_s"] is not None:
                axes.hlines(left, max(0, row["low_time_s"]), row["high_time_s"], color=style["color"], linewidth=1)
            if row["high_left"] is not None:
                axes.vlines(time_s, 100 * row["low_left"], 100 * row["high_left"], color=style["color"], linewidth=1)
            if row["good"]:
                style["markerfacecolor"] = style["color"]
            axes.plot(time_s, left, label=short(row["method"]), **style)
        # Doing nothing takes no time, so the scale is linear up to its first decade.
        decade = 10 ** math.floor(math.log10(min(filter(None, distinct(shown, "mean_time_s")), default=1)))
        axes.set_xscale("symlog", linthresh=decade, linscale=0.4)
        axes.set_xlim(-0.25 * decade, 1.5 * max(decade, *(row["high_time_s"] or row["mean_time_s"] for row in shown)))
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, place: number(float(value))))
        axes.xaxis.set_minor_locator(NullLocator())
        axes.set(xlabel="Emulated time (s)", ylabel="Left of the leaver (%)")
        legend(axes, 4)

    caption = "The lower left is best. Bars are 95% intervals. Hollow marks often end with a worse model."
    return [Chart(f"time-against-left-{partition}", caption, draw, height=3.8)] if shown else []


def _places(stored: Json, bands: list[Json]) -> Chart:
    def draw(axes: Any) -> None:
        methods = groups(bands, "method")
        for (name,), own in methods.items():
            places = [own[0]["place_by_rounds"], *(row["place_by_seconds"] for row in own)]
            axes.plot(places, label=short(name), **_style(stored, name))
        titles = [quantity(band_hz, "Hz") for band_hz in distinct(bands, "bandwidth_hz")]
        axes.set_xticks(range(len(titles) + 1), ["by rounds", *titles])
        axes.set(ylabel="Place by cost alone", yticks=range(1, len(methods) + 1), ylim=(len(methods) + 0.5, 0.5))
        legend(axes, 4)

    caption = "By rounds, and by seconds at each band, whether or not a method forgets. Crossing lines change places."
    return Chart(f"places-{bands[0]['partition']}", caption, draw, height=3.6)
