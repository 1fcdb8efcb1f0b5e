"""Preprocessing: fitted on some rows, then applied to any. Both work in blocks, so that no full-size copy is made."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from funemu.data.dataset import Floats, Indices
from funemu.data.errors import InputError
from funemu.data.fitting.columns import Encoder

# Every row has this squared length under `standard`, so that L ≤ 12 + ridge whatever the data.
SQUARED_ROW_LENGTH = 12.0
_BLOCK_CELLS = 1 << 18
# A column that hardly varies in the fitted rows can make another row's score too large to square.
_LARGEST_SCORE = 1e150

Transform = Callable[[Floats, Indices], Floats]
"""A new array of these rows of a matrix, encoded and scaled."""


@dataclass(frozen=True)
class Preprocessing:
    fit: Callable[[Floats, Indices, Encoder], Transform]
    # Whether it standardises the columns, appends a 1 and centres a numeric target. If not, an image stays one.
    centres: bool


def _fit_none(features: Floats, fitted: Indices, encoder: Encoder) -> Transform:
    return lambda matrix, indices: encoder.encode(matrix[indices])


def _fit_pixels(features: Floats, fitted: Indices, encoder: Encoder) -> Transform:
    brightest = max(np.abs(block).max() for _, block in _blocks(features, _some(fitted), encoder)) or 1.0

    def transform(matrix: Floats, indices: Indices) -> Floats:
        result = encoder.encode(matrix[indices])
        return np.divide(result, brightest, out=result)

    return transform


def _fit_scores(features: Floats, fitted: Indices, encoder: Encoder, *, compress: bool, same_length: bool) -> Transform:
    """Perhaps sign(x)·log(1 + |x|); then standardise and append 1; then perhaps give each row the same length."""
    mean, scale = _mean_and_scale(block for _, block in _blocks(features, _some(fitted), encoder, compress))
    if not np.isfinite([mean, scale]).all():
        raise InputError(
            'data.preprocess: the features are so large that their squares overflow. Set it to "log-scaled".'
        )

    def transform(matrix: Floats, indices: Indices) -> Floats:
        result = np.empty((len(indices), encoder.width + 1))
        for place, block in _blocks(matrix, indices, encoder, compress):
            block -= mean
            block /= scale
            block.clip(-_LARGEST_SCORE, _LARGEST_SCORE, out=block)
            stretch = np.ones(len(block))
            if same_length:
                stretch = math.sqrt(SQUARED_ROW_LENGTH) / np.sqrt(np.square(block).sum(axis=1) + 1)
            np.multiply(block, stretch[:, None], out=result[place, :-1])
            result[place, -1] = stretch
        return result

    return transform


@np.errstate(all="ignore")
def _mean_and_scale(blocks: Iterable[Floats]) -> tuple[Floats, Floats]:
    """As scikit-learn's StandardScaler has them, whose import would add a tenth to the time of a run."""
    parts = [(len(block), block.mean(axis=0), block.var(axis=0)) for block in blocks]
    rows, means, variances = map(np.array, zip(*parts, strict=True))
    mean = np.average(means, axis=0, weights=rows)
    deviation = np.sqrt(np.average(variances + (means - mean) ** 2, axis=0, weights=rows))
    rounding = rows.sum() * np.finfo(float).eps * np.abs(mean)  # the most that a constant column can seem to vary
    return mean, np.where(deviation <= rounding, 1.0, deviation)


PREPROCESSORS = {
    "standard": Preprocessing(partial(_fit_scores, compress=True, same_length=True), centres=True),
    "scaled": Preprocessing(partial(_fit_scores, compress=False, same_length=False), centres=True),
    "log-scaled": Preprocessing(partial(_fit_scores, compress=True, same_length=False), centres=True),
    "pixels": Preprocessing(_fit_pixels, centres=False),
    "none": Preprocessing(_fit_none, centres=False),
}


def _some(fitted: Indices) -> Indices:
    if not len(fitted):
        raise InputError(
            "unlearning.leavers: every user leaves, so no rows are left to fit the preprocessing on. Let one stay."
        )
    return fitted


def _blocks(
    features: Floats, indices: Indices, encoder: Encoder, compress: bool = False
) -> Iterator[tuple[slice, Floats]]:
    step = max(1, _BLOCK_CELLS // encoder.width)
    for start in range(0, len(indices), step):
        place = slice(start, start + step)
        block = encoder.encode(features[indices[place]])
        if compress:
            sizes = np.abs(block)
            np.copysign(np.log1p(sizes, out=sizes), block, out=block)
        yield place, block
