import pytest

from funemu.data import limits
from funemu.data.errors import InputError
from funemu.data.tables.text import read_text

TEXT = "id,€\nZoë,1\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", "\r\r\n"])
def test_encodings_and_line_ends(tmp_path, encoding, line_end):
    (tmp_path / "a").write_bytes(TEXT.replace("\n", line_end).encode(encoding))
    assert read_text(tmp_path / "a") == TEXT


@pytest.mark.parametrize("saved_as", ["cp1251", "utf-8-sig"])
def test_encoding_overrides_the_guess_but_not_a_byte_order_mark(tmp_path, saved_as):
    (tmp_path / "a").write_bytes("Юля".encode(saved_as))
    assert read_text(tmp_path / "a", "cp1251") == "Юля"


@pytest.mark.parametrize(
    ("content", "encoding", "words"),
    [
        (b"PK\x03\x04abc", None, "Excel workbook.*CSV"),
        (b"abc\0\0\x01def", None, "binary file"),
        (b"a\nb\x81", None, "row 2: this is not Windows-1252 text.*data.encoding"),
        (b"a\n\n\xe9", "utf-8", "row 3: this is not utf-8"),
        (b"\xff\xfea", None, "not UTF-16"),
        (b"a", "klingon", "data.encoding: 'klingon' is not a known"),
        (b"a", "base64", "not a known text encoding"),
    ],
)
def test_bad_content(tmp_path, content, encoding, words):
    (tmp_path / "a").write_bytes(content)
    with pytest.raises(InputError, match=words):
        read_text(tmp_path / "a", encoding)


@pytest.mark.parametrize(
    ("name", "words"),
    [("gone", "gone does not exist"), (".", "is a folder"), ("x" * 999, "cannot be read"), ("a\0", "cannot be read")],
    ids=["missing", "folder", "long", "nul"],
)
def test_bad_path(tmp_path, name, words):
    with pytest.raises(InputError, match=words):
        read_text(tmp_path / name)


def test_size_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 3)
    (tmp_path / "a").write_text("abcd")
    with pytest.raises(InputError, match=r"4 bytes .* limit of 3"):
        read_text(tmp_path / "a")
