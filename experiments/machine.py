"""Fitting the command line's process to the machine that it finds, before any library reads its settings."""

import atexit
import gc
import os
import sys
from contextlib import suppress
from pathlib import Path

from funemu.data.cache import can_write, spare_folder
from funemu.experiments.report.spelling import spell_in


def settle_in() -> None:
    # The libraries make a million lasting objects, and searching them for garbage slows both start and exit.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        spell_in(stream)
    # Charts use neither, and a wrong one would stop Matplotlib's import.
    os.environ.pop("MPLBACKEND", None)
    os.environ["MATPLOTLIBRC"] = os.devnull
    with suppress(OSError):  # with nowhere at all to write, `funemu plan` still works
        _move_unwritable_caches()


def _move_unwritable_caches() -> None:
    if not _can_write_in("XDG_CACHE_HOME", ".cache"):
        if not can_write(Path(__file__).with_name("__pycache__")):
            _move("NUMBA_CACHE_DIR")
        _move("MPLCONFIGDIR")
    elif not _can_write_in("XDG_CONFIG_HOME", ".config"):
        _move("MPLCONFIGDIR")


def _can_write_in(variable: str, usual: str) -> bool:
    home = os.path.expanduser("~")  # noqa: PTH111 (Path.home raises for a user who has none)
    folder = Path(os.environ.get(variable) or Path(home, usual))
    return folder.is_absolute() and can_write(folder)


def _move(variable: str) -> None:
    if not os.environ.get(variable):
        os.environ[variable] = str(spare_folder() / variable.lower())
