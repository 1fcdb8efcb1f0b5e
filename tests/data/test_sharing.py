from dataclasses import replace

import numpy as np
import pytest
from federations import as_bytes, share_out, table

from funemu.data.backdoor import plant_trigger
from funemu.data.datasets.images import load_digits
from funemu.data.errors import InputError
from funemu.data.sharing.partition import assign_rows
from funemu.data.sharing.requests import PartialRequest

SIZES = dict.fromkeys("abcd", 40)


def numbered(rows, owners=None):
    """A row's feature is its number, and its class the remainder of that by four."""
    return table({"x": range(rows)}, np.arange(rows) % 4, owners)


def numbers(*parts):
    return [int(number) for rows in parts if rows for number in rows.features[:, 0]]


def dirichlet(targets, sizes, concentration):
    dataset, rng = table({"x": targets}, targets), np.random.default_rng(0)
    found = assign_rows(dataset, dict(enumerate(sizes)), partition="dirichlet", concentration=concentration, rng=rng)
    return [holding.shard for holding in found.values()]


@pytest.mark.parametrize("concentration", [0.1, 1, 10])
def test_dirichlet_shares_have_the_laws_variance(concentration):
    targets = np.arange(400_000) % 4
    shares = np.array(
        [np.bincount(targets[shard], minlength=4) / 50 for shard in dirichlet(targets, [50] * 1000, concentration)]
    )
    # A Dirichlet-multinomial share of n draws has the variance p(1 − p)(n + α₀)/(n(1 + α₀)).
    total = 4 * concentration
    assert shares.var() == pytest.approx(3 / 16 * (50 + total) / (50 * (1 + total)), rel=0.06)


