import json
import sys
from typing import NamedTuple

import pytest
from scenarios import table_settings

from funemu.experiments.cli import main


class Done(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out, parse_constant=pytest.fail)

    @property
    def text(self):
        """What the terminal shows, unwrapped."""
        assert self.code == 0, self.err
        return " ".join(self.out.split())


@pytest.fixture
def funemu(tmp_path, monkeypatch, capsys):
    """The command line, run in this process from an empty folder."""
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["funemu", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        return Done(stop.value.code, *capsys.readouterr())

    return call


@pytest.fixture
def tiny(tmp_path):
    """Arguments for a table of a few users, as in `scenarios.small`."""

    def arguments(shards=None, **options):
        settings = table_settings(tmp_path, shards, **options)
        return [part for key, value in settings.items() for part in ("--set", f"{key}={value}")]

    return arguments
