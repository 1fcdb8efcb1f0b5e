"""Picking from a tidy table."""

from collections.abc import Iterable
from typing import Any

from funemu.emulator.summary import Json


def groups(rows: Iterable[Json], *keys: str) -> dict[tuple[Any, ...], list[Json]]:
    """In order of first appearance."""
    found: dict[tuple[Any, ...], list[Json]] = {}
    for row in rows:
        found.setdefault(tuple(row[key] for key in keys), []).append(row)
    return found


def where(rows: Iterable[Json], **wanted: Any) -> list[Json]:
    return [row for row in rows if all(row[key] == value for key, value in wanted.items())]


def distinct(rows: Iterable[Json], key: str) -> list[Any]:
    return list(dict.fromkeys(row[key] for row in rows))
