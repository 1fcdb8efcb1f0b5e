"""The commented scenario that `funemu init` writes, made from the keys themselves."""

from funemu.emulator.scenario.loading import known_keys
from funemu.emulator.scenario.writing import toml_value

_INTRODUCTION = """\
# A funemu scenario. Every key is optional: remove the "#" before one to set it.
# The values shown are the defaults, or examples where the comment says so.
# A quantity is a number in SI units, or text with a unit. Paths are relative to this file.
"""


def commented_scenario() -> str:
    lines, current = [_INTRODUCTION], ""
    for dotted, field in known_keys():
        section, _, name = dotted.rpartition(".")
        if section != current:
            lines.append(f"[{section}]")
            current = section
        value, remark = (field.examples[0], " For example:") if field.examples else (field.default, "")
        lines += [f"## {field.description}.{remark}", f"# {name} = {toml_value(value)}", ""]
    return "\n".join(lines)
