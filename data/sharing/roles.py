"""Which rows serve for fitting, for validation and for testing. No row that is to be forgotten does."""

from dataclasses import dataclass

import numpy as np

from funemu.data.dataset import Indices
from funemu.data.sharing.requests import Forgetting
from funemu.data.sharing.split import Split

_FEWEST_ROWS = 50  # to fit or validate on
_FEWEST_TEST_ROWS = 20
_MOST_TEST_ROWS = 20_000  # They are scored in every round.
_MOST_VALIDATION_ROWS = 4_000


@dataclass(frozen=True)
class Roles:
    """Training rows of the dataset."""

    test: Indices
    validation: Indices
    validation_unseen: bool
    fitted: Indices  # all but test rows and forgotten ones
    fitted_by_standard: Indices  # those that nobody holds, and where they are few, the kept ones too
    kept_rows: int
    notes: tuple[str, ...]


def assign_roles(split: Split, forgetting: Forgetting, *, spare_tests: bool, rng: np.random.Generator) -> Roles:
    """With `spare_tests`, rows that nobody holds are test rows: half of them, or all where they are few."""
    held, usable = np.zeros_like(forgetting.private), ~forgetting.private
    for holding in split.holdings.values():
        held[holding.shard] = True
    test = split.test[usable[split.test]]
    usable[test] = False
    free, kept = np.flatnonzero(usable & ~held), np.flatnonzero(usable & held)
    by_standard = free if len(free) >= _FEWEST_ROWS else np.flatnonzero(usable)
    # Separate streams, so that a draw does not depend on how many rows an earlier one had.
    for_test, for_free, for_kept = map(np.random.default_rng, rng.integers(2**63, size=3))
    free, notes = for_free.permutation(free), []
    if spare_tests and len(free) >= _FEWEST_TEST_ROWS:
        test, free = np.split(
            free, [min(len(free) // 2 if len(free) >= 2 * _FEWEST_ROWS else len(free), _MOST_TEST_ROWS)]
        )
        usable[test] = False
        notes.append(f"The test rows are {len(test):,} rows that no user holds.")
    elif len(test) > _MOST_TEST_ROWS:
        notes.append(f"Of the {len(test):,} rows held out for testing, {_MOST_TEST_ROWS:,} are scored.")
        test = for_test.choice(test, _MOST_TEST_ROWS, replace=False)
    elif len(test):
        notes.append(f"{len(test):,} rows are held out for testing.")
    unseen = len(free) >= _FEWEST_ROWS
    validation = (free if unseen else for_kept.permutation(kept))[:_MOST_VALIDATION_ROWS]
    return Roles(test, validation, unseen, np.flatnonzero(usable), by_standard, len(kept), tuple(notes))
