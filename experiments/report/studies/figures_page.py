"""The paper's figures, and its claims beside ours."""

from typing import Any

from funemu.emulator.summary import Json
from funemu.experiments.report.drawing import legend, log_scale, series
from funemu.experiments.report.page import ABSENT, Chart, Section, Table, number, percent, yes
from funemu.experiments.rows import distinct, groups
from funemu.experiments.studies.claims import AGREES_WITHIN
from funemu.models.allocation.schemes import SCHEMES

_NAMES = {
    "power": "Maximum transmit power",
    "frequency": "Maximum CPU frequency",
    "bandwidth": "Total bandwidth",
    "energy": "Energy budget",
    "users": "Number of users K",
    "upload_size": "Upload size",
    "eta": "Local accuracy η",
}


def sections(stored: Json) -> list[Section]:
    found, sweeps = stored["findings"], {name: own for (name,), own in groups(stored["rows"], "sweep").items()}
    agreeing = [sum(entry["agrees"] is True for entry in found[key]) for key in ("percentages", "trends")]
    summary = (
        f"With L = {number(found['smoothness'])} and γ = {number(found['strong_convexity'])}, {agreeing[0]} of the "
        f"paper's {len(found['percentages'])} percentages agree with ours to within {AGREES_WITHIN:g} points, and "
        f"{agreeing[1]} of its {len(found['trends'])} trends agree. The paper gives neither L nor γ."
    )
    own = [row for row in stored["rows"] if row["scheme"] == "proposed" and row["sweep"] != "eta"]
    outside = sum(row["eta_above_limit"] for row in own)
    if outside and stored["scenario"]["plan"]["law"] == "printed":
        share = percent(outside / sum(row["compared"] for row in own))
        summary += f" In {share} of Proposed-FUN's plans η* is above γ/L, where the printed bound does not apply."
    trends = [[t["sweep"].replace("_", " "), t["claim"], t["ours"], yes(t["agrees"])] for t in found["trends"]]
    return [
        Section("Proposed-FUN's gain in mean delay, in percent", [summary, _gains(found, sweeps)], on_screen=True),
        Section("Figures", [_chart(name, own) for name, own in sweeps.items()]),
        Section(
            "Trends",
            [
                "Each is judged on the draws that are feasible all along its sweep. Times are Proposed-FUN's.",
                Table(["sweep", "the paper says", "ours", "agrees"], trends, labels=3),
            ],
        ),
        Section("Infeasible draws", _infeasible(stored)),
    ]


def _gains(found: Json, sweeps: dict[str, list[Json]]) -> Table:
    def ours(entry: Json) -> str:
        half = "" if entry["half_width"] is None else f" ± {entry['half_width']:.1f}"
        return ABSENT if entry["ours"] is None else f"{entry['ours']:.1f}{half}"

    rows = [
        [
            f"{entry['x']} {sweeps[entry['sweep']][0]['unit'] or entry['sweep']}",
            SCHEMES[entry["against"]].label,
            f"{entry['paper']:.1f}",
            ours(entry),
            yes(entry["agrees"]),
        ]
        for entry in found["percentages"]
    ]
    return Table(["at", "over", "paper", "ours (95%)", "agrees"], rows, labels=2)


def _chart(sweep: str, rows: list[Json]) -> Chart:
    def draw(axes: Any) -> None:
        for k, ((name,), own) in enumerate(groups(rows, "power_dbm" if sweep == "eta" else "scheme").items()):
            own = sorted(own, key=lambda row: row["x"])
            label = f"{name:g} dBm" if sweep == "eta" else SCHEMES[name].label
            series(axes, k, label, [row["x"] for row in own], own, "delay_s")
        unit = f" ({rows[0]['unit']})" if rows[0]["unit"] else ""
        axes.set(xlabel=_NAMES[sweep] + unit, ylabel="Mean completion time T* (s)")
        if sweep in ("power", "bandwidth", "energy", "eta"):
            log_scale(axes)
        else:
            axes.set_ylim(0)
        legend(axes, 3 if sweep == "eta" else 2)

    dropped = max(row["draws"] - row["compared"] for row in rows)
    left_out = f" Up to {dropped:,} of {rows[0]['draws']:,} draws are left out as infeasible." if dropped else ""
    return Chart(sweep, f"{'Proposed-FUN at fixed η. ' * (sweep == 'eta')}Bands are 95% intervals.{left_out}", draw)


def _infeasible(stored: Json) -> list[str | Table]:
    rows = [
        [f"{x:g} {own[0]['unit'] or sweep}", *(number(row["infeasible"]) for row in own), number(own[0]["compared"])]
        for (sweep, x), own in groups((row for row in stored["rows"] if row["sweep"] != "eta"), "sweep", "x").items()
        if own[0]["compared"] < stored["draws"]
    ]
    labels = [SCHEMES[name].label for name in distinct(stored["rows"], "scheme")]
    if not rows:
        return ["Every draw is feasible under every scheme."]
    why = "A draw is infeasible when a device's budget cannot pay for its uploads, however slowly they are sent."
    return [f"{why} Schemes are compared on the draws feasible for all.", Table(["at", *labels, "compared"], rows)]
