"""A sweep's table and charts."""

from typing import Any

from funemu.emulator.scenario.loading import known_keys
from funemu.emulator.summary import Json
from funemu.experiments.report.drawing import legend, log_scale, series, short
from funemu.experiments.report.page import Chart, Section, Table, interval, number, percent, quantity
from funemu.experiments.rows import distinct, groups

_UNITS = {
    "network.area": "m",
    "network.bandwidth": "Hz",
    "network.noise_density": "W/Hz",
    "network.upload_size": "bit",
    "device.max_power": "W",
    "device.max_frequency": "Hz",
    "device.energy_budget": "J",
    **dict.fromkeys(("emulation.downlink_time", "emulation.station_time", "emulation.deadline"), "s"),
    **dict.fromkeys(("channel.coherence_time", "channel.feedback_delay", "unlearning.batch_window"), "s"),
}
_MOST_LINES, _MOST_CHARTS, _MOST_ROWS = 6, 6, 200


def sections(stored: Json) -> list[Section]:
    rows, axes = stored["rows"], stored["findings"]["axes"]
    emulated = "method" in rows[0]
    named = all(row.get("method") == row.get("unlearning.methods") for row in rows)
    labels = axes if named or not emulated else [*axes, "method"]
    columns = {
        "infeasible": lambda row: number(row["infeasible"]),
        "planned, s": lambda row: interval(row, "delay_s"),
        "median, s": lambda row: number(row["median_delay_s"]),
        "mean η": lambda row: number(row["mean_eta"]),
    }
    if not any(row["infeasible"] for row in rows):
        del columns["infeasible"]
    charts = _charts(rows, axes, "delay_s", "Mean planned delay (s)")
    if emulated:
        del columns["median, s"], columns["mean η"]
        if rows[0].get("mean_predicted_s") is not None:
            columns["predicted, s"] = lambda row: number(row["mean_predicted_s"])
        columns |= {
            "emulated, s": lambda row: interval(row, "time_s"),
            "reached": lambda row: f"{row['reached']}/{row['compared']}",
        }
        charts += _charts(rows, labels, "time_s", "Mean emulated time (s)")
    details = {
        "paper's T*, s": lambda row: number(row["mean_paper_delay_s"]),
        "promise within 10%": lambda row: f"{row['promise_within_10_percent']}/{row['compared']}",
        "worst error": lambda row: percent(row["worst_promise_error"]),
        "rounds": lambda row: number(row["mean_rounds"]),
        "test R²": lambda row: number(row["mean_test_r2"]),
        "test accuracy": lambda row: percent(row.get("mean_test_accuracy")),
        "energy": lambda row: quantity(row["mean_energy_j"], "J"),
        "over budget": lambda row: number(row["over_budget"]),
        "forgotten": lambda row: f"{row['forgotten']}/{row['compared']}",
    }

    def table(cells: dict[str, Any]) -> Table:
        body = [
            [*(_shown(key, r[key]) for key in labels), *(cell(r) for cell in cells.values())] for r in rows[:_MOST_ROWS]
        ]
        return Table([*map(_name, labels), *cells], body, labels=len(labels))

    notes = ["Means with 95% intervals."]
    if "infeasible" in columns:
        notes.append(f"At each {axes[0]}, points are compared on the draws feasible for all.")
    if "predicted, s" in columns:
        notes.append(
            "Planned is the paper's T*, or else the first method's prediction. Predicted is each method's own."
        )
    if doubtful := sum(bool(row["bound_does_not_apply"]) for row in rows):
        notes.append(f"In {doubtful:,} of {len(rows):,} rows, the bound behind the plan does not apply in some draws.")
    if len(rows) > _MOST_ROWS:
        notes.append(f"These are the first {_MOST_ROWS} rows; the CSV has all.")
    more = [Section("Promise and outcome", [table(details)])] if emulated else []
    return [Section("Results", [table(columns), " ".join(notes)], on_screen=True), Section("Charts", charts), *more]


def _name(key: str) -> str:
    last = key.rpartition(".")[2]
    return key if sum(name.endswith(f".{last}") for name, _ in known_keys()) > 1 else last


def _shown(key: str, value: Any) -> str:
    if isinstance(value, float):
        return quantity(value, _UNITS[key]) if key in _UNITS else f"{value:g}"
    return str(value)


def _charts(rows: list[Json], keys: list[str], measure: str, label: str) -> list[Chart]:
    """The first key along x, and a line for each combination of the others."""
    xs, lines = distinct(rows, keys[0]), list(groups(rows, *keys[1:]).items())
    numeric = all(isinstance(x, int | float) and not isinstance(x, bool) for x in xs)
    varied = [k for k, key in enumerate(keys[1:]) if len(distinct(rows, key)) > 1]

    def chart(start: int) -> Chart:
        def draw(axes: Any) -> None:
            for k, (values, own) in enumerate(lines[start : start + _MOST_LINES]):
                points = {row[keys[0]] if numeric else xs.index(row[keys[0]]): row for row in own}
                name = ", ".join(short(_shown(keys[1 + i], values[i])) for i in varied)
                series(axes, k, name, sorted(points), [points[x] for x in sorted(points)], measure, joined=numeric)
            axes.set(xlabel=keys[0], ylabel=label)
            if not numeric:
                axes.set_xticks(range(len(xs)), [short(_shown(keys[0], x)) for x in xs], rotation=20 * (len(xs) > 3))
                axes.set_xlim(-0.5, len(xs) - 0.5)
            elif min(xs) > 0 and max(xs) >= 50 * min(xs):
                log_scale(axes, "x")
            if numeric and keys[0] in _UNITS:
                axes.xaxis.set_major_formatter(lambda x, place: _shown(keys[0], float(x)))
                if axes.get_xscale() == "linear":
                    axes.locator_params("x", nbins=5)
            axes.set_ylim(0)
            legend(axes)

        by = f"A series for each {' and '.join(keys[1 + i] for i in varied)}. " if varied else ""
        name = measure.removesuffix("_s") + (f"-{start // _MOST_LINES + 1}" if start else "")
        return Chart(name, f"{by}Means with 95% intervals.", draw)

    return [chart(start) for start in range(0, len(lines), _MOST_LINES)[:_MOST_CHARTS]]
