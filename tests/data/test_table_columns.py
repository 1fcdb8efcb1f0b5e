"""What a column is taken for, and what the notes say of it."""

import csv
from datetime import date, datetime

import numpy as np
import pytest

from funemu.data.dataset import Column
from funemu.data.errors import InputError
from funemu.data.fitting.columns import fit_columns
from funemu.data.sources import load_dataset
from funemu.data.tables import columns

GAP = np.nan
DAYS = [date(2024, 1, 31), date(2023, 12, 5)]


@pytest.fixture
def load(tmp_path):
    def load(text, test=None, **options):
        (tmp_path / "t.csv").write_bytes(text.encode())
        if test is not None:
            (tmp_path / "test.csv").write_text(test)
        return load_dataset(str(tmp_path / "t.csv"), test=test and str(tmp_path / "test.csv"), **options)

    return load


@pytest.fixture
def column(tmp_path):
    """Reads the cells as the first feature of a table."""

    def column(cells):
        with (tmp_path / "t.csv").open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows([("a", "b", "y"), *((cell, 0.5, row) for row, cell in enumerate(cells))])
        return load_dataset(str(tmp_path / "t.csv"))

    return column


def assert_features(rows, expected):
    np.testing.assert_array_equal(rows.features, np.array(expected, float), strict=True)


@pytest.mark.parametrize(
    ("cells", "kind", "texts", "values"),
    [
        (["1", "", "NA", "NaN", "?", "n/a", " ? ", "null", "-", "#N/A", "None"], "number", (), [1] + [GAP] * 10),
        (["'-1'", "'2.5'", '"3"', '="007"', "'8", "'?'"], "number", (), [-1, 2.5, 3, 7, 8, GAP]),
        (["$1,200.50", "-$3", "($4.25)", "7", "$ 8"], "number", (), [1200.5, -3, -4.25, 7, 8]),
        (["1.5-", "2-", "3", "1,200.25-", ""], "number", (), [-1.5, -2, 3, -1200.25, GAP]),
        (["18-64", "65-"], "text", ("18-64", "65-"), [0, 1]),
        (["5 €", "6€", ""], "number", (), [5, 6, GAP]),
        (["0.7%", "12 %", "0", "-1e1%"], "number", (), [0.007, 0.12, 0, -0.1]),
        (["36 months", " 60 months"], "number", (), [36, 60]),
        (["TRUE", "false", "", "True", "0"], "flag", (), [1, 0, GAP, 1, 0]),
        (["red", " blue", "?", "'red'", "None", "-"], "text", ("-", "None", "blue", "red"), [3, 2, GAP, 3, 1, 0]),
        (["é", "e\u0301", "z"], "text", ("z", "é"), [1, 1, 0]),
        (["two\nlines", 'say "a, b"'], "text", ('say "a, b"', "two\nlines"), [1, 0]),
        (["10-19", "1st", "2nd"], "text", ("10-19", "1st", "2nd"), [0, 1, 2]),
        (["06:00", "18:00", ""], "date", (), [0.25, 0.75, GAP]),
        (["1970-01-02T14:00:00+02:00", "1970-01-03 00:00:00 UTC"], "date", (), [1.5, 2]),
    ],
)
def test_kinds(column, cells, kind, texts, values):
    dataset = column(cells)
    assert dataset.columns == (Column("a", kind, texts), Column("b"))
    assert_features(dataset.train, [[value, 0.5] for value in values])


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%m/%d/%y", "%d.%m.%Y", "%d-%m-%Y", "%d-%b-%y", "%d %B %Y"),
        *("%b %d, %Y", "%A, %B %d, %Y", "%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%SZ", "%m/%d/%Y %I:%M %p"),
    ],
)
def test_dates_are_days_since_1970(column, spelling):
    dataset = column([*(datetime(*day.timetuple()[:3]).strftime(spelling) for day in DAYS), ""])
    assert dataset.columns[0].kind == "date"
    assert_features(dataset.train, [*([(day - date(1970, 1, 1)).days, 0.5] for day in DAYS), [GAP, 0.5]])


@pytest.mark.parametrize(
    ("cells", "reason"),
    [
        (["01/02/2024", "03/04/2024"], "the day cannot be told from the month"),
        (["2024-01-31", "2024-02-31", "2024-03-01"], "not all are valid"),
        (["2024-01-31", "soon", "2024-03-01"], "not all are valid"),
        (["", "NA"], "empty"),
    ],
)
def test_unusable_columns_are_left_out_with_the_reason(column, cells, reason):
    dataset = column(cells)
    assert dataset.columns == (Column("b"),)
    assert "column 'a' was left out" in dataset.notes[0] and reason in dataset.notes[0]


