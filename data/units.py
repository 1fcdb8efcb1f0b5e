"""Quantities as people type them, converted to SI once, at the edge."""

import math
import numbers
import re
from dataclasses import dataclass
from fractions import Fraction

from funemu.data.errors import InputError
from funemu.data.messages import quote
from funemu.data.tables.numerals import plain, readings

SI_UNITS = {
    "bandwidth": "Hz",
    "frequency": "Hz",
    "power": "W",
    "noise_density": "W/Hz",
    "bits": "bit",
    "energy": "J",
    "length": "m",
    "time": "s",
    "speed": "m/s",
}
_EXAMPLES = {
    "bandwidth": "20 MHz",
    "frequency": "2.5 GHz",
    "power": "20 dBm",
    "noise_density": "-174 dBm/Hz",
    "bits": "28.1 kbit",
    "energy": "80 J",
    "length": "500 m",
    "time": "50 ms",
    "speed": "3 km/h",
}
_MEASURES = {
    "Hz": "frequency",
    "W": "power",
    "W/Hz": "noise density",
    "bit": "data size",
    "J": "energy",
    "m": "length",
    "s": "time",
    "bit/s": "data rate",
    "m/s": "speed",
}
_MAY_BE_ZERO = ("time", "energy", "speed")
_QUANTITY = re.compile(r"([+-]? ?[\d.,][\d.,' _]*(?:[eE][+-]?\d+)?)(.*)", re.ASCII | re.DOTALL)


@dataclass(frozen=True)
class _Unit:
    si: str
    scale: Fraction  # exact, so that 28.1 kbit is 28100.0
    decibels: bool = False
    milli: bool = False


def _units() -> dict[str, _Unit]:
    """Every unit by its lower-case spelling. An m is mega for hertz and bits, and milli for the rest."""
    large = {"": 1, "k": 10**3, "kilo": 10**3, "m": 10**6, "mega": 10**6, "g": 10**9, "giga": 10**9, "t": 10**12}
    binary = large | {"ki": 2**10, "mi": 2**20, "gi": 2**30}
    powers = {"": 0, "k": 3, "kilo": 3, "m": -3, "milli": -3, "u": -6, "μ": -6, "micro": -6, "n": -9, "p": -12}
    small = {prefix: Fraction(10) ** power for prefix, power in powers.items()}
    units = {}
    for si, spellings, size, prefixes in (
        ("Hz", "hz hertz", 1, large),
        ("bit", "b bit bits", 1, binary),
        ("bit", "byte bytes", 8, binary),
        ("bit/s", "bps b/s bit/s bits/s", 1, large),
        ("W", "w watt watts", 1, small),
        ("W/Hz", "w/hz", 1, small),
        ("J", "j joule joules", 1, small),
        ("J", "wh", 3600, small),
        ("m", "m metre metres meter meters", 1, small | {"c": Fraction(1, 100)}),
        ("s", "s sec secs second seconds", 1, small),
        ("s", "min mins minute minutes", 60, {"": 1}),
        ("s", "h hr hrs hour hours", 3600, {"": 1}),
        ("m/s", "m/s m/sec", 1, {"": 1}),
        ("m/s", "km/h km/hr kmh kmph kph", Fraction(1000, 3600), {"": 1}),
        ("m/s", "mph mi/h", Fraction(1609344, 3600000), {"": 1}),
    ):
        for spelling in spellings.split():
            for prefix, scale in prefixes.items():
                units[prefix + spelling] = _Unit(si, Fraction(scale) * size, milli=prefix == "m" and scale < 1)
    for spelling, watts in (("dbm", Fraction(1, 1000)), ("dbw", Fraction(1))):
        units[spelling] = _Unit("W", watts, decibels=True)
        units[f"{spelling}/hz"] = _Unit("W/Hz", watts, decibels=True)
    return units


_UNITS = _units()


