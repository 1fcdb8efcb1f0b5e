"""SGD on the `dense` network, written out and compiled. It runs without Python's lock, and so on every core.

Autograd spends most of a small step outside the two large products. Here BLAS also adds each gradient straight into
the weights or their velocity. Numbers are float32, in C order.
"""

import ctypes
from typing import Any

import numpy as np
from numba import njit
from numba.extending import get_cython_function_address
from numpy.typing import NDArray

from funemu.models.learning.model import Sgd
from funemu.models.learning.sgd import shuffles

Floats, Integers = NDArray[np.float32], NDArray[np.int64]

# Passed as an argument, since Numba cannot cache code that holds an address.
_SGEMM = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 13)(
    get_cython_function_address("scipy.linalg.cython_blas", "sgemm")
)
_AS_IS, _TURNED = np.uint8(ord("N")), np.uint8(ord("T"))
_compiled = njit(cache=True, nogil=True, error_model="numpy")


def train_dense(weights: Floats, hidden: int, x: Floats, y: Integers, sgd: Sgd, ridge: float, seed: int) -> None:
    """Changes `weights` in place. They are listed as by PyTorch: each layer's matrix, and then its biases."""
    velocity = np.zeros(len(weights) if sgd.momentum else 0, np.float32)
    blas = _SGEMM, np.zeros(8, np.int32), np.zeros(2, np.float32)  # with room for what it takes by address
    rates = float(sgd.step_size), float(sgd.momentum), float(ridge)
    for order in shuffles(len(y), sgd.epochs, seed):
        _epoch(blas, weights, velocity, hidden, x, y, order, min(sgd.batch_size, len(y)), *rates)


@_compiled
def _product(blas: Any, alpha: float, a: Floats, op_a: Any, b: Floats, op_b: Any, beta: float, c: Floats) -> None:
    """c = alpha·op_a(a)·op_b(b) + beta·c. BLAS reads by columns, so it is asked for the transpose."""
    sgemm, sizes, factors = blas
    sizes[0], sizes[1], sizes[2], sizes[3] = op_b, op_a, c.shape[1], c.shape[0]
    sizes[4], sizes[5], sizes[6] = a.shape[1] if op_a == _AS_IS else a.shape[0], b.shape[1], a.shape[1]
    factors[0], factors[1] = alpha, beta
    s, f = sizes.ctypes.data, factors.ctypes.data
    at_a, at_b, at_c = a.ctypes.data, b.ctypes.data, c.ctypes.data
    sgemm(s, s + 4, s + 8, s + 12, s + 16, f, at_b, s + 20, at_a, s + 24, f + 4, at_c, s + 8)


@_compiled
def _layers(flat: Floats, features: int, hidden: int) -> tuple[Floats, Floats, Floats, Floats]:
    first, second = hidden * features, hidden * (features + 1)
    classes = (len(flat) - second) // (hidden + 1)
    last = len(flat) - classes
    return (
        flat[:first].reshape(hidden, features),
        flat[first:second],
        flat[second:last].reshape(classes, hidden),
        flat[last:],
    )


@_compiled
def _gather(x: Floats, rows: Integers, batch: Floats) -> None:
    for i in range(len(rows)):
        source, target = x[rows[i]], batch[i]
        for j in range(len(source)):
            target[j] = source[j]


@_compiled
def _activate(units: Floats, bias: Floats) -> None:
    for j in range(len(units)):
        for i in range(units.shape[1]):
            value = units[j, i] + bias[j]
            units[j, i] = np.float32(0) if value < 0 else value  # a NaN stays one


@_compiled
def _mask(slopes: Floats, units: Floats) -> None:
    for j in range(len(units)):
        for i in range(units.shape[1]):
            slopes[j, i] = slopes[j, i] if units[j, i] > 0 else np.float32(0)


@_compiled
def _cross_entropy_slopes(scores: Floats, bias: Floats, y: Integers, rows: Integers) -> None:
    """Replaces the scores, which still lack their bias, by the derivatives of the batch's mean loss."""
    for i in range(len(rows)):
        largest, total = np.float32(-np.inf), np.float32(0)
        for c in range(len(bias)):
            scores[c, i] += bias[c]
            largest = scores[c, i] if scores[c, i] > largest else largest
        for c in range(len(bias)):
            scores[c, i] = np.exp(scores[c, i] - largest)
            total += scores[c, i]
        for c in range(len(bias)):
            scores[c, i] = (scores[c, i] / total - np.float32(c == y[rows[i]])) / np.float32(len(rows))


@_compiled
def _add_sums(alpha: float, slopes: Floats, beta: float, bias: Floats) -> None:
    for j in range(len(bias)):
        total = np.float32(0)
        for i in range(slopes.shape[1]):
            total += slopes[j, i]
        bias[j] = beta * bias[j] + alpha * total


@_compiled
def _move(weights: Floats, velocity: Floats, step_size: float, momentum: float, ridge: float) -> None:
    """The velocity comes with the batch's gradient added, and leaves already damped for the next step."""
    for k in range(len(weights)):
        step = velocity[k] + np.float32(ridge) * weights[k]
        weights[k] -= np.float32(step_size) * step
        velocity[k] = np.float32(momentum) * step


@_compiled
def _epoch(
    blas: Any,
    weights: Floats,
    velocity: Floats,
    hidden: int,
    x: Floats,
    y: Integers,
    order: Integers,
    size: int,
    step_size: float,
    momentum: float,
    ridge: float,
) -> None:
    """Units and scores have a column for each row of the batch, which is the quicker way round for BLAS."""
    w1, b1, w2, b2 = _layers(weights, x.shape[1], hidden)
    to_w1, to_b1, to_w2, to_b2 = _layers(velocity if momentum else weights, x.shape[1], hidden)
    alpha, beta = (1.0, 1.0) if momentum else (-step_size, 1 - step_size * ridge)
    for first in range(0, len(order), size):
        rows = order[first : first + size]
        batch, scores = np.empty((len(rows), x.shape[1]), np.float32), np.empty((len(b2), len(rows)), np.float32)
        units, slopes = np.empty((hidden, len(rows)), np.float32), np.empty((hidden, len(rows)), np.float32)
        _gather(x, rows, batch)
        _product(blas, 1.0, w1, _AS_IS, batch, _TURNED, 0.0, units)
        _activate(units, b1)
        _product(blas, 1.0, w2, _AS_IS, units, _AS_IS, 0.0, scores)
        _cross_entropy_slopes(scores, b2, y, rows)
        _product(blas, 1.0, w2, _TURNED, scores, _AS_IS, 0.0, slopes)
        _mask(slopes, units)
        _product(blas, alpha, scores, _AS_IS, units, _TURNED, beta, to_w2)
        _product(blas, alpha, slopes, _AS_IS, batch, _AS_IS, beta, to_w1)
        _add_sums(alpha, scores, beta, to_b2)
        _add_sums(alpha, slopes, beta, to_b1)
        if momentum:
            _move(weights, velocity, step_size, momentum, ridge)
