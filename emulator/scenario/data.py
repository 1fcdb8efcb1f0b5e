"""The keys of `[data]`."""

from typing import Annotated, Literal

from funemu.data.partition import PARTITIONS
from funemu.emulator.scenario import fields as f
from funemu.emulator.scenario.fields import Section, key, one_of


class DataKeys(Section):
    source: f.Text = key("synthetic", '"synthetic", "blogfeedback", the path of its zip or folder, or of a table')
    partition: Annotated[str, one_of(PARTITIONS)] = key("iid", '"iid", "target" (sorted by target) or "blog"')
    preprocess: Annotated[str, one_of(("standard", "none"))] = key("standard", '"standard" or "none"')
    target: f.Text | None = key(None, "A table's target column; the last by default", examples=["y"])
    user_column: f.Text | None = key(None, "A table's owner column, which gives the users", examples=["user"])
    test: f.Text | None = key(None, "A second table, of test rows", examples=["test.csv"])
    encoding: f.Text | None = key(None, "The tables' encoding; detected by default", examples=["cp1250"])
    decimal: Literal[".", ","] | None = key(None, "The tables' decimal mark; detected by default", examples=[","])
    threshold: f.Real = key(0.0, "A classifier's label is 1 where the target is above this")
