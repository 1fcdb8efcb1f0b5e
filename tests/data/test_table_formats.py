"""Each format gives the same rows, keeps to the limits, and is named when it is not read."""

import bz2
import gzip
import io
import lzma
import pickle
import tarfile
import tracemalloc
import zipfile
from datetime import datetime

import numpy as np
import pandas as pd
import pytest
from table_files import CSV, FORMATS, X, Y, leaf, npz, workbook, written, zipped

from funemu.data import limits
from funemu.data.dataset import Column
from funemu.data.errors import InputError
from funemu.data.sources import load_dataset, may_name_owners
from funemu.data.tables.formats import delimited

SHEET = "xl/worksheets/sheet1.xml"


@pytest.fixture
def load(tmp_path):
    """The file has no extension, as only its content counts."""

    def load(content, test=None, **options):
        (tmp_path / "rows").write_bytes(content)
        (tmp_path / "test").write_bytes(test or b"")
        return load_dataset(str(tmp_path / "rows"), test=test and str(tmp_path / "test"), **options)

    return load


@pytest.mark.parametrize("name", FORMATS)
def test_every_format_gives_the_same_rows(load, name):
    content = FORMATS[name]()
    dataset = load(content, test=content)
    for rows in (dataset.train, dataset.test):
        assert (rows.features.tolist(), rows.targets.tolist()) == (X.tolist(), Y.tolist())
        assert rows.features.flags.c_contiguous and rows.features.flags.writeable


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize("limit", ["MAX_ROWS", "MAX_COLUMNS", "MAX_CELLS", "MAX_UNPACKED_BYTES"])
def test_every_format_keeps_to_the_limits(load, monkeypatch, name, limit):
    monkeypatch.setattr(limits, limit, 2)
    with pytest.raises(InputError, match="limit of 2"):
        load(FORMATS[name]())


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress])
@pytest.mark.parametrize(("limit", "value"), [("MAX_ROWS", 10**6), ("MAX_CELLS", 10**6), ("MAX_UNPACKED_BYTES", 10**7)])
def test_a_bomb_is_refused_long_before_it_is_unpacked(load, monkeypatch, pack, limit, value):
    monkeypatch.setattr(limits, limit, value)
    bomb = pack(b"1,2\n" * 25_000) * 4000  # 400 MB
    load(CSV)  # imports the readers
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=f"limit of {value:,}"):
            load(bomb)
        assert tracemalloc.get_traced_memory()[1] < 60e6
    finally:
        tracemalloc.stop()


def with_member_changed(content, member, old, new):
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    assert old in members[member]
    return zipped(members | {member: members[member].replace(old, new)})


def test_a_small_file_that_claims_a_vast_table(load):
    far_cell = with_member_changed(workbook(S=[[1, 2], [3, 4]]), SHEET, b'"B2"', b'"DDD999999"')
    long_array = with_member_changed(npz(X=X, y=Y), "X.npy", b"(4, 3), }         ", b"(4000000000, 3), }")
    far_row = with_member_changed(workbook(S=[[1], [3]]), SHEET, b'<row r="2"><c r="A2"', b'<row r="900000000"><c')
    far_row = with_member_changed(far_row, SHEET, b' r="A1"', b"")
    for content in (far_row, far_cell, long_array, b"1 1:2\n0 2000000000:1\n"):
        with pytest.raises(InputError, match="limit of"):
            load(content)


