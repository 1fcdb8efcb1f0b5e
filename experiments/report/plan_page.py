"""A plan, in words and as a table."""

from funemu.emulator.summary import Json
from funemu.experiments.report.page import Page, Section, Table, counted, number, quantity, seconds

_MOST_DEVICES = 200


def plan_page(plan: Json) -> Page:
    c = plan["constants"]
    symbols = {"L": "smoothness", "γ": "strong_convexity", "δ": "step_size", "ξ": "xi", "ε₀": "accuracy"}
    return Page(
        f"Plan for {counted(len(plan['devices']), 'device')}",
        ", ".join(f"{symbol} = {number(c[key])}" for symbol, key in symbols.items()),
        [
            Section("Promised", [promise(plan), *optimality(plan), *plan["notes"]], on_screen=True),
            Section("Allocation", allocation(plan), on_screen=True),
        ],
    )


def promise(plan: Json) -> str:
    if plan["model"] == "paper":
        return (
            f"T* = {seconds(plan['delay_s'])}: J = {number(plan['rounds'])} rounds of {quantity(plan['round_s'], 's')} "
            f"at η* = {number(plan['eta'])} ({plan['scheme']})."
        )
    worst = f" The tighter bound guarantees {seconds(plan['worst_case_s'])}." if plan["worst_case_s"] else ""
    return (
        f"Predicted {seconds(plan['delay_s'])} for {plan['method']}: {counted(plan['rounds'], 'round')} of "
        f"{quantity(plan['round_s'], 's')} with {counted(plan['local_steps'], 'local step')}, "
        f"η = {number(plan['eta'])} ({plan['scheme']}, measured).{worst}"
    )


def optimality(plan: Json) -> list[str]:
    if not plan["lower_bound_s"]:
        return []
    above = plan["delay_s"] / plan["lower_bound_s"] - 1
    return [f"Lower bound {seconds(plan['lower_bound_s'])}: T* is within {100 * above:.2f}% of the best possible."]


def allocation(plan: Json) -> list[str | Table]:
    devices = plan["devices"]
    rows = [
        [
            device["id"],
            "+".join(device["limits"]) or "none",
            f"{device['gain_db']:.1f}",
            *(number(device[key] / unit) for key, unit in (("bandwidth_hz", 1e6), ("power_w", 1e-3))),
            *(number(device[key] / unit) for key, unit in (("frequency_hz", 1e9), ("compute_s", 1e-3))),
            number(device["upload_s"] / 1e-3),
            quantity(device["energy_j"], "J"),
        ]
        for device in devices[:_MOST_DEVICES]
    ]
    header = ("id", "limit", "gain dB", "band MHz", "power mW", "CPU GHz", "compute ms", "upload ms", "energy")
    notes = ["Times are for one round, and energy for all. A limit is one that the device has reached."]
    if "phases" in devices[0]:
        notes.append("Band, power and CPU are those of the update phase; the JSON has both phases.")
    if len(devices) > _MOST_DEVICES:
        notes.append(f"These are the first {_MOST_DEVICES} of {len(devices):,} devices; the JSON has all.")
    return [Table([name.replace(" ", "\n") for name in header], rows, labels=2), " ".join(notes)]
