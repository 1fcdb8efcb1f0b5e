"""The keys of `[audit]`."""

from funemu.emulator.scenario import fields as f
from funemu.emulator.scenario.fields import Section, key


class AuditKeys(Section):
    trigger: bool = key(False, "Plant a trigger: a new column that is 1 in the leavers' rows alone")
    trigger_shift: f.Real = key(4.0, "How far their targets move, in standard deviations of the others'", gt=0, le=1e6)
    tolerance: f.Real = key(
        0.05, "Forgotten means within this share of the way from retrained to untouched", gt=0, lt=1
    )
