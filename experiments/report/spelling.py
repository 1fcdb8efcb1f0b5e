"""Symbols spelled out, for output that is not Unicode, such as a pipe on Windows."""

import codecs
import re
import unicodedata
from typing import Any

_SPELT = {"×": "x", "·": "*", "±": "+/-", "−": "-", "–": "-", "—": "--", "…": "...", "µ": "u", "√": "sqrt ", "‖": "||"}
_SPELT |= {"≤": "<=", "≥": ">=", "≈": "~", "≠": "!=", "→": "->", "←": "<-", "∞": "infinity", "⁄": "/", "ᵀ": "^T"}
_SPELT |= {"‘": "'", "’": "'", "“": '"', "”": '"', "─": "-", "━": "-", "•": "*", "✓": "yes", "✗": "no", "λ": "lambda"}
_RAISED = re.compile("[⁻⁺]?[⁰¹²³⁴-⁹]+")
_BESIDE_GREEK = re.compile("(?<=[Α-ω])(?=[A-Za-zΑ-ω])|(?<=[A-Za-z])(?=[Α-ω])")
_HANDLER = "funemu-spelling"


def spelled(text: str, encoding: str | None) -> str:
    """The text as this encoding can show it: η as eta, ε₀ as epsilon0, and R² as R^2. Unicode shows all."""
    if text.isascii() or codecs.lookup(encoding or "utf-8").name.startswith("utf"):
        return text
    text = _RAISED.sub(lambda power: "^" + unicodedata.normalize("NFKC", power[0]), _BESIDE_GREEK.sub(" ", text))
    return "".join(_character(character, encoding or "ascii") for character in text)


def spell_in(stream: Any) -> None:
    """Whatever else is written to the stream, by any library, is spelled out where it would fail."""
    codecs.register_error(_HANDLER, _replace)
    if hasattr(stream, "reconfigure"):
        stream.reconfigure(errors=_HANDLER)


def _replace(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return spelled(error.object[error.start : error.end], "ascii"), error.end


def _character(character: str, encoding: str) -> str:
    if character in _SPELT:
        return _SPELT[character]
    if character.encode(encoding, "ignore"):
        return character
    if (plain := unicodedata.normalize("NFKD", character)) != character:
        return "".join(_character(part, encoding) for part in plain)
    name, kind = unicodedata.name(character, ""), unicodedata.category(character)
    if name.startswith("GREEK") and " LETTER " in name:
        return name.split()[-1].title() if character.isupper() else name.split()[-1].lower()
    if name.startswith("COMBINING"):
        return ""
    if name and kind[0] in "SP":
        return f"<{name.lower()}>"
    return character.encode("ascii", "backslashreplace").decode()  # the letters of other scripts, as in an id
