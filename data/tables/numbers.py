"""Columns of text as numbers, under one decimal mark for the whole file."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import product

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from funemu.data.dataset import Floats, Mask
from funemu.data.errors import InputError
from funemu.data.messages import quote
from funemu.data.tables.cells import Distinct, beyond_ascii, floats, mask, matches, without
from funemu.data.tables.numerals import DECIMAL_MARKS, GAPS_AMONG_NUMBERS, GRAMMARS, NUMBER, plain
from funemu.data.tables.table import Cells, Table

_GLANCE = 500  # cells that are tried before a whole column is
_CURRENCY = r"[A-Z]{0,2}\p{Sc}|USD|EUR|GBP|CHF"
_WITH_UNIT = (
    rf"^(?P<open>\(?)(?P<sign>[+-]?)(?P<before>{_CURRENCY}|) ?(?P<number>[+-]?[\d.,](?:[\d.,' ]*\d)?(?:[eE][+-]?\d+)?)"
    rf"(?P<after> ?(?:%|{_CURRENCY})| [A-Za-z°µ][A-Za-z²³/]{{0,9}}|)(?P<close>\)?)$"
)


@dataclass(frozen=True)
class Numerals:
    """A column that may hold numbers, before the file's decimal mark is known."""

    written: Distinct
    bare: Cells  # the same cells in ASCII and without a unit; null for a gap
    is_number: Mask
    unit: str = ""
    values: Mapping[str, Floats] = field(default_factory=dict)  # under a decimal mark, where every cell is plain

    @property
    def is_word(self) -> Mask:
        return mask(self.bare.is_valid()) & ~self.is_number


def plain_numerals(cells: Cells) -> Numerals | None:
    """The quick way for nearly every column of numbers: None unless each cell is a gap, or such as -1.5e3."""
    for mark, clean in product(DECIMAL_MARKS, (_as_written, _without_empty, _without_gaps)):
        if _plain_values(clean(cells[:_GLANCE]), mark) is not None:
            bare = clean(cells)
            if (values := _plain_values(bare, mark)) is not None:
                return Numerals(Distinct(bare), bare, ~np.isnan(values), values={mark: values})
    return None


def _as_written(cells: Cells) -> Cells:
    return cells


def _without_empty(cells: Cells) -> Cells:
    return pc.if_else(pc.equal(pc.binary_length(cells), 0), pa.scalar(None, pa.string()), cells)


def _without_gaps(cells: Cells) -> Cells:
    return without(pc.ascii_trim_whitespace(cells), GAPS_AMONG_NUMBERS)


def _plain_values(cells: Cells, mark: str) -> Floats | None:
    if mark == "," and pc.any(pc.match_substring(cells, ".")).as_py():
        return None
    try:
        values = floats(cells if mark == "." else pc.replace_substring(cells, ",", "."))
    except pa.ArrowInvalid:
        return None
    return values if np.count_nonzero(np.isfinite(values)) + cells.null_count == len(cells) else None


def find_numerals(written: Distinct, *, units: bool = True) -> Numerals:
    """Which cells are numbers. With `units`, $5, 5% and 5 kg are, if that is the column's usual unit."""
    bare = _minus_first(without(beyond_ascii(written.cells, plain), GAPS_AMONG_NUMBERS))
    numerals = Numerals(written, bare, matches(bare, NUMBER))
    words = bare.filter(numerals.is_word)[:_GLANCE]
    if units and 2 * matches(words, _WITH_UNIT).sum() >= len(words) > 0:
        return _without_unit(numerals)
    return numerals


def _minus_first(cells: Cells) -> Cells:
    """Ledgers write -1.50 as 1.50-. Among whole numbers alone, 65- may as well mean 65 and over."""
    if not matches(cells.filter(pc.ends_with(cells, "-")), r"\d[\d.,' ]*[.,]\d+-").any():
        return cells
    return pc.replace_substring_regex(cells, r"^(\d[\d.,' ]*)-$", r"-\1")


def _without_unit(numerals: Numerals) -> Numerals:
    parts = pc.extract_regex(numerals.bare, _WITH_UNIT)
    opened, sign, before, number, after, closed = parts.flatten()
    units = pc.utf8_trim_whitespace(pc.binary_join_element_wise(before, after, ""))
    counts = pc.value_counts(units.filter(numerals.is_word).drop_null())
    unit = counts.field("values")[int(np.argmax(counts.field("counts")))].as_py()
    owing = mask(pc.equal(opened, "("))  # Accountants write -5 as (5).
    number = pc.binary_join_element_wise(pc.if_else(owing, "-", ""), sign, number, "")
    fits = mask(pc.equal(units, unit)) & (owing == mask(pc.equal(closed, ")"))) & matches(number, NUMBER)
    is_number = fits | numerals.is_number
    if unit and not matches(pa.array([unit]), _CURRENCY)[0]:
        # Beside 5% or 5 kg, a bare 5 could be on another scale.
        if numerals.written.by_row(fits).sum() <= numerals.written.by_row(numerals.is_number).sum():
            return numerals
        is_number = fits | matches(numerals.bare, r"0(?:[.,]0*)?")
    return Numerals(numerals.written, pc.if_else(fits, number, numerals.bare), is_number, unit)


