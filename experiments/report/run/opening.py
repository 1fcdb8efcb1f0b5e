"""A run's title, and its outcome in two or three sentences that need no symbol and no paper."""

from funemu.emulator.summary import Json
from funemu.experiments.report.page import joined, listed, named, percent, quantity, seconds
from funemu.experiments.report.run.stored import follows_paper, ranked, verdict
from funemu.models.forgetting import FORGOTTEN, NOT_FORGOTTEN


def title(run: Json) -> str:
    data, request = run["data"], run["scenario"]["unlearning"]
    among = "" if request.get("rows") or request.get("classes") else f" of {len(run['users']):,}"
    return f"Forgetting {subject(run)}{among}, on {'synthetic data' if data['synthetic'] else data['name']}"


def subject(run: Json) -> str:
    """What was to be forgotten."""
    request, leavers = run["scenario"]["unlearning"], run["leavers"]
    users = f"user{'s' * (len(leavers) > 1)} {listed([repr(user) for user in leavers])}"
    if classes := request.get("classes"):
        which = f"class{'es' * (len(classes) > 1)} {listed([repr(name) for name in classes])}"
        return f"{which} of {users}" if request.get("leavers") else which
    if rows := request.get("rows"):
        return f"{len(rows) if isinstance(rows, list) else percent(rows)} of the rows of {users}"
    return users


def opening(run: Json) -> str:
    best = run["recommended"]
    sentences = [_success(run, best), _paid_before(run, best)] if best else [_failure(run)]
    return " ".join(filter(None, [*sentences, _promise(run)]))


def _success(run: Json, name: str) -> str:
    method, rivals = run["methods"][name], len(run["methods"]) > 1
    how = " exactly" if method["exact"] else ""
    when = f"in {_time(method)}" if method["time_s"] else "with no time on the air"
    if any(request["at_s"] for request in method["requests"]):
        when += ", counted from the first request"
    helped = ", with the leaver's help," if method["needs_leaver"] else ""
    rank = "; no other did both sooner" if rivals else ""
    return f"The method {named(name)} forgot {subject(run)}{how} {when}{helped} and kept the model good{rank}."


def _paid_before(run: Json, name: str) -> str:
    if not (paid := run["methods"][name]["before_request"]):
        return ""
    cost = f"It paid {seconds(paid['time_s'])} and {quantity(paid['energy_j'], 'J')} before the request"
    for other, method in ranked(run).items():
        if method["reached"] and verdict(run, other) == FORGOTTEN and not method["before_request"]:
            return f"{cost}; with nothing paid in advance, {named(other)} is the quickest, at {_time(method)}."
    return f"{cost}."


def _failure(run: Json) -> str:
    methods, who = ranked(run), subject(run)
    gone, left = ([name for name in methods if verdict(run, name) == one] for one in (FORGOTTEN, NOT_FORGOTTEN))
    good = [name for name, method in methods.items() if method["reached"]]
    if gone:
        stopped = f"{joined(list(map(named, gone)))} forgot, but stopped short of a good model"
        return f"No method both forgot {who} and kept the model good: {stopped}."
    quickest = min(good, key=lambda name: methods[name]["time_s"], default=None)
    then = "No method gave a good model either."
    if quickest:
        then = f"The quickest to a good model was {named(quickest)}, in {_time(methods[quickest])}."
    if not run["audit"]["methods"]:
        return f"The audit is off, so nothing shows whether a method forgot {who}. {then.replace(' either', '')}"
    return f"No method {'forgot' if len(left) == len(methods) else 'is shown to have forgotten'} {who}. {then}"


def _promise(run: Json) -> str:
    """The paper's, for its own method if that ran; or else the prediction for the best method that has one."""
    name = "fun" if "fun" in run["methods"] else run["ladder"]["method"]
    method, promised_s = run["methods"][name], run["paper_delay_s"]
    if promised_s is None or (not follows_paper(run) and name != "fun"):
        return _prediction(run)
    who = "its own method, fun," if name == "fun" else named(name)
    promise = f"The paper promises a good model within {seconds(promised_s)}"
    if not method["reached"]:
        just = "just " if method["gap"] < 2 * run["scenario"]["learning"]["accuracy"] else ""
        return f"{promise}, but {who} stopped {just}short of one."
    if method["time_s"] > promised_s:
        return f"{promise}, but {who} took {seconds(method['time_s'])}."
    if (method["protocol_time_s"] or 0) > promised_s:
        return f"{promise}, and that held only by its own accounting: {who} really needs {_real(method)}."
    return f"{promise}, and that held for {named(name)}."


def _prediction(run: Json) -> str:
    best = run["methods"][run["ranking"][0]]
    if not (run["recommended"] and best["time_s"] and best["plan"]) or best["before_request"]:
        return ""
    said = {"forecast": "The plan predicted {}.", "limit": "Its plan allowed for at most {}."}
    return said.get(best["plan"]["basis"], "").format(seconds(best["plan"]["delay_s"]))


def _real(method: Json) -> str:
    return seconds(method["protocol_time_s"] or method["time_s"])


def _time(method: Json) -> str:
    if not method["protocol_time_s"]:
        return seconds(method["time_s"])
    return f"{_real(method)} ({seconds(method['time_s'])} as the paper counts time)"
