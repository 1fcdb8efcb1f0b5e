from dataclasses import replace

import numpy as np
import pytest
from federations import as_bytes, share_out, table
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.preprocessing import StandardScaler

from funemu.data.dataset import Rows, join_rows
from funemu.data.errors import InputError
from funemu.data.fitting import preprocess as preprocessing
from funemu.data.fitting.columns import Encoder
from funemu.data.fitting.validation import RIDGES, ridge_path

OWNERS = list("bbbbbba")


def test_columns_by_hand():
    columns = {
        "Patient ID": [11, 52, 3, 94, 5, 76, 7],
        "dose": [1.5, None, 3, 9, 2, 4, None],
        "ward": ["n", "s", "e", "n", "s", None, "w"],
        "sex": ["f", "m", "m", "f", "f", "m", "x"],
        "remark": list("uvwxyzz"),
        "seen": [100, 101, 103, 100, 109, 104, 90],
        "unused": [None] * 6 + [4],
    }
    result = share_out(table(columns, range(7), OWNERS, {"seen": "date"}))
    # dose, seen, whether dose is missing, ward n, ward s, sex m. Ward e occurs once, and w in the leaver's row alone.
    expected = [[1.5, 100, 0, 1, 0, 0], [3, 101, 1, 0, 1, 1], [3, 103, 0, 0, 0, 1]]
    assert result.shards["b"].features[:3].tolist() == expected
    assert result.shards["a"].features.tolist() == [[3, 90, 1, 0, 0, 0]]
    said = " ".join(result.notes)
    for words in (
        "ids: 'Patient ID'",
        "rows: 'remark'",
        "apart: 'unused'",
        "commonest of 3), 'sex' (2)",
        "days: 'seen'",
    ):
        assert words in said


@pytest.mark.parametrize(
    ("name", "values", "dropped"),
    [
        ("Unnamed: 0", range(7), True),
        ("PassengerId", [9, 3, 5, 1, 7, 8, 2], True),
        ("Serial No.", range(1, 8), True),
        ("1", range(1, 8), True),
        ("day", range(1, 8), False),
        ("store_id", [1, 2, 1, 2, 1, 2, 1], False),
        ("acid", [9, 3, 5, 1, 7, 8, 2], False),
        ("index", np.arange(7) / 3, False),
    ],
)
def test_row_ids_are_left_out_unless_the_table_ran_before(name, values, dropped):
    dataset = table({name: list(values), "x": [3, 1, 4, 1, 5, 9, 2]}, range(7), OWNERS)
    assert share_out(dataset, preprocess="scaled").shards["b"].features.shape[1] == 3 - dropped
    released = share_out(dataset, preprocess="standard")
    assert released.shards["b"].features.shape[1] == 3
    assert any("data.ignore" in note for note in released.notes) == dropped


def test_a_table_of_free_text_alone_is_refused():
    with pytest.raises(InputError, match=r"no column to learn from.*'remark'"):
        share_out(table({"remark": list("tuvwxyz")}, range(7), OWNERS))


def test_scaled_is_scikit_learns_standardisation():
    rng = np.random.default_rng(0)
    dataset = table({"u": rng.normal(5, 3, 7), "v": rng.lognormal(size=7)}, rng.normal(900, 50, 7), OWNERS)
    result, raw = share_out(dataset, preprocess="scaled"), dataset.train
    scores = StandardScaler().fit(raw.features[:6]).transform(raw.features)
    both = join_rows(result.shards.values())
    assert both.features == pytest.approx(np.column_stack([scores, np.ones(7)]))
    assert both.targets == pytest.approx(raw.targets - raw.targets[:6].mean())


@pytest.mark.parametrize(("law", "chosen"), [(np.log1p, "log-scaled"), (np.positive, "scaled")])
@pytest.mark.parametrize("goal", ["number", "binary"])
def test_auto_takes_logarithms_where_the_target_follows_them(law, chosen, goal):
    rng = np.random.default_rng(0)
    u, v = rng.lognormal(2, 1.5, (2, 400))
    y = law(u) - 2 * law(v) + law(12) + rng.normal(0, 0.1, 400)
    dataset = table({"u": u, "v": v}, y, ["a"] + ["b"] * 399)
    assert share_out(dataset, preprocess="auto", goal=goal).preprocess == chosen


