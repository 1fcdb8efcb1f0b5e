"""LEAF's federated JSON: {"users": [...], "user_data": {user: {"x": [...], "y": [...]}}}."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from funemu.data import limits
from funemu.data.errors import InputError
from funemu.data.messages import quote
from funemu.data.tables.formats.arrays import from_arrays
from funemu.data.tables.formats.packing import Content
from funemu.data.tables.names import tidy
from funemu.data.tables.table import Table
from funemu.data.tables.text import to_utf8

_LEAF_IS = 'Only LEAF\'s JSON, with "users" and "user_data", is read. Save other tables as CSV.'


def read_leaf(contents: Sequence[Content], where: str, encoding: str | None) -> Table:
    """The rows of these files, with their users as the owners. Rows are counted through the users in order."""
    commas = 0

    def measure(block: bytes) -> None:
        nonlocal commas
        commas += block.count(b",")
        if commas > limits.MAX_CELLS + 4 * limits.MAX_USERS:
            raise InputError(f"{where}: there are more cells than the limit of {limits.MAX_CELLS:,}. Use fewer.")

    users: list[str] = []
    blocks: list[Any] = []
    targets: list[Any] = []
    for content in contents:
        text, _ = to_utf8(content.read(measure), content.where, encoding)
        for user, features, labels in _shards(_parse(text, content.where), content.where):
            if blocks and features.shape[1:] != blocks[0].shape[1:]:
                raise InputError(f"{content.where}: the rows of user {quote(user)} differ in length from those before.")
            users += [user] * len(labels)
            blocks.append(features)
            targets += labels
    if not blocks:
        raise InputError(f"{where} has no data rows: no user has any.")
    table = from_arrays(where, np.concatenate(blocks), np.array(targets, object), np.array(users, object))
    return replace(table, has_classes=True)


def _parse(text: bytes, where: str) -> dict[str, Any]:
    try:
        tree = json.loads(text)
    except json.JSONDecodeError as error:
        if error.msg == "Extra data":
            raise InputError(f"{where} is a JSON Lines file. {_LEAF_IS}") from None
        raise InputError(
            f"{where}, line {error.lineno}, character {error.colno}: not valid JSON: {error.msg}."
        ) from None
    except (RecursionError, ValueError):
        raise InputError(f"{where} is JSON that is nested too deeply or has an endless number. {_LEAF_IS}") from None
    if not isinstance(tree, dict) or not isinstance(tree.get("user_data"), dict):
        raise InputError(f"{where} is a JSON file of another kind. {_LEAF_IS}")
    return tree


def _shards(tree: dict[str, Any], where: str) -> Iterator[tuple[str, Any, list[Any]]]:
    """Each user that has rows, with its features and targets."""
    held, listed = tree["user_data"], tree["users"] if isinstance(tree.get("users"), list) else []
    spelled = {tidy(user): user for user in held}
    order = [user if user in held else spelled.get(tidy(user), user) for user in map(str, listed)]
    for user in dict.fromkeys([*order, *held]):
        shard = held.get(user)
        if not isinstance(shard, dict) or not all(isinstance(shard.get(key), list) for key in "xy"):
            raise InputError(f'{where}: user {quote(user)} has no lists "x" and "y" in "user_data". Add them.')
        rows, labels = shard["x"], shard["y"]
        if len(rows) != len(labels):
            raise InputError(f'{where}: user {quote(user)} has {len(rows):,} rows in "x" but {len(labels):,} in "y".')
        if any(isinstance(label, list | dict) for label in labels):
            raise InputError(f'{where}: user {quote(user)} has a list in "y". Give one target for each row.')
        if rows:
            yield user, _features(rows, f'{where}: "x" of user {quote(user)}'), labels


def _features(rows: list[Any], what: str) -> Any:
    try:
        features = np.array(rows)
    except ValueError:
        raise InputError(f"{what} has rows of different lengths. Give each the same features.") from None
    if features.ndim == 1 and features.dtype.kind == "U":
        raise InputError(f"{what} holds sentences or file names. Turn each into a list of numbers.")
    return np.array(rows, object) if features.dtype.kind == "U" else features
