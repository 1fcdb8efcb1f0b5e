"""A method's own plan, from the exchanges that it is expected to need."""

from dataclasses import replace

from funemu.emulator.engine.schedule import Schedule
from funemu.emulator.planning.accounting import accounted
from funemu.emulator.planning.exchanges import Demand, budgeted_count, explain_infeasible, schedule_demands
from funemu.emulator.planning.payload import payload_of
from funemu.emulator.planning.plans import Plan
from funemu.emulator.setup.task import Task
from funemu.models.allocation.schemes import Scheme
from funemu.models.protocol.exchange import Count, Exchange
from funemu.models.protocol.station import Forecast


def plan_exchanges(task: Task, name: str, forecast: Forecast, scheme: Scheme, dane: Plan | None) -> Plan:
    """The best allocation for these exchanges. Any of DANE's keep the allocation of its plan, `dane`."""
    demands = [_demand(task, exchange, count) for exchange, count in forecast.items()]
    own = tuple(demand for demand in demands if demand.exchange.algorithm != "dane")
    shared = dane if len(own) < len(demands) else None
    schedule = shared.schedule if shared else schedule_demands(task.cell.planned, own, scheme)
    if schedule is None:
        raise explain_infeasible(own, scheme, name)
    plan = Plan(
        model=shared.model if shared else "measured",
        scheme=scheme,
        constants=shared.constants if shared else None,
        eta=shared.eta if shared else None,
        method=name,
        rounds=0,
        delay_s=0.0,
        schedule=schedule,
        budget_rounds=sum(demand.budgeted for demand in own) + (shared.budget_rounds if shared else 0),
        demands=own,
        bound_applies=False,
        basis="forecast",
    )
    return _timed(task, plan, demands, accounted(schedule, task.scenario.accounting))


def _demand(task: Task, exchange: Exchange, expected: Count | float) -> Demand:
    count = expected if isinstance(expected, Count) else Count(expected, expected, expected)
    network = task.first_leavers if exchange.by_leavers else task.cell.planned
    if count.users is not None:
        network = network.only([user for user in network.ids if user in count.users])
    network = replace(network, upload_bits=payload_of(task).bits(exchange))
    return Demand(exchange, count, budgeted_count(count, task.scenario.plan.energy_reserve), network)


def _timed(task: Task, plan: Plan, demands: list[Demand], schedule: Schedule) -> Plan:
    """With the likely delay and its range. DANE's two exchanges count as one round."""
    keys, rounds, delays_s = task.scenario.emulation, [0.0] * 3, [0.0] * 3
    for demand in demands:
        if demand.exchange in schedule.free or not demand.network.ids:
            continue
        phase = schedule.phase_for(demand.exchange) or plan.allocate(demand.exchange, demand.network)
        overhead_s = (
            keys.downlink_time + keys.station_time + payload_of(task).broadcast_s(phase.exchange, phase.network)
        )
        for k, count in enumerate(demand.count[:3]):
            assert isinstance(count, int | float)
            delays_s[k] += count * (phase.duration_s + overhead_s)
            rounds[k] += count * ((demand.exchange.algorithm, demand.exchange.name) != ("dane", "gradient"))
    likely, low, high = (round(count) for count in rounds)
    return replace(
        plan, rounds=likely, rounds_range=(low, high), delay_s=delays_s[0], delay_range_s=(delays_s[1], delays_s[2])
    )
