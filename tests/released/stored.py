"""What release 0.1.0 stored, which is kept in `stored.json.gz`, and the commands that made it.

To make it again, install release 0.1.0 and run `python tests/released/stored.py API.md`, with that release's
docs/api.md. Reports and pictures are left out, since they are drawn from the rest.
"""

import gzip
import json
import os
import re
import shlex
import shutil
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from unittest import mock

from recorded import write_table

ARCHIVE = Path(__file__).with_name("stored.json.gz")
HERE = b"<here>"  # stands for the folder in which the commands ran

_SMALL = "--set network.users=4 --set device.samples=20 --set learning.xi=0.3"
_TABLE = "--data samples.csv --set data.user_column=user --set data.preprocess=none --set learning.xi=0.3"
RUNS = {
    "plain": f"run {_SMALL} --set learning.eta=0.1",
    "eventful": f"run {_TABLE} --set plan.model=measured --set audit.trigger=true --set channel.error=gaussian "
    "--set unlearning.methods=retrain,fun,fun-summed,warm-start --set emulation.policy=go-on "
    """--set 'unlearning.requests=[{user="u3", at="2.9 ms"}]' --set 'emulation.faults=[{user="u2", at="2.1 ms"}]'""",
}
# Each has two chunks or more, and leaves some axes at their defaults.
STUDIES = {
    "figures": "study figures --set network.users=3 --over network.users=3,5 --draws 21",
    "planned": "study sweep l4-gamma2 --over network.users=3,4,5,6 --draws 101",
    "emulated": f"study sweep {_TABLE} --over 'network.bandwidth=5 MHz,20 MHz' --emulate --draws 2 --out emulated",
    "lemma1": f"study lemma1 {_SMALL} --set learning.ridge=2 --set data.partition=iid --over learning.eta=0.1 "
    "--draws 2",
    "methods": f"study methods {_TABLE} --over learning.accuracy=0.01 --over learning.xi=1 --draws 2 --out methods",
    "csi": f"study csi {_TABLE} --over network.csi_error=0.2 --over channel.error_size=0.2 --over plan.scheme=proposed "
    "--draws 11 --out csi",
    "dynamics": f"study dynamics {_TABLE} --set 'channel.coherence_time=10 ms' --draws 1 --out dynamics",
}
# With every default. Only their manifests are kept.
BARE = ("figures", "lemma1", "methods", "csi", "dynamics")


def unpack(part, folder):
    """Put one part of the archive into a folder, as if its command had run there."""
    place = f"{folder}{os.sep}".replace("\\", "\\\\").encode()
    for name, text in json.loads(gzip.decompress(ARCHIVE.read_bytes()))[part].items():
        path, content = Path(folder, name), text.encode("latin-1")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.replace(HERE + b"/", place) if path.suffix in (".json", ".toml") else content)


def _make(root, api_page):
    from funemu.experiments import cli
    from funemu.experiments.studies import checkpoints

    save = checkpoints.Checkpoints.save

    def save_and_stop(*arguments):
        save(*arguments)
        raise KeyboardInterrupt

    def call(part, command):
        (root / part).mkdir(parents=True, exist_ok=True)
        os.chdir(root / part)
        if "samples.csv" in command:
            write_table(".")
        sys.argv = ["funemu", *shlex.split(command)]
        with suppress(SystemExit):
            cli.main()

    call("init", "init")
    examples = re.findall(r"^```python\n(.*?)^```", api_page, re.MULTILINE | re.DOTALL)
    (root / "api").mkdir()
    (root / "api/examples.py").write_text("\n".join(examples), encoding="utf-8")
    for name, command in RUNS.items():
        call(f"run-{name}", f"{command} --out run")
    for name, command in STUDIES.items():
        with mock.patch.object(checkpoints.Checkpoints, "save", save_and_stop):
            call(f"half-{name}", f"{command} --jobs 1")
        call(f"finished-{name}", f"{command} --jobs 1")
    with (
        mock.patch.object(checkpoints.Checkpoints, "save", save_and_stop),
        mock.patch("funemu.experiments.studies.workers.do_chunk", lambda job, index: (index, b"")),
    ):
        for name in BARE:
            call(f"bare-{name}", f"study {name} --jobs 1")
            shutil.rmtree(next(Path().glob("runs/*/chunks")))


def _pack(root):
    """By part and path, each file's bytes as the characters of Latin-1."""
    parts = {}
    for path in sorted(root.rglob("*.*")):
        if path.suffix not in (".html", ".png", ".pdf"):
            part, *name = path.relative_to(root).parts
            content = path.read_bytes().replace(bytes(root / part), HERE)
            parts.setdefault(part, {})["/".join(name)] = content.decode("latin-1")
    ARCHIVE.write_bytes(gzip.compress(json.dumps(parts).encode(), mtime=0))


if __name__ == "__main__":
    page = Path(sys.argv[1]).read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as scratch:
        _make(Path(scratch), page)
        _pack(Path(scratch))
