import struct

import numpy as np
import pytest

from funemu.models.radio.encoding import Encoding

VALUES = np.array([-2.0, -1.3, 0.0, 0.01, 0.7, 1.999])


def decoded(name, width, values, seed=0):
    return Encoding(name, width).decoded(np.asarray(values), np.random.default_rng(seed))


@pytest.mark.parametrize(("width", "code"), [(16, "e"), (32, "f"), (64, "d")])
def test_a_float_is_what_its_bytes_hold(width, code):
    packed = struct.pack(f"6{code}", *VALUES)
    assert decoded("float", width, VALUES).tolist() == list(struct.unpack(f"6{code}", packed))
    assert Encoding("float", width).bits(6) == 8 * len(packed)


@pytest.mark.parametrize("width", [1, 2, 3, 8, 20])
def test_stochastic_rounding_is_unbiased_with_the_textbook_variance(width):
    draws, step = 40_000, 4 / (2**width - 1)
    sample = decoded("stochastic", width, np.tile(VALUES, (draws, 1)))
    up = (VALUES + 2) / step % 1
    variance = step**2 * up * (1 - up)
    assert np.all(np.abs(sample.mean(axis=0) - VALUES) <= 4 * np.sqrt(variance / draws) + 1e-12)
    squares = (sample - VALUES) ** 2
    assert np.all(np.abs(squares.mean(axis=0) - variance) <= 4 * squares.std(axis=0) / draws**0.5 + 1e-9 * step**2)


@pytest.mark.parametrize("width", [1, 3, 11])
def test_the_counted_bits_carry_all_that_is_decoded(width):
    values = np.random.default_rng(1).standard_normal(500)
    read, steps = decoded("stochastic", width, values), 2**width - 1
    scale = np.abs(read).max()
    codes = np.rint((read / scale + 1) * steps / 2).astype(int)
    message = "".join(f"{byte:08b}" for byte in struct.pack("f", scale)) + "".join(f"{c:0{width}b}" for c in codes)
    assert len(message) == Encoding("stochastic", width).bits(500)
    assert (2 * codes / steps - 1) * float(np.float32(scale)) == pytest.approx(read, rel=1e-12)
    assert scale >= np.abs(values).max()


@pytest.mark.parametrize("width", [53, 64, 4096])
def test_any_width_works(width):
    assert decoded("stochastic", width, VALUES) == pytest.approx(VALUES, abs=1e-14)


def test_numbers_beyond_the_range_are_clipped():
    assert decoded("float", 16, [1e6, -1e6, 1.0]).tolist() == [65504, -65504, 1]
    assert decoded("stochastic", 4, [1e300]) == pytest.approx([3.4028235e38])


@pytest.mark.parametrize(("name", "width"), [("float", 16), ("stochastic", 1)])
def test_zeros_types_and_divergence_pass_through(name, width):
    assert decoded(name, width, np.zeros(3)).tolist() == [0, 0, 0]
    assert decoded(name, width, VALUES.astype(np.float32)).dtype == np.float32
    assert decoded(name, width, [1.0, np.inf, np.nan]) == pytest.approx([1.0, np.inf, np.nan], nan_ok=True)
    assert Encoding(name, width).bits(0) == decoded(name, width, np.zeros(0)).size == 0
