"""Which link and guard to use, and what an error costs apart from the lack of a margin."""

from typing import Any

import numpy as np

from funemu.emulator.summary import Json
from funemu.experiments.report.drawing import COLOURS, legend
from funemu.experiments.report.page import ABSENT, Chart, Section, Table, counted, seconds
from funemu.experiments.rows import distinct, groups, where

_GUARDS = {"no_guard": "no guard", "matched": "guard = size", "chosen": "chosen guard"}
_HATCHES = ("", "//", "..")
_LASTS = {"attempt": "one attempt", "round": "a round", "run": "the whole run"}


def link_sections(rows: list[Json]) -> list[Section]:
    """The advice first. It is drawn from the real protocol, and from the last of the study's error models."""
    if not rows or not rows[0]["perfect_s"]:
        return []
    first = rows[0]
    shown = where(rows, accounting="protocol", error=distinct(rows, "error")[-1])
    about = (
        f"All that is for a {shown[0]['error']} error of size {first['error_size']:g} under protocol accounting, on "
        f"{counted(first['networks'], 'network')} and {counted(first['runs'], 'run')}. With perfect CSI (channel "
        f"knowledge) a run takes {seconds(shown[0]['perfect_s'])}. A guard is the error bound that the plan allows for."
    )
    advice = [_advice(lasts, own) for (lasts,), own in groups(shown, "error_lasts").items()]
    return [
        Section(
            "Advice", [*advice, *_margin(where(shown, error_lasts="attempt")), *_auto(rows), about], on_screen=True
        ),
        Section("Links and guards: mean time", [_table(shown, ("error_lasts", "link")), _chart(shown)], True),
        Section(
            "Links and guards in every case",
            [
                '"No margin" is the plan with no guard under an error of a millionth. Its time over that with '
                'perfect CSI is the price of having no margin, and the step from there to "no guard" is the price of '
                "the error.",
                _table(rows, ("accounting", "error", "error_lasts", "link")),
            ],
        ),
    ]


def _advice(lasts: str, rows: list[Json]) -> str:
    """The adaptive link needs perfect knowledge, so it is advised only where there is no other."""
    real = [row for row in rows if row["link"] != "adaptive"] or rows
    best, *others = sorted(real, key=lambda row: (row["chosen_unfinished"], row["chosen_s"] or 0.0))
    if best["chosen_s"] is None:
        return f"Where an error lasts {_LASTS[lasts]}, no guard lets the {best['link']} link finish."
    sentence = f"Where an error lasts {_LASTS[lasts]}, use the {best['link']} link with {_guard(best)}."
    for row in others:
        sentence += f" The {row['link']} link does best with {_guard(row)}."
    for row in where(rows, link="adaptive") if best["link"] != "adaptive" else ():
        sentence += f" A link that knew the channel would take {_time(row, 'chosen')}."
    return sentence


def _guard(row: Json) -> str:
    guard = row["mean_chosen_guard"]
    return f"{f'a guard of about {guard:.2f}' if guard >= 0.005 else 'no guard'}: {_time(row, 'chosen')}"


def _margin(rows: list[Json]) -> list[str]:
    return [
        f"Never plan a fixed rate with no guard. That takes {row['no_guard_s'] / row['perfect_s']:.1f} times as long "
        f"as with perfect CSI, and {row['no_margin_s'] / row['perfect_s']:.1f} times under an error of a millionth: "
        "it is the price of a link with no margin, which loses every attempt that falls short however slightly, and "
        f"not of the error. With the chosen guard the error costs {row['chosen_s'] / row['perfect_s']:.2f} times."
        for row in where(rows, link="fixed-rate")
        if row["no_guard_s"] and row["no_margin_s"] and row["chosen_s"] and row["no_margin_s"] > 1.5 * row["perfect_s"]
    ]


def _auto(rows: list[Json]) -> list[str]:
    ratios = [row["chosen_s"] / row["grid_s"] for row in rows if row["chosen_s"] and row["grid_s"]]
    if not ratios:
        return []
    return [
        f'network.csi_error = "auto" chooses these guards. Its time is within 3% of the best guard of a fine grid in '
        f"{sum(ratio <= 1.03 for ratio in ratios)} of {counted(len(ratios), 'case')}, and at worst {max(ratios):.3f} "
        "times that."
    ]


def _time(row: Json, name: str) -> str:
    failed = row[f"{name}_unfinished"]
    if row[f"{name}_s"] is None:
        return "fails"
    return seconds(row[f"{name}_s"]) + (f" ({failed} of {row['runs']} fail)" if failed else "")


def _table(rows: list[Json], labels: tuple[str, ...]) -> Table:
    body = [
        [
            *(row[key] for key in labels),
            *(_time(row, name) for name in ("no_margin", *_GUARDS)),
            f"{row['mean_chosen_guard']:.2f}" if row["chosen_s"] else ABSENT,
        ]
        for row in rows
    ]
    header = [key.replace("error_", "") for key in labels]
    return Table([*header, "no margin", *_GUARDS.values(), "its size"], body, labels=len(labels))


def _chart(rows: list[Json]) -> Chart:
    def draw(axes: Any) -> None:
        places = np.arange(len(rows))
        for k, (name, label) in enumerate(_GUARDS.items()):
            ratios = [0 if row[f"{name}_unfinished"] else row[f"{name}_s"] / row["perfect_s"] for row in rows]
            bars = axes.barh(places + 0.27 * (k - 1), ratios, 0.25, label=label, color=COLOURS[k], hatch=_HATCHES[k])
            axes.bar_label(bars, [f"{ratio:.2f}" if ratio else "runs fail" for ratio in ratios], fontsize=8, padding=2)
        axes.set_yticks(places, [f"{row['link']},\nfor {_LASTS[row['error_lasts']]}" for row in rows])
        axes.set(xlabel="Time over that with perfect CSI", ylim=(len(rows) - 0.5, -0.5))
        axes.margins(x=0.12)
        axes.grid(False, axis="y")
        legend(axes, 3)

    return Chart("links", "Each link, by how long an error lasts.", draw, height=1.2 + 0.55 * len(rows))
