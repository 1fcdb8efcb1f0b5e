"""Preprocessing: fitted on some rows, then applied to any. Both work in blocks, so that no full-size copy is made."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from funemu.data.dataset import Floats, Indices, Rows
from funemu.data.errors import InputError

# Every row has this squared length under `standard`, so that L ≤ 12 + ridge whatever the data.
SQUARED_ROW_LENGTH = 12.0
_BLOCK_CELLS = 1 << 18
# A column that hardly varies in the fitted rows can make another row's score too large to square.
_LARGEST_SCORE = 1e150


@dataclass(frozen=True)
class Preprocessor:
    features: Callable[[Floats, Indices], Floats]  # a new array of these rows of a matrix, transformed
    target_mean: float


def _fit_none(rows: Rows, fitted: Indices) -> Preprocessor:
    return Preprocessor(lambda features, indices: np.ascontiguousarray(features[indices], dtype=np.float64), 0.0)


def _fit_standard(rows: Rows, fitted: Indices) -> Preprocessor:
    """sign(x)·log(1 + |x|), standardise, append 1, and scale each row to the same length. Targets are centred."""
    from sklearn import config_context
    from sklearn.preprocessing import StandardScaler

    if not len(fitted):
        raise InputError(
            "unlearning.leavers: every user leaves, so no rows are left to fit the preprocessing on. Let one stay."
        )
    scaler = StandardScaler(copy=False)
    with config_context(assume_finite=True, skip_parameter_validation=True):
        for _, block in _compressed(rows.features, fitted):
            scaler.partial_fit(block)

    def transform(features: Floats, indices: Indices) -> Floats:
        result = np.empty((len(indices), features.shape[1] + 1))
        for place, block in _compressed(features, indices):
            # Not scaler.transform, whose checks take longer than a small shard's arithmetic.
            block -= scaler.mean_
            block /= scaler.scale_
            block.clip(-_LARGEST_SCORE, _LARGEST_SCORE, out=block)
            stretch = math.sqrt(SQUARED_ROW_LENGTH) / np.sqrt(np.square(block).sum(axis=1) + 1)
            np.multiply(block, stretch[:, None], out=result[place, :-1])
            result[place, -1] = stretch
        return result

    with np.errstate(over="ignore", invalid="ignore"):  # The caller refuses targets that are too large.
        return Preprocessor(transform, float(rows.targets[fitted].mean()))


PREPROCESSORS: dict[str, Callable[[Rows, Indices], Preprocessor]] = {"standard": _fit_standard, "none": _fit_none}


def _compressed(features: Floats, indices: Indices) -> Iterator[tuple[slice, Floats]]:
    step = max(1, _BLOCK_CELLS // features.shape[1])
    for start in range(0, len(indices), step):
        place = slice(start, start + step)
        block = np.ascontiguousarray(features[indices[place]], dtype=np.float64)
        sizes = np.abs(block)
        yield place, np.copysign(np.log1p(sizes, out=sizes), block, out=block)
