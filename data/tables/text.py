"""Text files in, whatever editor or spreadsheet saved them."""

import codecs
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from funemu.data.errors import InputError
from funemu.data.limits import check_bytes
from funemu.data.messages import printable, quote
from funemu.data.tables.formats.signatures import binary_format

FALLBACK_ENCODING = "Windows-1252"

_GLANCE = 4096
# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "UTF-32"),
    (codecs.BOM_UTF32_BE, "UTF-32"),
    (codecs.BOM_UTF16_LE, "UTF-16"),
    (codecs.BOM_UTF16_BE, "UTF-16"),
    (codecs.BOM_UTF8, "UTF-8"),
)
_LINE_ENDS = ("\r\r\n", "\r\n", "\r", "\x85", "\u2028", "\u2029")  # Python's csv on Windows often leaves CR CR LF


def read_text(path: Path, encoding: str | None = None) -> str:
    """The file's text, with every line end as a newline. Raises `InputError` if it is not there or is not text."""
    with reading(path):
        raw = path.read_bytes()
    if what := binary_format(raw):
        raise InputError(f"{printable(path)} is {what}, not text. Save it as plain text (a table as CSV).")
    return to_utf8(raw, printable(path), encoding)[0].decode()


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Checks that `path` is a file within the size limit, and turns a failure to read it into an `InputError`."""
    where = printable(path)
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            raise InputError(f"{where} is a folder. Give the path of a file.")
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"{where} is a pipe or a device. Give the path of a file.")
        check_bytes(where, status.st_size)
        yield
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{where} does not exist. Check the path.") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or printable(error)
        raise InputError(f"{where} cannot be read: {reason}. Check the path and its permissions.") from None


def to_utf8(raw: bytes, where: str, encoding: str | None = None) -> tuple[bytes, str]:
    """The text in UTF-8 with every line end as a newline, and the encoding that it had.

    A byte-order mark decides the encoding, then `encoding`, then the bytes: UTF-16, UTF-8 or Windows-1252.
    """
    is_ascii = raw.isascii()
    used = find_encoding(raw[:_GLANCE] if is_ascii else raw, encoding)
    plain = is_ascii and used == "UTF-8"
    try:
        text = raw if plain else raw.decode(used).lstrip("\ufeff").encode()
    except UnicodeError as error:
        if b"\0" in raw and "16" not in used and "32" not in used:
            raise not_text(where, raw.count(b"\n", 0, raw.index(b"\0")) + 1) from None
        row = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
        fix = "Save it again as UTF-8" + ("." if _marked(raw) else ", or set data.encoding to its encoding.")
        raise InputError(f"{where}, row {row}: this is not {printable(used)} text. {fix}") from None
    if b"\0" in text:
        raise not_text(where, text.count(b"\n", 0, text.index(b"\0")) + 1)
    for line_end in () if plain and b"\r" not in text else map(str.encode, _LINE_ENDS):
        if line_end[:1] in text:  # One byte is found far more quickly than several.
            text = text.replace(line_end, b"\n")
    return text.removesuffix(b"\x1a"), used  # DOS tools end a file with Ctrl-Z.


def not_text(where: str, row: int) -> InputError:
    return InputError(
        f"{where} is a binary file, not text: row {row} holds a zero byte. Save it as plain text (a table as CSV)."
    )


def find_encoding(raw: bytes, encoding: str | None) -> str:
    if encoding is not None:
        _check_encoding(encoding)
    return _marked(raw) or encoding or _guess_encoding(raw)


def _marked(raw: bytes) -> str | None:
    return next((name for mark, name in _MARKS if raw.startswith(mark)), None)


def _check_encoding(encoding: str) -> None:
    try:
        "a".encode(encoding)
    except (LookupError, ValueError):
        raise InputError(
            f"data.encoding: {quote(encoding)} is not a known text encoding. Use a name such as 'utf-8' or 'cp1250'."
        ) from None


def _guess_encoding(raw: bytes) -> str:
    # Digits and Latin letters in UTF-16 have a zero in every other byte.
    start = raw[:_GLANCE]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 20:
        return "UTF-16-LE" if odd > even else "UTF-16-BE"
    try:
        raw.isascii() or raw.decode()
    except UnicodeDecodeError:
        return FALLBACK_ENCODING
    return "UTF-8"
