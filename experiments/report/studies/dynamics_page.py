"""Fading, requests and faults."""

import math
from collections.abc import Callable
from typing import Any

from funemu.emulator.summary import Json
from funemu.experiments.report.drawing import legend, log_scale, series, short
from funemu.experiments.report.page import Chart, Section, Table, interval, number, percent, seconds
from funemu.experiments.rows import distinct, groups, where

_WORTHWHILE = 0.9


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
    moving = where(stored["rows"], part="moving")
    jakes = [
        "With Jakes' fading, where a device may start in a fade:",
        _by_policy(moving, {"link": "link", "case": "speed"}, faded),
    ]
    return [
        Section("Advice", _advice(fading, moving), on_screen=True),
        Section(
            "Fading: mean time (and outage rate)",
            [
                f"{method} under {stored['scenario']['emulation']['accounting']} accounting, with a Rician factor of "
                f"{channel['rician_k']:g}. Planning again costs no time here. "
                "Under HARQ, an outage is an upload that needs increments.",
                _by_policy(fading, {"link": "link", "coherence_time_s": "coherence"}, faded),
                *(jakes if moving else ()),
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


def _advice(fading: list[Json], moving: list[Json]) -> list[str]:
    once = [row for row in (*fading, *moving) if row["policy"] == fading[0]["policy"]]
    links = {link: own for (link,), own in groups(once, "link").items()}
    real = [link for link in links if link != "adaptive"] or list(links)
    best = min(real, key=lambda link: max(map(_slowdown, links[link])))
    spans = "; ".join(f"{link}, {_span(own)}" for link, own in links.items())
    ideal = " The adaptive link knows the channel, which no real one does." if "adaptive" in links else ""
    advice = [f"Under fading, use the {best} link. Over the time without fading, each link takes: {spans}.{ideal}"]
    for link in real:
        gains = []
        for (coherence_s,), own in groups(where(fading, link=link), "coherence_time_s").items():
            quickest = min(own, key=_slowdown)
            if _slowdown(quickest) < _WORTHWHILE * _slowdown(own[0]):
                gains.append(
                    f"{quickest['policy']} at a coherence time of {seconds(coherence_s)} ({_time(quickest)} against "
                    f"{_time(own[0])})"
                )
        if len(distinct(fading, "policy")) > 1:
            verdict = f"plan again {', and '.join(gains)}" if gains else "planning again gains less than a tenth"
            advice.append(f"On the {link} link, {verdict}.")
    return advice


def _slowdown(row: Json) -> float:
    return math.inf if row["unfinished"] or row["mean_slowdown"] is None else row["mean_slowdown"]


def _span(rows: list[Json]) -> str:
    known = [row["mean_slowdown"] for row in rows if row["mean_slowdown"] is not None]
    span = " to ".join(dict.fromkeys(map(number, (min(known), max(known))))) + " times" if known else "no known time"
    return span + (", and some runs never end" if any(row["unfinished"] for row in rows) else "")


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
