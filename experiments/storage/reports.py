"""Drawing the report of a result that is already stored, so that a failure here loses nothing."""

import os
import shlex
from collections.abc import Callable
from pathlib import Path

from funemu.data.errors import InputError
from funemu.data.messages import printable
from funemu.experiments.report.html import write_html
from funemu.experiments.report.page import Page
from funemu.experiments.storage.files import REPORT, staged


def draw_report(folder: Path, page: Callable[[], Page], *, also: tuple[str, ...] = ()) -> Page:
    """Write the page, with its charts also in these formats, and return it."""
    try:
        made = page()
        with staged(folder) as stage:
            write_html(made, stage / REPORT, also=also)
    except Exception as error:
        reason = str(error).removesuffix(".") if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        raise InputError(
            f"The result is stored in {printable(folder)}, but its report could not be drawn ({printable(reason)}).\n"
            f"To draw it again: funemu report {as_typed(folder)}"
        ) from error
    return made


def as_typed(path: Path) -> str:
    """A path as one word of a command."""
    text = printable(path)
    return shlex.quote(text) if os.name != "nt" else f'"{text}"' if " " in text else text