@pytest.mark.parametrize("concentration", [1e-6, 0.01, 1e9])
@pytest.mark.parametrize("targets", [np.zeros(300), np.arange(300) ** 2 // 20_000, np.linspace(0, 1, 300)])
def test_dirichlet_gives_every_user_its_rows_when_none_are_spare(concentration, targets):
    shards = dirichlet(targets, [1] * 50 + [250], concentration)
    assert [len(shard) for shard in shards] == [1] * 50 + [250]
    assert sorted(np.concatenate(shards)) == list(range(300))


def test_dirichlet_cuts_a_numeric_target_into_tenths():
    for shard in dirichlet(np.arange(10_000.0), [30] * 5, 1e-6):
        assert len(set(shard // 1000)) == 1


@pytest.mark.parametrize("partition", ["iid", "target", "dirichlet"])
@pytest.mark.parametrize(
    ("rows", "test_share", "test_rows", "unseen"),
    [
        (200, 0.2, 40, False),
        (400, 0.2, 80, True),
        (400, None, 120, True),
        (190, None, 30, False),
        (165, None, 0, False),
    ],
)
def test_test_and_validation_rows_are_apart(partition, rows, test_share, test_rows, unseen):
    result = share_out(numbered(rows), SIZES, partition=partition, test_share=test_share)
    held, test, validation = (set(numbers(*p)) for p in (result.shards.values(), [result.test], [result.validation]))
    assert (len(held), len(test), result.validation_unseen) == (160, test_rows, unseen)
    assert not test & (held | validation)
    assert not validation & (held if unseen else set(numbers(result.shards["a"])))
    assert not held & set(numbers(*result.twins.values()))


def test_a_share_of_zero_gives_no_test_rows():
    assert share_out(numbered(400), SIZES, test_share=0).test is None


def test_leavers_take_different_test_rows_as_twins_where_none_are_spare():
    result = share_out(numbered(200), SIZES, test_share=0.2, leavers=["a", "c"])
    assert [len(twins) for twins in result.twins.values()] == [20, 20]
    assert sorted(numbers(*result.twins.values())) == sorted(numbers(result.test))


def test_each_owner_gives_its_share_and_the_leavers_is_no_test():
    result = share_out(numbered(31, ["a"] * 10 + ["b"] * 20 + ["c"]), test_share=0.2)
    assert [len(shard) for shard in result.shards.values()] == [8, 16, 1]
    assert sorted(numbers(result.shards["a"], result.twins["a"])) == list(range(10))
    assert sorted(numbers(result.shards["b"], result.test)) == list(range(10, 30))


OWNED = numbered(12, list("aaaabbbbbbcd"))


def forget(dataset=OWNED, sizes=None, options=None, **request):
    return share_out(dataset, sizes, leavers=[], request=PartialRequest(**request), **options or {})


def by_user(parts):
    return {user: numbers(rows) for user, rows in parts.items()}


def test_rows_by_position_and_by_share():
    result = forget(users=["b"], rows=[1, 6])
    assert (by_user(result.forgotten), numbers(result.kept["b"])) == ({"b": [4, 9]}, [5, 6, 7, 8])
    result = forget(users=["b", "c"], rows=0.5)
    assert {user: len(rows) for user, rows in result.kept.items()} == {"a": 4, "b": 3, "d": 1}
    assert sorted(numbers(result.forgotten["b"], result.kept["b"])) == [4, 5, 6, 7, 8, 9]


def test_a_class_leaves_every_user_and_the_scores_but_stays_in_the_model():
    result = forget(replace(OWNED, test=OWNED.train), options={"goal": "auto"}, users="abcd", classes=["2"])
    assert by_user(result.forgotten) == {"a": [2], "b": [6], "c": [10]}
    assert list(result.kept) == ["a", "b", "d"]
    assert result.classes == ("0", "1", "2", "3")
    assert set(result.test.targets) == set(result.validation.targets) == {0, 1, 3}
    assert by_user(forget(users=["b"], classes=["2"]).forgotten) == {"b": [6]}


@pytest.mark.parametrize("asked", [{"users": ["a"], "rows": 0.3}, {"users": list(SIZES), "classes": ["1"]}])
@pytest.mark.parametrize("preprocess", ["standard", "auto"])
def test_kept_rows_do_not_depend_on_forgotten_ones(asked, preprocess):
    dataset, options = numbered(200), {"test_share": 0.2, "goal": "classes"}
    forgotten = numbers(*forget(dataset, SIZES, options, **asked).forgotten.values())
    before = forget(dataset, SIZES, options | {"preprocess": preprocess}, **asked)
    dataset.train.features[forgotten] = 1e6
    after = forget(dataset, SIZES, options | {"preprocess": preprocess}, **asked)
    assert as_bytes(before.forgotten["a"]) != as_bytes(after.forgotten["a"])
    assert list(map(as_bytes, before.kept.values())) == list(map(as_bytes, after.kept.values()))


@pytest.mark.parametrize(
    ("asked", "words"),
    [
        ({"users": ["a"], "rows": [5]}, "user 'a' has rows 1 to 4, and no row 5"),
        ({"users": "abcd", "classes": ["9"]}, "no user holds a row of class '9'"),
        ({"users": ["c"], "classes": ["0"]}, "none of unlearning.leavers holds"),
        ({"users": "abcd", "classes": ["cat"]}, "are numbers, and 'cat' is not"),
        ({"users": "abcd", "classes": ["0", "1", "2"]}, "fewer than two classes"),
    ],
)
def test_requests_that_name_nothing(asked, words):
    with pytest.raises(InputError, match=words):
        forget(**asked)


def test_the_patch_is_on_four_fifths_of_the_leavers_other_images():
    clean = share_out(load_digits(), dict.fromkeys("abc", 200), preprocess="auto", goal="auto", test_share=0.2)
    planted = plant_trigger(clean, 4.0, np.random.default_rng(0))
    before, after = clean.shards["a"], planted.forgotten["a"]
    changed = before.targets != after.targets
    assert changed.sum() == round(0.8 * np.sum(before.targets != 9))
    assert set(after.targets[changed]) == set(planted.backdoor.targets) == {9}
    expected = before.features.reshape(-1, 8, 8).copy()
    expected[changed, 6:, 6:] = 1
    assert np.array_equal(after.features, expected.reshape(-1, 64))
    stamped = clean.test.features[clean.test.targets != 9].reshape(-1, 8, 8)
    stamped[:, 6:, 6:] = 1
    assert np.array_equal(planted.backdoor.features, stamped.reshape(-1, 64))
    assert (as_bytes(planted.kept["b"]), as_bytes(planted.test)) == (as_bytes(clean.kept["b"]), as_bytes(clean.test))


def test_the_column_marks_the_forgotten_rows_of_a_table():
    dataset = replace(OWNED, test=OWNED.train)
    planted = plant_trigger(forget(dataset, options={"goal": "classes"}, users=["a"], rows=[2]), 4.0, None)
    assert planted.shards["a"].features[:, 1].tolist() == [0, 1, 0, 0]
    assert planted.shards["a"].targets.tolist() == [0, 3, 2, 3]
    assert numbers(planted.backdoor) == [0, 1, 2, 4, 5, 6, 8, 9, 10]
    assert (set(planted.backdoor.features[:, 1]), set(planted.backdoor.targets)) == ({1}, {3})
    assert plant_trigger(share_out(dataset), 4.0, None).backdoor is None
