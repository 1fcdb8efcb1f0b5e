"""Sizes past which input is refused at once, before it can exhaust memory or time."""

from funemu.data.errors import InputError

MAX_USERS = 100_000
MAX_ROWS = 5_000_000
MAX_COLUMNS = 5_000
MAX_CELLS = 250_000_000
MAX_ROUNDS = 1_000_000
MAX_UNPACKED_BYTES = 2_000_000_000


def check_shape(where: str, rows: int, columns: int) -> None:
    for count, limit, what in (
        (columns, MAX_COLUMNS, "columns"),
        (rows, MAX_ROWS, "rows"),
        (rows * columns, MAX_CELLS, "cells"),
    ):
        if count > limit:
            raise InputError(f"{where}: {count:,} {what} are more than the limit of {limit:,}. Use fewer.")


def check_bytes(where: str, size: int) -> None:
    if size > MAX_UNPACKED_BYTES:
        raise InputError(
            f"{where}: {size:,} bytes of content are more than the limit of {MAX_UNPACKED_BYTES:,}. Use a smaller file."
        )
