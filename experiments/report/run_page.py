"""A run: what was promised, what happened, and whether the leaver is gone."""

from collections.abc import Callable, Iterator

from funemu.emulator.summary import Json
from funemu.experiments.report import run_charts
from funemu.experiments.report.page import (
    ABSENT,
    Chart,
    Page,
    Section,
    Table,
    counted,
    listed,
    number,
    percent,
    quantity,
    seconds,
    yes,
)
from funemu.experiments.report.plan_page import allocation, optimality, promise
from funemu.models.protocol.exchange import FAILURES


def run_page(run: Json, rounds: list[Json], events: Callable[[], Iterator[Json]]) -> Page:
    plan, data, c, leavers = run["plan"], run["data"], run["constants"], run["leavers"]
    verdict = [promise(plan), *plan["notes"], _verdict_table(run), *_remarks(run), *run["notes"]]
    return Page(
        f"Forgetting user{'s' * (len(leavers) > 1)} {listed([repr(user) for user in leavers])} of "
        f"{len(run['users']):,}, on {'synthetic data' if data['synthetic'] else data['name']}",
        f"{run['scenario']['learning']['model']} model, L = {number(c['smoothness'])}, "
        f"γ = {number(c['strong_convexity'])}, {run['scenario']['emulation']['accounting']} accounting, "
        f"trained in {counted(run['training']['rounds'], 'round')}",
        [
            Section("Verdict", verdict, on_screen=True),
            Section("Progress", [run_charts.gap(run, rounds), run_charts.timeline(run, events)]),
            Section(f"From promise to outcome, for {run['ladder']['method']}", _ladder(run), on_screen=True),
            *_requests(run),
            Section("Forgetting audit", _audit(run)),
            Section("Allocation", [*optimality(plan), *run_charts.cell(run), *allocation(plan)]),
            Section("About this run", _about(run)),
        ],
    )


def _verdict_table(run: Json) -> Table:
    plan, methods = run["plan"], run["methods"]
    budgets = {device["id"]: device["energy_budget_j"] for device in plan["devices"]}

    def hungriest(energies: dict[str, float]) -> str:
        user = max(energies, key=lambda user: energies[user] / budgets[user])
        return f"{number(energies[user])}/{number(budgets[user])}"

    def row(label: str, promised: str, cell: Callable[[Json], str]) -> list[str]:
        return [label, promised, *map(cell, methods.values())]

    planned = hungriest({device["id"]: device["energy_j"] for device in plan["devices"]})
    rows = [
        row("rounds", number(plan["rounds"]), lambda m: number(m["rounds"])),
        row("time", seconds(plan["delay_s"]), lambda m: seconds(m["time_s"])),
        row("energy/budget, J", planned, lambda m: hungriest(m["device_energy_j"])),
        row("gap", f"ε₀ = {number(run['constants']['accuracy'])}", lambda m: number(m["gap"])),
        row("reached ε₀", "", lambda m: yes(m["reached"])),
        row("test R²", "", lambda m: number(m["test_r2"])),
        row("test RMSE", "", lambda m: number(m["test_rmse"])),
        ["audit", "", *(measures["verdict"] for measures in run["audit"]["methods"].values())],
    ]
    if any(m["outages"] for m in methods.values()):
        rows.insert(2, row("outages", "", lambda m: percent(m["outages"] / m["uploads"] if m["uploads"] else 0)))
    return Table(["", "promised", *methods], rows)


def _remarks(run: Json) -> Iterator[str]:
    if not run["training"]["reached"]:
        yield f"Training {run['training']['why']}."
    if run["reach"] and not run["reach"]["enough"] and "fun" in run["methods"]:
        yield run["reach"]["why"]
    for name, m in run["methods"].items():
        if not m["reached"] or m["stop"] in FAILURES:
            yield f"{name} {m['why']}.{'' if m['reached'] else ' It did not reach ε₀.'}"
        elif m["certified_distance"] is not None:
            yield f"{name} {m['why']}, certified within {number(m['certified_distance'])} of the retrained optimum."
        elif not m["rounds"]:
            yield f"{name} ran no round: its starting model was already within ε₀."
        for key, what in (("over_budget", "went over its energy budget in"), ("given_up", "was given up after")):
            if m[key]:
                user, first = min(m[key].items(), key=lambda entry: entry[1])
                more = f", and {len(m[key]) - 1:,} more followed" if len(m[key]) > 1 else ""
                yield f"Under {name}, device {user!r} {what} round {first:,}{more}."
    if run["training"]["reached"] and run["audit"]["controls"]["untouched"]["verdict"] == "inconclusive":
        hint = "a smaller learning.accuracy" + (
            "" if run["scenario"]["audit"]["trigger"] else ", or audit.trigger=true"
        )
        yield f"The audit cannot tell the untouched model from the retrained one. Try {hint}."


