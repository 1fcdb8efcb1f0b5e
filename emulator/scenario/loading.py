"""Scenarios from TOML files and dotted keys, and back."""

import tomllib
from collections.abc import Iterator, Mapping
from copy import deepcopy
from pathlib import Path
from typing import Any

from pydantic import ValidationError
from pydantic.fields import FieldInfo

from funemu.data.errors import InputError
from funemu.data.messages import suggest
from funemu.data.sources import IN_MEMORY, NAMED_SOURCES
from funemu.data.tables.text import read_text
from funemu.emulator.scenario import Scenario
from funemu.emulator.scenario.fields import Section, plain_key

_PATH_KEYS = {"data.source": (*NAMED_SOURCES, IN_MEMORY), "data.test": (), "network.devices": ()}
_RESERVED_WORDS = ("synthetic", "blogfeedback")  # any other word gives way to a file of that name


def known_keys() -> Iterator[tuple[str, FieldInfo]]:
    """Every dotted key, in the order of the file."""
    for name, field in Scenario.model_fields.items():
        if isinstance(field.default, Section):
            yield from ((f"{name}.{inner}", info) for inner, info in type(field.default).model_fields.items())
        else:
            yield name, field


def read_scenario(path: str | Path | None = None, settings: Mapping[str, Any] | None = None) -> Scenario:
    """A scenario: the defaults, a file's keys over them, and `settings` over those.

    Parameters
    ----------
    path
        A TOML file. Paths in it are relative to it.
    settings
        Dotted keys and their values, as in `{"network.bandwidth": "10 MHz"}`. Paths are relative to the working folder.

    Returns
    -------
    Scenario
        Frozen, with every quantity in SI units.

    Raises
    ------
    InputError
        If the file cannot be read, or a key is unknown or has a bad value. The message names it.
    """
    if path is None:
        return change(Scenario(), settings or {})
    path = Path(path)
    try:
        tree = _parse_toml(read_text(path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        hint = 'Text and quantities need straight quotes ("20 MHz"), and numbers a decimal point.'
        raise InputError(f"{path}: not valid TOML: {error}. {hint}") from None
    from_file = dict(_flatten(tree, f"{path}: "))
    given = _normalise(settings or {}, Path.cwd())
    return _validate(_nest({}, _normalise(from_file, path.parent) | given), f"{path}: ", overridden=tuple(given))


def change(scenario: Scenario, settings: Mapping[str, Any]) -> Scenario:
    """A scenario with some keys changed.

    Parameters
    ----------
    scenario
        From `read_scenario`. It stays as it is.
    settings
        Dotted keys and their values. None puts a key back to its default.

    Returns
    -------
    Scenario
        The changed copy.

    Raises
    ------
    InputError
        If a key is unknown or has a bad value.
    """
    return _validate(_nest(scenario.model_dump(exclude_unset=True), _normalise(settings, Path.cwd())))


def fill(scenario: Scenario, defaults: Mapping[str, Any]) -> Scenario:
    """A copy with these dotted keys set, except those that were given."""
    return change(scenario, {name: value for name, value in defaults.items() if not is_given(scenario, name)})


def is_given(scenario: Scenario, dotted: str) -> bool:
    section, name = dotted.split(".")
    return name in getattr(scenario, section).model_fields_set


def value_of(scenario: Scenario, dotted: str) -> Any:
    value: Any = scenario
    for name in dotted.split("."):
        value = getattr(value, name)
    return value


def resolved(scenario: Scenario) -> dict[str, Any]:
    """Every key that has a value, as TOML or JSON can hold it."""
    tree = scenario.model_dump(mode="json", exclude_none=True)
    tree["emulation"]["accounting"] = scenario.accounting
    if scenario.learning.algorithm != "dane" and not is_given(scenario, "unlearning.methods"):
        del tree["unlearning"]["methods"]  # they are settled only with the model
    return tree


def parse_value(text: str) -> Any:
    """A TOML value, or else bare text."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (tomllib.TOMLDecodeError, RecursionError):
        return text.strip()


def dotted_key(key: str) -> str:
    return ".".join(plain_key(part) for part in key.split("."))


def _parse_toml(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        # Text pasted from a web page has no-break spaces, which look right in an editor.
        return tomllib.loads(text.replace("\N{NO-BREAK SPACE}", " "))


def _flatten(tree: Mapping[str, Any], origin: str) -> Iterator[tuple[str, Any]]:
    seen = set()
    for name, value in tree.items():
        entries = {f"{name}.{inner}": v for inner, v in value.items()} if isinstance(value, dict) else {name: value}
        for key, entry in entries.items():
            if dotted_key(key) in seen:
                raise InputError(f"{origin}{key!r} is given twice, in different spellings.")
            seen.add(dotted_key(key))
            yield key, entry


def _normalise(settings: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    found = {dotted_key(key): value for key, value in settings.items()}
    for key, words in _PATH_KEYS.items():
        value = found.get(key)
        word = value.strip().lower() if isinstance(value, str) else None
        if word in words and (word in _RESERVED_WORDS or not (folder / str(value).strip()).is_file()):
            found[key] = word
        elif isinstance(value, Path) or (isinstance(value, str) and value.strip()):
            found[key] = str(_locate(str(value).strip(), folder))
    if isinstance(over := found.get("study.over"), dict):
        found["study.over"] = {dotted_key(key): values for key, values in _flatten(over, "study.over: ")}
    return found


def _locate(text: str, folder: Path) -> Path:
    path = Path.home() / text[2:] if text.startswith("~/") else Path(text)
    return (folder / path).absolute()


def _nest(tree: dict[str, Any], settings: Mapping[str, Any]) -> dict[str, Any]:
    tree = deepcopy(tree)
    for key, value in settings.items():
        section, _, name = key.partition(".")
        holder = tree.setdefault(section, {}) if name else tree
        if not isinstance(holder, dict):
            raise InputError(f"{key}: {section} is a single value, not a section.")
        if name.startswith("over."):
            holder.setdefault("over", {})[name.removeprefix("over.")] = value
        elif value is None:
            holder.pop(name or section, None)
        else:
            holder[name or section] = value
    return tree


def _validate(tree: dict[str, Any], origin: str = "", overridden: tuple[str, ...] = ()) -> Scenario:
    try:
        return Scenario.model_validate(tree)
    except ValidationError as error:
        lines: dict[str, str] = {}
        for problem in error.errors():
            key, message = _explain(problem)
            lines.setdefault(key.partition("[")[0], f"{'' if key.startswith(overridden) else origin}{key}: {message}")
        raise InputError("\n".join(lines.values())) from None


def _explain(problem: Mapping[str, Any]) -> tuple[str, str]:
    place, given = problem["loc"], problem["input"]
    key = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in place).lstrip(".")
    if problem["type"] == "extra_forbidden":
        if len(place) > 2:
            return key, "unknown key."
        if isinstance(given, dict) and given and len(place) == 1:
            key = f"{key}.{next(iter(given))}"
        names = [name for name, _ in known_keys()]
        misplaced = [name for name in names if name.endswith(f".{key.rpartition('.')[2]}")]
        return key, f"unknown key. {suggest(misplaced[0] if len(misplaced) == 1 else key, names)}"
    if problem["type"] == "value_error":
        return key, str(problem["ctx"]["error"])
    if problem["type"] == "missing":
        return key, "is required."
    if problem["type"] == "model_type":
        return key, f"needs a table of keys, not {given!r}."
    rule = problem["msg"].replace("Input ", "").replace("Tuple ", "").replace(" after validation, not 0", "")
    return key, f"{rule}, not {given!r}."
