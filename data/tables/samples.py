"""A user's own data table: features, a target and perhaps the owner of each row."""

from array import array
from dataclasses import replace
from pathlib import Path

import numpy as np

from funemu.data import limits
from funemu.data.dataset import Dataset, Indices, Rows
from funemu.data.errors import InputError
from funemu.data.messages import printable, quote, suggest
from funemu.data.tables.cells import NumberReader
from funemu.data.tables.names import fold
from funemu.data.tables.numerals import is_number, plain
from funemu.data.tables.table import Table, open_table


def read_samples(
    path: Path,
    *,
    target: str | None,
    user_column: str | None,
    test: Path | None,
    encoding: str | None,
    decimal: str | None,
) -> Dataset:
    known = [name for name in (target, user_column) if name is not None]
    table = open_table(path, encoding=encoding, known=known)
    user = None if user_column is None else table.find(user_column, "data.user_column")
    columns = _numeric_columns(table, target, user)
    if user is None:
        _refuse_owner_column(table)
    train, owners, notes = _read(table, columns, user, decimal)

    test_rows = None
    if test is not None:
        second = _named_like(open_table(test, encoding=encoding, known=known), table, user)
        test_rows, _, more_notes = _read(second, _matching_columns(second, table, columns), None, decimal)
        notes += more_notes
    return Dataset(printable(path.name), False, train, test_rows, owners, None, notes)


def _numeric_columns(table: Table, target: str | None, user: int | None) -> list[int]:
    """The features' positions, then the target's."""
    columns = [column for column in range(len(table.names)) if column != user]
    if len(columns) < 2:
        raise InputError(f"{table.where} has no feature column. It needs one or more beside the target and the user.")
    last = columns[-1] if target is None else table.find(target, "data.target")
    if last == user:
        raise InputError(
            f"data.target and data.user_column both name column {quote(table.names[last])} of {table.where}. "
            "Change one of them."
        )
    return [*(column for column in columns if column != last), last]


def _refuse_owner_column(table: Table) -> None:
    """Text in the very first row is more often an owner's id than a slip, so the message offers that fix."""
    row, cells = next(table.rows())
    for column, cell in enumerate(cells):
        if plain(cell) and not is_number(cell) and plain(cell).lstrip("+-").casefold() not in ("nan", "inf"):
            problem = (
                f"{quote(cell.strip())} is not a number. If the column says who owns each row, "
                f"set data.user_column to {quote(table.names[column])}; otherwise put numbers in it or remove it."
            )
            if table.header_row is None:
                problem += " If this row is the header, give every column a name that is not a number."
            raise table.error(row, column, problem)


def _read(
    table: Table, columns: list[int], user: int | None, decimal: str | None
) -> tuple[Rows, dict[str, Indices] | None, tuple[str, ...]]:
    table.check_size()
    numbers = NumberReader(table, columns, table.rows(), decimal)
    features, targets = array("d"), array("d")
    owned: dict[str, list[int]] = {}
    for index, (row, cells) in enumerate(table.rows()):
        values = numbers.read(row, cells)
        targets.append(values.pop())
        features.fromlist(values)
        if user is not None:
            owned.setdefault(table.read_id(row, user, cells[user]), []).append(index)
            if len(owned) > limits.MAX_USERS:
                raise table.error(row, user, f"there are more users than the limit of {limits.MAX_USERS:,}. Use fewer.")
    rows = Rows(np.frombuffer(features).reshape(len(targets), -1), np.frombuffer(targets))
    if user is not None:
        table.refuse_total(row, user, cells[user], rows.features)
    owners = {name: np.array(indices, dtype=np.intp) for name, indices in owned.items()}
    return rows, owners or None, (*table.notes, *numbers.notes)


def _named_like(test: Table, train: Table, user: int | None) -> Table:
    """A test table without a header has the training table's columns in order, with or without the user's."""
    if test.header_row is not None:
        return test
    for names in (train.names, tuple(name for column, name in enumerate(train.names) if column != user)):
        if len(names) == len(test.names):
            return replace(test, names=names)
    raise InputError(
        f"data.test: {test.where} has no header and {len(test.names)} columns, "
        f"but {train.where} has {len(train.names)}. Give both the same columns."
    )


def _matching_columns(test: Table, train: Table, columns: list[int]) -> list[int]:
    expected = {fold(name) for name in train.names}
    for name in test.names:
        if fold(name) not in expected:
            raise InputError(
                f"data.test: {test.where}, row {test.header_row}: column {quote(name)} is not in {train.where}. "
                + suggest(name, train.names)
            )
    positions = {fold(name): column for column, name in enumerate(test.names)}
    for name in (train.names[column] for column in columns):
        if fold(name) not in positions:
            raise InputError(f"data.test: {test.where} lacks column {quote(name)} of {train.where}. Add it.")
    return [positions[fold(train.names[column])] for column in columns]