@pytest.mark.parametrize("word", ["about 5", "#DIV/0!", "unknown", "5 kg", "5%", "<0.5", "1O"])
@pytest.mark.parametrize(("numbers", "strays"), [(1, 1), (4, 3), (30, 9), (2000, 60)])
@pytest.mark.parametrize("number", [lambda row: 1 + row % 3, lambda row: row + 0.5])
def test_stray_words_name_their_cell(column, word, numbers, strays, number):
    with pytest.raises(InputError, match=f"row {numbers + 2}, column 'a': '{word}' is not a number"):
        column([*map(number, range(numbers)), *[word] * strays])


@pytest.mark.parametrize(
    ("cells", "row"),
    [
        (["1", "#DIV/0!", "#VALUE!", "#DIV/0!"], 3),
        ([*range(30), *["unknown"] * 60], 32),
        (["5 kg", "6 kg", "300 g"], 4),
        (["5%", "6%", "7"], 4),
        (["$5", "$6", "€7"], 4),
        ([*range(100), *(f"about {n}" for n in range(20))], 102),
    ],
)
def test_many_slips_are_still_slips(column, cells, row):
    with pytest.raises(InputError, match=f"row {row}, column 'a'"):
        column(cells)


@pytest.mark.parametrize(
    "cells",
    [[*range(1000, 1030), *(f"PC {n}" for n in range(10))], ["2", "3", "4", "5more"] * 10, ["A", "B", "1"]],
    ids=["tickets", "levels", "mostly words"],
)
def test_codes_are_text_but_never_silently(column, cells):
    dataset = column(cells)
    assert dataset.columns[0].texts == tuple(sorted(set(map(str, cells))))
    assert dataset.notes == ("t.csv: column 'a' was read as text, though some cells are numbers.",)


def test_a_few_notes_cover_many_columns(load):
    names = [f"c{n}" for n in range(40)]
    dataset = load(f",a,{','.join(names)},id,y\n0,5%{',' * 40},x,1\n1,6%{',' * 40},z,\n", ignore=["ID"])
    assert dataset.notes == (
        "t.csv: column 1 was left out (no name).",
        "t.csv: column 'id' was left out (data.ignore).",
        "t.csv: row 3 was dropped for having no value of the target 'y'.",
        "t.csv: column 'a' was read as shares, so that 5% is 0.05.",
        f"t.csv: columns {', '.join(map(repr, names[:10]))} and 30 more were left out (empty).",
    )


def test_rows_without_a_target_go_with_their_owners_and_keep_later_row_numbers(load):
    text = "u,a,y\nann,1,\nbob,2,5\n\nann,oops,?\ncy,4,6\nbob,5,7\n"
    dataset = load(text, user_column="u")
    assert_features(dataset.train, [[2], [4], [5]])
    assert {user: rows.tolist() for user, rows in dataset.owners.items()} == {"bob": [0, 2], "cy": [1]}
    with pytest.raises(InputError, match="row 8, column 'a'"):
        load(text + "cy,x,1\n", user_column="u")


@pytest.mark.parametrize("ignore", [["a", "note"], [1, 5], ["1", " NOTE"]])
def test_ignored_columns_are_not_read_and_cannot_be_the_default_target(load, ignore):
    dataset = load("a,b,c,y,note\n1,2,3,4,x\noops,6,7,8,z\n", ignore=ignore)
    assert_features(dataset.train, [[2, 3], [6, 7]])
    assert (dataset.target_name, dataset.train.targets.tolist()) == ("y", [4, 8])


@pytest.mark.parametrize(("cells", "labels"), [(("yes", "no"), ("no", "yes")), (("TRUE", "FALSE"), ("false", "true"))])
def test_text_targets_are_labels(load, cells, labels):
    dataset = load("a,y\n1,{}\n2,{}\n".format(*cells))
    assert (dataset.labels, dataset.train.targets.tolist(), dataset.notes) == (labels, [1, 0], ())


def test_test_rows_share_the_texts_and_kinds_of_the_training_rows(load):
    train = "c,f,d,y\nm,true,31/01/1970,cat\nz,false,02/01/1970,dog\n"
    dataset = load(train, test="y,d,f,c\ndog,03/01/1970,TRUE,7\nant,,,z\n,,,m\n")
    assert (dataset.columns[0].texts, dataset.labels) == (("7", "m", "z"), ("ant", "cat", "dog"))
    assert_features(dataset.train, [[1, 1, 30], [2, 0, 1]])
    assert_features(dataset.test, [[0, 1, 2], [2, GAP, GAP]])
    assert (dataset.train.targets.tolist(), dataset.test.targets.tolist()) == ([1, 2], [2, 0])
    assert dataset.notes[-1] == "test.csv: label 'ant' was not found in any training row."


