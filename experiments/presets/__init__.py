"""Scenarios that ship with the package, and can be given by name wherever a scenario file can."""

from pathlib import Path

PRESETS = {path.stem: path for path in sorted(Path(__file__).parent.glob("*.toml"))}


def locate(name: str) -> Path:
    """A file of that name comes first."""
    return PRESETS[name] if name in PRESETS and not Path(name).is_file() else Path(name)


def summary_of(name: str) -> str:
    """A preset's first comment line."""
    lines = PRESETS[name].read_text(encoding="utf-8").splitlines()
    return next((line.lstrip("# ") for line in lines if line.startswith("#")), "")
