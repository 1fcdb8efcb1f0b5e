"""Speed and memory against their targets. Each ratio's two sides are timed in the same run, on the same machine."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from statistics import fmean, median
from typing import NamedTuple

import numpy as np

from funemu.data.errors import InputError
from funemu.data.messages import quote, suggest
from funemu.emulator.scenario.loading import read_scenario
from funemu.emulator.setup.deployment import build_cell
from funemu.emulator.setup.inputs import Sources
from funemu.emulator.setup.task import constants_of
from funemu.experiments.benchmark.slsqp import general_round_s
from funemu.experiments.presets import PRESETS
from funemu.experiments.report.page import number, seconds
from funemu.experiments.report.terminal import console
from funemu.models.allocation import fast, printed
from funemu.models.allocation.schemes import candidates
from funemu.models.laws import LAWS
from funemu.models.radio.network import Array, Network

_NETWORKS = 3
_FUNEMU = (sys.executable, "-m", "funemu.experiments")
# A child inherits its parent's peak memory, so a small process starts it and reports.
_LAUNCHER = (
    "import resource, subprocess, sys, time; start = time.perf_counter();"
    "code = subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL).returncode;"
    "print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss); sys.exit(code)"
)


class Line(NamedTuple):
    what: str
    measured: str
    target: str = ""
    met: bool | None = None


def run_benchmark(parts: list[str], data: str) -> None:
    if unknown := [part for part in parts if part not in _PARTS]:
        raise InputError(f"There is no benchmark {quote(unknown[0])}. {suggest(unknown[0], list(_PARTS))}")
    source = read_scenario(None, {"data.source": data}).data.source
    for part in parts or _PARTS:
        for line in _PARTS[part](source):
            verdict = f" (target: {line.target}, {'met' if line.met else 'MISSED'})" if line.target else ""
            console().print(f"{line.what}: {line.measured}{verdict}", soft_wrap=True)


def _timed(work: Callable[[], object], repeats: int = 1) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return median(times)


def _command(*command: str) -> tuple[float, float]:
    """Seconds, and the peak memory of the largest process in GB."""
    with tempfile.TemporaryDirectory() as folder:
        done = subprocess.run([sys.executable, "-c", _LAUNCHER, *command], cwd=folder, capture_output=True, text=True)
    if done.returncode:
        raise InputError(f"The benchmark's command failed: {done.stderr.strip()}")
    elapsed, peak = map(float, done.stdout.split())
    return elapsed, peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def _problem(**settings: object) -> tuple[Network, Array, Array]:
    scenario = read_scenario(PRESETS["l4-gamma2"], {key.replace("__", "."): value for key, value in settings.items()})
    options = candidates(LAWS["printed"], constants_of(scenario.learning, 4.0, 2.0), None)
    return build_cell(scenario, Sources()).planned, options.rounds, options.passes


@lru_cache
def _scans(budget_j: float) -> tuple[float, float, float]:
    """Mean seconds of the printed scan and of the fast one, and the largest difference in T*."""
    slow_s, fast_s, differences = [], [], []
    for draw in range(_NETWORKS):
        problem, start = _problem(draw=draw, device__energy_budget=f"{budget_j} J"), time.perf_counter()
        reference = printed.scan(*problem)
        slow_s.append(time.perf_counter() - start)
        found = fast.scan(*problem)
        assert reference and found
        fast_s.append(_timed(partial(fast.scan, *problem), 500))
        differences.append(abs(found[1] / reference[1] - 1))
    return fmean(slow_s), fmean(fast_s), max(differences)


def _solver(source: str) -> Iterator[Line]:
    for budget_j, least in ((80, 10_000), (5, 1000)):
        slow_s, fast_s, difference = _scans(budget_j)
        measured = f"{number(slow_s / fast_s)}× ({seconds(slow_s)} and {seconds(fast_s)}; T* within {difference:.1g})"
        yield Line(f"Scan at {budget_j} J, printed over fast", measured, f"{least:,}×", slow_s >= least * fast_s)
    network, rounds, passes = _problem()
    best = fast.least_delay(network, rounds, passes)[0]
    own_s = _timed(partial(fast.allocate, network, passes[best], rounds[best]), 500)
    general_s = _timed(partial(general_round_s, network, [passes[best]], rounds[best]), 3)
    yield Line("One η, SLSQP over fast", f"{number(general_s / own_s)}× ({seconds(general_s)} and {seconds(own_s)})")
    small_s, large_s = (
        _timed(partial(fast.scan, *_problem(network__users=count + 1, network__bandwidth=count * 1e6)), 5)
        for count in (1000, 10_000)
    )
    measured = f"{seconds(large_s)}, {number(large_s / small_s)}× the time of 1,000"
    yield Line("Scan of 10,000 devices", measured, "1 s", large_s < 1)


def _figures(source: str) -> Iterator[Line]:
    from joblib import cpu_count

    (elapsed, peak), ten_s = _command(*_FUNEMU, "study", "figures"), 10 * _scans(80)[0]
    measured = f"{number(elapsed / ten_s)}× ({seconds(elapsed)} and {seconds(ten_s)})"
    yield Line("The figures study over ten printed scans", measured, "under 1×", elapsed < ten_s)
    total = (1 + cpu_count()) * peak
    yield Line(f"Its memory, at most, with {cpu_count()} workers", f"{number(total)} GB", "2 GB", total < 2)


def _startup(source: str) -> Iterator[Line]:
    bare_s = median(_command(sys.executable, "-c", "import numpy")[0] for _ in range(5))
    for arguments, most_s in ((("--help",), 0.5), (("plan", "l4-gamma2"), 2.0)):
        elapsed = median(_command(*_FUNEMU, *arguments)[0] for _ in range(5))
        measured = f"{seconds(elapsed)}, {number(elapsed / bare_s)}× importing NumPy"
        yield Line(f"funemu {' '.join(arguments)}", measured, f"{most_s:g} s", elapsed < most_s)


def _round(source: str) -> Iterator[Line]:
    from funemu.emulator.setup.task import prepare, single_threaded
    from funemu.experiments.benchmark.rounds import autograd_round, folded_round

    with single_threaded():
        task = prepare(read_scenario(None, {"data.source": source}), Sources())
        start = folded_round(task, task.model.start, 21)
        difference = np.abs(folded_round(task, start, 21) - autograd_round(task, start, 21)).max()
        slow_s, fast_s = (_timed(partial(one, task, start, 21), 21) for one in (autograd_round, folded_round))
    slow_s = min(slow_s, _timed(partial(autograd_round, task, start, 21), 21))  # the baseline may use every core
    measured = f"{number(slow_s / fast_s)}× ({seconds(slow_s)} and {seconds(fast_s)})"
    yield Line("A 21-step round, autograd loop over funemu", measured, "20×", slow_s >= 20 * fast_s)
    yield Line("The difference in weights", f"{difference:.1g}", "1e-10", difference <= 1e-10)


def _run(source: str) -> Iterator[Line]:
    _command(*_FUNEMU, "plan", "l4-gamma2")  # compiles the solver, once for the installation
    libraries = "import torch, sklearn.preprocessing, matplotlib.figure"
    bare_s = median(_command(sys.executable, "-c", libraries)[0] for _ in range(3))
    elapsed, peak = sorted(_command(*_FUNEMU, "run", "--data", source) for _ in range(3))[1]
    measured = f"{seconds(elapsed)}, {number(elapsed / bare_s)}× importing its libraries"
    yield Line(f"The run on {os.path.split(source)[1]}, with its report", measured, "about 15 s", elapsed <= 15)
    yield Line("Its memory", f"{number(peak)} GB", "1.5 GB", peak < 1.5)
    few_s, many_s = (_command(*_FUNEMU, "run", "--set", f"network.users={users}")[0] for users in (21, 210))
    measured = f"{number(many_s / few_s)}× ({seconds(many_s)} and {seconds(few_s)})"
    yield Line("210 users over 21, on synthetic data", measured, "12×", many_s <= 12 * few_s)
    elapsed, peak = _command(*_FUNEMU, "run", "--set", "network.users=1000", "--set", "device.samples=50")
    yield Line("1,000 users of 50 rows", f"{number(peak)} GB, in {seconds(elapsed)}", "2 GB", peak < 2)


_PARTS = {"solver": _solver, "figures": _figures, "startup": _startup, "round": _round, "run": _run}