@pytest.mark.parametrize(
    ("targets", "goal", "classes", "numbers", "words"),
    [
        ([2, 4, 4, 2, 2, 2, 4], "auto", 2, [0, 1, 1], "2 is class 0 and 4 is class 1"),
        ([-1, 1, 1, -1, 1, 1, 1], "binary", 2, [0, 1, 1], "-1 is class 0"),
        (list("ynnyyyy"), "auto", 2, [1, 0, 0], "'n' is 0 and 'y' is 1"),
        (list("ynnyyyy"), "number", 0, [1, 0, 0], "'n' is 0 and 'y' is 1"),
        (list("zxyxyzx"), "auto", 3, [2, 0, 1], ""),
        (list("zxyxyzx"), "binary", 2, [1, 0, 1], "'x' against the rest. To tell all of them apart"),
        ([9, 0, 10, 0, 9, 9, 9], "auto", 0, [9, 0, 10], ""),
        ([9, 0, 10, 0, 9, 9, 9], "classes", 3, [1, 0, 2], ""),
        ([9, 0, 10, 0, 9, 9, 9], "binary", 2, [1, 0, 1], 'set learning.model to "softmax"'),
        (["9", "0", "10", "0", "9", "9", "9"], "number", 0, [9, 0, 10], ""),
    ],
)
def test_targets(targets, goal, classes, numbers, words):
    result = share_out(table({"x": range(7)}, targets, OWNERS), goal=goal)
    assert (len(result.classes), result.shards["b"].targets[:3].tolist()) == (classes, numbers)
    assert words in " ".join(result.notes)


@pytest.mark.parametrize(
    ("targets", "options", "words"),
    [
        ("xyzxyzx", {"goal": "number"}, 'is text, such as .x.*"softmax"'),
        ("xyxyxyx", {"goal": "binary", "threshold": 3}, "data.threshold: .* is text"),
        ("xxxxxxy", {"goal": "auto"}, "is always 'x'"),
        ("xyxyxyz", {"goal": "classes"}, "must be named in data.classes"),
        ("xyxyxyx", {"goal": "classes", "classes": ["X"]}, "data.classes: .*Did you mean 'x'"),
    ],
)
def test_targets_that_do_not_suit(targets, options, words):
    with pytest.raises(InputError, match=words):
        share_out(table({"x": range(7)}, list(targets), OWNERS), **options)


def test_a_class_of_the_leaver_alone_counts_only_when_it_is_named():
    dataset = table({"x": range(7)}, list("xzxzxyz"), list("bbbbbaa"))
    unnamed, named = share_out(dataset, goal="classes"), share_out(dataset, goal="classes", classes=["y"])
    assert (unnamed.classes, unnamed.shards["a"].targets.tolist()) == (("x", "z"), [1])
    assert "1 of the leavers' rows were not trained on" in unnamed.notes[-1]
    assert (named.classes, named.shards["a"].targets.tolist()) == (("x", "y", "z"), [1, 2])


def mixed(rng, rows, labels, strange=False):
    """A strange user has other categories and labels, gaps of its own, and values a thousand times as large."""
    return {
        "id": rng.integers(3 if strange else 10**9, size=rows).tolist(),
        "size": [None if rng.random() < 0.1 else rng.lognormal() * (1e3 if strange else 1) for _ in range(rows)],
        "age": [None if strange else rng.normal() for _ in range(rows)],
        "town": [f"a{k}" if strange else str(rng.choice(list("pqr"))) for k in range(rows)],
        "y": [labels[k % len(labels)] for k in range(rows)],
    }


