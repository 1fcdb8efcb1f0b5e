"""Pieces of error messages. Text from a file passes through here, so that it cannot drive a terminal."""

import difflib
from collections.abc import Sequence

_LONGEST_QUOTE = 60
_LONGEST_LIST = 10


def quote(text: str) -> str:
    return repr(text if len(text) <= _LONGEST_QUOTE else text[:_LONGEST_QUOTE] + "…")


def printable(value: object) -> str:
    """A path or a library's message as it is, or escaped if it holds control characters."""
    text = str(value)
    return text if text.isprintable() else repr(text)


def suggest(name: str, known: Sequence[str]) -> str:
    """A sentence that gives the nearest known name, or lists them when none is near."""
    folded = {candidate.casefold(): candidate for candidate in known}
    if nearest := difflib.get_close_matches(name.casefold(), folded, n=1):
        return f"Did you mean {quote(folded[nearest[0]])}?"
    more = ", …" if len(known) > _LONGEST_LIST else ""
    return f"Choose from {', '.join(map(quote, known[:_LONGEST_LIST]))}{more}."


def listing(noun: str, items: Sequence[str]) -> str:
    """The start of a sentence, such as "columns 'a' and 'b' were"."""
    if len(items) == 1:
        return f"{noun} {items[0]} was"
    shown = items if len(items) <= _LONGEST_LIST else [*items[:_LONGEST_LIST], f"{len(items) - _LONGEST_LIST:,} more"]
    return f"{noun}s {', '.join(shown[:-1])} and {shown[-1]} were"
