"""The files that a scenario names."""

import os
from functools import lru_cache
from pathlib import Path
from typing import Any

from funemu.data.dataset import Dataset, Indices
from funemu.data.datasets.blogfeedback import TRAIN_ROWS
from funemu.data.datasets.synthetic import synthetic_dataset
from funemu.data.errors import InputError
from funemu.data.messages import printable
from funemu.data.sources import load_dataset
from funemu.data.tables.devices import DeviceTable, read_devices
from funemu.emulator.scenario import Scenario
from funemu.emulator.streams import stream

_MOST_SYNTHETIC_ROWS = 600_000  # a run holds each row about three times, at 2 kB a copy


class Sources:
    """Reads each file once. Filled and pickled, it carries a study's inputs to workers that share no disk."""

    def __init__(self) -> None:
        self.datasets: dict[tuple[str | None, ...], Dataset] = {}
        self.tables: dict[tuple[str | None, ...], DeviceTable] = {}
        self.recent: tuple[Any, Any] | None = None  # the last learning task made from them, and what shaped it
        self._found = {"synthetic", "blogfeedback"}

    def dataset(self, scenario: Scenario, rows_needed: int = 0) -> Dataset:
        """Generated data grows with `rows_needed`, so that every user also has twins."""
        data = scenario.data
        if data.source == "synthetic":
            self.check(scenario)
            if rows_needed > _MOST_SYNTHETIC_ROWS:
                raise InputError(
                    f"device.samples: the users need {rows_needed:,} rows, and synthetic data has at most "
                    f"{_MOST_SYNTHETIC_ROWS:,}. Lower device.samples or network.users."
                )
            return _synthetic(scenario.seed, min(max(TRAIN_ROWS, 2 * rows_needed), _MOST_SYNTHETIC_ROWS))
        options = data.model_dump(include={"target", "user_column", "test", "encoding", "decimal"})
        key = (data.source, *options.values())
        if key not in self.datasets:
            self.datasets[key] = load_dataset(data.source, **options)
        return self.datasets[key]

    def owners(self, scenario: Scenario) -> dict[str, Indices] | None:
        """Each user's rows, where the data says who owns them. Data that cannot say so is not read."""
        return self.dataset(scenario).owners if scenario.data.user_column else None

    def devices(self, scenario: Scenario) -> DeviceTable | None:
        path, data = scenario.network.devices, scenario.data
        if path is None:
            return None
        key = (path, data.encoding, data.decimal)
        if key not in self.tables:
            self.tables[key] = read_devices(Path(path), encoding=data.encoding, decimal=data.decimal)
        return self.tables[key]

    def check(self, scenario: Scenario) -> None:
        """Refuse a wrong source even where its rows are not needed."""
        data = scenario.data
        if data.source == "synthetic" and (data.target or data.user_column or data.test):
            key = "target" if data.target else "user_column" if data.user_column else "test"
            raise InputError(f"data.{key} is for tables, but data.source is synthetic. Give the path of a table.")
        # Unlike Path.exists, this never raises.
        if data.source not in self._found and not os.path.exists(data.source):  # noqa: PTH110
            raise InputError(f"data.source: {printable(data.source)} does not exist.")
        self._found.add(data.source)


@lru_cache(maxsize=1)
def _synthetic(seed: int, rows: int) -> Dataset:
    return synthetic_dataset(stream(seed, "synthetic"), rows=rows)
