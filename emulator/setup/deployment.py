"""Who is in the cell, where, with what hardware, and who asks to leave."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Self

import numpy as np

from funemu.data.dataset import Indices
from funemu.data.errors import InputError
from funemu.data.messages import quote, suggest
from funemu.data.tables.devices import DeviceTable
from funemu.emulator.scenario import Scenario
from funemu.emulator.scenario.loading import is_given
from funemu.emulator.scenario.unlearning import Request
from funemu.emulator.setup.inputs import Sources
from funemu.emulator.streams import stream
from funemu.models.radio.network import NEAREST_M, SHADOWING_DB, Array, Network, path_loss_db


@dataclass(frozen=True)
class Cell:
    network: Network  # everyone, leavers included
    requests: tuple[Request, ...]  # in order of time, from 0
    notes: tuple[str, ...]

    @property
    def leavers(self) -> tuple[str, ...]:
        return tuple(request.user for request in self.requests)

    @property
    def stayers(self) -> tuple[str, ...]:
        leaving = set(self.leavers)
        return tuple(user for user in self.network.ids if user not in leaving)

    @property
    def planned(self) -> Network:
        """Those who are left after the first request, for whom the plan is made."""
        gone = {request.user for request in self.requests if request.at == 0}
        return self.network.only([user for user in self.network.ids if user not in gone])

    def uploading(self, bits: float) -> Self:
        return replace(self, network=replace(self.network, upload_bits=bits))


def build_cell(scenario: Scenario, sources: Sources) -> Cell:
    """An upload size that comes from the model is NaN until `uploading` sets it."""
    sources.check(scenario)
    table = sources.devices(scenario)
    owners = sources.dataset(scenario).owners if scenario.data.user_column else None
    ids = _ids(scenario, table, owners)
    columns = dict(table.columns) if table else {}
    notes = [*filter(None, [scenario.note]), *(table.notes if table else ())]
    if owners:
        columns["samples"] = _owned_samples(ids, owners, columns.get("samples"))
        if scenario.data.partition != "iid":
            notes.append("data.partition is not used: data.user_column says who holds which rows.")
    if "gain_db" not in columns and np.any(columns.get("distance_m", NEAREST_M) < NEAREST_M):
        notes.append(f"Devices nearer than {NEAREST_M:g} m have the path loss of {NEAREST_M:g} m.")
    return Cell(_network(scenario, ids, columns), _requests(scenario, ids), tuple(notes))


def _ids(scenario: Scenario, table: DeviceTable | None, owners: dict[str, Indices] | None) -> tuple[str, ...]:
    if table and owners:
        listed = set(table.ids)
        if missing := [user for user in owners if user not in listed]:
            raise InputError(f"{table.name}: user {quote(missing[0])} of data.user_column has no row. Add one.")
        if extra := [user for user in table.ids if user not in owners]:
            hint = suggest(extra[0], list(owners))
            raise InputError(f"{table.name}: device {quote(extra[0])} owns no rows in data.user_column. {hint}")
    ids = table.ids if table else tuple(owners or map(str, range(scenario.network.users)))
    if is_given(scenario, "network.users") and scenario.network.users != len(ids):
        origin = table.name if table else "data.user_column"
        raise InputError(f"network.users is {scenario.network.users}, but {origin} has {len(ids)}. Remove the key.")
    return ids


def _owned_samples(ids: Sequence[str], owners: dict[str, Indices], listed: Array | None) -> Array:
    owned = np.array([len(owners[user]) for user in ids], float)
    if listed is not None and np.any(listed != owned):
        k = int(np.argmax(listed != owned))
        raise InputError(
            f"network.devices: device {quote(ids[k])} has samples = {listed[k]:.0f}, but owns {owned[k]:.0f} rows in "
            "data.user_column. Mend the column `samples`, or remove it."
        )
    return owned


@lru_cache(maxsize=4096)
def _device_draws(seed: int, draw: int, user: str) -> tuple[float, ...]:
    """Uniform x, y and cycles, and a normal shadow."""
    rng = stream(seed, "device", draw, user)
    return (*rng.random(3).tolist(), rng.standard_normal())


def _network(scenario: Scenario, ids: tuple[str, ...], columns: dict[str, Array]) -> Network:
    keys, device = scenario.network, scenario.device
    drawn = np.array([_device_draws(scenario.seed, scenario.draw, user) for user in ids])
    if "gain_db" in columns or "distance_m" in columns:
        distance = columns.get("distance_m", np.full(len(ids), np.nan))
        bearing, shadow = np.linspace(0, 2 * np.pi, len(ids), endpoint=False), np.zeros(len(ids))
    else:
        x, y = (drawn[:, :2].T - 0.5) * keys.area
        distance, bearing, shadow = np.maximum(np.hypot(x, y), NEAREST_M), np.arctan2(y, x), SHADOWING_DB * drawn[:, 3]
    gain_db = columns.get("gain_db", -path_loss_db(np.maximum(distance, NEAREST_M)) - shadow)
    low, high = device.cycles_per_sample[0], device.cycles_per_sample[-1]

    def column(name: str, default: float | Array) -> Array:
        return np.full(len(ids), columns.get(name, default), float)

    return Network(
        ids=ids,
        bandwidth_hz=keys.bandwidth,
        noise_w_per_hz=keys.noise_density,
        upload_bits=np.nan if keys.upload_size == "model" else keys.upload_size,
        capacitance=device.capacitance,
        gain=10 ** (gain_db / 10),
        csi_error=column("csi_error", keys.csi_error),
        cycles_per_sample=column("cycles_per_sample", low + (high - low) * drawn[:, 2]),
        samples=column("samples", device.samples),
        max_power_w=(
            10 ** (columns["max_power_dbm"] / 10 - 3) if "max_power_dbm" in columns else column("", device.max_power)
        ),
        max_frequency_hz=(
            1e9 * columns["max_frequency_ghz"] if "max_frequency_ghz" in columns else column("", device.max_frequency)
        ),
        energy_budget_j=column("energy_budget_j", device.energy_budget),
        position_m=np.column_stack([distance * np.cos(bearing), distance * np.sin(bearing)]),
    )


def _requests(scenario: Scenario, ids: tuple[str, ...]) -> tuple[Request, ...]:
    keys = scenario.unlearning
    leavers = keys.leavers or (() if any(request.at == 0 for request in keys.requests) else ids[:1])
    named = {
        "unlearning.leavers": leavers,
        "unlearning.requests": [request.user for request in keys.requests],
        "emulation.faults": [fault.user for fault in scenario.emulation.faults],
    }
    known = set(ids)
    for key, users in named.items():
        if unknown := [user for user in users if user not in known]:
            raise InputError(f"{key}: there is no user {quote(unknown[0])}. {suggest(unknown[0], ids)}")
    requests = [Request.model_construct(user=user, at=0.0) for user in leavers] + list(keys.requests)
    for request in requests:
        if request.user not in known:
            raise InputError(f"unlearning.requests: user {quote(request.user)} asks to leave twice. Remove one.")
        known.remove(request.user)
    if not known:
        raise InputError("unlearning.leavers: every user leaves, so nobody is left to learn from. Let one stay.")
    return tuple(sorted(requests, key=lambda request: request.at))