class NumberReader:
    """Reads these columns of a table, by index.

    Unless `decimal` gives the mark, the first number that can be read in only one way settles it.
    """

    def __init__(self, table: Table, columns: Mapping[int, Numerals], decimal: str | None) -> None:
        if decimal is not None and decimal not in DECIMAL_MARKS:
            raise InputError(f'data.decimal: {quote(decimal)} is not a decimal mark. Write "." or ",".')
        self._table = table
        self._columns = columns
        if table.decimal:
            self._mark, self._reason = table.decimal, table.point_reason
        else:
            self._mark, self._reason = (decimal, "data.decimal") if decimal else self._settle()
        self.notes: list[str] = []

    def read(self, column: int, advice: str = "") -> Floats:
        """The value in each row, NaN for a gap. Any other cell is an `InputError`, which ends with `advice`."""
        numerals = self._columns[column]
        if self._mark in numerals.values:
            return numerals.values[self._mark]
        values = _values(numerals.bare, self._mark, "e-2" if numerals.unit == "%" else "")
        if (wrong := numerals.is_word | (numerals.is_number & ~np.isfinite(values))).any():
            index, cell = numerals.written.first(wrong)
            first = int(np.argmax(wrong))
            problem = self._problem(cell, numerals.unit, numerals.is_number[first], values[first])
            if self._table.numbered and index == 0:
                advice += " If this row is the header, give every column a name that is not a number."
            raise self._table.error(index, column, problem + advice)
        if not self.notes and (grouped := mask(pc.match_substring(numerals.bare, _other(self._mark)))).any():
            index, cell = numerals.written.first(grouped)
            self.notes.append(
                f"row {self._table.row_number(index)}: {quote(cell)} was read as {values[grouped][0]:.15g}, "
                f"as the decimal mark is a {DECIMAL_MARKS[self._mark]} (from {self._reason})."
            )
        return numerals.written.by_row(values)

    def _problem(self, cell: str, unit: str, is_number: bool, value: float) -> str:
        if np.isinf(value) or plain(cell).lstrip("+-").casefold() in ("inf", "infinity"):
            return f"{quote(cell)} is not a finite number. Replace it or remove the row."
        if is_number:
            return (
                f"{quote(cell)} does not fit the decimal {DECIMAL_MARKS[self._mark]} (from {self._reason}). "
                "Use one decimal mark throughout, and set data.decimal to it."
            )
        return f"{quote(cell)} is not a number{f' in {quote(unit)}' if unit else ''}. Replace it with one."

    def _settle(self) -> tuple[str, str]:
        default = ".", self._table.point_reason
        if self._table.point_reason and all("." in numerals.values for numerals in self._columns.values()):
            return default
        for count in (_GLANCE, len(self._table)):
            found = [
                (*numerals.written.first(fits), mark)
                for numerals in self._columns.values()
                for mark, fits in _only_readings(numerals.bare[:count]).items()
                if fits.any()
            ]
            if found:
                index, cell, mark = min(found, key=lambda first: first[0])
                return mark, f"{quote(cell)} in row {self._table.row_number(index)}"
        self._refuse_ambiguous()
        return default

    def _refuse_ambiguous(self) -> None:
        # Where the format suggests a point, only a comma casts doubt on it.
        marks = "," if self._table.point_reason else "[.,]"
        for column, numerals in self._columns.items():
            if (doubtful := mask(pc.match_substring_regex(numerals.bare, marks)) & numerals.is_number).any():
                index, cell = numerals.written.first(doubtful)
                point, comma = (_values(numerals.bare.filter(doubtful)[:1], mark)[0] for mark in DECIMAL_MARKS)
                raise self._table.error(
                    index,
                    column,
                    f"{quote(cell)} is ambiguous: it is {point:.15g} with a decimal point and {comma:.15g} with a "
                    'decimal comma. Set data.decimal to "." or ",".',
                )


def _other(mark: str) -> str:
    return "," if mark == "." else "."


def _only_readings(cells: Cells) -> dict[str, Mask]:
    """For each decimal mark, the cells that fit it and not the other."""
    if not any(pc.any(pc.match_substring(cells, mark)).as_py() for mark in DECIMAL_MARKS):
        return {}
    point, comma = (matches(cells, GRAMMARS[mark]) for mark in DECIMAL_MARKS)
    return {".": point & ~comma, ",": comma & ~point}


def _values(cells: Cells, mark: str, exponent: str = "") -> Floats:
    """NaN for a cell that does not fit the mark. `exponent` scales before rounding, so that 0.7% is exactly 0.007."""
    cells = pc.if_else(matches(cells, GRAMMARS[mark]), cells, pa.scalar(None, pa.string()))
    cells = pc.replace_substring(pc.replace_substring_regex(cells, f"[{re.escape(_other(mark))} ']", ""), ",", ".")
    if not exponent:
        return floats(cells)
    has_own = matches(cells, ".*[eE].*")
    scaled = floats(pc.binary_join_element_wise(cells, pc.if_else(has_own, "", exponent), ""))
    return np.where(has_own, scaled * float(f"1{exponent}"), scaled)
