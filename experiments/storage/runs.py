"""A run's folder: writing it, and reading it back."""

import csv
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from secrets import token_hex
from typing import Any

import tomli_w
from safetensors import SafetensorError
from safetensors.numpy import load, save

from funemu.data.errors import InputError
from funemu.data.messages import printable
from funemu.emulator.engine.learner import Round
from funemu.emulator.engine.trace import Event
from funemu.emulator.pipeline import Result
from funemu.emulator.summary import Json, run_summary
from funemu.experiments.report.html import write_html
from funemu.experiments.report.page import Page
from funemu.experiments.report.run_page import run_page
from funemu.experiments.storage.files import (
    MANIFEST,
    REPORT,
    RESULT,
    RUNS,
    SCENARIO,
    read_stamped,
    staged,
    stamp,
    to_json,
)
from funemu.experiments.storage.sheets import read_sheet, write_sheet
from funemu.models.radio.network import Array

TRACE, ROUNDS, WEIGHTS = "trace.csv", "rounds.csv", "weights.safetensors"
TRAINING = "training"


@dataclass(frozen=True)
class StoredRun:
    folder: Path
    summary: Json  # result.json
    rounds: list[Json]
    weights: dict[str, Array]  # by method, and of the training

    def events(self) -> Iterator[Json]:
        with _reading(self.folder / TRACE) as path:
            yield from read_sheet(path, texts=("stage", "device", "phase"), wholes=("round",))

    def page(self) -> Page:
        return run_page(self.summary, self.rounds, self.events)


def new_folder() -> Path:
    return RUNS / f"{datetime.now():%Y%m%d-%H%M%S}-{token_hex(2)}"


@contextmanager
def claimed(folder: Path, *, force: bool) -> Iterator[Path]:
    """Where to write a run's files. Enter it before the work, to learn at once if the folder will not do."""

    def refuse_taken() -> None:
        names = (RESULT, SCENARIO, REPORT, TRACE, ROUNDS, WEIGHTS, MANIFEST)
        taken = [name for name in names if os.path.lexists(folder / name)]
        if MANIFEST in taken:
            raise InputError(f"{printable(folder)} holds a study. Choose another folder.")
        if taken and not force:
            raise InputError(f"{printable(folder)} already holds {taken[0]}. Choose another folder, or use --force.")

    refuse_taken()
    with staged(folder) as stage:
        yield stage
        refuse_taken()  # another run may have finished meanwhile


def write_run(result: Result, stage: Path) -> StoredRun:
    """The report is drawn from the stored files, so that it can be drawn again just the same."""
    summary: Json = stamp("run") | {"seed": result.scenario.seed} | run_summary(result)
    stages = {TRAINING: result.training, **result.methods}
    (stage / RESULT).write_text(to_json(summary))
    (stage / SCENARIO).write_text(tomli_w.dumps(summary["scenario"]), encoding="utf-8")
    (stage / WEIGHTS).write_bytes(save({name: outcome.weights for name, outcome in stages.items()}))
    rounds = ((name, *row) for name, outcome in stages.items() for row in outcome.log)
    write_sheet(stage / ROUNDS, ("stage", *Round._fields), rounds, texts=stages)
    events = ((name, *event) for name in (*result.methods, TRAINING) for event in stages[name].meters.trace)
    write_sheet(stage / TRACE, ("stage", *Event._fields), events, texts=(*stages, *result.network.ids))
    stored = load_run(stage)
    write_html(stored.page(), stage / REPORT)
    return stored


def save_run(result: Result, folder: str | Path | None = None, *, force: bool = False) -> Path:
    """Into a new folder under runs/ by default."""
    place = Path(folder) if folder else new_folder()
    with claimed(place, force=force) as stage:
        write_run(result, stage)
    return place


def load_run(folder: str | Path) -> StoredRun:
    place = Path(folder)
    summary = read_stamped(place / RESULT)
    if summary.get("kind") != "run":
        raise InputError(f"{printable(place)} does not hold a run.")
    with _reading(place / ROUNDS) as path:
        rounds = list(read_sheet(path, texts=("stage",), wholes=("round", "devices")))
    with _reading(place / WEIGHTS) as path:
        return StoredRun(place, summary, rounds, load(path.read_bytes()))


@contextmanager
def _reading(path: Path) -> Iterator[Any]:
    try:
        yield path
    except (OSError, ValueError, csv.Error, SafetensorError) as error:
        raise InputError(f"{printable(path)} is missing or damaged: {printable(error)}.") from None
