"""Timing work and commands. Each ratio's two sides are timed in the same run, on the same machine."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import median
from typing import NamedTuple

from funemu.data.errors import InputError
from funemu.experiments.report.page import number, seconds

FUNEMU = (sys.executable, "-m", "funemu.experiments")


class Line(NamedTuple):
    what: str
    measured: str
    target: str = ""
    met: bool | None = None


def ratio(what: str, own_s: float, other_s: float, *, most: float) -> Line:
    """One time over another, against the most that it should be."""
    measured = f"{number(own_s / other_s)}× ({seconds(own_s)} and {seconds(other_s)})"
    return Line(what, measured, f"at most {most:g}×", own_s <= most * other_s)


def timed(work: Callable[[], object], repeats: int = 1) -> float:
    """The median of the seconds that the work takes."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return median(times)


def command(*words: str) -> tuple[float, float]:
    """Seconds, and the peak memory of the largest process in GB, of a command run in an empty folder."""
    launcher = (sys.executable, "-P", str(Path(__file__).with_name("launcher.py")))
    with tempfile.TemporaryDirectory() as folder:
        done = subprocess.run([*launcher, *words], cwd=folder, capture_output=True, text=True, errors="replace")
    if done.returncode:
        raise InputError(f"The benchmark's command failed: {done.stderr.strip()}")
    elapsed, peak = map(float, done.stdout.split())
    return elapsed, peak / 1e9


def in_turns(*commands: Sequence[str], repeats: int = 3) -> list[tuple[float, float]]:
    """Each command's median seconds and GB. They take turns, so that a busy moment does not fall on one alone."""
    turns = [[command(*words) for words in commands] for _ in range(repeats)]
    return [(median(s for s, _ in own), median(gb for _, gb in own)) for own in zip(*turns, strict=True)]
