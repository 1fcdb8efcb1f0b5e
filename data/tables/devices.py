"""The device table: one row for each user, in the units that its column names give."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from funemu.data import limits
from funemu.data.errors import InputError
from funemu.data.messages import printable, quote, suggest
from funemu.data.tables.cells import NumberReader
from funemu.data.tables.layout import Record
from funemu.data.tables.names import fold
from funemu.data.tables.numerals import plain
from funemu.data.tables.table import Table, open_table


@dataclass(frozen=True)
class DeviceTable:
    name: str
    ids: tuple[str, ...]
    columns: dict[str, np.ndarray]  # only those in the file; `samples` holds integers, the rest floats
    notes: tuple[str, ...] = ()  # what was assumed while reading


@dataclass(frozen=True)
class _Column:
    unit: str  # what a cell may repeat after its number
    allows: Callable[[float], bool]
    expected: str


_COLUMNS = {
    "gain_db": _Column("dB", lambda x: -300 <= x <= 0, "a power gain from -300 to 0 dB"),
    "distance_m": _Column("m", lambda x: 0 < x <= 1e8, "a distance above 0 and up to 1e8 m"),
    "cycles_per_sample": _Column("cycles", lambda x: 0 < x <= 1e15, "a number of cycles above 0 and up to 1e15"),
    "samples": _Column(
        "", lambda x: 1 <= x <= limits.MAX_ROWS and x.is_integer(), f"a whole number from 1 to {limits.MAX_ROWS:,}"
    ),
    "max_power_dbm": _Column("dBm", lambda x: -60 <= x <= 60, "a power from -60 to 60 dBm (100 mW is 20 dBm)"),
    "max_frequency_ghz": _Column("GHz", lambda x: 0 < x < 100, "a frequency above 0 and below 100 GHz"),
    "energy_budget_j": _Column("J", lambda x: x > 0, "an energy above 0 J"),
    "csi_error": _Column("", lambda x: 0 <= x < 1, "a share of at least 0 and below 1 (10% is 0.1)"),
}
_NAMES = ("id", *_COLUMNS)
_STARTS_AS_NUMBER = re.compile(r"[+-]?\d")
_WITH_UNIT = re.compile(r"(.*[\d.,]) *([^\W\d_]+|%)", re.DOTALL)


def read_devices(path: Path, *, encoding: str | None = None, decimal: str | None = None) -> DeviceTable:
    table = open_table(path, encoding=encoding, known=_NAMES)
    positions = _positions(table)
    id_column = positions.pop("id")
    numbers = NumberReader(table, list(positions.values()), _without_units(table, positions), decimal)
    first_rows: dict[str, int] = {}
    values = []
    for row, cells in _without_units(table, positions):
        user = table.read_id(row, id_column, cells[id_column])
        if first_rows.setdefault(user, row) != row:
            problem = f"the id {quote(user)} repeats that of row {first_rows[user]}. Give each device its own."
            raise table.error(row, id_column, problem)
        if len(first_rows) > limits.MAX_USERS:
            problem = f"there are more devices than the limit of {limits.MAX_USERS:,}. Use fewer."
            raise table.error(row, id_column, problem)
        values.append(numbers.read(row, cells))
        for (name, column), value in zip(positions.items(), values[-1], strict=True):
            if not _COLUMNS[name].allows(value):
                raise table.error(row, column, _out_of_range(name, value))
    table.refuse_total(row, id_column, user, np.array(values))
    columns = {
        name: np.array(column, dtype=np.int64 if name == "samples" else np.float64)
        for name, column in zip(positions, zip(*values, strict=True), strict=True)
    }
    return DeviceTable(printable(path.name), tuple(first_rows), columns, (*table.notes, *numbers.notes))


def _positions(table: Table) -> dict[str, int]:
    # A row such as u1,-100 dB holds no bare number, and so passes for a header.
    if table.header_row is None or any(_STARTS_AS_NUMBER.match(plain(name)) for name in table.names[1:]):
        raise InputError(
            f"{table.where}, row {table.header_row or table.first_row}: "
            "a device table needs a header, as its columns cannot be known without one. "
            "Add a first row such as id,gain_db."
        )
    where = f"{table.where}, row {table.header_row}"
    positions: dict[str, int] = {}
    for column, written in enumerate(table.names):
        name = re.sub(r"[\s_()\[\]-]+", "_", fold(written)).strip("_")  # "Gain (dB)" is gain_db.
        if name not in _NAMES:
            raise InputError(f"{where}: unknown column {quote(written)}. {suggest(name, _NAMES)}")
        if positions.setdefault(name, column) != column:
            raise InputError(f"{where}: column {quote(written)} repeats {name!r}. Remove one of them.")
    if "id" not in positions:
        raise InputError(f"{where}: there is no column 'id'. Add one that names each device.")
    if "gain_db" not in positions and "distance_m" not in positions:
        raise InputError(f"{where}: there is no column 'gain_db' or 'distance_m'. Add one of them.")
    return positions


def _without_units(table: Table, positions: dict[str, int]) -> Iterator[Record]:
    for row, cells in table.rows():
        for name, column in positions.items():
            unit, cell = _COLUMNS[name].unit, plain(cells[column])
            if not unit or not (match := _WITH_UNIT.fullmatch(cell[-80:])):
                continue
            if match[2].casefold() != unit.casefold():
                raise table.error(row, column, f"{quote(cell)} is not a number in {unit}. Convert it to {unit}.")
            cells[column] = cell.removesuffix(match[2])
        yield Record(row, cells)


def _out_of_range(name: str, value: float) -> str:
    if name == "gain_db" and 0 < value <= 300:
        return f"{value:.15g} looks like a path loss. A gain is negative: write {-value:.15g}."
    if name == "max_frequency_ghz" and value >= 100:
        unit, scale = ("MHz", 1e3) if value < 1e5 else ("kHz", 1e6) if value < 1e7 else ("Hz", 1e9)
        return f"{value:.15g} looks like {unit}, but the column is in GHz. Write {value / scale:.15g}."
    return f"{value:.15g} is out of range. Give {_COLUMNS[name].expected}."
