"""A table's cells as numbers, under one decimal mark for the whole file."""

import math
from collections.abc import Iterable, Sequence

from funemu.data.errors import InputError
from funemu.data.messages import quote
from funemu.data.tables.layout import Record
from funemu.data.tables.numerals import DECIMAL_MARKS, is_number, plain, read_number, readings
from funemu.data.tables.table import Table


class NumberReader:
    """Reads the given columns of a table's rows.

    Unless `decimal` gives the mark, the first number in `rows` that can be read in only one way settles it.
    """

    def __init__(self, table: Table, columns: Sequence[int], rows: Iterable[Record], decimal: str | None) -> None:
        if decimal is not None and decimal not in DECIMAL_MARKS:
            raise InputError(f'data.decimal: {quote(decimal)} is not a decimal mark. Write "." or ",".')
        self._table = table
        self._columns = columns
        self._mark, self._reason = (decimal, "data.decimal") if decimal else self._settle(rows)
        self._other = "," if self._mark == "." else "."
        self.notes: list[str] = []

    def read(self, row: int, cells: list[str]) -> list[float]:
        chosen = [cells[column] for column in self._columns]
        # Nearly every row is plain, and float() on all of it is ten times faster than the grammar on each cell.
        line = "\0".join(chosen)
        if self._mark == "," or not line.isascii():
            chosen = (line := line.replace("\u2212", "-")).replace(self._mark, ".").split("\0")
        if line.isascii() and self._other not in line and "_" not in line:
            try:
                values = list(map(float, chosen))
            except ValueError:
                pass
            else:
                if math.isfinite(sum(values)):
                    return values
        return [self._read_cell(row, column, cells[column]) for column in self._columns]

    def _read_cell(self, row: int, column: int, cell: str) -> float:
        value = read_number(cell, self._mark)
        if value is None or not math.isfinite(value):
            raise self._table.error(row, column, self._problem(row, cell, overflow=value is not None))
        if self._other in cell and not self.notes:
            self.notes.append(
                f"{self._table.where}, row {row}: {quote(cell)} was read as {value:.15g}, "
                f"as the decimal mark is a {DECIMAL_MARKS[self._mark]} (from {self._reason})."
            )
        return value

    def _problem(self, row: int, cell: str, *, overflow: bool) -> str:
        if not plain(cell):
            return "the cell is empty. Fill it or remove the row."
        shown = quote(cell.strip())
        if overflow or plain(cell).lstrip("+-").casefold() in ("nan", "inf", "infinity"):
            return f"{shown} is not a finite number. Replace it or remove the row."
        if is_number(cell):
            return (
                f"{shown} does not fit the decimal {DECIMAL_MARKS[self._mark]} (from {self._reason}). "
                "Use one decimal mark throughout, and set data.decimal to it."
            )
        problem = f"{shown} is not a number. Replace it with one."
        if self._table.header_row is None and row == self._table.first_row:
            problem += " If this row is the header, give every column a name that is not a number."
        return problem

    def _settle(self, rows: Iterable[Record]) -> tuple[str, str]:
        commas_separate = self._table.separator == ","
        default = ".", "the commas between cells"
        if commas_separate and '"' not in self._table.text:
            return default
        doubt = None
        for row, cells in rows:
            line = "".join([cells[column] for column in self._columns])
            if "." not in line and "," not in line:
                continue
            for column in self._columns:
                values = readings(cells[column])
                if len(values) == 1:
                    return next(iter(values)), f"{quote(cells[column].strip())} in row {row}"
                # Between commas, only a quoted comma casts doubt on the point.
                if not doubt and len(set(values.values())) > 1 and ("," in cells[column] or not commas_separate):
                    doubt = self._table.error(
                        row,
                        column,
                        f"{quote(cells[column].strip())} is ambiguous: it is {values['.']:.15g} with a decimal point "
                        f'and {values[","]:.15g} with a decimal comma. Set data.decimal to "." or ",".',
                    )
        if doubt:
            raise doubt
        return default
