"""A file's content, unpacked, and refused before it is in memory if it is past the limits."""

import bz2
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO, Any

import numpy as np

from funemu.data.errors import InputError
from funemu.data.limits import check_bytes, check_shape
from funemu.data.messages import printable, quote
from funemu.data.tables.formats import signatures
from funemu.data.tables.text import find_encoding, reading

# zipfile raises RuntimeError for an encrypted member or an unknown method, and ValueError for a broken name or offset.
DAMAGE = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError, RuntimeError, ValueError)

_START_BYTES = 1 << 20
_BLOCK_BYTES = 1 << 18
_LONGEST_LINE = 1 << 26
_SPARE_ROWS = 100  # for titles and the header
_OPENERS: dict[str | None, Callable[[IO[bytes]], Any]] = {
    signatures.GZIP: gzip.open,
    signatures.BZIP2: bz2.open,
    signatures.XZ: lzma.open,
}
_NOT_TABLES = (".md", ".pdf", ".names", ".html", ".rst", ".doc", ".docx", ".png", ".jpg")


@dataclass(frozen=True)
class Content:
    path: Path
    member: str | None  # of a zip archive
    packing: str | None  # gzip, bzip2 or xz
    start: bytes

    @property
    def where(self) -> str:
        return printable(self.path)

    def first_text(self, encoding: str | None = None) -> str:
        """The start as text, good enough to tell its format."""
        start = self.start.decode(find_encoding(self.start, encoding), "replace")
        return start.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """The unpacked bytes. Damage that shows while they are read is an `InputError`."""
        with reading(self.path), ExitStack() as stack:
            stream: IO[bytes] = stack.enter_context(self.path.open("rb"))
            with refusing_damage(self.where):
                if self.member is not None:
                    stream = stack.enter_context(stack.enter_context(zipfile.ZipFile(stream)).open(self.member))
                yield stack.enter_context(_OPENERS[self.packing](stream)) if self.packing else stream

    def read(self, measure: Callable[[bytes], None] | None = None) -> bytes:
        """All of it. It is first read in blocks that are not kept, and `measure` raises if they hold too much."""
        size = 0
        with self.open() as stream:
            while block := stream.read(_BLOCK_BYTES):
                size += len(block)
                check_bytes(self.where, size, so_far=True)
                if measure:
                    measure(block)
        with self.open() as stream:
            return stream.read(size)


@contextmanager
def refusing_damage(where: str, *more: type[BaseException]) -> Iterator[None]:
    """Turns what a library raises for a broken file, `more` included, into an `InputError`."""
    damage: tuple[type[BaseException], ...] = (*DAMAGE, *more)
    try:
        yield
    except InputError:
        raise
    except damage as error:
        reason = printable(str(error).strip()[:200] or type(error).__name__)
        raise InputError(f"{where} is damaged or cannot be read ({reason}). Get or save it again.") from None


def unpack(path: Path) -> Content:
    """The content of a plain or compressed file, or of the one table in a zip. A workbook or .npz stays a zip."""
    content = _peek(path, None, None)
    if signatures.binary_format(content.start) == signatures.ZIP:
        try:
            with zipfile.ZipFile(path) as archive:
                entries = archive.infolist()
        except DAMAGE:
            raise InputError(f"{content.where} is damaged or not a zip archive. Get or save it again.") from None
        if zip_format([entry.filename for entry in entries]) is None:
            entry = _only_table(entries, content.where)
            check_bytes(content.where, entry.file_size)
            content = _peek(path, entry.filename, None)
    packing = signatures.binary_format(content.start)
    return _peek(path, content.member, packing) if packing in _OPENERS else content


def _peek(path: Path, member: str | None, packing: str | None) -> Content:
    with Content(path, member, packing, b"").open() as stream:
        return Content(path, member, packing, stream.read(_START_BYTES))


def zip_format(names: list[str]) -> str | None:
    """The format of a zip with these members: "xlsx", "npz", words for one that is not read, or None for an archive."""
    marks = {
        "xl/workbook.xml": "xlsx",
        "xl/workbook.bin": "a binary Excel workbook",
        "word/document.xml": "a Word document",
        "ppt/presentation.xml": "a PowerPoint file",
        "META-INF/manifest.xml": "an OpenDocument file",
    }
    if names and all(name.endswith(".npy") for name in names):
        return "npz"
    if any(name.endswith("/data.pkl") for name in names):
        return "a PyTorch file, whose pickles could run code and are never opened"
    return next((marks[name] for name in names if name in marks), None)


def _only_table(entries: list[zipfile.ZipInfo], where: str) -> zipfile.ZipInfo:
    def may_be_table(entry: zipfile.ZipInfo) -> bool:
        path = PurePosixPath(entry.filename.lower())
        aside = path.name.startswith((".", "readme", "licen")) or path.name == "index" or "__macosx" in path.parts
        return not (aside or entry.filename.endswith("/") or path.suffix in _NOT_TABLES)

    tables = list(filter(may_be_table, entries))
    if len(tables) == 1:
        return tables[0]
    names = ", ".join(quote(entry.filename) for entry in tables[:3]) + ", …" * (len(tables) > 3)
    found = f"{len(tables):,} files ({names}). Unpack it and give one of them" if tables else "no table"
    raise InputError(f"{where} is a zip archive that holds {found}.")


class LineCounter:
    """A `measure` for `Content.read` that refuses text with too many filled lines of about `columns` cells."""

    def __init__(self, where: str, columns: int) -> None:
        self._where, self._columns = where, columns
        self._lines = self._unbroken = 0

    def __call__(self, block: bytes) -> None:
        codes = np.frombuffer(block.replace(b"\0", b""), np.uint8)  # as in UTF-16
        ends = (codes == ord("\n")) | (codes == ord("\r"))
        lines = np.count_nonzero(ends[1:] > ends[:-1])
        self._lines += int(lines)
        self._unbroken = 0 if lines else self._unbroken + len(block)
        check_shape(self._where, self._lines - _SPARE_ROWS, self._columns, so_far=True)
        if self._unbroken > _LONGEST_LINE:
            raise InputError(f"{self._where}: {_LONGEST_LINE:,} bytes, the limit, pass without the end of a row.")


def leaf_files(folder: Path) -> list[Path]:
    """The JSON files in a folder's `train`, where LEAF writes them, or else in the folder itself."""
    return sorted(folder.glob("train/*.json")) or sorted(folder.glob("*.json"))


def holds_arrays(content: Content) -> bool:
    """Whether it is an .npz file, whose first member is an array."""
    return re.match(rb"PK\x03\x04.{26}[^\0]{1,200}\.npy", content.start, re.DOTALL) is not None
