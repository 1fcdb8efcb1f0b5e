"""Which rows a request asks to forget: all of a user's, some of them, or those of a class."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from funemu.data.dataset import Dataset, Floats, Indices, Mask
from funemu.data.errors import InputError
from funemu.data.messages import quote, suggest
from funemu.data.sharing.partition import Holding
from funemu.data.sharing.split import user_stream


@dataclass(frozen=True, kw_only=True)
class PartialRequest:
    """What `users` ask to forget, in place of all that they hold."""

    users: Collection[str] = ()
    rows: float | Sequence[int] | None = None  # a share of each one's rows, or their positions from 1
    classes: Sequence[str] = ()


@dataclass(frozen=True)
class Forgetting:
    masks: dict[str, Mask]  # for each user who forgets anything, which rows of its shard
    private: Mask  # the dataset's training rows on which nothing may be fitted or scored
    classes: Floats  # the forgotten classes, as the dataset's targets


def rows_to_forget(
    dataset: Dataset, holdings: Mapping[str, Holding], leavers: Collection[str], request: PartialRequest, seed: int
) -> Forgetting:
    """Resolve the requests of `leavers`, who leave wholly, and the partial `request`.

    Raises
    ------
    InputError
        A class or a position names no row that the users hold.
    """
    targets = dataset.train.targets
    classes = class_values(dataset, request.classes, "unlearning.classes")
    private = np.isin(targets, classes)
    for user in leavers:
        private[_all_rows(dataset, holdings, user)] = True
    for user in request.users if request.rows is not None else ():
        rows = _all_rows(dataset, holdings, user)
        private[_chosen(rows, holdings[user].shard, request.rows or (), user, seed)] = True
    asking = {*leavers, *request.users}
    masks = {user: private[held.shard] for user, held in holdings.items() if user in asking}
    for name, value in zip(request.classes, classes, strict=True):
        if not any(value in targets[holdings[user].shard] for user in request.users):
            who = "no user" if len(asking) == len(holdings) else "none of unlearning.leavers"
            raise InputError(f"unlearning.classes: {who} holds a row of class {quote(name)}.")
    return Forgetting({user: mask for user, mask in masks.items() if mask.any()}, private, classes)


def class_values(dataset: Dataset, names: Sequence[str], key: str) -> Floats:
    """The dataset's targets for classes given by name. `key` is the scenario key that an error names."""
    return np.array([_class_value(dataset, name, key) for name in names], dtype=np.float64)


def _class_value(dataset: Dataset, name: str, key: str) -> float:
    if dataset.labels is not None:
        if name not in dataset.labels:
            raise InputError(f"{key}: {dataset.name} has no class {quote(name)}. {suggest(name, dataset.labels)}")
        return dataset.labels.index(name)
    try:
        if np.isfinite(value := float(name)):
            return value
    except ValueError:
        pass
    raise InputError(f"{key}: the targets of {dataset.name} are numbers, and {quote(name)} is not.")


def _all_rows(dataset: Dataset, holdings: Mapping[str, Holding], user: str) -> Indices:
    """An owner's held-out rows are its own too."""
    return holdings[user].shard if dataset.owners is None else dataset.owners[user]


def _chosen(rows: Indices, shard: Indices, asked: float | Sequence[int], user: str, seed: int) -> Indices:
    if not isinstance(asked, Sequence):
        count = max(1, int(len(shard) * asked + 0.5))
        return rows if count >= len(shard) else user_stream(seed, user).permutation(shard)[:count]
    if outside := [position for position in asked if not 1 <= position <= len(rows)]:
        raise InputError(f"unlearning.rows: user {quote(user)} has rows 1 to {len(rows):,}, and no row {outside[0]:,}.")
    chosen = rows[np.array(asked, dtype=np.intp) - 1]
    if not np.isin(chosen, shard).any():
        raise InputError(
            f"unlearning.rows: these rows of user {quote(user)} were all held out for testing, so there is nothing to "
            "forget. Name others, or set data.test_share to 0."
        )
    return chosen
