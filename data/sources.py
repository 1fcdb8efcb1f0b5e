"""From the scenario's `data.source` to a dataset."""

import os
from dataclasses import replace
from pathlib import Path

from funemu.data.dataset import Dataset
from funemu.data.datasets import blogfeedback, download
from funemu.data.errors import InputError
from funemu.data.tables.samples import read_samples

BLOGFEEDBACK_VARIABLE = "FUNEMU_BLOGFEEDBACK"


def load_dataset(
    source: str,
    *,
    target: str | None = None,
    user_column: str | None = None,
    test: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Dataset:
    """`source` is "blogfeedback", the path of its zip or folder, or the path of a table."""
    for key, value in (("source", source), ("test", test)):
        if value is not None and not value.strip():
            raise InputError(f"data.{key} is empty. Give a path, or leave the key out.")
    path = _path(source)
    by_name = source.strip().casefold() == "blogfeedback"
    # Unlike Path.is_dir, os.path.isdir never raises, and the readers explain a bad path.
    if by_name or path.suffix.casefold() == ".zip" or os.path.isdir(path):  # noqa: PTH112
        for key, value in (("target", target), ("user_column", user_column), ("test", test)):
            if value is not None:
                raise InputError(
                    f"data.{key} is for tables, but data.source is BlogFeedback, a zip or a folder. "
                    f"Remove data.{key}, or give the path of a table."
                )
        return _named_blogfeedback() if by_name else blogfeedback.read_blogfeedback(path)

    test_path = None if test is None else _path(test)
    dataset = read_samples(
        path, target=target, user_column=user_column, test=test_path, encoding=encoding, decimal=decimal
    )
    if path.name == blogfeedback.TRAIN_FILE:
        note = f"{path.name} was read as a plain table. Give its folder for log(1 + y) targets, blogs and test rows."
        return replace(dataset, notes=(*dataset.notes, note))
    return dataset


def _path(text: str) -> Path:
    try:
        return Path(text).expanduser()
    except (RuntimeError, ValueError):  # A name that only starts with a tilde.
        return Path(text)


def _named_blogfeedback() -> Dataset:
    supplied = os.environ.get(BLOGFEEDBACK_VARIABLE)
    if supplied == "":
        raise InputError(f"{BLOGFEEDBACK_VARIABLE} is set but empty. Unset it, or give BlogFeedback's zip or folder.")
    if supplied is not None:
        try:
            return blogfeedback.read_blogfeedback(_path(supplied))
        except InputError as error:
            raise InputError(f"{BLOGFEEDBACK_VARIABLE}: {error}") from None
    archive = download.fetch(
        url=blogfeedback.URL,
        sha256=blogfeedback.SHA256,
        cache=download.cache_folder(),
        advice=f"Get the file another way, then give its path as data.source or in {BLOGFEEDBACK_VARIABLE}.",
    )
    return blogfeedback.read_blogfeedback(archive)
