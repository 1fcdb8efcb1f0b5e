import csv
import io
import zipfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from funemu.data.errors import InputError
from funemu.data.sources import load_dataset
from funemu.data.tables.devices import read_devices

PIECES = [*',,;\t|\n\n\r"" .-e01\u2212\u00a0\u200b\x1b\x1c\ufeffé٣', "234", "nan", "1e999", "sep=", "y", "id", " dB"]
STARTS = ["", "id,a,y\n", "id,a,y\nu,1,2\n", "id;gain_db\n", "id,gain_db\nu,-1\n", "1,2\n"]
TEXTS = st.builds(lambda start, rest: start + "".join(rest), st.sampled_from(STARTS), st.lists(st.sampled_from(PIECES)))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz")


@given(TEXTS.map(str.encode) | st.binary(), st.sampled_from([None, "id", "1"]), st.sampled_from([None, ".", ","]))
def test_any_file_gives_finite_numbers_or_a_printable_error(folder, content, user_column, decimal):
    path = folder / "t.csv"
    path.write_bytes(content)
    try:
        dataset = load_dataset(str(path), user_column=user_column, test=str(path), decimal=decimal)
        assert dataset.train.features.size and not np.isinf(dataset.train.features).any()
        assert np.isfinite(dataset.train.targets).all()
        assert all(note.isprintable() for note in dataset.notes)
    except InputError as error:
        assert str(error).isprintable()
    try:
        table = read_devices(path, decimal=decimal)
        assert all(np.isfinite(values).all() and len(values) == len(table.ids) for values in table.columns.values())
    except InputError as error:
        assert str(error).isprintable()


NUMBERS = st.floats(allow_nan=False, allow_infinity=False) | st.integers(-9999, 9999)
IDS = st.text('ab07é,;|" ', min_size=1, max_size=5).map(str.strip).filter(bool)


@given(
    rows=st.lists(st.tuples(IDS, NUMBERS, NUMBERS), min_size=1, max_size=5),
    separator=st.sampled_from(",;\t"),
    mark=st.sampled_from(".,"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    above=st.sampled_from(["", "Title\n", "Title, with; marks\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_a_written_table_reads_back(folder, rows, separator, mark, quoting, above, encoding):
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, quoting=quoting)
    writer.writerow(["id", "a", "y"])
    writer.writerows([user, *(repr(number).replace(".", mark) for number in numbers)] for user, *numbers in rows)
    (folder / "t.csv").write_bytes((above + text.getvalue()).encode(encoding))
    dataset = load_dataset(str(folder / "t.csv"), user_column="id", decimal=mark)
    assert np.column_stack([dataset.train.features, dataset.train.targets]).tolist() == [[a, y] for _, a, y in rows]
    assert list(dataset.owners) == list(dict.fromkeys(user for user, _, _ in rows))


@given(st.lists(st.tuples(st.integers(0, 999), st.integers(0, 255)), min_size=1, max_size=3))
def test_a_damaged_zip_gives_the_right_rows_or_an_error(folder, changes):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        archive.writestr(zipfile.ZipInfo("blogData_train.csv"), "1," * 280 + "0\n", zipfile.ZIP_DEFLATED)
    content = bytearray(packed.getvalue())
    for place, byte in changes:
        content[place % len(content)] = byte
    (folder / "b.zip").write_bytes(content)
    try:
        assert load_dataset(str(folder / "b.zip")).train.features.tolist() == [[1] * 280]
    except InputError as error:
        assert str(error).isprintable()
