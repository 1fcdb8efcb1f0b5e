"""The one reader behind data tables and device tables: named columns, and rows of text of equal width."""

import re
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

import numpy as np

from funemu.data.dataset import Floats
from funemu.data.errors import InputError
from funemu.data.limits import check_shape
from funemu.data.messages import printable, quote, suggest
from funemu.data.tables.layout import HEAD_ROWS, Record, find_separator, find_start, records
from funemu.data.tables.names import fold, has_control, looks_misdecoded, tidy
from funemu.data.tables.numerals import is_number, plain
from funemu.data.tables.text import FALLBACK_ENCODING, read_text_and_encoding

_TOTALS = ("total", "totals", "grand total", "sum", "summe", "gesamt", "totale", "合计", "合計")


@dataclass(frozen=True)
class Table:
    where: str  # the path, fit for a message
    text: str = field(repr=False)
    separator: str
    names: tuple[str, ...]  # "1", "2", ... without a header
    header_row: int | None
    first_row: int
    margin: int  # empty columns on the left
    encoding_guessed: bool
    notes: tuple[str, ...]

    def rows(self) -> Iterator[Record]:
        """The data rows, each with one cell for each name."""
        width = self.margin + len(self.names)
        for row, cells in records(self.text, self.separator, self.where):
            if row < self.first_row:
                continue
            if len(cells) != width:
                raise self._ragged(row, cells[self.margin :])
            if self.margin:
                if any(map(plain, cells[: self.margin])):
                    raise InputError(f"{self.where}, row {row}: a cell lies left of the table's columns. Remove it.")
                del cells[: self.margin]
            yield Record(row, cells)

    def check_size(self) -> None:
        """Refuse a table past the limits by counting its lines, which is far quicker than reading them."""
        lines = self.text.count("\n") + (not self.text.endswith("\n")) - (self.first_row - 1)
        try:
            check_shape(self.where, lines, len(self.names))
        except InputError:
            filled = sum(1 for _ in re.finditer(r"\d.*", self.text))
            check_shape(self.where, min(lines, filled), len(self.names))  # Blank lines do not count.

    def find(self, name: str, key: str) -> int:
        """The position of the column that the scenario's `key` names."""
        folded = [fold(candidate) for candidate in self.names]
        if fold(name) in folded:
            return folded.index(fold(name))
        fix = suggest(name, self.names)
        if self.header_row is None:
            fix = f"Row {self.first_row} holds numbers, so it is no header: give a number from 1 to {len(self.names)}."
        raise InputError(f"{key}: {self.where} has no column {quote(name)}. {fix}")

    def error(self, row: int, column: int, problem: str) -> InputError:
        return InputError(f"{self.where}, row {row}, column {quote(self.names[column])}: {problem}")

    def read_id(self, row: int, column: int, cell: str) -> str:
        """An id stays text, so that 007 is not 7."""
        user = tidy(cell)
        if not user:
            raise self.error(row, column, "the id is empty. Give every row an id.")
        if self.encoding_guessed and looks_misdecoded(user):
            problem = f"the id {quote(user)} does not look like {FALLBACK_ENCODING}, and the file is not valid UTF-8."
            raise self.error(row, column, f"{problem} Save it as UTF-8, or set data.encoding (such as 'cp1251').")
        if has_control(user):
            raise self.error(row, column, f"the id {quote(user)} holds a control character. Remove it.")
        return user

    def refuse_total(self, row: int, column: int, cell: str, values: Floats) -> None:
        """Refuse a last row that a spreadsheet added up, which would pass for one more user."""
        if fold(cell).rstrip(":") not in _TOTALS or len(values) < 2:
            return
        with np.errstate(all="ignore"):
            adds_up = np.isclose(values[:-1].sum(axis=0), values[-1], rtol=1e-3) & (values[-1] != 0)
        if adds_up.any():
            raise self.error(row, column, f"the row {quote(tidy(cell))} adds up the rows above it. Remove it.")

    def _ragged(self, row: int, cells: list[str]) -> InputError:
        counts = f"the row has {len(cells)} of {len(self.names)} cells"
        if any("\n" in cell for cell in cells):
            return InputError(f"{self.where}, row {row}: {counts}. Look for a quote that is never closed.")
        if len(cells) < len(self.names):
            return self.error(row, len(cells), f"the cell is empty or missing ({counts}). Fill it or remove the row.")
        fix = "Remove the extra cells or name their columns."
        if self.separator == ",":
            fix += " With decimal commas, separate the cells by semicolons."
        return InputError(
            f"{self.where}, row {row}, column {len(self.names) + 1}: "
            f"the row has {len(cells)} cells, but the table has {len(self.names)} columns. {fix}"
        )


def open_table(path: Path, *, encoding: str | None = None, known: Collection[str] = ()) -> Table:
    """Find the table in a file. `known` names, where the header has one, tell it from a title of the same width."""
    where = printable(path)
    text, used_encoding = read_text_and_encoding(path, encoding)
    separator = find_separator(text)
    head = list(islice(records(text, separator, where), HEAD_ROWS))
    if not head:
        raise InputError(f"{where} is empty: it has no data rows. Add a header and rows below it.")
    widest = max(len(cells) for _, cells in head)
    if widest < 2:
        raise InputError(
            f"{where}, row {head[0].row}: there is only one column, and a table needs two or more. "
            "Separate the cells by commas, semicolons or tabs."
        )
    check_shape(where, 0, widest)
    titles, has_header = find_start(head, {fold(name) for name in known if not is_number(name)})
    body = head[titles + has_header :]
    if not body:
        raise InputError(f"{where} has no data rows below its header in row {head[titles].row}. Add some.")

    margin = min(next(i for i, cell in enumerate(cells) if plain(cell)) for _, cells in head[titles:])
    notes = [f"row {row} was skipped as a title: {quote(separator.join(cells))}." for row, cells in head[:titles]]
    if has_header:
        names = _names(head[titles], margin, where)
    else:
        width = Counter(len(cells) for _, cells in body).most_common(1)[0][0]
        names = tuple(str(number + 1) for number in range(width - margin))
        notes.append(f"there is no header, so row {body[0].row} is data and the columns are numbered from 1.")
    guessed = encoding is None and used_encoding == FALLBACK_ENCODING
    if guessed:
        notes.append(f"it is not UTF-8, so it was read as {FALLBACK_ENCODING}. Set data.encoding if names look wrong.")
    return Table(
        where=where,
        text=text,
        separator=separator,
        names=names,
        header_row=head[titles].row if has_header else None,
        first_row=body[0].row,
        margin=margin,
        encoding_guessed=guessed,
        notes=tuple(f"{printable(path.name)}: {note}" for note in notes),
    )


def _names(header: Record, margin: int, where: str) -> tuple[str, ...]:
    names = tuple(map(tidy, header.cells[margin:]))
    seen: dict[str, int] = {}
    for number, name in enumerate(names, start=margin + 1):
        place = f"{where}, row {header.row}, column {number}"
        if not name:
            raise InputError(f"{place}: the column has no name. Name it, or remove it if it only numbers the rows.")
        if (first := seen.setdefault(fold(name), number)) != number:
            raise InputError(f"{place}: the name {quote(name)} repeats that of column {first}. Rename one of them.")
    return names
