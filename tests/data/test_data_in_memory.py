"""Arrays and DataFrames from Python, and the sources that have a name."""

import pickle

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy import sparse
from table_files import CSV, ROWS, X, Y, frame, leaf

from funemu.data.dataset import Column
from funemu.data.errors import InputError
from funemu.emulator.scenario.loading import read_scenario, resolved
from funemu.emulator.setup.inputs import Sources


def load(data, **keys):
    sources = Sources(data=data)
    return sources.dataset(sources.settle(read_scenario(None, {f"data.{key}": value for key, value in keys.items()})))


@pytest.mark.parametrize(
    "data",
    [
        frame(),
        frame().to_dict("list"),
        frame().to_records(index=False),
        pa.table(frame()),
        ROWS,
        (X, Y),
        (X.tolist(), Y.tolist(), None),
        (sparse.csr_matrix(X), Y[:, None]),
        (frame().iloc[:, :3], frame()[["y"]]),
    ],
)
def test_forms(data):
    rows = load(data).train
    assert (rows.features.tolist(), rows.targets.tolist()) == (X.tolist(), Y.tolist())
    assert not np.shares_memory(rows.targets, Y)


def test_a_frames_types_and_the_table_keys():
    data = pd.DataFrame(
        {
            "label": pd.Categorical(["b", "a", None, "b"]),
            "who": [3.0, 1e15, 3.0, 3.0],
            "grade": pd.Categorical([1, 2, 2, 1]),
            "count": pd.array([1, None, 3, 4], "Int64"),
            "mixed": [1, "2.5", 3, None],
            "when": pd.to_datetime(["1970-01-02", None, None, "1970-01-03"], utc=True),
            "lists": [[1], [2], [3], [4]],
            7: range(4),
        }
    )
    dataset = load(data, target="label", user_column="who", ignore="7")
    assert dataset.columns == (
        Column("grade", "text", ("1", "2")),
        Column("count"),
        Column("mixed"),
        Column("when", "date"),
    )
    np.testing.assert_array_equal(dataset.train.features, [[0, 1, 1, 1], [1, np.nan, 2.5, np.nan], [0, 4, np.nan, 2]])
    assert (list(dataset.owners), dataset.labels) == (["3", "1000000000000000"], ("a", "b"))
    assert "column 'lists' was left out" in dataset.notes[-1]


@pytest.mark.parametrize(
    ("data", "words"),
    [
        ("t.csv", "give a DataFrame.*not this str"),
        ((X,), "not this tuple"),
        ((X, None), "the targets have no data rows"),
        ((X, Y[:2]), r"targets have the shape \(2,\)"),
        ((X, np.eye(4)), r"targets have the shape \(4, 4\)"),
        ((X, Y, ["a"]), r"owners have the shape \(1,\)"),
        ((X, Y, [1, 2, np.nan, 2]), "row 3, column 'user': the id is empty"),
        (([[1], [1, 2]], [1, 2]), "rows must have the same length"),
        (([[1], [np.inf]], [1, 2]), "row 2, column '1': inf is not a finite"),
        (pd.DataFrame({"a": [1, 2, "about 5"], "y": 1}), "row 3, column 'a': 'about 5' is not a number"),
        (pd.DataFrame(), "is empty"),
    ],
)
def test_errors(data, words):
    with pytest.raises(InputError, match=words):
        load(data)


def test_intervals_are_categories():
    dataset = load(pd.DataFrame({"band": pd.cut([1, 7], [0, 5, 9]), "y": [1, 2]}))
    assert dataset.columns == (Column("band", "text", ("(0, 5]", "(5, 9]")),)


def test_owners_travel_with_the_sources():
    sources = Sources(data=(X, Y, ["b", "a", "b", "a"]))
    scenario = sources.settle(read_scenario())
    owners = pickle.loads(pickle.dumps(sources)).owners(scenario)
    assert [(user, rows.tolist()) for user, rows in owners.items()] == [("b", [0, 2]), ("a", [1, 3])]


def test_a_stored_scenario_never_runs_on_other_data():
    sources = Sources(data=(X, Y))
    stored = read_scenario(None, {"data.source": resolved(sources.settle(read_scenario()))["data"]["source"]})
    for use in (Sources().check, Sources().dataset):
        with pytest.raises(InputError, match="passed in from Python, and are not stored"):
            use(stored)
    with pytest.raises(InputError, match="is synthetic, but rows were also passed"):
        sources.dataset(read_scenario())


def test_only_data_that_can_name_owners_is_read_for_them(tmp_path):
    (tmp_path / "t.csv").write_bytes(CSV)
    (tmp_path / "leaf").write_bytes(leaf({"u": ([[1]], [1])}))
    sources = Sources()
    for source in ("synthetic", "blogfeedback", "fashion-mnist", tmp_path / "t.csv"):
        assert sources.owners(read_scenario(None, {"data.source": source})) is None
    assert not sources.datasets
    assert list(sources.owners(read_scenario(None, {"data.source": tmp_path / "leaf"}))) == ["u"]


def test_a_name_gives_way_to_a_file_but_not_to_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "digits").mkdir()
    assert Sources().dataset(read_scenario(None, {"data.source": "Digits"})).image_shape == (1, 8, 8)
    with pytest.raises(InputError, match='Did you mean "fashion-mnist"'):
        Sources().check(read_scenario(None, {"data.source": "fashion_mnist"}))
    (tmp_path / "digits").rmdir()
    (tmp_path / "digits").write_bytes(CSV)
    assert len(Sources().dataset(read_scenario(None, {"data.source": "digits"})).train) == 4
