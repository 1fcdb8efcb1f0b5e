"""The width of an upload against the rounds and the time that retraining takes."""

from typing import Any

from funemu.emulator.summary import Json
from funemu.experiments.report.drawing import legend, line_style
from funemu.experiments.report.page import Chart, Section, Table, counted, interval, number, percent, quantity, seconds
from funemu.experiments.rows import groups, where
from funemu.models.training.catalogue import ALGORITHMS

_NEARLY = 1.05  # a wider upload that is this close to the quickest is the safer advice
_WHEN = (
    "Fewer bits shorten only the uploads, so they pay where those take longer than the computing: for a large model "
    "or a narrow band. To use a width, set network.encoding and network.bits_per_weight."
)


def sections(stored: Json) -> list[Section]:
    learners = list(groups(stored["rows"], "algorithm").values())
    about = (
        "Retraining, on the best allocation and with no channel errors. It must reach ε₀, or under FedAvg come within "
        "a point of the test score that 32-bit floats end with. Means are over the draws that do, and an "
        "accuracy is that after learning.rounds. A width in bits is rounded stochastically."
    )
    patience = stored["findings"]["patience"]
    tables = [
        block
        for rows in learners
        for block in (
            f"{_name(rows[0])}, with up to {patience[rows[0]['algorithm']]:g} times the rounds:",
            _table(rows),
        )
    ]
    charts = [_chart(learners, "time_s", "Time"), _chart(learners, "rounds", "Rounds")]
    return [
        Section("Advice", [*map(_advice, learners), _WHEN], on_screen=True),
        Section("Bits against rounds", [about, *charts, *tables], on_screen=True),
    ]


def _name(row: Json) -> str:
    return f"{ALGORITHMS[row['algorithm']].label} on the {row['model']} model ({row['learnt_on']})"


def _width(row: Json) -> str:
    return f"{row['bits_per_weight']}-bit {row['encoding']}"


def _advice(rows: list[Json]) -> str:
    reference, sure = rows[0], [row for row in rows if row["reached"] == row["draws"]]
    if reference not in sure or not reference["mean_time_s"]:
        return f"{_name(reference)} gives no advice: with 32-bit floats it misses its target, or needs no round."
    least_s = min(row["mean_time_s"] for row in sure)
    best = max((row for row in sure if row["mean_time_s"] <= _NEARLY * least_s), key=lambda row: row["bits_per_weight"])
    sentence = f"For {_name(best)}, use {_width(best)} uploads: {seconds(best['mean_time_s'])}"
    if best is not reference:
        sentence += (
            f" in {number(best['mean_rounds'])} rounds, against {seconds(reference['mean_time_s'])} in "
            f"{number(reference['mean_rounds'])} with 32-bit floats"
        )
    else:
        sentence += f". Fewer bits save at most {percent(1 - least_s / best['mean_time_s'])} of the time"
    if failing := [row for row in where(rows, encoding="stochastic") if row not in sure]:
        widest = failing[0]
        sentence += (
            f". At {counted(widest['bits_per_weight'], 'bit')} it misses its target in "
            f"{widest['draws'] - widest['reached']} of {counted(widest['draws'], 'draw')}"
        )
    return sentence + "."


def _table(rows: list[Json]) -> Table:
    by_gap = rows[0]["mean_gap"] is not None
    body = [
        [
            f"float{row['bits_per_weight']}" if row["encoding"] == "float" else counted(row["bits_per_weight"], "bit"),
            f"{row['reached']}/{row['draws']}",
            *(interval(row, key) for key in ("rounds", "time_s")),
            quantity(row["mean_bits"], "bit"),
            quantity(row["mean_energy_j"], "J"),
            number(row["mean_gap"]) if by_gap else percent(row["mean_test_accuracy"]),
        ]
        for row in rows
    ]
    return Table(
        ["upload", "reached", "rounds", "time, s", "sent", "energy", "last gap" if by_gap else "accuracy"], body
    )


def _chart(learners: list[list[Json]], measure: str, label: str) -> Chart:
    def draw(axes: Any) -> None:
        widths, key = set(), f"mean_{measure}"
        for k, rows in enumerate(learners):
            own = [row for row in rows if row["reached"] == row["draws"] and rows[0][key]]
            own.sort(key=lambda row: row["bits_per_weight"])
            x = [row["bits_per_weight"] for row in own]
            name = f"{ALGORITHMS[rows[0]['algorithm']].label}, {rows[0]['model']}"
            axes.plot(x, [row[key] / rows[0][key] for row in own], label=name, **line_style(k))
            widths |= {row["bits_per_weight"] for row in rows}
        axes.set(xlabel="Bits for each number", ylabel=f"{label} over 32-bit floats'", xscale="log", ylim=(0, None))
        axes.set_xticks(sorted(widths), map(str, sorted(widths)))
        axes.set_xticks([], minor=True)
        legend(axes, 3)

    caption = f"{label} by width. A line ends where a draw misses its target."
    return Chart(measure.removesuffix("_s"), caption, draw)