def parse_quantity(value: object, kind: str) -> float:
    """A bare number (SI) or text with a unit, as a float in `SI_UNITS[kind]`. The caller names the key in errors."""
    example = f'Write a number and a unit, such as "{_EXAMPLES[kind]}".'
    if isinstance(value, str):
        shown = quote(value)
        number, symbol = _split(value, example)
    elif isinstance(value, numbers.Real) and not isinstance(value, bool):
        try:
            number, symbol = float(value), ""
        except OverflowError:
            raise InputError(f"the number is too large. {example}") from None
        shown = f"{number:.15g}"
    else:
        what = str(value).lower() if isinstance(value, bool) else f"a value of type {type(value).__name__}"
        raise InputError(f"{what} is not a quantity. {example}")
    if not math.isfinite(number):
        raise InputError(f"{shown} is not a finite number. {example}")

    if not symbol and (meant := _likely_meant(number, kind)):
        si = SI_UNITS[kind]
        literal = f', or "{number:.15g} {si}" if you do mean that' if number > 0 else ""
        raise InputError(f'{shown} has no unit, so it would be read in {si}. Write "{meant}"{literal}.')
    unit = _find_unit(symbol or SI_UNITS[kind], kind, shown, example)
    if not unit.decibels and number < 0:
        raise InputError(f"{shown} cannot be negative. {example}")
    if not unit.decibels and number == 0:
        if kind not in _MAY_BE_ZERO:
            raise InputError(f"{shown} must be above zero. {example}")
        return 0.0
    try:
        if unit.decibels:
            result = 10 ** ((number + 10 * math.log10(unit.scale)) / 10)
        else:
            result = float(Fraction(repr(number)) * unit.scale)
    except OverflowError:
        raise InputError(f"{shown} is too large. {example}") from None
    if result == 0:
        raise InputError(f"{shown} is too small. {example}")
    return result


def _split(text: str, example: str) -> tuple[float, str]:
    match = _QUANTITY.fullmatch(plain(text))
    digits = re.sub(r"(?<=\d)_(?=\d)|(?<=[+-]) ", "", match[1]).strip() if match else ""
    values = readings(digits)
    if match is None or not values:
        raise InputError(f"{quote(text)} is not a quantity. {example}")
    symbol = "".join(match[2].split())
    # A lone point is a decimal point, as everywhere else in a scenario. A lone comma may be either.
    if "," in digits and len(set(values.values())) > 1:
        raise InputError(
            f"{quote(text)} is ambiguous: the comma may group thousands or mark decimals. "
            f"Write the number as {values['.']:.15g} or {values[',']:.15g}."
        )
    return next(iter(values.values())), symbol


def _find_unit(symbol: str, kind: str, shown: str, example: str) -> _Unit:
    spelling = symbol.casefold()
    if symbol.endswith("B") and spelling + "yte" in _UNITS:
        spelling += "yte"
    unit = _UNITS.get(spelling)
    if unit is None:
        raise InputError(f"{shown} has the unknown unit {quote(symbol)}. {example}")
    if unit.si != SI_UNITS[kind]:
        wanted = "bandwidth" if kind == "bandwidth" else _MEASURES[SI_UNITS[kind]]
        raise InputError(f"{shown} has a unit of {_MEASURES[unit.si]}, not of {wanted}. {example}")
    if unit.milli and symbol.startswith("M"):
        raise InputError(
            f"{shown} is ambiguous: a capital M means mega. "
            f"Write {quote('m' + symbol[1:])} for milli, or give the value in {unit.si}."
        )
    return unit


def _likely_meant(number: float, kind: str) -> str | None:
    """The text to write for a bare number that was surely not meant in the SI unit."""
    if kind == "bandwidth" and 0 < number < 1000:
        return f"{number:.15g} MHz"
    if kind == "frequency" and 0 < number < 1e5:
        return f"{number:.15g} {'GHz' if number < 100 else 'MHz'}"
    if kind == "power" and not 0 < number < 5:
        return f"{number:.15g} {'dBm' if number <= 50 else 'mW'}"
    if kind == "noise_density" and not 0 < number <= 1e-9:
        return f"{-abs(number):.15g} dBm/Hz" if abs(number) >= 1 else _EXAMPLES[kind]
    if kind == "bits" and 0 < number < 100 and not number.is_integer():
        return f"{number:.15g} kbit"
    return None
