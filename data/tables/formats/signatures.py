"""What a file is, by its first bytes. Its name is never trusted."""

import re

ZIP = "an Excel workbook or another zip archive"
GZIP, BZIP2, XZ = "a gzip archive", "a bzip2 archive", "an xz archive"
PARQUET, NUMPY = "a Parquet file", "a NumPy array"

_BINARY_FORMATS = {
    rb"PK\x03\x04|PK\x05\x06": ZIP,
    rb"\x1f\x8b": GZIP,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": BZIP2,
    rb"\xfd7zXZ\x00": XZ,
    rb"PAR1\x15": PARQUET,
    rb"\x93NUMPY": NUMPY,
    rb"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook, or another Office file",
    rb"%PDF-": "a PDF",
    rb"\x80[\x02-\x05]": "a Python pickle, which could run code and is never opened",
    rb"\x89HDF": "an HDF5 file",
    rb"MATLAB \d\.\d MAT-file": "a MATLAB file",
    rb"SQLite format 3\x00": "an SQLite database",
    rb"ARROW1\x00|FEA1\x00": "an Arrow or Feather file",
    rb"Obj\x01": "an Avro file",
    rb"ORC[\x00-\x08\x11]": "an ORC file",
    rb"RD[XA][23]\n|X\n\x00\x00": "an R data file",
    rb"<stata_dta>": "a Stata file",
    rb"\$FL[23]@": "an SPSS file",
    rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*": "a SAS file",
    rb"\x00\x00\x08[\x01\x03]\x00": "one IDX file, whose whole folder is needed",
    rb"\x28\xb5\x2f\xfd": "a Zstandard archive",
    rb"7z\xbc\xaf": "a 7-Zip archive",
    rb"Rar!\x1a": "a RAR archive",
    rb".{257}ustar(\x0000|  \x00)": "a tar archive",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": "an image",
    rb"\x7fELF": "a program",
}
_TEXT_FORMATS = {
    r"version https://git-lfs": "a Git LFS pointer, in place of the file that `git lfs pull` fetches",
    r"(?i)<!doctype html|<html|<table": "a web page",
    r"<\?xml|<[\w:]+( [^<>]*)?>\s*<": "an XML file",
    r"\{\\rtf": "an RTF document",
    r"%%MatrixMarket": "a Matrix Market file",
}


def binary_format(start: bytes) -> str | None:
    """What a file is, if it is a known kind of binary file."""
    return next((what for pattern, what in _BINARY_FORMATS.items() if re.match(pattern, start, re.DOTALL)), None)


def text_format(start: str) -> str | None:
    """What a text is, if it is a known kind that holds no table."""
    return next((what for pattern, what in _TEXT_FORMATS.items() if re.match(pattern, start.lstrip())), None)


def is_json(start: str) -> bool:
    return (
        re.match(r'(?:\s*(?://|/\*|```).*\n)*+\s*(\{\s*("[^"\n]*"\s*:|\})|\[\s*[\[{]|\[[-\d\s.,"]*\]\s*$)', start)
        is not None
    )
