"""The base station as a SimPy process: its side of Algorithm 1, with deadlines and fresh allocations."""

import math
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np
import simpy

from funemu.emulator.engine.device import Answer, Device
from funemu.emulator.engine.orders import Ending, Order, Process, Tray
from funemu.emulator.engine.schedule import GRADIENT, UPDATE, Schedule
from funemu.emulator.engine.trace import STATION, Trace
from funemu.emulator.engine.uplink import Grant
from funemu.emulator.scenario import Scenario
from funemu.models.radio.network import Array, Network

Reschedule = Callable[[Network], Schedule | None]

DEADLINE_ROUNDS = 3
_TIE = 1e-9
_FREE_PHASE_SHARE = 1e-6  # of the deadline: enough to notice a device that is away


class Learner(Protocol):
    """The mathematics of a run, as the base station needs it."""

    weights: Array
    rounds: int

    def answer_of(self, user: str) -> Answer: ...

    def aim(self, stayers: Sequence[str], present: Sequence[str]) -> None: ...

    def begin(self, time_s: float) -> None: ...

    def ending(self) -> Ending | None:
        """Tested before each round."""

    def direction(self, gradients: dict[str, Array]) -> Array | None:
        """ξ∇F, or None if the gradient shows that the work is done."""

    def advance(self, updates: dict[str, Array], time_s: float) -> None: ...


class Station:
    def __init__(
        self,
        env: simpy.Environment,
        scenario: Scenario,
        schedule: Schedule,
        reschedule: Reschedule,
        learner: Learner,
        hardware: Network,
    ) -> None:
        self._env, self._keys, self._learner = env, scenario.emulation, learner
        self._reschedule, self._estimated = reschedule, schedule.network
        # Without fading, fresh estimates would only repeat the old ones.
        self._replan_every, self._planned_in = scenario.plan.replan_every if scenario.channel.coherence_time else 0, 0
        self.trace = Trace()
        self.devices = {
            user: Device(env, scenario, hardware, k, learner.answer_of(user), self.trace)
            for k, user in enumerate(hardware.ids)
        }
        self.stayers, self.present = list(hardware.ids), list(hardware.ids)
        self.given_up: dict[str, int] = {}  # and in which round
        self.waits = self.missed_deadlines = 0
        self.last_in: Counter[str] = Counter()  # the waits in which a device alone was last
        self.failure: Ending | None = None
        self._misses: Counter[str] = Counter()
        self._adopt(schedule)
        learner.aim(self.stayers, self.present)

    def run(self) -> Process:
        """Rounds until the learner or a failure ends them. An interrupt drops the round in hand."""
        try:
            while not (ending := self.failure or self._learner.ending()):
                due = self._replan_every and self._learner.rounds - self._planned_in >= self._replan_every
                if due or len(self.present) < len(self._schedule.network.ids):
                    self._plan_again()
                yield from self._round()
        except simpy.Interrupt:
            return None
        return ending

    def dismiss(self, leavers: Collection[str]) -> None:
        self.stayers = [user for user in self.stayers if user not in leavers]
        self._keep([user for user in self.present if user not in leavers])

    def _round(self) -> Process:
        learner, asked = self._learner, self.present
        replies = yield from self._gather(GRADIENT, asked, None)
        if not (replies or self.failure or GRADIENT in self._grants):
            yield self._env.timeout(self._deadlines_s[UPDATE])  # or empty rounds would use up all patience in no time
        if replies and (direction := learner.direction(replies)) is not None:
            replies = yield from self._gather(UPDATE, list(replies), direction)
            if replies:
                learner.advance(replies, self._env.now)
        if self.failure is None and (self._misses or len(replies) < len(asked)):
            self._misses = Counter({user: self._misses[user] + 1 for user in asked if user not in replies})
            if lost := [user for user, count in self._misses.items() if count >= self._keys.patience]:
                self.given_up |= dict.fromkeys(lost, learner.rounds)
                self._keep([user for user in asked if user not in self.given_up])

    def _gather(self, phase: str, users: list[str], direction: Array | None) -> Process:
        """Broadcast, wait for the replies, and give them in a fixed order, whatever the order of their arrival."""
        grants, waits = self._grants.get(phase), self._keys.policy == "wait"
        if grants:
            yield from self._pause(phase, "broadcast", self._keys.downlink_time)
        tray, number = Tray(self._env, len(users), waits=waits), self._learner.rounds + 1
        for user in users:
            grant = grants[user] if grants else None
            self.devices[user].inbox.put(Order(number, phase, self._learner.weights, direction, grant, tray))
        # Late on the clock, a short deadline could be lost in rounding.
        deadline_s = self._deadlines_s[phase] * (1 + _TIE) + 8 * math.ulp(self._env.now)
        try:
            yield tray.complete if waits else tray.complete | self._env.timeout(deadline_s)
        finally:
            tray.closed = True
            for user in users:
                self.devices[user].recall()
        self.failure = tray.failure
        if self.failure:
            return {}
        lasted_s = self._env.now - tray.arrivals_s[0]
        self.missed_deadlines += len(tray.replies) < len(users) or lasted_s > deadline_s
        if len(tray.replies) < len(users):
            self.last_in.update(user for user in users if user not in tray.replies)
        elif grants and tray.arrivals_s[-1] - tray.arrivals_s[-2] > _TIE * lasted_s:
            self.last_in[next(reversed(tray.replies))] += 1
        if grants:
            self.waits += 1
            yield from self._pause(phase, "aggregate", self._keys.station_time)
        return {user: tray.replies[user] for user in users if user in tray.replies}

    def _pause(self, phase: str, activity: str, seconds: float) -> Process:
        if seconds:
            start_s = self._env.now
            try:
                yield self._env.timeout(seconds)
            finally:
                self.trace.add(self._learner.rounds + 1, STATION, phase, activity, (start_s, self._env.now), 0.0, 0.0)

    def _keep(self, present: list[str]) -> None:
        self.present = present
        if not present:
            self.failure = Ending("stalled", "stalled: every device has left or missed its deadlines")
        self._learner.aim(self.stayers, present or self.stayers)

    def _plan_again(self) -> None:
        """From fresh estimates. Where no allocation is feasible for them, the old grants stand."""
        network = self._estimated.only(self.present)
        amplitudes = np.array([self.devices[user].uplink.estimate(self._env.now) for user in self.present])
        fresh = self._reschedule(replace(network, gain=network.gain * amplitudes**2))
        self._adopt(fresh or self._schedule.only(self.present))
        self._planned_in = self._learner.rounds

    def _adopt(self, schedule: Schedule) -> None:
        self._schedule, network = schedule, schedule.network
        guarded = np.sqrt(network.robust_gain / self._estimated.only(network.ids).gain)
        self._grants = {}
        for name, phase in schedule.phases.items():
            rows = np.column_stack([*vars(phase.allocation).values(), guarded]).tolist()
            self._grants[name] = {
                user: Grant(phase.passes, network.upload_bits, *row)
                for user, row in zip(network.ids, rows, strict=True)
            }
        round_s = schedule.round_s
        deadline_s = DEADLINE_ROUNDS * round_s if self._keys.deadline is None else self._keys.deadline
        self._deadlines_s = {
            name: deadline_s * (schedule.phase_s(name) / round_s or _FREE_PHASE_SHARE) for name in (GRADIENT, UPDATE)
        }
