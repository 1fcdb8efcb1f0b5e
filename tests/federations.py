"""Small datasets, and a short way to share them out."""

import numpy as np

from funemu.data.dataset import Column, Dataset, Rows
from funemu.data.federation import federate


def table(columns, targets, owners=None, kinds=None):
    """As a reader gives it: text becomes its place among the sorted texts, and None a gap."""
    described, values = zip(*(_column(name, cells, kinds or {}) for name, cells in columns.items()), strict=True)
    target, numbers = _column("y", targets, {})
    if owners is not None:
        owners = {user: np.flatnonzero(np.array(owners) == user) for user in dict.fromkeys(owners)}
    rows = Rows(np.column_stack(values), numbers)
    return Dataset("t.csv", False, rows, None, owners, None, (), described, "y", target.texts or None)


def _column(name, cells, kinds):
    if texts := tuple(sorted({cell for cell in cells if isinstance(cell, str)})):
        cells = [None if cell is None else texts.index(cell) for cell in cells]
    return Column(name, "text" if texts else kinds.get(name, "number"), texts), np.array(cells, float)


def share_out(dataset, sizes=None, seed=0, **options):
    options = {"partition": "iid", "preprocess": "none", "leavers": ["a"]} | options
    return federate(dataset, sizes or dict.fromkeys(dataset.owners, 0), rng=np.random.default_rng(seed), **options)


def as_bytes(rows):
    return rows.features.shape, rows.features.tobytes(), rows.targets.tobytes()
