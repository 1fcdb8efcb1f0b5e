"""Excel workbooks (.xlsx)."""

import re
import zipfile
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field
from datetime import timedelta
from itertools import chain, islice
from typing import IO
from xml.etree import ElementTree

from python_calamine import CalamineError, CalamineWorkbook

from funemu.data.limits import check_bytes, check_shape
from funemu.data.messages import quote
from funemu.data.tables.formats.layout import find_layout, gather
from funemu.data.tables.formats.packing import refusing_damage
from funemu.data.tables.formats.records import HEAD_ROWS, filled_records
from funemu.data.tables.table import Table

_BLOCK_BYTES = 1 << 22
_FILLED_CELL = re.compile(rb"""<(?:\w+:)?c\s[^>]*?\br=["']([A-Za-z]{1,9})(\d{1,12})["'][^>]*(?<!/)>""")
_ERROR_CELL = re.compile(rb"""(<(?:\w+:)?c\s[^>]*?\bt=["']e["'][^>]*(?<!/)>).*?[<:]v>([^<]*)""", re.DOTALL)
_UNSAVED_RESULT = re.compile(rb"<c (?![^>]*t=.str)[^>]*><f[^>]*>(?:[^<]*</f>)?(?:<v ?/>|<v></v>)?</c>")
_ROW = re.compile(rb"""<(?:\w+:)?row\s[^>]*?\br=["'](\d{1,12})["'][^>]*(?<!/)>""")


@dataclass
class _Sheet:
    """What a sheet's XML shows before it is parsed. The parser holds every cell up to the last, and drops errors."""

    name: str
    rows: int = 0
    columns: int = 0
    filled: int = 0
    unsaved: int = 0  # formulas without a stored result
    errors: dict[int, dict[int, str]] = field(default_factory=dict)  # such as #DIV/0!, by row and column from 1


def read_workbook(stream: IO[bytes], where: str, known: Collection[str]) -> Table:
    """The table on the visible sheet that has the most cells."""
    with refusing_damage(where, CalamineError, KeyError, ElementTree.ParseError, OverflowError):
        with zipfile.ZipFile(stream) as archive:
            check_bytes(where, sum(entry.file_size for entry in archive.infolist()))
            sheets = [_survey(archive, member, name, where) for name, member in _visible_sheets(archive)]
        sheet = max(sheets, key=lambda sheet: sheet.filled)
        stream.seek(0)
        cells = CalamineWorkbook.from_filelike(stream).get_sheet_by_name(sheet.name).to_python(skip_empty_area=False)
    rows = filled_records(_as_text(cells, sheet))
    head = list(islice(rows, HEAD_ROWS))
    layout = find_layout(head, where, known)
    numbers, columns = gather(chain(head, rows), layout, where)
    others = sum(other.filled > 0 for other in sheets) - 1
    notes = [f"sheet {quote(sheet.name)} was read, as the largest of {others + 1}."] if others > 0 else []
    if sheet.unsaved:
        notes.append(
            f"formulas without a stored result ({sheet.unsaved:,}) are gaps. Save it in a spreadsheet program."
        )
    has_fractions = any(isinstance(value, float) and value % 1 for values in cells for value in values)
    return Table(
        where,
        layout.names,
        tuple(columns),
        numbers.__getitem__,
        header_row=layout.header_row,
        numbered=layout.header_row is None,
        point_reason="the workbook's numbers",
        decimal="." if has_fractions else None,
        notes=(*notes, *layout.notes),
    )


def _visible_sheets(archive: zipfile.ZipFile) -> Iterator[tuple[str, str]]:
    """The name of each, and its member of the archive."""
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {link.attrib["Id"]: link.attrib["Target"] for link in links}
    for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet"):
        target = targets[{key.rpartition("}")[2]: value for key, value in sheet.items()}["id"]]
        if sheet.get("state", "visible") == "visible":
            yield sheet.attrib["name"], target[1:] if target.startswith("/") else f"xl/{target}"


def _survey(archive: zipfile.ZipFile, member: str, name: str, where: str) -> _Sheet:
    sheet, rest = _Sheet(name), b""
    with archive.open(member) as stream:
        while block := stream.read(_BLOCK_BYTES):
            whole, _, rest = (rest[-_BLOCK_BYTES:] + block).rpartition(b"row>")
            if places := _FILLED_CELL.findall(whole):
                letters, rows = map(set, zip(*places, strict=True))
                sheet.rows = max(sheet.rows, *map(int, rows))
                sheet.columns = max(sheet.columns, *map(_column_number, letters))
            elif b"c>" in whole:  # cells that do not give their place
                sheet.rows = max([sheet.rows, *map(int, _ROW.findall(whole))])
            check_shape(where, sheet.rows - HEAD_ROWS, sheet.columns, so_far=True)
            sheet.unsaved += len(_UNSAVED_RESULT.findall(whole)) if b"<f" in whole else 0
            sheet.filled += len(places) or whole.count(b"c>")
            for tag, error in _ERROR_CELL.findall(whole) if b">#" in whole else ():
                if place := _FILLED_CELL.match(tag):
                    sheet.errors.setdefault(int(place[2]), {})[_column_number(place[1])] = error.decode()
    return sheet


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(letters.upper())))


def _as_text(rows: Iterable[Iterable[object]], sheet: _Sheet) -> Iterator[tuple[int, list[str]]]:
    for row, values in enumerate(rows, start=1):
        cells = list(map(_written, values))
        for column, error in sheet.errors.get(row, {}).items():
            cells[column - 1 : column] = [error]
        yield row, cells


def _written(value: object) -> str:
    """Text that reads back as the very same number."""
    if isinstance(value, timedelta):
        value = value / timedelta(days=1)
    return repr(value).removesuffix(".0") if isinstance(value, float) else str(value)
