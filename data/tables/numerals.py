"""Numbers as people write them: either decimal mark, grouped digits, typographic signs and spaces, and gaps."""

import re
from functools import lru_cache

DECIMAL_MARKS = {".": "point", ",": "comma"}
INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff"))
GAPS = ("", "?", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "\\n")
GAPS_AMONG_NUMBERS = (*GAPS, "none", "-nan", "-", "--", "\u2014", ".", "..")  # among words, these may be categories
FORMULA_ERROR = r"#(?:N/A|[A-Z/0]+[!?]|#+)"

# Not NFKC, which would turn 10² into 102.
_PLAIN = {
    **INVISIBLE,
    **dict.fromkeys(map(ord, "\u2212\u2010\u2011\u2012\u2013"), "-"),
    **dict.fromkeys(map(ord, "\u00a0\u2007\u2009\u202f\u3000"), " "),
    **{full_width: chr(full_width - 0xFEE0) for full_width in range(0xFF01, 0xFF5F)},
    ord("\u2019"): "'",
}


def _grammar(mark: str, other: str) -> str:
    """A pattern that both Python and Arrow understand."""
    by_other, by_space, by_apostrophe = (rf"[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+" for group in (other, " ", "'"))
    mantissa = rf"(?:\d+|{by_space}|{by_apostrophe})(?:[{mark}]\d*)?|{by_other}[{mark}]\d*|[{mark}]\d+"
    return rf"[+-]?(?:(?:{mantissa})(?:[eE][+-]?\d+)?|{by_other})"  # Nobody groups the digits of 1.234e5.


GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
NUMBER = "|".join(GRAMMARS.values())
_NUMBER = re.compile(NUMBER, re.ASCII)


def plain(text: str) -> str:
    """`text` stripped, with ASCII in place of typographic signs, spaces and digits."""
    return (text if text.isascii() else text.translate(_PLAIN)).strip()


def readings(text: str) -> dict[str, float]:
    """The value of `text` under each decimal mark that it fits. Two different values mean that it is ambiguous."""
    text = plain(text)
    return {
        mark: float(re.sub(rf"[^\deE+{mark}-]", "", text).replace(",", "."))
        for mark, grammar in GRAMMARS.items()
        if re.fullmatch(grammar, text, re.ASCII)
    }


@lru_cache(maxsize=4096)  # The first rows are judged many times over.
def is_number(text: str) -> bool:
    """Whether `text` is a number under either decimal mark."""
    return _NUMBER.fullmatch(plain(text)) is not None
