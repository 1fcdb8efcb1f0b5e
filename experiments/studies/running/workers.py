"""Doing a study's chunks: in this process, on local cores, or on a Dask cluster."""

import os
import pickle
import signal
import threading
import time
import warnings
import zlib
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from functools import lru_cache
from importlib.metadata import version
from typing import Any

import cloudpickle

from funemu.data.errors import InputError
from funemu.data.messages import printable
from funemu.emulator.setup.task import single_threaded
from funemu.experiments.studies.catalogue import STUDIES
from funemu.experiments.studies.running.checkpoints import encode
from funemu.experiments.studies.study import Job
from funemu.models.allocation.schemes import SCHEMES
from funemu.models.laws import LAWS
from funemu.models.learning.catalogue import MODELS
from funemu.models.methods import METHODS
from funemu.models.radio.channel import ERRORS

Done = Iterator[tuple[int, bytes]]

_TABLES: tuple[dict[str, Any], ...] = (SCHEMES, LAWS, METHODS, MODELS, ERRORS)
_CONNECT_S, _PATIENCE_S = 10, 30
# Thread limits and the job's memo belong to the whole process, and a Dask worker may have several threads.
_ONE_AT_A_TIME = threading.Lock()


def do_chunk(job: Job, index: int) -> tuple[int, bytes]:
    """Results pass through JSON whether or not they are read back from disk, so that resuming changes nothing."""
    study = STUDIES[job.study]
    with single_threaded() if study.needs_rows(job.scenario) else nullcontext():
        results = study.work(job, job.once("chunks", lambda: study.chunks(job))[index])
    return index, encode(results)


def on_cores(job: Job, indices: Sequence[int], jobs: int | None) -> Done:
    from joblib import Parallel, cpu_count, delayed, parallel_config

    count = min(jobs or cpu_count(), len(indices))
    if count <= 1:
        yield from (do_chunk(job, index) for index in indices)
        return
    parcel = _pack(job)
    # joblib replaces a worker whose memory has grown, between two chunks. Nothing is lost by that.
    warnings.filterwarnings("ignore", "A worker stopped while some jobs were given", UserWarning)
    with parallel_config("loky", inner_max_num_threads=1, initializer=_follow_parent, initargs=(os.getpid(),)):
        pool = Parallel(count, return_as="generator_unordered", batch_size=1)
        yield from pool(delayed(_do_packed)(parcel, index) for index in indices)


def on_cluster(job: Job, indices: Sequence[int], address: str) -> Done:
    try:
        from distributed import Client, KilledWorker, as_completed
        from distributed.client import FutureCancelledError
        from distributed.exceptions import WorkerStartTimeoutError
    except ImportError:
        raise InputError(
            '--scheduler needs Dask. Install funemu with its extra, as in pip install ".[dask]".'
        ) from None
    where = f"--scheduler {printable(address)}"
    try:
        client = Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"{where}: no Dask scheduler answers there ({error}).") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=_PATIENCE_S)
            # A task, unlike scattered data, is done again if the worker that holds its result dies.
            parcel = client.submit(bytes, _pack(job), pure=False)
            futures = [client.submit(_do_packed, parcel, index, pure=False) for index in indices]
            for future in as_completed(futures, loop=client.loop):
                yield future.result()
        except WorkerStartTimeoutError:
            raise InputError(f"{where}: no worker joined in {_PATIENCE_S} s. Start one with `dask worker`.") from None
        except (OSError, KilledWorker, FutureCancelledError) as error:
            raise InputError(f"{where}: the cluster failed ({error}). The same command resumes.") from None


def _pack(job: Job) -> bytes:
    """With the tables of names, so that entries added from outside reach the workers."""
    job.sources.recent = None
    content = version("funemu"), (job.study, job.scenario, job.draws, job.sources), _TABLES
    return zlib.compress(cloudpickle.dumps(content), 1)


@lru_cache(maxsize=1)
def _unpack(parcel: bytes) -> Job:
    sender, fields, tables = pickle.loads(zlib.decompress(parcel))
    if sender != version("funemu"):
        raise InputError(f"--scheduler: a worker has funemu {version('funemu')}, and this machine {sender}.")
    for own, sent in zip(_TABLES, tables, strict=True):
        own.update(sent)
    return Job(*fields)


def _do_packed(parcel: bytes, index: int) -> tuple[int, bytes]:
    with _ONE_AT_A_TIME:
        return do_chunk(_unpack(parcel), index)


def _follow_parent(parent: int) -> None:
    """Leave Ctrl-C to the parent, and do not outlive it if it is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
