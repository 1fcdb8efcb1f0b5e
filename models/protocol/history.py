"""What the base station keeps from training."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from funemu.models.arrays import Array


@dataclass(frozen=True)
class History:
    """Axes of users follow `users`. Algorithm 1 needs only `norms`."""

    users: tuple[str, ...]
    samples: Array
    start: Array  # w⁰
    trained: Array
    norms: Array  # (stored rounds, users): ‖h_k‖ in rounds 1, 1 + Δi, …
    summed_norms: Array  # (blocks, users): ‖Σ h_k‖ over each block of Δi rounds
    snapshot_weights: Array  # (snapshots, weights): the model in rounds ever further apart, from the first
    snapshot_gradients: Array  # (snapshots, users, weights): what the users sent in those rounds
    rounds: int = 0
    last_updates: Array | None = None  # (users, weights): of the last round, where the algorithm has updates
    as_trained: Array | None = None  # `trained` becomes the model in hand at a later request, and this does not

    def columns(self, users: Sequence[str]) -> list[int]:
        position = {user: k for k, user in enumerate(self.users)}
        return [position[user] for user in users]

    def shares(self, users: Sequence[str]) -> Array:
        samples = self.samples[self.columns(users)]
        return samples / samples.sum()

    def first_gradient(self, users: Sequence[str]) -> Array:
        """∇F(w⁰) over these users; zero if training needed no round."""
        if not len(self.snapshot_gradients):
            return np.zeros_like(self.start)
        return self.shares(users) @ self.snapshot_gradients[0, self.columns(users)]


class Recorder:
    """Builds the history round by round."""

    def __init__(self, users: Sequence[str], samples: Array, start: Array, interval: int) -> None:
        self._users, self._samples, self._start, self._interval = tuple(users), samples, start, interval
        self._rounds, self._next_snapshot = 0, 0
        self._block = np.zeros((len(users), len(start)))
        self._updates: Array | None = None
        self._norms: list[Array] = []
        self._summed: list[Array] = []
        self._snapshots: list[tuple[Array, Array]] = []
        self._latest: list[tuple[Array, Array]] = []

    def add(self, weights: Array, gradients: Array | None, updates: Array | None) -> None:
        """One round: the model that went out, and every user's gradient and update, as far as they were sent."""
        if updates is not None:
            self._add_updates(updates)
        if gradients is not None:
            self._latest = [(weights, gradients)]
            if self._rounds == self._next_snapshot:
                self._snapshots.append(self._latest.pop())
                self._next_snapshot = max(self._rounds + 1, int(1.4 * self._rounds))
        self._rounds += 1

    def _add_updates(self, updates: Array) -> None:
        self._updates = updates
        if self._rounds % self._interval == 0:
            self._norms.append(np.linalg.norm(updates, axis=1))
            self._summed.append(self._norms[-1])
            self._block = updates
        else:
            self._block = self._block + updates
            self._summed[-1] = np.linalg.norm(self._block, axis=1)

    def history(self, trained: Array) -> History:
        users, size, snapshots = len(self._users), len(self._start), self._snapshots + self._latest
        return History(
            users=self._users,
            samples=self._samples,
            start=self._start,
            trained=trained,
            norms=np.reshape(self._norms, (-1, users)),
            summed_norms=np.reshape(self._summed, (-1, users)),
            snapshot_weights=np.reshape([weights for weights, _ in snapshots], (-1, size)),
            snapshot_gradients=np.reshape([gradients for _, gradients in snapshots], (-1, users, size)),
            rounds=self._rounds,
            last_updates=self._updates,
            as_trained=trained,
        )
