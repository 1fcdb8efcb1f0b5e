"""A page as one self-contained HTML file."""

from base64 import b64encode
from importlib.resources import files
from itertools import groupby
from pathlib import Path

from funemu.experiments.report.drawing import render
from funemu.experiments.report.page import Page


def write_html(page: Page, path: Path, *, also: tuple[str, ...] = ()) -> None:
    """`also` names formats in which each chart is saved beside the page."""
    from jinja2 import Environment, StrictUndefined

    pictures = {}
    for chart in page.charts:
        svg, *others = render(chart, "svg", *also)
        pictures[chart.name] = b64encode(svg).decode()
        for suffix, content in zip(also, others, strict=True):
            path.with_name(f"{chart.name}.{suffix}").write_bytes(content)
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    template = environment.from_string(files(__package__).joinpath("page.html").read_text(encoding="utf-8"))
    sections = [
        (
            section.title,
            [(kind, list(run)) for kind, run in groupby(section.blocks, lambda block: type(block).__name__)],
        )
        for section in page.sections
    ]
    path.write_text(template.render(page=page, sections=sections, pictures=pictures), encoding="utf-8")
