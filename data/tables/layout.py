"""Where a table lies in a text: its separator, its title rows and its header."""

import csv
import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

from funemu.data.errors import InputError
from funemu.data.messages import printable
from funemu.data.tables.names import fold
from funemu.data.tables.numerals import is_number, plain

HEAD_ROWS = 50
# The comma is last, and so loses ties, because it may also be the decimal mark.
_SEPARATORS = "\t;|,"
_DECLARED_SEPARATOR = re.compile(r'\n*"?sep=([^\w\n".+-])"?[,;\t ]*(?=\n|$)', re.IGNORECASE)
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "inf", "-inf", "?", "-"}
_FORMULA_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
_CELLS_TO_JUDGE = 40


class Record(NamedTuple):
    row: int  # the line it starts on, from 1
    cells: list[str]


def records(text: str, separator: str, where: str) -> Iterator[Record]:
    """The rows that are not blank, without their trailing empty cells. Only one is in memory at a time."""
    reader = csv.reader(_lines(text), delimiter=separator, skipinitialspace=True)
    row = 1
    try:
        for cells in reader:
            while cells and not plain(cells[-1]):
                cells.pop()
            if cells:
                yield Record(row, cells)
            row = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{where}, row {row}: {printable(error)}. Look for a quote that is never closed.") from None


def _lines(text: str) -> Iterator[str]:
    # StringIO would copy the text at four bytes a character.
    declared = _DECLARED_SEPARATOR.match(text)
    start = declared.end() if declared else 0
    yield from "\n" * text.count("\n", 0, start)
    while start < len(text):
        end = text.find("\n", start) + 1 or len(text)
        yield text[start:end]
        start = end


def find_separator(text: str) -> str:
    """The one that a `sep=` line declares, or else the one that leaves the fewest rows and cells unsplit."""
    if declared := _DECLARED_SEPARATOR.match(text):
        return declared[1]

    def unsplit(separator: str) -> int:
        count = 0
        try:
            for _, cells in islice(records(text, separator, ""), HEAD_ROWS):
                if len(cells) == 1:
                    count += _CELLS_TO_JUDGE
                count += sum(
                    any(other in cell.strip() for other in _SEPARATORS) and not is_number(cell)
                    for cell in cells[:_CELLS_TO_JUDGE]
                )
        except InputError:
            count += _CELLS_TO_JUDGE
        return count

    return min((separator for separator in _SEPARATORS if separator in text), key=unsplit, default=",")


def find_start(head: Sequence[Record], known: Collection[str]) -> tuple[int, bool]:
    """How many of the first records are titles, and whether a header follows them.

    `known` holds names that the header is expected to have. A row that could be data is never taken for a title.
    """
    width = _usual_width(head)
    candidates = []
    for index, (_, cells) in enumerate(head):
        below = head[index + 1].cells if index + 1 < len(head) else []
        filled = [cell for cell in cells if plain(cell)]
        if len(filled) >= max(width, 2) and any(fold(cell) in known for cell in cells):
            return index, True
        if _is_header(cells, below):
            candidates.append((index, len(filled)))
        elif len(filled) >= width or all(map(is_number, filled)):
            break
    fitting = [index for index, count in candidates if count == width > 1]
    if fitting:
        # Of two rows of text as wide as the data, the upper is a title only if a blank line sets it apart.
        attached = (index for index in fitting if index + 1 < len(head) and head[index + 1].row == head[index].row + 1)
        return next(attached, fitting[0]), True
    for least in (max(width, 2), 2):
        for index, count in candidates:
            if count >= least:
                return index, True
    # With no header to show where the table starts, only a lone cell of text is safely a title.
    titles = 0
    while (titles, 1) in candidates and titles + 1 < len(head):
        titles += 1
    return titles, False


def _usual_width(head: Sequence[Record]) -> int:
    """The commonest number of filled cells among rows that hold a number; the larger on a tie."""
    widths = Counter(sum(bool(plain(cell)) for cell in cells) for _, cells in head if any(map(is_number, cells)))
    return max(widths, key=lambda width: (widths[width], width), default=0)


def _is_header(cells: list[str], below: list[str]) -> bool:
    if all(plain(cell).casefold() in _MISSING for cell in cells) or any(map(_FORMULA_ERROR.fullmatch, cells)):
        return False
    numbers = [plain(cell) for cell in cells if is_number(cell)]
    if not numbers:
        return True
    # pandas names columns 0, 1, 2, ...: a header if a word stands above a number beside them.
    counted = len(numbers) > 2 and numbers == [str(n) for n in range(len(numbers))]
    return counted and any(
        plain(cell).casefold() not in _MISSING and not is_number(cell) and is_number(under)
        for cell, under in zip(cells, below, strict=False)
    )
