"""Rows as a source gives them, before they are shared among users."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]


@dataclass(frozen=True)
class Rows:
    features: Floats  # [n, d]
    targets: Floats  # [n]

    def __len__(self) -> int:
        return len(self.targets)


@dataclass(frozen=True)
class Dataset:
    name: str
    synthetic: bool
    train: Rows
    test: Rows | None
    owners: dict[str, Indices] | None  # user id -> training rows, in order of first appearance
    blogs: Indices | None  # the blog of each training row
    notes: tuple[str, ...] = ()  # what was assumed while reading
