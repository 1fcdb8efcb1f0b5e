"""Text as rows of cells, and the separator that makes it so."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

from funemu.data.errors import InputError
from funemu.data.messages import printable
from funemu.data.tables.numerals import is_number, plain

HEAD_ROWS = 50
# The comma is last, and so loses ties, because it may also be the decimal mark.
_SEPARATORS = "\t;|,"
_ANY_SEPARATOR = frozenset(_SEPARATORS)
_DECLARED_SEPARATOR = re.compile(r'\n*"?sep=([^\w\n".+-])"?[,;\t ]*(?=\n|$)', re.IGNORECASE)
_CELLS_TO_JUDGE = 40


class Record(NamedTuple):
    row: int  # the line it starts on, from 1
    cells: list[str]  # without trailing empty ones
    written: int  # how many there were with those


def filled_records(rows: Iterable[tuple[int, list[str]]]) -> Iterator[Record]:
    """The numbered rows that are not blank."""
    for row, cells in rows:
        written = len(cells)
        while cells and not plain(cells[-1]):
            cells.pop()
        if cells:
            yield Record(row, cells, written)


def records(lines: Iterable[str], separator: str, where: str, quote_mark: str = '"') -> Iterator[Record]:
    """The rows that are not blank. Only one is in memory at a time."""
    reader = csv.reader(lines, delimiter=separator, quotechar=quote_mark, skipinitialspace=True)

    def numbered() -> Iterator[tuple[int, list[str]]]:
        row = 1
        try:
            for cells in reader:
                yield row, cells
                row = reader.line_num + 1
        except csv.Error as error:
            raise InputError(
                f"{where}, row {row}: {printable(error)}. Look for a quote that is never closed."
            ) from None

    return filled_records(numbered())


def declared_separator(text: str) -> re.Match[str] | None:
    """Excel's first line, such as `sep=;`."""
    return _DECLARED_SEPARATOR.match(text)


def first_records(text: str, separator: str) -> list[Record]:
    """The first rows, up to one that cannot be read."""
    found: list[Record] = []
    with suppress(InputError):
        found.extend(islice(records((line[0] for line in re.finditer(r".*\n|.+", text)), separator, ""), HEAD_ROWS))
    return found


def find_separator(text: str) -> str:
    """The one that a `sep=` line declares, or else the one that leaves the fewest rows and cells unsplit.

    A space stands for any run of spaces and tabs.
    """
    if declared := declared_separator(text):
        return declared[1]

    def unsplit(separator: str) -> int:
        head = first_records(text, separator)
        cells = (cell for record in head for cell in record.cells[:_CELLS_TO_JUDGE])
        # In a table, most rows are as wide as each other, whatever its text holds.
        usual = commonest(record.written for record in head)
        uneven = sum(len(record.cells) == 1 == record.written or usual == 1 for record in head) + (not head)
        return _CELLS_TO_JUDGE * uneven + sum(
            not _ANY_SEPARATOR.isdisjoint(cell.strip()) and not is_number(cell) for cell in cells
        )

    separator = min((separator for separator in _SEPARATORS if separator in text), key=unsplit, default=",")
    return " " if _is_aligned(first_records(text, separator), text) else separator


def _is_aligned(separated: Sequence[Record], text: str) -> bool:
    """Whether spaces make a table of rows that the separator left in one piece, or made uneven."""
    top = "\n".join(text.split("\n", 4 * HEAD_ROWS)[: 4 * HEAD_ROWS])
    aligned = first_records(re.sub(r"(?m)^[ \t]*#.*", "", top).replace("\t", " "), " ")
    widths = Counter(len(record.cells) for record in aligned)
    width = commonest(widths.elements())
    if width < 2 or widths[width] < 0.8 * len(aligned) - 1 or widths[width] < min(2, len(aligned)):
        return False
    if 2 * sum(record.written == 1 for record in separated) > len(separated):
        return _count_numbers(record.cells for record in aligned) > 0  # or else it is prose
    rows = {record.row for record in aligned if len(record.cells) == width}
    by_space, by_separator = ([r.cells for r in head if r.row in rows] for head in (aligned, separated))
    if _count_numbers(by_space) < max(_count_numbers(by_separator), 1):
        return False
    lumps = sum(map(_has_lump, by_separator))
    # Tabs that only align leave empty cells, and rows of uneven length.
    padded = len({len(cells) for cells in by_separator}) > 1 and all(
        sum(map(bool, cells)) == width for cells in by_separator
    )
    return 2 * lumps > len(by_separator) or padded


def _has_lump(cells: list[str]) -> bool:
    """Whether one cell holds several numbers, and more than there are beside it."""
    beside = max(_count_numbers([cells]), 1)
    return any(not is_number(cell) and _count_numbers([cell.split()]) > beside for cell in cells)


def _count_numbers(rows: Iterable[list[str]]) -> int:
    return sum(is_number(cell) for cells in rows for cell in cells)


def commonest(counts: Iterable[int]) -> int:
    """The larger on a tie, and 0 of none."""
    found = Counter(counts)
    return max(found, key=lambda count: (found[count], count), default=0)
