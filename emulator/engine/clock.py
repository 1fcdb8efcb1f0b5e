"""One stage on the clock: requests arrive, the base station serves them, and the meters are read."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import simpy

from funemu.emulator.engine.device import Answer
from funemu.emulator.engine.orders import Ending, Process
from funemu.emulator.engine.schedule import Schedule
from funemu.emulator.engine.station import Learner, Reschedule, Station
from funemu.emulator.engine.trace import Trace
from funemu.emulator.scenario import Scenario
from funemu.emulator.scenario.emulation import EmulationKeys
from funemu.emulator.scenario.plan import PlanKeys
from funemu.emulator.scenario.radio import ChannelKeys
from funemu.emulator.scenario.unlearning import Request, UnlearningKeys
from funemu.models.radio.network import Array, Network


@dataclass(frozen=True)
class Service:
    user: str
    at_s: float
    ended_s: float | None  # when the work for it ended; None if a failure came first
    stop: str | None  # and how


@dataclass(frozen=True)
class Meters:
    time_s: float
    ending: Ending
    uploads: int  # attempts
    outages: int
    bits: float
    energy_j: dict[str, float]
    over_budget: dict[str, int]  # the round in which each such device passed its budget
    given_up: dict[str, int]
    waits: int
    missed_deadlines: int
    last_in: dict[str, int]
    services: tuple[Service, ...]
    trace: Trace


class Counting:
    """A learner that learns nothing, to time a known number of rounds."""

    def __init__(self, rounds: int, *, closing_gradient: bool = False) -> None:
        self.weights, self.rounds = np.zeros(0), 0
        self._wanted, self._closing = rounds, closing_gradient

    def answer_of(self, user: str) -> Answer:
        return lambda weights, direction: weights

    def aim(self, stayers: Sequence[str], present: Sequence[str]) -> None:
        pass

    def begin(self, time_s: float) -> None:
        pass

    def ending(self) -> Ending | None:
        return Ending("counted", "") if self.rounds >= self._wanted and not self._closing else None

    def direction(self, gradients: dict[str, Array]) -> Array | None:
        if self.rounds < self._wanted:
            return self.weights
        self._closing = False
        return None

    def advance(self, updates: dict[str, Array], time_s: float) -> None:
        self.rounds += 1


def undisturbed(scenario: Scenario, *, channel: bool = False, overheads: bool = True) -> Scenario:
    """Without faults, deadlines and batching; and without the true channel, unless it is asked for."""
    kept = scenario.emulation.model_dump(include={"downlink_time", "station_time"} if overheads else set())
    update = {"emulation": EmulationKeys(**kept), "unlearning": UnlearningKeys()}
    if not channel:
        update |= {"channel": ChannelKeys(error="none"), "plan": PlanKeys()}
    return scenario.model_copy(update=update)


def emulate(
    scenario: Scenario,
    schedule: Schedule,
    learner: Learner,
    *,
    later: Sequence[Request] = (),
    first: Sequence[Request] = (),
    reschedule: Reschedule = lambda network: None,
    hardware: Network | None = None,
) -> Meters:
    """Work from time 0 for the `first` requests. `hardware` is the devices as they are, if not as they were planned."""
    env = simpy.Environment()
    station = Station(env, scenario, schedule, reschedule, learner, hardware or schedule.network)
    services: list[Service] = []
    desk = env.process(_serve(env, scenario.unlearning, station, learner, list(first), deque(later), services))
    ending = env.run(until=desk)
    assert isinstance(ending, Ending)
    devices = station.devices.values()
    return Meters(
        time_s=float(env.now),
        ending=ending,
        uploads=sum(device.uploads for device in devices),
        outages=sum(device.outages for device in devices),
        bits=sum(device.bits for device in devices),
        energy_j={device.id: device.energy_j for device in devices},
        over_budget={device.id: device.over_budget_round for device in devices if device.over_budget_round},
        given_up=station.given_up,
        waits=station.waits,
        missed_deadlines=station.missed_deadlines,
        last_in=dict(station.last_in.most_common()),
        services=tuple(services),
        trace=station.trace,
    )


def _serve(
    env: simpy.Environment,
    keys: UnlearningKeys,
    station: Station,
    learner: Learner,
    waiting: list[Request],
    coming: deque[Request],
    services: list[Service],
) -> Process:
    """A request always drops the round in hand and takes its user off the air at once, however it is then served."""
    batches = keys.serve == "batch"
    window_s = keys.batch_window if batches else 0.0
    serving: list[Request] | None = None
    start_s = window_s
    while True:
        arrival_s = coming[0].at if coming else math.inf
        if serving is None and start_s < arrival_s:
            yield env.timeout(max(0.0, start_s - env.now))
            serving, waiting, start_s = waiting, [], math.inf
            learner.begin(env.now)
        arrival = env.timeout(max(0.0, arrival_s - env.now)) if coming else env.event()
        if serving is None:
            yield arrival
        else:
            work = env.process(station.run())
            yield work | arrival
            if work.is_alive:
                work.interrupt()
            if ending := (yield work):
                services += [Service(request.user, request.at, env.now, ending.kind) for request in serving]
                serving = None
                if station.failure or not (waiting or coming):
                    services += [Service(request.user, request.at, None, None) for request in (*waiting, *coming)]
                    return ending
                continue
        arrived = [coming.popleft() for _ in range(sum(request.at == arrival_s for request in coming))]
        station.dismiss({request.user for request in arrived})
        if serving is not None and not batches:
            waiting, serving = serving, None
        waiting += arrived
        start_s = waiting[0].at + window_s