def _ladder(run: Json) -> list[str | Table | Chart]:
    ladder = run["ladder"]
    rows = [[r["label"], seconds(r["time_s"]) if r["finished"] else "does not finish"] for r in ladder["rungs"]]
    held = f"All devices finish together; {ladder['slowest']!r} needs the most band to keep up."
    if ladder["slowest_waits"]:
        held = f"Device {ladder['slowest']!r} held the rounds up: it was last in {ladder['slowest_waits']:,} of "
        held += f"{counted(ladder['waits'], 'wait')}."
    return [Table(["", ""], rows), held, run_charts.ladder(ladder)]


def _requests(run: Json) -> list[Section]:
    requests = [m["requests"] for m in run["methods"].values()]
    if not any(request["at_s"] for request in requests[0]):
        return []

    def waited(request: Json) -> str:
        if request["stop"] in (None, *FAILURES):
            return "never"
        short = "" if request["stop"] in ("gap", "gradient") else ", short of ε₀"
        return seconds(request["ended_s"] - request["at_s"]) + short

    rows = [[same[0]["user"], seconds(same[0]["at_s"]), *map(waited, same)] for same in zip(*requests, strict=True)]
    return [Section("Time to be forgotten", [Table(["user", "asked at", *run["methods"]], rows)], on_screen=True)]


def _audit(run: Json) -> list[str | Table]:
    controls = run["audit"]["controls"]
    models = [*controls.values(), *run["audit"]["methods"].values()]
    planted = controls["untouched"]["trigger_effect"]

    def auc(attack: Json | None) -> str:
        return f"{attack['value']:.3f} ({attack['low']:.2f}–{attack['high']:.2f})" if attack else ABSENT

    rows = [
        ["distance to the retrained optimum", *(percent(m["distance_share"]) for m in models)],
        *(
            [f"RMSE on {whose} rows", *(f"{m[key]:.5g}" if m[key] is not None else ABSENT for m in models)]
            for whose, key in (("the leavers'", "leaver_rmse"), ("the stayers'", "stayer_rmse"), ("test", "test_rmse"))
        ),
        ["attack AUC (95%)", *(auc(m["attack"]) for m in models)],
    ]
    if planted:
        rows.append(["trigger effect left", *(percent(m["trigger_effect"] / planted) for m in models)])
    rows += [[f"by {key}", *(m["verdicts"][key] for m in models)] for key in controls["untouched"]["verdicts"]]
    rows.append(["verdict", *(m["verdict"] for m in models)])
    kinds = [
        f"{name} is {'exact' if m['exact'] else 'approximate'}: {m['dependence']}."
        for name, m in run["methods"].items()
    ]
    return [
        "The first two columns are controls: the trained model, untouched, and DANE retrained to ε₀. Distance and "
        "trigger effect are shares of the untouched model's. A measure is inconclusive if the controls are alike.",
        Table(["", *controls, *run["audit"]["methods"]], rows),
        " ".join(kinds),
    ]


def _about(run: Json) -> list[str | Table]:
    data, methods = run["data"], run["methods"].values()
    rows = [
        ["energy of all devices", *(quantity(m["energy_j"], "J") for m in methods)],
        ["bits sent", *(quantity(m["bits"], "bit") for m in methods)],
        ["uploads tried", *(number(m["uploads"]) for m in methods)],
        ["deadlines missed", *(number(m["missed_deadlines"]) for m in methods)],
        ["stored at the base station", *(quantity(m["stored_bytes"], "B") for m in methods)],
        ["least norm ratio α", *(number(m["alpha"]) for m in methods)],
        ["largest norm ratio β", *(number(m["beta"]) for m in methods)],
    ]
    return [
        Table(["", *run["methods"]], rows),
        *([run["reach"]["why"]] if run["reach"] else []),
        f"Data: {data['name']}, with {data['train_rows']:,} training rows, {data['test_rows']:,} test rows and "
        f"{counted(data['features'], 'feature')}. Seed {run['seed']}, draw {run['scenario']['draw']}.",
        ", ".join(f"{name} {version}" for name, version in run["versions"].items()) + ".",
    ]
