"""Fading, requests and faults."""

from collections.abc import Callable
from typing import Any

from funemu.emulator.summary import Json
from funemu.experiments.report.drawing import legend, log_scale, series, short
from funemu.experiments.report.page import Chart, Section, Table, interval, number, percent, seconds
from funemu.experiments.rows import distinct, groups, where


def sections(stored: Json) -> list[Section]:
    fading, requests, faults = (where(stored["rows"], part=part) for part in ("fading", "requests", "faults"))
    method, channel = stored["findings"]["method"], stored["scenario"]["channel"]

    def faded(own: list[Json]) -> str:
        return f"{_time(own[0])} ({percent(own[0]['mean_outage_rate'])})"

    def waits(own: list[Json]) -> str:
        times = [row["mean_time_s"] for row in own]
        return "never" if None in times else f"{seconds(sum(times) / len(times))} ({number(own[0]['mean_rounds'])})"

    failures = [
        [
            row["case"],
            row["policy"],
            interval(row, "time_s") if row["mean_time_s"] is not None else "never ends",
            number(row["mean_gap"]),
            f"{row['reached']}/{row['draws'] - row['infeasible']}",
            number(row["mean_test_r2"]),
        ]
        for row in faults
    ]
    return [
        Section(
            "Fading: mean time (and outage rate)",
            [
                f"{method} under {stored['scenario']['emulation']['accounting']} accounting, with a Rician factor of "
                f"{channel['rician_k']:g}. Planning again costs no time here.",
                _by_policy(fading, {"link": "link", "coherence_time_s": "coherence"}, faded),
                *(_fading_chart(link, own) for (link,), own in groups(fading, "link").items()),
            ],
            on_screen=True,
        ),
        Section(
            "Requests: mean time to be forgotten (and rounds in all)",
            [
                'A run is the time that one request takes alone. "batch" lets the work in hand finish; "one batch" '
                "waits for the last request.",
                _by_policy(requests, {"case": "requests"}, waits),
                *(
                    _requests_chart(k, case, own)
                    for k, ((case,), own) in enumerate(groups(requests, "case").items(), 1)
                ),
            ],
            on_screen=True,
        ),
        Section(
            "One device fails",
            [
                "The gap counts every user who should have stayed.",
                Table(["fault", "policy", "time, s", "gap", "reached ε₀", "test R²"], failures, labels=2),
            ],
            on_screen=True,
        ),
    ]


def _time(row: Json) -> str:
    return seconds(row["mean_time_s"]) + (f", {row['unfinished']} unfinished" if row["unfinished"] else "")


def _by_policy(rows: list[Json], labels: dict[str, str], cell: Callable[[list[Json]], str]) -> Table:
    body = [
        [
            *(name if isinstance(name, str) else seconds(name) for name in names),
            *map(cell, groups(own, "policy").values()),
        ]
        for names, own in groups(rows, *labels).items()
    ]
    return Table([*labels.values(), *distinct(rows, "policy")], body, labels=len(labels))


def _fading_chart(link: str, rows: list[Json]) -> Chart:
    def draw(axes: Any) -> None:
        for k, ((policy,), own) in enumerate(groups(rows, "policy").items()):
            own = sorted(own, key=lambda row: row["coherence_time_s"])
            series(axes, k, policy, [row["coherence_time_s"] for row in own], own, "slowdown")
        axes.set(xlabel="Coherence time (s)", ylabel="Time over that without fading")
        log_scale(axes)
        log_scale(axes, "x")
        legend(axes, 3)

    return Chart(f"fading-{link}", f"The {link} link. Bands are 95% intervals.", draw)


def _requests_chart(place: int, case: str, rows: list[Json]) -> Chart:
    def draw(axes: Any) -> None:
        users = distinct(rows, "user")
        for k, ((policy,), own) in enumerate(groups(rows, "policy").items()):
            series(axes, k, policy, [users.index(row["user"]) for row in own], own, "time_s")
        axes.set_xticks(range(len(users)), map(short, users))
        axes.set(xlabel="User, in order of request", ylabel="Time to be forgotten (s)", ylim=(0, None))
        legend(axes, 3)

    return Chart(f"requests-{place}", f"Requests: {case}.", draw)
