"""Numbers as people write them: either decimal mark, grouped digits, typographic signs and spaces."""

import re

DECIMAL_MARKS = {".": "point", ",": "comma"}
INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff"))

# Not NFKC, which would turn 10² into 102.
_PLAIN = {
    **INVISIBLE,
    **dict.fromkeys(map(ord, "\u2212\u2010\u2011\u2012\u2013"), "-"),
    **dict.fromkeys(map(ord, "\u00a0\u2007\u2009\u202f\u3000"), " "),
    **{full_width: chr(full_width - 0xFEE0) for full_width in range(0xFF01, 0xFF5F)},
    ord("\u2019"): "'",
}


def _grammar(mark: str, other: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<group>[{other} '])\d{{3}}(?:(?P=group)\d{{3}})*"
    return re.compile(rf"[+-]?(?:(?:\d+|{grouped})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?", re.ASCII)


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}


def plain(text: str) -> str:
    """`text` stripped, with ASCII in place of typographic signs, spaces and digits."""
    return (text if text.isascii() else text.translate(_PLAIN)).strip()


def read_number(text: str, mark: str) -> float | None:
    """The value of `text` under this decimal mark, or None. It is infinite when the exponent is too large."""
    text = plain(text)
    match = _GRAMMARS[mark].fullmatch(text)
    if match is None:
        return None
    if separator := match["group"]:
        if separator in ".," and mark not in text and "e" in text.lower():
            return None  # Nobody groups the digits of 1.234e5.
        text = text.replace(separator, "")
    return float(text.replace(",", "."))


def readings(text: str) -> dict[str, float]:
    """The value of `text` under each decimal mark that it fits. Two different values mean that it is ambiguous."""
    return {mark: value for mark in DECIMAL_MARKS if (value := read_number(text, mark)) is not None}


def is_number(text: str) -> bool:
    return any(read_number(text, mark) is not None for mark in DECIMAL_MARKS)
