"""Output that is not Unicode, a terminal, an installation that cannot be written to, and no Unix."""

import io
import os
import re
import shutil
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import pytest
from rich.console import Console

from funemu.data.sources import NAMED_SOURCES
from funemu.emulator import METHODS, MODELS
from funemu.experiments.benchmark import launcher
from funemu.experiments.benchmark.measures import command
from funemu.experiments.presets import PRESETS
from funemu.experiments.report.page import Page, Section, Table
from funemu.experiments.report.spelling import spell_in, spelled
from funemu.experiments.report.terminal import show, stage_bar
from funemu.experiments.studies.catalogue import STUDIES

ROOT = Path(__file__).parents[2]
LAYERS = ("data", "models", "emulator", "experiments")
SOURCES = [path for layer in LAYERS for path in (ROOT / layer).rglob("*.py")]


def pipe(monkeypatch, name, encoding):
    """Make that stream a pipe in this encoding, and give a way to read it."""
    stream = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    monkeypatch.setattr(sys, name, stream)
    return lambda: stream.buffer.getvalue().decode(encoding)


@pytest.mark.parametrize(
    ("text", "plain"),
    [
        ("η* ≤ γ/L at ε₀", "eta* <= gamma/L at epsilon0"),
        ("R² = 10⁻³ ± 2 µs", "R^2 = 10^-3 +/- 2 us"),
        ("2αβξ, Δw⁰", "2alpha beta xi, Delta w^0"),
        ("ψ ⊂ ½", "psi <subset of> 1/2"),
        ("数", r"\u6570"),
    ],
)
@pytest.mark.parametrize("encoding", ["ascii", "cp1252"])
def test_symbols_are_spelled_out(text, plain, encoding):
    assert spelled(text, encoding).replace("½", "1/2") == plain and spelled(text, "utf-8") == text


def test_letters_stay_where_the_encoding_has_them():
    assert (spelled("José", "cp1252"), spelled("José", "ascii")) == ("José", "Jose")


def test_every_symbol_in_the_source_has_a_spelling():
    symbols = {character for path in SOURCES for character in path.read_text(encoding="utf-8") if ord(character) > 127}
    symbols -= set(re.findall("[\u0400-\u04ff\u3040-\u9fff]", "".join(symbols)))  # words that the readers look for
    assert len(symbols) > 20 and [symbol for symbol in symbols if "\\" in spelled(symbol, "ascii")] == []


def test_a_spelled_table_stays_aligned(monkeypatch):
    read = pipe(monkeypatch, "stdout", "ascii")
    show(Page("ε₀", "", [Section("ξ", [Table(("", "η*", "R²"), [("γ", "1", "2"), ("b", "3 µs", "4")])], True)]))
    lines = read().splitlines()
    assert lines[0] == "epsilon0" and "eta*" in lines[-4] and "gamma" in lines[-2]
    assert len({len(line.rstrip()) for line in (lines[-4], *lines[-2:])}) == 1


@pytest.mark.parametrize("encoding", ["ascii", "cp1252"])
def test_commands_spell_their_output_and_errors(funemu, tiny, monkeypatch, encoding):
    out, err = (pipe(monkeypatch, name, encoding) for name in ("stdout", "stderr"))
    assert funemu("plan", "l4-gamma2").code == 0
    assert funemu("plan", "l4-gamma2", "--set", "learning.strong_convexity=9").code == 2
    assert "eta" in out() and "gamma" in err() and (out() + err()).isascii() and "\\" not in out() + err()


def test_what_a_library_prints_is_spelled_too(monkeypatch):
    read = pipe(monkeypatch, "stdout", "ascii")
    spell_in(sys.stdout)
    print("ε₀ \udcff")
    assert read() == "epsilon0 \\udcff\n"


@pytest.mark.parametrize("terminal", [True, False])
def test_the_bar_shows_its_stage_on_a_terminal_only(terminal):
    screen = Console(
        file=io.StringIO(), force_terminal=terminal, force_interactive=terminal, _environ={"TERM": "xterm"}
    )
    with stage_bar(screen, "Reading") as progress:
        progress("Training [x]", 0.25)
    shown = screen.file.getvalue()
    assert ("Training [x]" in shown and "25%" in shown) if terminal else shown == ""


def test_it_starts_with_nowhere_to_cache(tmp_path):
    """A file where a folder should be stops root too."""
    package = tmp_path / "site" / "funemu"
    for layer in LAYERS:
        shutil.copytree(ROOT / layer, package / layer, ignore=shutil.ignore_patterns("__pycache__"))
    for marker in list(package.rglob("__init__.py")):
        marker.with_name("__pycache__").touch()
    (tmp_path / "home").touch()
    kept = {key: value for key, value in os.environ.items() if not key.startswith(("XDG_", "NUMBA_", "MPL"))}
    own = {"HOME": str(tmp_path / "home"), "PYTHONPATH": str(package.parent), "TMPDIR": str(tmp_path)}

    def printed(*lines):
        program = [sys.executable, "-c", "\n".join(lines)]
        done = subprocess.run(program, env=kept | own, cwd=tmp_path, capture_output=True, text=True)
        assert (done.returncode, done.stderr) == (0, "")
        return done.stdout

    kernel = "from funemu.models.allocation import kernel"
    assert printed(kernel, "print(kernel.__file__, kernel._marginal(2.0, 3.0))").split() == [
        str(package / "models/allocation/kernel.py"),
        "4.0",
    ]
    start = "from funemu.experiments.machine import settle_in; settle_in()"
    places = printed(start, kernel, "import matplotlib; print(matplotlib.get_cachedir(), kernel.scan.stats.cache_path)")
    assert places.count(str(tmp_path / "funemu-cache")) == 2


def test_no_kernel_insists_on_a_cache():
    assert [path.name for path in SOURCES if "cache=True" in path.read_text(encoding="utf-8")] == ["compiling.py"]


def test_nothing_needs_unix_or_the_locale():
    unix = r"import (resource|fcntl|pwd|termios)\b|os\.(getppid|fork|killpg)|SIG(KILL|ALRM|HUP)"
    by_locale = r"\.read_text\(\)|\.write_text\((?!.*encoding=).*\)$|path\.open\((\"[rwa]\")?\)"
    pattern = re.compile(f"{unix}|{by_locale}", re.MULTILINE)
    assert [path.name for path in SOURCES if pattern.search(path.read_text(encoding="utf-8"))] == []


def test_both_ways_to_find_peak_memory_see_an_allocation():
    program = (sys.executable, "-c", "import time; held = b'x' * 100_000_000; time.sleep(0.3)")
    elapsed_s, peak_gb = command(*program)
    assert elapsed_s > 0.3 and 0.1 < peak_gb < 0.15 and 1e8 < launcher.sampled(subprocess.Popen(program)) < 1.5e8


def test_version(funemu):
    assert funemu("--version").out == f"funemu {version('funemu')}\n"


def test_the_list_has_a_line_on_every_name(funemu):
    lines = [line.split(maxsplit=1) for line in funemu("list").out.splitlines()]
    described = {line[0]: line[1] for line in lines if len(line) == 2}
    assert {*PRESETS, *METHODS, *MODELS, *STUDIES, *NAMED_SOURCES} <= set(described)
    assert described["lemma1"].strip() == STUDIES["lemma1"].title
    assert "l4-gamma2" not in funemu("list", "studies").text and "'studies'" in funemu("list", "study").err
