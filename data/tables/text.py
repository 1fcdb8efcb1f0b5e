"""Text files in, whatever editor or spreadsheet saved them."""

import codecs
import stat
from pathlib import Path

from funemu.data.errors import InputError
from funemu.data.limits import check_bytes
from funemu.data.messages import printable, quote

FALLBACK_ENCODING = "Windows-1252"

# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "UTF-32"),
    (codecs.BOM_UTF32_BE, "UTF-32"),
    (codecs.BOM_UTF16_LE, "UTF-16"),
    (codecs.BOM_UTF16_BE, "UTF-16"),
    (codecs.BOM_UTF8, "UTF-8"),
)
_BINARY_FORMATS = {
    b"PK\x03\x04": "an Excel workbook or another zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook or another Office file",
    b"\x1f\x8b": "a gzip archive",
    b"%PDF-": "a PDF",
    b"PAR1\x15": "a Parquet file",
    b"\x93NUMPY": "a NumPy array",
}
_SAVE_AS_TEXT = "Save it as plain text (a table as CSV)."


def read_text(path: Path, encoding: str | None = None) -> str:
    """The file's text, with every line end as a newline.

    A byte-order mark decides the encoding, then `encoding`, then the bytes: UTF-16, UTF-8 or Windows-1252.
    """
    return read_text_and_encoding(path, encoding)[0]


def read_text_and_encoding(path: Path, encoding: str | None = None) -> tuple[str, str]:
    where = printable(path)
    raw = _read_bytes(path, where)
    for signature, what in _BINARY_FORMATS.items():
        if raw.startswith(signature):
            raise InputError(f"{where} is {what}, not text. {_SAVE_AS_TEXT}")
    if encoding is not None:
        _check_encoding(encoding)
    marked = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    encoding = marked or encoding or _guess_encoding(raw)
    try:
        text = raw.decode(encoding)
    except UnicodeError as error:
        if b"\0" in raw and "16" not in encoding and "32" not in encoding:
            raise InputError(f"{where} is a binary file, not text. {_SAVE_AS_TEXT}") from None
        row = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
        fix = "Save it again as UTF-8" + ("." if marked else ", or set data.encoding to its encoding.")
        raise InputError(f"{where}, row {row}: this is not {printable(encoding)} text. {fix}") from None
    if "\0" in text:
        raise InputError(f"{where} is a binary file, not text. {_SAVE_AS_TEXT}")
    # Python's csv module on Windows often leaves CR CR LF, and DOS tools end a file with Ctrl-Z.
    text = text.lstrip("\ufeff").removesuffix("\x1a")
    for line_end in ("\r\r\n", "\r\n", "\r", "\x85", "\u2028", "\u2029"):
        text = text.replace(line_end, "\n")
    return text, encoding


def _read_bytes(path: Path, where: str) -> bytes:
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            raise InputError(f"{where} is a folder. Give the path of a file.")
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"{where} is a pipe or a device. Give the path of a file.")
        check_bytes(where, status.st_size)
        return path.read_bytes()
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{where} does not exist. Check the path.") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or printable(error)
        raise InputError(f"{where} cannot be read: {reason}. Check the path and its permissions.") from None


def _check_encoding(encoding: str) -> None:
    try:
        "a".encode(encoding)
    except (LookupError, ValueError):
        raise InputError(
            f"data.encoding: {quote(encoding)} is not a known text encoding. Use a name such as 'utf-8' or 'cp1250'."
        ) from None


def _guess_encoding(raw: bytes) -> str:
    # Digits and Latin letters in UTF-16 have a zero in every other byte.
    start = raw[:4096]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 20:
        return "UTF-16-LE" if odd > even else "UTF-16-BE"
    try:
        raw.isascii() or raw.decode()
    except UnicodeDecodeError:
        return FALLBACK_ENCODING
    return "UTF-8"
