"""The price of robustness, and the best bound for each true error."""

from typing import Any

import numpy as np

from funemu.emulator.summary import Json
from funemu.experiments.report.drawing import legend, line_style
from funemu.experiments.report.page import Chart, Section, Table, number, percent, seconds
from funemu.experiments.report.studies.csi_links_page import link_sections
from funemu.experiments.rows import distinct, groups, where
from funemu.models.allocation.schemes import SCHEMES

IGNORES, PERFECT = "ignores error", "perfect CSI"


def sections(stored: Json) -> list[Section]:
    everything, found = stored["rows"], stored["findings"]
    scheme, compared = everything[0]["scheme"], everything[0]["compared"]
    if not compared:
        return [Section("No result", ["No draw is feasible at every bound. Lower the bounds."], on_screen=True)]
    rows = [row for row in where(everything, scheme=scheme) if row["control"] != PERFECT]
    perfect = where(everything, scheme=scheme, control=PERFECT)[0]
    sizes, best = distinct(rows, "error_size"), where(found["best_bounds"], scheme=scheme)

    def cell(entry: Json) -> str:
        return "none" if entry["bound"] is None else f"{entry['bound']:g}: {seconds(entry['time_s'])}"

    body = [[link, error, *map(cell, own)] for (link, error), own in groups(best, "link", "error").items()]
    own_plan = found.get("own_plan")
    accounting = "protocol" if own_plan else stored["scenario"]["emulation"]["accounting"]
    promise = "prediction" if own_plan else "T*"
    slack = "" if own_plan else "T* allows for far more rounds than are needed, so it is seldom missed. "
    about = (
        f"{found['method']} under {SCHEMES[scheme].label} and {accounting} accounting, "
        f"on the {compared:,} draws that are feasible at every bound. "
        f"With perfect CSI it takes {seconds(perfect['mean_time_s'])}. A cell gives the bound and its mean time."
    )
    if short := max(row["short_of_accuracy"] for row in everything):
        about += f" In up to {short:,} draws the method stops short of ε₀, and the time is until then."
    maps = [_heat_map(own, perfect, *names) for names, own in groups(rows, "link", "error").items()]
    return [
        *link_sections(stored.get("tables", {}).get("links", [])),
        Section(
            "The bound with the least emulated time, by true error size",
            [about, Table(["link", "error", *(f"{size:g}" for size in sizes)], body, labels=2)],
            on_screen=True,
        ),
        Section(
            "The price of robustness",
            [
                _price(everything, promise),
                _purchase(rows, perfect),
                f"Mean {promise}, with the number of infeasible draws:",
                _schemes(everything),
            ],
        ),
        Section("Emulated time over that with perfect CSI", maps),
        Section(
            f"Every point, for {SCHEMES[scheme].label}",
            [
                "A bound of 0 is the plan that ignores error. A run is late if its rounds take longer than planned. "
                f"{slack}The CSV has every scheme.",
                _all([perfect, *sorted(rows, key=lambda row: (row["link"], row["error"], row["error_size"]))], promise),
            ],
        ),
    ]


def _by_bound(rows: list[Json]) -> list[Json]:
    return [own[0] for own in groups(rows, "bound").values()]


def _price(rows: list[Json], promise: str) -> Chart:
    def draw(axes: Any) -> None:
        for k, ((scheme,), own) in enumerate(groups(rows, "scheme").items()):
            own = _by_bound(own)
            extra = [100 * (row["mean_delay_s"] / own[0]["mean_delay_s"] - 1) for row in own]
            axes.plot([row["bound"] for row in own], extra, label=SCHEMES[scheme].label, **line_style(k))
        axes.set(xlabel="Guarded bound (share of the amplitude)", ylabel=f"Rise in mean {promise} (%)")
        legend(axes)

    return Chart("price", f"What the bound costs: the plan's {promise} beside that with no guard.", draw)


def _purchase(rows: list[Json], perfect: Json) -> Chart:
    link, error = rows[0]["link"], distinct(rows, "error")[-1]

    def draw(axes: Any) -> None:
        for k, ((size,), own) in enumerate(groups(where(rows, link=link, error=error), "error_size").items()):
            times = np.array([row["mean_time_s"] for row in own], float)
            axes.plot([row["bound"] for row in own], times, label=f"true size {size:g}", **line_style(k))
        axes.axhline(perfect["mean_time_s"], color="#888888", linewidth=1, label=PERFECT)
        axes.set(xlabel="Guarded bound (share of the amplitude)", ylabel="Mean emulated time (s)", ylim=(0, None))
        legend(axes, 3)

    return Chart("time", f"What it buys: the {error} error on the {link} link.", draw)


def _schemes(rows: list[Json]) -> Table:
    schemes = {name: _by_bound(own) for (name,), own in groups(rows, "scheme").items()}
    body = [
        [f"{same[0]['bound']:g}", *(f"{seconds(row['mean_delay_s'])} ({row['infeasible']:,})" for row in same)]
        for same in zip(*schemes.values(), strict=True)
    ]
    return Table(["bound", *(SCHEMES[name].label for name in schemes)], body)


def _heat_map(rows: list[Json], perfect: Json, link: str, error: str) -> Chart:
    sizes, bounds = sorted(distinct(rows, "error_size")), distinct(rows, "bound")
    ratios = np.full((len(sizes), len(bounds)), np.nan)
    for row in rows:
        if not row["unfinished"] and perfect["mean_time_s"]:
            place = sizes.index(row["error_size"]), bounds.index(row["bound"])
            ratios[place] = row["mean_time_s"] / perfect["mean_time_s"]

    def draw(axes: Any) -> None:
        shades = np.log(ratios) / np.log(5)
        axes.imshow(shades, cmap="Blues", vmin=0, vmax=1, aspect="auto", origin="lower")
        for (i, j), ratio in np.ndenumerate(ratios):
            if np.isnan(ratio):
                axes.text(j, i, "fails", ha="center", va="center", fontsize=9, color="#777777")
                continue
            box = {"bbox": {"fill": False, "linewidth": 1.4, "pad": 3}} if ratio == np.nanmin(ratios[i]) else {}
            colour = "white" if shades[i, j] > 0.6 else "black"
            axes.text(j, i, f"{ratio:.2f}", ha="center", va="center", fontsize=9, color=colour, **box)
        axes.set_xticks(range(len(bounds)), [f"{bound:g}" for bound in bounds])
        axes.set_yticks(range(len(sizes)), [f"{size:g}" for size in sizes])
        axes.set(xlabel="Guarded bound", ylabel="True error size")
        axes.set_title(f"{error} error, {link} link", fontsize=10)
        axes.grid(False)

    fails = " A run fails when an upload passes the cap on retries." if np.isnan(ratios).any() else ""
    return Chart(f"heat-{link}-{error}", f"A box marks the best bound.{fails}", draw, height=2.8)


def _all(rows: list[Json], promise: str) -> Table:
    body = [
        [
            row["link"],
            PERFECT if row["control"] == PERFECT else row["error"],
            *(f"{row[key]:g}" for key in ("error_size", "bound")),
            *(number(row[key]) for key in ("mean_delay_s", "mean_time_s", "p95_time_s")),
            *(percent(row[key]) for key in ("outage_rate", "missed_planned_rounds", "missed_delay")),
            *(number(row[key]) for key in ("mean_energy_j", "unfinished", "infeasible")),
        ]
        for row in rows
    ]
    times = [f"{promise}, s", "time, s", "95th, s", "outages", "late", f"past {promise}"]
    return Table(["link", "error", "size", "bound", *times, "energy, J", "unfinished", "infeasible"], body, labels=2)
