"""From a dataset to what each user holds, ready to train on."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from funemu.data.dataset import Dataset, Indices, Rows
from funemu.data.errors import InputError
from funemu.data.limits import MAX_USERS
from funemu.data.messages import quote, suggest
from funemu.data.partition import Holding, assign_rows
from funemu.data.preprocess import PREPROCESSORS

_FEWEST_ROWS_TO_FIT = 50


@dataclass(frozen=True)
class Federation:
    shards: dict[str, Rows]
    twins: dict[str, Rows]  # for each leaver that has any: rows like its own that nobody trains on
    test: Rows | None


def federate(
    dataset: Dataset,
    sizes: Mapping[str, int],
    *,
    partition: str,
    preprocess: str,
    leavers: Collection[str],
    rng: np.random.Generator,
    threshold: float | None = None,
) -> Federation:
    """Share out and preprocess the rows. Nothing is fitted on the rows of `leavers`.

    Where the dataset has owners, they give the rows and `sizes` only the order. With `threshold`, a target becomes 1
    where the dataset's target is above it, and 0 elsewhere.
    """
    if preprocess not in PREPROCESSORS:
        raise InputError(f"data.preprocess: {quote(preprocess)} is unknown. {suggest(preprocess, list(PREPROCESSORS))}")
    if not 1 <= len(sizes) <= MAX_USERS:
        raise InputError(f"network.users: there are {len(sizes):,} users. Use from 1 to {MAX_USERS:,}.")
    for leaver in leavers:
        if leaver not in sizes:
            raise InputError(f"unlearning.leavers: there is no user {quote(leaver)}. {suggest(leaver, list(sizes))}")
    leaving = set(leavers)
    holdings = _holdings(dataset, sizes, partition, rng)
    if threshold is not None:
        _check_classes(dataset, holdings.values(), threshold)
    fitted = PREPROCESSORS[preprocess](dataset.train, _rows_to_fit(len(dataset.train), holdings, leaving))

    def prepare(source: Rows, indices: Indices) -> Rows:
        targets = source.targets[indices].astype(np.float64)
        with np.errstate(over="ignore", invalid="ignore"):
            targets = targets - fitted.target_mean if threshold is None else (targets > threshold).astype(np.float64)
        return _checked(Rows(fitted.features(source.features, indices), targets), dataset.name)

    return Federation(
        shards={user: prepare(dataset.train, holding.shard) for user, holding in holdings.items()},
        twins={
            user: prepare(dataset.train, holding.twins)
            for user, holding in holdings.items()
            if user in leaving and len(holding.twins)
        },
        test=None if dataset.test is None else prepare(dataset.test, np.arange(len(dataset.test))),
    )


def _holdings(
    dataset: Dataset, sizes: Mapping[str, int], partition: str, rng: np.random.Generator
) -> dict[str, Holding]:
    if dataset.owners is None:
        return assign_rows(dataset, sizes, partition=partition, rng=rng)
    for user in sizes:
        if user not in dataset.owners:
            raise InputError(
                f"data.user_column: user {quote(user)} has no rows in {dataset.name}. "
                + suggest(user, list(dataset.owners))
            )
    return {user: Holding(dataset.owners[user], np.empty(0, dtype=np.intp)) for user in sizes}


def _rows_to_fit(rows: int, holdings: Mapping[str, Holding], leaving: Collection[str]) -> Indices:
    chosen = np.ones(rows, dtype=bool)
    for holding in holdings.values():
        chosen[holding.shard] = False
    if chosen.sum() < _FEWEST_ROWS_TO_FIT:
        for user, holding in holdings.items():
            chosen[holding.shard] = user not in leaving
    return np.flatnonzero(chosen)


def _check_classes(dataset: Dataset, holdings: Iterable[Holding], threshold: float) -> None:
    targets = dataset.train.targets[np.concatenate([holding.shard for holding in holdings])]
    lowest, highest = targets.min(), targets.max()
    if not lowest <= threshold < highest:
        fix = f"Choose a value from {lowest:.6g} to below {highest:.6g}."
        if lowest == highest:
            fix = f"Every target is {lowest:.6g}: choose another target column."
        raise InputError(f"data.threshold: {threshold:.6g} puts all the users' rows in one class. {fix}")


def _checked(rows: Rows, name: str) -> Rows:
    """The loss and its Hessian are sums of squares, so those must be finite."""
    for what, values, fix in (
        ("features", rows.features.ravel(), 'Rescale them, or set data.preprocess to "standard".'),
        ("targets", rows.targets, "Rescale the target column."),
    ):
        with np.errstate(over="ignore", invalid="ignore"):
            if not np.isfinite(np.einsum("i,i->", values, values)):
                raise InputError(f"{name}: the {what} are so large that their squares overflow. {fix}")
    return rows
