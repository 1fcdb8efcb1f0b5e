import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from funemu.data.errors import InputError
from funemu.data.units import SI_UNITS, parse_quantity


@pytest.mark.parametrize(
    ("value", "kind", "expected"),
    [
        (2e7, "bandwidth", 2e7),
        ("2e7", "bandwidth", 2e7),
        ("20MHz", "bandwidth", 2e7),
        (" 20 mhz ", "bandwidth", 2e7),
        ("20\u00a0MHz", "bandwidth", 2e7),
        ("２０ＭＨｚ", "bandwidth", 2e7),
        ("20,000,000 Hz", "bandwidth", 2e7),
        ("20\u202f000 kHz", "bandwidth", 2e7),
        ("20_000 kHz", "bandwidth", 2e7),
        ("20 Hz", "bandwidth", 20),
        ("2.5 GHz", "frequency", 2.5e9),
        ("2.500 GHz", "frequency", 2.5e9),
        ("100 mW", "power", 0.1),
        ("100 µW", "power", 1e-4),
        ("20 dBm", "power", 0.1),
        ("0 dBm", "power", 0.001),
        ("-10 dBW", "power", 0.1),
        ("20 W", "power", 20),
        ("\u2212170 dBm / Hz", "noise_density", 1e-20),
        ("28.1 kbits", "bits", 28_100),
        ("28,1 kbit", "bits", 28_100),
        ("0,125 kbit", "bits", 125),
        ("3 kB", "bits", 24_000),
        ("3 kb", "bits", 3_000),
        ("1 KiB", "bits", 8_192),
        ("2 bytes", "bits", 16),
        (64, "bits", 64),
        ("5 mJ", "energy", 0.005),
        ("1 Wh", "energy", 3_600),
        (0, "energy", 0),
        ("0.5 km", "length", 500),
        ("500 M", "length", 500),
        ("50 ms", "time", 0.05),
        ("2 min", "time", 120),
        ("0 s", "time", 0),
    ],
)
def test_reads_what_people_type(value, kind, expected):
    assert parse_quantity(value, kind) == expected


def test_thermal_noise():
    assert parse_quantity("-174 dBm/Hz", "noise_density") == pytest.approx(3.981071705535e-21, rel=1e-12, abs=0)


@pytest.mark.parametrize(
    ("value", "kind", "words"),
    [
        (True, "time", "true is not a quantity"),
        ([1, 2], "time", "type list is not a quantity"),
        ("", "time", "not a quantity"),
        ("nan s", "time", "not a quantity"),
        ("1 2 s", "time", "not a quantity"),
        (math.nan, "time", "not a finite number"),
        ("1e999 s", "time", "not a finite number"),
        pytest.param(10**5000, "time", "too large", id="huge-integer"),
        ("1e308 GHz", "frequency", "too large"),
        ("9999 dBm", "power", "too large"),
        ("-9999 dBm", "power", "too small"),
        ("20 dBm", "bandwidth", "unit of power, not of bandwidth"),
        ("-174 dBm", "noise_density", "unit of power, not of noise density"),
        ("1 Mbps", "bandwidth", "unit of data rate"),
        ("20 dB", "power", "unknown unit 'dB'.*20 dBm"),
        ("10² Hz", "bandwidth", "unknown unit"),
        ("1,000 Hz", "bandwidth", "ambiguous.*1000 or 1"),
        ("100 MW", "power", "ambiguous.*'mW'"),
        ("-1 W", "power", "negative"),
        (-1, "energy", "negative"),
        ("0 Hz", "bandwidth", "above zero"),
        (20, "bandwidth", 'Write "20 MHz", or "20 Hz"'),
        ("20", "bandwidth", 'Write "20 MHz"'),
        (2.5, "frequency", 'Write "2.5 GHz"'),
        (2500, "frequency", 'Write "2500 MHz"'),
        (20, "power", 'Write "20 dBm"'),
        (100, "power", 'Write "100 mW"'),
        (-174, "noise_density", 'Write "-174 dBm/Hz"'),
        (174, "noise_density", 'Write "-174 dBm/Hz"'),
        (0, "noise_density", 'Write "-174 dBm/Hz"'),
        (28.1, "bits", 'Write "28.1 kbit"'),
    ],
)
def test_refuses_with_the_fix(value, kind, words):
    with pytest.raises(InputError, match=words):
        parse_quantity(value, kind)


@given(st.floats(min_value=0, exclude_min=True, allow_infinity=False), st.sampled_from(list(SI_UNITS)))
def test_si_text_round_trips(number, kind):
    assert parse_quantity(f"{number!r} {SI_UNITS[kind]}", kind) == number


PIECES = [*"0159.,-+e _/\u2212\u00a0\x1b٣", "000", "e308", "e-320", "dBm", "Hz", "k", "M", "m", "W", "B", "J", "s"]


@given(
    st.lists(st.sampled_from(PIECES), max_size=8).map("".join) | st.text() | st.floats() | st.integers(),
    st.sampled_from(list(SI_UNITS)),
)
def test_any_value_gives_a_finite_number_or_a_printable_error(value, kind):
    try:
        assert 0 <= parse_quantity(value, kind) < math.inf
    except InputError as error:
        assert str(error).isprintable()
