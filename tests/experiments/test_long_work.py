"""Real processes: local workers, a Dask cluster on 127.0.0.1, interruptions and kills."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import pytest
from scenarios import small

from funemu.emulator import METHODS, Method, change, read_scenario
from funemu.experiments import run_study
from funemu.experiments.presets import PRESETS
from funemu.experiments.studies.running import workers

FUNEMU = [sys.executable, "-m", "funemu.experiments"]
SWEEP = ["study", "sweep", "l4-gamma2", "--over", "network.users=5,10,15,20", "--draws", "1500"]
CHUNKS = 15


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    """That of the sweep, in one process and undisturbed."""
    scenario = read_scenario(PRESETS["l4-gamma2"], {"study.over": {"network.users": [5, 10, 15, 20]}})
    return (
        run_study("sweep", scenario, draws=1500, jobs=1, out=tmp_path_factory.mktemp("one")) / "table.csv"
    ).read_text()


def until(condition):
    deadline = time.monotonic() + 120
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.01)
    return found


def chunks(folder):
    return list(Path(folder).glob("**/chunks/*.zlib"))


@pytest.mark.parametrize("stop", [lambda pid: os.killpg(pid, signal.SIGINT), lambda pid: os.kill(pid, signal.SIGKILL)])
def test_the_same_command_resumes_to_the_same_table(funemu, table, stop):
    process = subprocess.Popen([*FUNEMU, *SWEEP, "--jobs", "2"], stderr=subprocess.PIPE, text=True, process_group=0)
    until(lambda: len(chunks("runs")) >= 3)
    stop(process.pid)
    # This returns only when the workers, which hold the pipe too, have gone.
    assert "Traceback" not in process.communicate(timeout=60)[1] and process.returncode
    saved = {path: path.stat().st_mtime_ns for path in chunks("runs")}
    assert len(saved) < CHUNKS
    done = funemu(*SWEEP, "--jobs", "1", "--json")
    assert Path(done.json["table"]).read_text() == table and "Resuming" in done.err
    assert all(path.stat().st_mtime_ns == written for path, written in saved.items())


def test_a_cluster_gives_the_same_table_though_a_worker_is_killed(table, tmp_path):
    def start(*arguments):
        folder = tmp_path / f"own-{len(list(tmp_path.iterdir()))}"
        folder.mkdir()
        common = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        process = subprocess.Popen(
            [sys.executable, "-m", "dask", *arguments, *common], cwd=folder, stderr=subprocess.DEVNULL
        )
        stack.callback(process.wait)
        stack.callback(process.kill)
        return process

    with ExitStack() as stack:
        note = tmp_path / "scheduler.json"
        start("scheduler", "--port", "0", "--scheduler-file", note)
        address = json.loads(until(lambda: note.exists() and note.read_text()))["address"]
        doomed, _ = (start("worker", address, "--nthreads", threads, "--no-nanny") for threads in "12")
        command = [*FUNEMU, *SWEEP, "--scheduler", address, "--out", tmp_path / "out"]
        client = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)
        stack.callback(client.kill)
        until(lambda: len(chunks(tmp_path / "out")) >= 2 or client.poll() is not None)
        doomed.kill()
        assert len(chunks(tmp_path / "out")) < CHUNKS
        errors = client.communicate(timeout=120)[1]
        assert client.returncode == 0, errors
    assert (tmp_path / "out" / "table.csv").read_text() == table


def test_a_scheduler_that_does_not_answer_is_bad_input(funemu, monkeypatch):
    monkeypatch.setattr(workers, "_CONNECT_S", 0.5)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        done = funemu(*SWEEP, "--scheduler", f"tcp://127.0.0.1:{unused.getsockname()[1]}")
    assert done.code == 2 and "no Dask scheduler answers" in done.err


def test_workers_need_neither_the_files_nor_the_module_of_an_outside_method(tmp_path, monkeypatch):
    monkeypatch.setitem(METHODS, "halfway", Method(start=lambda history: history.trained / 2))
    scenario = small(tmp_path, {"unlearning.methods": "halfway", "study.over.seed": [0, 1], "study.emulate": True})
    alone = run_study("sweep", scenario, draws=2, jobs=1, out=tmp_path / "alone")
    on_cores = workers.on_cores
    monkeypatch.setattr(workers, "on_cores", lambda *job: ((tmp_path / "samples.csv").unlink(), on_cores(*job))[1])
    shared = run_study("sweep", scenario, draws=2, jobs=2, out=tmp_path / "shared")
    assert (shared / "table.csv").read_text() == (alone / "table.csv").read_text()


def test_a_folder_of_another_study_is_refused(funemu, tmp_path):
    scenario = small(tmp_path, {"study.over.network.bandwidth": ["1 MHz", "2 MHz"]})
    before = (run_study("sweep", scenario, draws=2, jobs=1, out="out") / "table.csv").read_text()

    def refusal(scenario, draws=2):
        with pytest.raises(ValueError, match="different study") as error:
            run_study("sweep", scenario, draws=draws, jobs=1, out="out")
        return str(error.value)

    assert "learning.ridge" in refusal(change(scenario, {"learning.ridge": 3}))
    assert "--draws" in refusal(scenario, draws=3)
    rows = Path("samples.csv").read_text()
    Path("samples.csv").write_text(rows + rows.splitlines()[-1])
    assert "content of its files" in refusal(scenario)
    assert "holds a study" in funemu("run", "--out", "out", "--force").err
    assert Path("out/table.csv").read_text() == before


def test_a_damaged_chunk_is_done_again_and_the_report_is_drawn_again(funemu):
    command = ["study", "sweep", "l4-gamma2", "--over", "network.users=5,9", "--draws", "3", "--out", "out"]
    before = Path(funemu(*command, "--json").json["table"]).read_text()
    (chunk,) = chunks("out")
    chunk.write_bytes(chunk.read_bytes()[:-5])
    assert Path(funemu(*command, "--json").json["table"]).read_text() == before
    report = Path("out/report.html").read_bytes()
    Path("out/report.html").unlink()
    assert funemu("report", "out").code == 0 and Path("out/report.html").read_bytes() == report