def tar(file):
    with tarfile.open(fileobj=file, mode="w") as archive:
        archive.addfile(tarfile.TarInfo("t.csv"))


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"Some words\nand more\n", "only one column"),
        (b"a,y\n1,2\0\n", "row 2 holds a zero byte"),
        (b"%PDF-1.7\n", "is a PDF"),
        (pickle.dumps([1]), "is a Python pickle"),
        (b"\x89HDF\r\n", "is an HDF5 file"),
        (b"SQLite format 3\0", "is an SQLite database"),
        (b"\xd0\xcf\x11\xe0\xa1", "is an old or password-protected Excel workbook"),
        (b"\x89PNG\r\n", "is an image"),
        (gzip.compress(written(tar)), "holds a tar archive. Unpack it"),
        (gzip.compress(bytes(99)), "is a binary file"),
        (gzip.compress(CSV)[:-9], "is damaged"),
        (b"\n<!DOCTYPE html>\n<p>a, b</p>", "is a web page"),
        (b'<?xml version="1.0"?>\n<a/>', "is an XML file"),
        (b"version https://git-lfs.github.com/spec/v1\noid sha256:1\nsize 5\n", "is a Git LFS pointer"),
        (b'[{"a": 1, "y": 2}]', "is a JSON file of another kind"),
        (b'{"a": 1}\n{"a": 2}\n', "is a JSON Lines file"),
        (b'{"users": [1,\n', "line 2, character 1: not valid JSON"),
        (zipped({"word/document.xml": b""}), "is a Word document"),
        (zipped({"m/data.pkl": b""}), "is a PyTorch file"),
        (zipped({"a.csv": CSV, "b.csv": CSV}), r"holds 2 files \('a.csv', 'b.csv'\)"),
        (zipped({}), "holds no table"),
        (npz(X=np.array([{}, {}]), y=Y[:2]), "pickled Python objects"),
        (npz(p=X, q=Y), "holds the arrays 'p', 'q'. Name the features X"),
        (npz(X=X, y=Y[:3]), r"targets have the shape \(3,\).* 4 rows"),
        (b"1 1:2\n\n0 2:x\n", "row 3: '0 2:x' is not a LIBSVM row"),
        (b"1 1:2\n\n0 2:inf\n", "row 3, column '2': inf is not a finite"),
        (leaf({"u": ([[1], [2]], [1])}), "user 'u' has 2 rows in \"x\" but 1"),
        (leaf({"u": ([[1]], [1]), "v": ([[1, 2]], [1])}), "user 'v' differ in length"),
        (leaf({"u": (["to be or"], ["n"])}), "holds sentences"),
        (workbook(S=[["a", "y"], [1, 2], ["#DIV/0!", 3]]), "row 3, column 'a': '#DIV/0!' is not a number"),
        (b"1 2 3\n4 5 6\n7 8 9\n1 2\n", "row 4, column '3': .*Write NA for a gap"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_read_is_named(load, content, words):
    with pytest.raises(InputError, match=words):
        load(content)


@pytest.mark.parametrize("form", ["xlsx", "parquet", "csv"])
def test_typed_columns(load, form):
    rows = [
        ["b", True, datetime(1970, 1, 2, 12), 1.234, "x"],
        [None, False, None, None, "z"],
        ["a", None, None, 2, "x"],
    ]
    frame = pd.DataFrame(rows, columns=[*"tfdny"])
    dataset = load(workbook(S=[[*"tfdny"], *rows]) if form == "xlsx" else written(getattr(frame, f"to_{form}")))
    assert dataset.columns == (Column("t", "text", ("a", "b")), Column("f", "flag"), Column("d", "date"), Column("n"))
    gap = np.nan
    np.testing.assert_array_equal(dataset.train.features, [[1, 1, 1.5, 1.234], [gap, 0, gap, gap], [0, gap, gap, 2]])
    assert (dataset.labels, dataset.train.targets.tolist()) == (("x", "z"), [0, 1, 0])


def test_a_workbooks_numbers_need_no_decimal_mark_and_unsaved_formulas_are_noted(load):
    dataset = load(workbook(S=[["a", "y"], [1.234, 2], ["=1+1", 3]]), decimal=",")
    np.testing.assert_array_equal(dataset.train.features, [[1.234], [np.nan]])
    assert "formulas without a stored result (1) are gaps" in dataset.notes[0]


def test_leaf_ids_may_differ_in_their_unicode_form(load):
    assert list(load('{"users": ["e\u0301"], "user_data": {"é": {"x": [[1]], "y": [1]}}}'.encode()).owners) == ["é"]


def test_aligned_columns_with_quoted_names(load):
    dataset = load(b'18.0   8   ?     70\t"big car, red"\n15.0   6   165.0 71\t"small car"\n', target="1")
    assert dataset.columns[-1].texts == ("big car, red", "small car")
    np.testing.assert_array_equal(dataset.train.features, [[8, np.nan, 70, 0], [6, 165, 71, 1]])


def test_libsvm_test_rows_may_lack_the_last_features(load):
    assert load(b"+1 1:5 3:6 # a remark\n-1\n", test=b"1 2:7\n").test.features.tolist() == [[0, 7, 0]]


def test_leaf_gives_its_users_and_classes(load, tmp_path):
    shards = {"z": ([[1], [2]], [10.0, 2.0]), "idle": ([], []), "a": ([[3]], [2.0])}
    dataset = load(gzip.compress(leaf(shards)))
    assert [(user, rows.tolist()) for user, rows in dataset.owners.items()] == [("z", [0, 1]), ("a", [2])]
    assert (dataset.labels, dataset.train.targets.tolist()) == (("2", "10"), [1, 0, 0])
    assert may_name_owners(str(tmp_path / "rows"))


def test_leafs_folder_has_test_rows(tmp_path):
    for name, user in (("train/0.json", "u"), ("train/1.json", "v"), ("test/0.json", "u")):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(leaf({user: ([[1, 2]], [0])}))
    dataset = load_dataset(str(tmp_path))
    assert (list(dataset.owners), len(dataset.train), len(dataset.test)) == (["u", "v"], 2, 1)


def test_npz_with_images_owners_and_test_rows(load, tmp_path):
    pictures = np.arange(24, dtype=np.uint8).reshape(2, 2, 2, 3)
    dataset = load(npz(x_train=pictures, y_train=["b", "a"], users=[7, 3], x_test=pictures[1:], y_test=["a"], n=1))
    assert (dataset.image_shape, list(dataset.owners), dataset.labels) == ((3, 2, 2), ["7", "3"], ("a", "b"))
    assert dataset.train.features[0].tolist() == [0, 3, 6, 9, 1, 4, 7, 10, 2, 5, 8, 11]
    assert dataset.test.features.tolist() == dataset.train.features[1:].tolist()
    assert dataset.notes == ("rows: array 'n' was not used.",)
    assert may_name_owners(str(tmp_path / "rows"))


def test_a_folder_of_something_else(tmp_path):
    (tmp_path / "t.csv").write_bytes(CSV)
    with pytest.raises(InputError, match=r"is a folder .* Give a table by its own path"):
        load_dataset(str(tmp_path))


@pytest.mark.parametrize("after", [0, 30, 3000])
@pytest.mark.parametrize("before", range(2062, 2076))
def test_a_line_end_inside_quotes_may_fall_where_a_block_ends(tmp_path, monkeypatch, before, after):
    """Both halves of the cell would pass for rows. The block ends after 8,292 bytes, which several cases hit."""
    monkeypatch.setattr(delimited, "_BLOCK_BYTES", 100)
    rows = "1,a\n" * before + '2,"b\n3,cccccccccccccccccccccc"\n' + "4,d\n" * after + "4,d\n"
    (tmp_path / "t.csv").write_text("x,y\n" + rows)
    dataset = load_dataset(str(tmp_path / "t.csv"))
    assert len(dataset.train) == before + after + 2 and dataset.labels == ("a", "b\n3," + "c" * 22, "d")
