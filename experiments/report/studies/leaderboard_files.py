"""The leaderboard as Markdown and as LaTeX, to paste into a README or a paper."""

import re
from collections.abc import Sequence

from funemu.emulator.summary import Json
from funemu.experiments.report.page import Table, counted
from funemu.experiments.report.studies.leaderboard_page import columns, key, own_band, table

_LATEX = {character: f"\\{character}" for character in "&%$#_{}"}
_LATEX |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "[": "{[}", "]": "{]}", "*": "{*}"}
_LATEX |= {"±": r"$\pm$", "–": "--", "µ": r"$\mu$", "²": "$^2$", "ε": r"$\varepsilon$", "₀": "$_0$"}


def files(stored: Json) -> dict[str, str]:
    rows = stored["rows"]
    whole = table(rows, [("partition", lambda row: row["partition"]), *columns(rows)], labels=2)
    data = "synthetic data" if stored["data"] == "synthetic" else stored["data"]
    caption = f"Unlearning on {data} at {own_band(stored)}, over {counted(stored['draws'], 'draw')}. {key(stored)}"
    return {"table.md": markdown(whole, caption), "table.tex": latex(whole, caption)}


def markdown(whole: Table, caption: str) -> str:
    def escaped(text: str) -> str:
        return re.sub(r"([\\|*_`<\[])", r"\\\1", text)

    rule = ["---" if k < whole.labels else "---:" for k in range(len(whole.header))]
    lines = [f"| {' | '.join(map(escaped, cells))} |" for cells in (whole.header, rule, *whole.rows)]
    return "\n".join([*lines, "", escaped(caption), ""])


def latex(whole: Table, caption: str) -> str:
    def escaped(text: str) -> str:
        return re.sub(r'"([^"]*)"', r"``\1''", text.translate(str.maketrans(_LATEX)))

    def line(cells: Sequence[str]) -> str:
        return " & ".join(map(escaped, cells)) + r" \\"

    body: list[str] = []
    for earlier, cells in zip([[None], *whole.rows], whole.rows, strict=False):
        body += [r"\midrule"] * (cells[0] != earlier[0]) + [line(cells)]
    return "\n".join(
        [
            r"% Needs \usepackage{booktabs,graphicx}.",
            r"\begin{table*}",
            rf"\caption{{{escaped(caption)}}}",
            r"\resizebox{\linewidth}{!}{%",
            rf"\begin{{tabular}}{{{'l' * whole.labels}{'r' * (len(whole.header) - whole.labels)}}}",
            r"\toprule",
            line(whole.header),
            *body,
            r"\bottomrule",
            r"\end{tabular}}",
            r"\end{table*}",
            "",
        ]
    )
