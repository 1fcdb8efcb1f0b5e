"""LIBSVM's sparse text format: a label, then index:value for each feature that is not zero."""

import io
import re
from dataclasses import replace
from functools import partial
from itertools import islice

from funemu.data.errors import InputError
from funemu.data.limits import check_shape
from funemu.data.messages import printable, quote
from funemu.data.tables.formats.arrays import from_arrays
from funemu.data.tables.formats.packing import Content, LineCounter
from funemu.data.tables.table import Table
from funemu.data.tables.text import to_utf8

_WITHOUT_FEATURES = r"[ \t]*+(?:#.*|[-+]?[\d.]+[ \t]*)?\n"
_FIRST_ROWS = re.compile(rf"(?:{_WITHOUT_FEATURES})*+[ \t]*[-+]?[\d.][-+\d.eE]*[ \t]+(?:qid:\d+[ \t]+)?\d+:[-+.\d]")
_BLOCK_ROWS = 1000


def is_libsvm(start: str) -> bool:
    """Whether the first row with a feature has nothing but index:value pairs after its label."""
    if not (first := _FIRST_ROWS.match(start)):
        return False
    row = start[start.rfind("\n", 0, first.end()) + 1 :].partition("\n")[0].partition("#")[0]
    return all(re.fullmatch(r"\w+:[^:,;]*", pair) for pair in row.split()[1:-1] or row.split()[1:])


def read_libsvm(content: Content, encoding: str | None) -> Table:
    """The features, each named by its index, and the label as "label". A feature that a row lacks is zero."""
    where = content.where
    width = max(map(int, re.findall(r"\s(\d{1,18}):", content.first_text(encoding))), default=1)
    text, _ = to_utf8(content.read(LineCounter(where, width)), where, encoding)
    try:
        features, labels = _parse(text)
    except (ValueError, OverflowError):
        raise _first_fault(text, where) from None
    first = 0 if (features.indices == 0).any() else 1
    check_shape(where, features.shape[0], features.shape[1] - first)
    table = from_arrays(where, features[:, first:], labels)
    names = (*map(str, range(first, features.shape[1])), "label")
    return replace(table, names=names, row_number=partial(_row_number, text), sparse=True)


def _parse(text: bytes) -> tuple:
    from sklearn.datasets import load_svmlight_file

    return load_svmlight_file(io.BytesIO(text), zero_based=True)


def _row_number(text: bytes, index: int) -> int:
    filled = (row for row, line in enumerate(io.BytesIO(text), start=1) if line.partition(b"#")[0].strip())
    return next(islice(filled, index, None))


def _first_fault(text: bytes, where: str) -> InputError:
    def fault(lines: list[bytes]) -> str:
        try:
            _parse(b"\n".join(lines))
        except (ValueError, OverflowError) as error:
            return printable(str(error)[:100]).rstrip(".")
        return ""

    lines = text.split(b"\n")
    start = next(start for start in range(0, len(lines), _BLOCK_ROWS) if fault(lines[start : start + _BLOCK_ROWS]))
    index = next(index for index in range(start, len(lines)) if fault([lines[index]]))
    return InputError(
        f"{where}, row {index + 1}: {quote(lines[index].decode())} is not a LIBSVM row ({fault([lines[index]])}). "
        "Write one label, then index:value pairs with rising indices."
    )
