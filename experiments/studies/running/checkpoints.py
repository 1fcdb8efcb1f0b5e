"""A study's folder: which study it belongs to, and the chunks that are finished."""

import json
import os
import zlib
from hashlib import blake2b
from pathlib import Path
from typing import Any

import numpy as np

from funemu.data.errors import InputError
from funemu.data.messages import printable
from funemu.emulator.scenario.loading import resolved
from funemu.emulator.summary import Json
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
from funemu.experiments.studies.study import Job

TABLE = "table.csv"


def encode(results: list[Any]) -> bytes:
    return zlib.compress(json.dumps(results, allow_nan=False).encode(), 1)


def decode(content: bytes) -> list[Any]:
    return json.loads(zlib.decompress(content))


class Checkpoints:
    def __init__(self, job: Job, folder: Path | None) -> None:
        """By default the folder is named after the job, so that the same command finds it again."""
        identity = _identity(job)
        name = blake2b(json.dumps(identity).encode(), digest_size=4).hexdigest()
        self.folder = folder or RUNS / f"{job.study}-{name}"
        known = os.path.lexists(self.folder / MANIFEST)
        if known:
            self._refuse_another(identity)
        elif taken := [
            name for name in (RESULT, REPORT, SCENARIO, TABLE, "chunks") if os.path.lexists(self.folder / name)
        ]:
            raise InputError(f"{printable(self.folder)} already holds {taken[0]}. Choose another folder.")
        self._manifest = None if known else to_json(stamp("study") | {"identity": identity})
        with staged(self.folder):
            pass  # an unwritable folder is noticed now

    def _refuse_another(self, identity: Json) -> None:
        earlier = read_stamped(self.folder / MANIFEST).get("identity")
        earlier = earlier if isinstance(earlier, dict) else {}
        if differing := [key for key in identity | earlier if identity.get(key) != earlier.get(key)]:
            raise InputError(
                f"{printable(self.folder)} holds a different study: it differs in {', '.join(differing[:5])}. "
                "Choose another folder."
            )

    def _path(self, index: int) -> Path:
        return self.folder / "chunks" / f"{index:05}.json.zlib"

    def save(self, index: int, content: bytes) -> None:
        # Claimed with the first chunk, so that a study refused for bad input leaves nothing behind.
        if self._manifest:
            with staged(self.folder) as stage:
                (stage / MANIFEST).write_text(self._manifest)
            self._manifest = None
        path = self._path(index)
        with staged(path.parent) as stage:
            (stage / path.name).write_bytes(content)

    def load(self, index: int) -> list[Any] | None:
        """None for a chunk that is missing, or whose checksum fails: it is computed again."""
        try:
            return decode(self._path(index).read_bytes())
        except (OSError, zlib.error):
            return None


def _identity(job: Job) -> Json:
    """The keys that differ from their defaults, so that a key added in a later release leaves it as it was."""
    digest = blake2b(digest_size=16)
    for dataset in job.sources.datasets.values():
        for rows in filter(None, (dataset.train, dataset.test)):
            digest.update(np.ascontiguousarray(rows.features).data)
            digest.update(np.ascontiguousarray(rows.targets).data)
        digest.update(repr({user: rows.tolist() for user, rows in (dataset.owners or {}).items()}).encode())
    for table in job.sources.tables.values():
        digest.update(repr((table.ids, {name: column.tolist() for name, column in table.columns.items()})).encode())
    own, usual = (_dotted(resolved(scenario)) for scenario in (job.scenario, type(job.scenario)()))
    return {
        "the study's name": job.study,
        "--draws": job.draws,
        **{key: value for key, value in own.items() if value != usual.get(key)},
        "the order of its axes": list(job.axes),
        "the content of its files": digest.hexdigest(),
    }


def _dotted(tree: Json) -> Json:
    sections = {name: keys for name, keys in tree.items() if isinstance(keys, dict)}
    inner = {f"{name}.{key}": value for name, keys in sections.items() for key, value in keys.items()}
    return {name: value for name, value in tree.items() if name not in sections} | inner
