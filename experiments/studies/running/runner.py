"""The one runner of all studies."""

import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import tomli_w
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from funemu.data.errors import InputError
from funemu.data.messages import suggest
from funemu.emulator.scenario import Scenario
from funemu.emulator.scenario.loading import change, is_given, resolved, value_of
from funemu.emulator.setup.deployment import build_cell
from funemu.emulator.setup.inputs import Sources
from funemu.emulator.summary import Json
from funemu.experiments.report.html import write_html
from funemu.experiments.report.page import Page, counted
from funemu.experiments.report.terminal import console
from funemu.experiments.storage.files import REPORT, RESULT, SCENARIO, staged, stamp, to_json
from funemu.experiments.storage.sheets import write_sheet
from funemu.experiments.studies.catalogue import study_named
from funemu.experiments.studies.running import workers
from funemu.experiments.studies.running.checkpoints import TABLE, Checkpoints, decode
from funemu.experiments.studies.study import Job, Study

CHART_FORMATS = ("png", "pdf")
MAX_DRAWS, MAX_POINTS, MAX_JOBS = 1_000_000, 100_000, 1024
# A study holds these at the scenario's value if it gives one. Its other axes are what it is about.
_SETTING = ("data.partition", "learning.ridge", "channel.error", "channel.link")
_SAMPLE_FILES = ("data.source", "data.target", "data.user_column", "data.test", "data.encoding", "data.decimal")


def run_study(
    name: str,
    scenario: Scenario | None = None,
    *,
    draws: int | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    out: str | Path | None = None,
    progress: bool = False,
) -> Path:
    """Do what is left of a study, write its table, charts and report, and return its folder."""
    study = study_named(name)
    for flag, value, most in (("--draws", draws, MAX_DRAWS), ("--jobs", jobs, MAX_JOBS)):
        if value is not None and not 1 <= value <= most:
            raise InputError(f"{flag} must be from 1 to {most:,}, not {value}.")
    asked = scenario or Scenario()
    job = _job(name, study, study.settle(asked), draws or study.draws)
    checkpoints = Checkpoints(job, Path(out) if out else None, layout=study.layout, asked=asked, draws=draws)
    job = checkpoints.job
    for note in checkpoints.notes if progress else ():
        console(stderr=True).print(note)
    results = [checkpoints.load(index) for index in range(len(study.chunks(job)))]
    if left := [index for index, found in enumerate(results) if found is None]:
        done = workers.on_cluster(job, left, scheduler) if scheduler else workers.on_cores(job, left, jobs)
        for index, content in _shown(done, name, len(results), len(left)) if progress else done:
            checkpoints.save(index, content)
            results[index] = decode(content)
    found = study.conclude(job, [result for chunk in results for result in chunk or ()])
    stored: Json = stamp("study", as_released=study.layout == 1) | {
        "study": name,
        "draws": job.draws,
        "table": TABLE,
        "scenario": resolved(job.scenario),
    }
    stored |= {"data": _data_name(job, study), "notes": _notes(job), **vars(found)}
    with staged(checkpoints.folder) as stage:
        (stage / RESULT).write_text(to_json(stored))
        (stage / SCENARIO).write_text(tomli_w.dumps(stored["scenario"]), encoding="utf-8")
        rows = [row | {"data": stored["data"]} for row in found.rows]
        texts = [cell for row in rows for cell in row.values() if isinstance(cell, str)]
        header = list(dict.fromkeys(key for row in rows for key in row))
        write_sheet(stage / TABLE, header, ([row.get(key) for key in header] for row in rows), texts=texts)
        write_html(study_page(stored), stage / REPORT, also=CHART_FORMATS)
    return checkpoints.folder


def study_page(stored: Json) -> Page:
    study, data = study_named(stored["study"]), stored["data"]
    on = {None: "with given L and γ", "synthetic": "on synthetic data"}.get(data, f"on {data}")
    about = f"{counted(stored['draws'], 'draw')} from seed {stored['scenario']['seed']}, {on}."
    return Page(study.title, " ".join([about, *stored["notes"]]), study.sections(stored))


def _job(name: str, study: Study, scenario: Scenario, draws: int) -> Job:
    """Every value of every axis is checked, and every file read, before any work starts."""
    sources, axes = Sources(), dict(study.axes or {})
    if unknown := [key for key in scenario.study.over if study.axes and key not in axes]:
        raise InputError(f"study.over: the {name} study does not vary {unknown[0]}. {suggest(unknown[0], list(axes))}")
    for key in _SETTING:
        if key in axes and is_given(scenario, key):
            axes[key] = [value_of(scenario, key)]
    if "data.partition" in axes and not is_given(scenario, "data.partition"):
        dataset = sources.dataset(scenario)
        axes["data.partition"] = (
            ["iid"] if dataset.owners else ["iid", "target", *["blog"] * (dataset.blogs is not None)]
        )
    job = Job(name, change(scenario, {"study.over": axes | scenario.study.over}), draws, sources)
    if math.prod(map(len, scenario.study.over.values())) > MAX_POINTS:
        raise InputError(f"study.over: there are more points than the limit of {MAX_POINTS:,}. Use fewer values.")
    for key in job.axes:
        values = job.values(key)
        if twice := [given for k, given in enumerate(job.axes[key]) if values[k] in values[:k]]:
            raise InputError(f"study.over: {key} has the value {twice[0]!r} twice.")
    for point in job.grid(*(key for key in job.axes if key in (*_SAMPLE_FILES, "network.devices"))):
        build_cell(point, sources)
        if study.needs_rows(job.scenario) and point.data.source != "synthetic":
            sources.dataset(point)
    return job


def _data_name(job: Job, study: Study) -> str | None:
    if not study.needs_rows(job.scenario):
        return None
    points = job.grid(*(key for key in job.axes if key in _SAMPLE_FILES))
    names = ("synthetic" if p.data.source == "synthetic" else job.sources.dataset(p).name for p in points)
    return " and ".join(dict.fromkeys(names))


def _notes(job: Job) -> list[str]:
    read: list[Any] = [*job.sources.datasets.values(), *job.sources.tables.values()]
    return list(dict.fromkeys(note for source in read for note in source.notes))


def _shown(done: Iterable[Any], name: str, total: int, left: int) -> Iterator[Any]:
    screen = console(stderr=True)
    if left < total:
        screen.print(f"Resuming: {total - left:,} of {total:,} chunks are done.")
    columns = (TextColumn(name), BarColumn(), MofNCompleteColumn(), TimeRemainingColumn(), TextColumn("left"))
    with Progress(*columns, console=screen, speed_estimate_period=3600, redirect_stdout=False) as bar:
        task = bar.add_task(name, total=total, completed=total - left)
        for entry in done:
            yield entry
            bar.advance(task)