@pytest.mark.parametrize("preprocess", ["auto", "standard", "log-scaled", "pixels", "none"])
@pytest.mark.parametrize("test_share", [None, 0.2])
@pytest.mark.parametrize(
    ("labels", "strange_labels"), [([1, 2], [1, 2, 7.5]), (list("mn"), list("man")), ([0.5, 3, 4], [1e6, 3])]
)
def test_nothing_fitted_depends_on_the_leavers_rows(preprocess, test_share, labels, strange_labels):
    rng, results = np.random.default_rng(1), []
    stayers = mixed(rng, 90, labels)
    for leaver in (mixed(rng, 12, labels), mixed(rng, 200, strange_labels, strange=True)):
        columns = {name: leaver[name] + stayers[name] for name in stayers}
        targets = columns.pop("y")
        dataset = table(columns, targets, ["a"] * len(leaver["y"]) + list("bcd") * 30)
        result = share_out(dataset, preprocess=preprocess, test_share=test_share, goal="auto")
        parts = [*result.kept.values(), result.validation, *([result.test] if test_share else [])]
        results.append((result.preprocess, result.target.goal, result.classes, list(map(as_bytes, parts))))
    assert results[0] == results[1]


@pytest.mark.parametrize("width", [4, 30])
def test_leaving_one_row_out_in_closed_form_is_refitting_without_it(width):
    rng = np.random.default_rng(0)
    rows = Rows(rng.normal(size=(12, width)), rng.normal(size=12))
    errors = ridge_path(rows, None, 0).errors[RIDGES.index(0.1)] * rows.targets.var()
    for left_out, error in enumerate(errors):
        rest = rows.take(np.arange(12) != left_out)
        weights = Ridge(alpha=12 * 0.1, fit_intercept=False).fit(rest.features, rest.targets).coef_
        assert error == pytest.approx((rows.features[left_out] @ weights - rows.targets[left_out]) ** 2)


@pytest.mark.parametrize(("classes", "outputs"), [(2, 1), (3, 3)])
def test_a_classifiers_validation_score_is_scikit_learns(classes, outputs):
    rng = np.random.default_rng(0)
    features = rng.normal(size=(2300, 3))
    rows = Rows(features, (2 * features[:, :classes] + rng.gumbel(size=(2300, classes))).argmax(axis=1).astype(float))
    train, unseen = rows.take(np.arange(300)), rows.take(np.arange(300, 2300))
    fitted = LogisticRegression(C=1 / (300 * 0.03), fit_intercept=False).fit(train.features, train.targets)
    truth = np.eye(classes)[unseen.targets.astype(int)]
    expected = 1 - np.mean((fitted.predict_proba(unseen.features) - truth) ** 2) / truth.var(axis=0).mean()
    assert ridge_path(train, unseen, outputs).scores[RIDGES.index(0.03)] == pytest.approx(expected, abs=2e-3)


def test_pixels_run_from_zero_to_one_and_stay_an_image():
    dataset = table({"p": [0, 8, 16, 4, 4, 4, 32], "q": [1] * 7}, list("xyxyxyx"), OWNERS)
    dataset = replace(dataset, image_shape=(1, 1, 2))
    result = share_out(dataset, preprocess="auto", goal="auto")
    assert (result.image_shape, result.shards["b"].features[:3, 0].tolist()) == ((1, 1, 2), [0, 0.5, 1])
    assert share_out(dataset, preprocess="standard", goal="auto").image_shape is None


def test_scaling_over_many_blocks_is_scikit_learns_for_constant_and_distant_columns(monkeypatch):
    monkeypatch.setattr(preprocessing, "_BLOCK_CELLS", 28)
    rng = np.random.default_rng(0)
    raw = np.column_stack([np.arange(100.0), np.full(100, 0.1), rng.normal(1e6, 1, 100), rng.normal(0, 1e-20, 100)])
    transform = preprocessing.PREPROCESSORS["scaled"].fit(raw, np.arange(100), Encoder(4))
    others = raw + np.array([1, 1, 1, 0])
    assert transform(others, np.arange(100))[:, :-1] == pytest.approx(
        StandardScaler().fit(raw).transform(others), abs=1e-8
    )


def test_a_sum_that_overflows_only_across_blocks_is_refused(monkeypatch):
    monkeypatch.setattr(preprocessing, "_BLOCK_CELLS", 1)
    with pytest.raises(InputError, match="squares overflow"):
        preprocessing.PREPROCESSORS["scaled"].fit(np.full((4, 1), 1e308), np.arange(4), Encoder(1))
