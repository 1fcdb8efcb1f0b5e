"""A column of ids: who owns each row of a data table, or which device a row describes."""

import unicodedata
from collections.abc import Iterable

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from funemu.data import limits
from funemu.data.dataset import Indices
from funemu.data.messages import quote
from funemu.data.tables.cells import distinct, floats, joined, strings
from funemu.data.tables.names import has_control, looks_misdecoded, tidy
from funemu.data.tables.table import Table
from funemu.data.tables.text import FALLBACK_ENCODING

_MOST_EXAMPLES = 3


def read_ids(table: Table, column: int, what: str) -> tuple[list[str], NDArray[np.intp]]:
    """The ids in order of first appearance, and which of them each row has. An id stays text, so 007 is not 7.

    Raises `InputError` for an empty or garbled id, and for more `what` (users or devices) than the limit.
    """
    cells = joined(table.columns[column])
    try:
        cells = cells.dictionary_decode() if pa.types.is_dictionary(cells.type) else cells
        written = distinct(_without_fractions(cells) if pa.types.is_floating(cells.type) else cells)
    except pa.ArrowException:
        raise table.error(0, column, "the ids are neither text nor numbers. Give another column.") from None
    positions: dict[str, int] = {}
    found = []
    for code, cell in enumerate(strings(written.cells[: 10 * limits.MAX_USERS])):
        user = tidy(cell or "")
        found.append(positions.setdefault(user, len(positions)))
        problem = _fault(user, table.encoding_guessed)
        if len(positions) > limits.MAX_USERS or len(found) == 10 * limits.MAX_USERS:
            problem = f"there are more {what} than the limit of {limits.MAX_USERS:,}. Use fewer."
        if problem:
            raise table.error(int(np.argmax(written.codes == code)), column, problem)
    return list(positions), written.by_row(np.array(found, np.intp))


def _without_fractions(cells: pa.Array) -> pa.Array:
    """Whole numbers as integers, so that no id becomes 1e+15; NaN as a gap."""
    cells = pa.array(floats(cells), from_pandas=True)
    try:
        return cells.cast(pa.int64())
    except pa.ArrowInvalid:
        return cells


def _fault(user: str, encoding_guessed: bool) -> str | None:
    if not user:
        return "the id is empty. Give every row an id."
    if encoding_guessed and looks_misdecoded(user):
        return (
            f"the id {quote(user)} does not look like {FALLBACK_ENCODING}, and the file is not valid UTF-8. "
            "Save it as UTF-8, or set data.encoding (such as 'cp1251')."
        )
    return f"the id {quote(user)} holds a control character. Remove it." if has_control(user) else None


def read_owners(table: Table, column: int) -> dict[str, Indices]:
    """Each user's rows, in order of first appearance."""
    users, owner_of_row = read_ids(table, column, "users")
    rows = np.split(np.argsort(owner_of_row, kind="stable"), np.cumsum(np.bincount(owner_of_row))[:-1])
    return dict(zip(users, rows, strict=True))


def lookalike_notes(users: Iterable[str]) -> list[str]:
    """A note on ids that differ only in letter case or character width, if there are any."""
    alike: dict[str, list[str]] = {}
    for user in users:
        alike.setdefault(unicodedata.normalize("NFKC", user).casefold(), []).append(user)
    groups = [" and ".join(map(quote, group[:_MOST_EXAMPLES])) for group in alike.values() if len(group) > 1]
    if not groups:
        return []
    more = f"; and {len(groups) - _MOST_EXAMPLES:,} more" if len(groups) > _MOST_EXAMPLES else ""
    return [
        f"some ids differ only in letter case or character width ({'; '.join(groups[:_MOST_EXAMPLES])}{more}). "
        "They are separate users, so forgetting one leaves the other in. Spell them alike if they are one person."
    ]