@pytest.mark.parametrize(("train", "words"), [("1", "a number"), ("true", "true or false"), ("2024-01-31", "a date")])
def test_a_test_cell_of_another_kind(load, train, words):
    with pytest.raises(InputError, match=rf"test.csv, row 2, column 'a': 'x' is not {words}"):
        load(f"a,y\n{train},1\n", test="a,y\nx,1\n")


def test_test_labels_may_end_with_a_full_stop(load):
    dataset = load("39, <=50K\n50, >50K\n", test="|1x3 Cross validator\n25, >50K.\n26, >50K.\n")
    assert (dataset.labels, dataset.test.targets.tolist()) == (("<=50K", ">50K"), [1, 1])


def test_ids_that_look_alike_get_a_note(load):
    dataset = load("u,a,y\nANNA,1,1\nanna,1,1\nbob,1,1\nｂｏｂ,1,1\nNA,1,1\n", user_column="u")
    assert list(dataset.owners) == ["ANNA", "anna", "bob", "ｂｏｂ", "NA"]
    assert "('ANNA' and 'anna'; 'bob' and 'ｂｏｂ')" in dataset.notes[0]


@pytest.mark.parametrize(
    ("text", "names", "rows"),
    [
        ("0,1,2\n0.5,1.5,2.5\n3.5,4.5,5.5\n", ["0", "1"], 2),
        ("0,1\n0.5,1.5\n3.5,4.5\n", ["0"], 2),
        (",0,1,2\n0,0.5,1.5,2.5\n1,3.5,4.5,5.5\n", ["0", "1"], 2),
        ("0,1,2,3,4\n7,7,7,7,7\n", ["0", "1", "2", "3"], 1),
        ("0,1,2,label\n0.5,1.5,2.5,cat\n", ["0", "1", "2"], 1),
        ("0,1,2\n3,4,5\n6,7,8\n", ["1", "2"], 3),
        ("0,1,2\n1,0,2\n2,1,0\n", ["1", "2"], 3),
        ("0,1\n1,2.7\n2,7.4\n", ["1"], 3),
        ("land,2019,2020\nPeru,3.5,4.5\n", ["land", "2019"], 1),
        ("p,x,s\ne,x,y\ne,b,s\np,x,y\n", ["1", "2"], 4),
        ("sky,wind,play\nsun,weak,no\nsun,strong,no\n", ["sky", "wind"], 2),
        ("M,,0.3\nF,1,0.4\nF,2,0.5\n", ["1", "2"], 3),
        ("F,?,?,yes\nM,1,2,no\nF,3,4,yes\n", ["1", "2", "3"], 3),
        ("2024-01-31,$5,yes\n2024-02-01,$6,no\n", ["1", "2"], 2),
        ('"a","y"\n"1",5,6\n"2",7,8\n"3",9,9\n', ["a"], 3),
        ("2024-01-01\na,y\n1,2\n", ["a"], 1),
        ("5%,10%\n1,2\n", ["5%"], 1),
        ("ann,2019,2020,2021\nbob,2021,2019,2019\n", ["1", "2", "3"], 2),
        ("a,a,y\n1,2,3\n", ["a", "a"], 1),
        ("a,y,\n1,2,\n3,4,a remark\n", ["a"], 2),
        ("Wave 2, north\n,a,b,y\n0,,1,2\n1,3,,4\n", ["a", "b"], 2),
        ("39, State-gov, 77516, <=50K\n50, ?, 83311, >50K\n", ["1", "2", "3"], 2),
        ('name,age,y\n"Doe; Jo|an",30,1\nRoe;Al,40,0\n', ["name", "age"], 2),
    ],
)
def test_the_header_is_told_from_the_data(load, text, names, rows):
    dataset = load(text)
    assert ([column.name for column in dataset.columns], len(dataset.train)) == (names, rows)


def test_texts_too_many_to_sort_give_the_same_features_and_classes(load, monkeypatch):
    def shared():
        rows = "".join(f"{town},{'nm'[k % 2]},{'zyx'[k % 3]}\n" for k, town in enumerate("dcbacbadab" * 3))
        dataset = load("town,kind,y\n" + rows)
        encoder = fit_columns(dataset, np.arange(30), keep_plain=False, most_categories=4)
        return dataset, encoder.encode(dataset.train.features[:4].copy()).tolist()

    usual, features = shared()
    monkeypatch.setattr(columns, "_MOST_SORTED", 1)
    unsorted, same = shared()
    assert unsorted.columns[0].texts == tuple("dcba") and usual.columns[0].texts == tuple("abcd")
    # Of a, b, c, d and n, the rarest are c and d, and the later text gives way.
    assert same == features == [[0, 0, 0, 1], [0, 0, 1, 0], [0, 1, 0, 1], [1, 0, 0, 0]]
    assert (unsorted.labels, unsorted.train.targets[:3].tolist()) == (tuple("xyz"), [2, 1, 0])
