"""A page in the terminal."""

from rich import box
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from funemu.experiments.report.page import Page, Table


def console(*, stderr: bool = False) -> Console:
    """Ids and names are text, never markup."""
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False)


def show(page: Page) -> None:
    screen = console()
    screen.print(Text(page.title, "bold"))
    screen.print(page.subtitle)
    for section in page.sections:
        if section.on_screen:
            screen.print()
            screen.print(Text(section.title, "bold"))
            for block in section.blocks:
                if isinstance(block, str):
                    screen.print(block)
                elif isinstance(block, Table):
                    screen.print(_table(block))


def _table(table: Table) -> RichTable:
    drawn = RichTable(box=box.SIMPLE_HEAD, show_edge=False, show_header=any(table.header), padding=(0, 0, 0, 1))
    for k, name in enumerate(table.header):
        drawn.add_column(Text(name), justify="left" if k < table.labels else "right", overflow="fold")
    for row in table.rows:
        drawn.add_row(*map(Text, row))
    return drawn
