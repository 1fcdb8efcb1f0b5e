"""Tables whose columns have types: Parquet files and DataFrames."""

import re
from collections.abc import Sequence
from typing import IO, Any

import pyarrow as pa
import pyarrow.compute as pc

from funemu.data.limits import check_bytes, check_shape
from funemu.data.tables.cells import is_text, plain_type
from funemu.data.tables.formats.packing import refusing_damage
from funemu.data.tables.names import tidy
from funemu.data.tables.table import Cells, Table


def read_parquet(stream: IO[bytes], where: str) -> Table:
    """The columns of a Parquet file. Its size is checked in its footer, before any row is read."""
    from pyarrow import parquet

    with refusing_damage(where, pa.ArrowException, KeyError):
        footer = parquet.read_metadata(stream)
        check_shape(where, footer.num_rows, footer.num_columns)
        check_bytes(where, sum(footer.row_group(group).total_byte_size for group in range(footer.num_row_groups)))
        schema = footer.schema.to_arrow_schema()
        texts = [field.name for field in schema if is_text(field.type)]
        flat = [field.name for field in schema if not pa.types.is_nested(field.type)]
        stored = parquet.ParquetFile(stream, metadata=footer, read_dictionary=texts).read(flat, use_threads=False)
        stored.validate(full=True)
        # A long text that many rows repeat is stored once.
        check_bytes(where, sum(map(_unpacked_bytes, stored.columns)))
        read = iter(stored.columns)
        columns = []
        for field in schema:
            cells = next(read) if field.name in flat else pa.nulls(footer.num_rows, field.type)
            columns.append(plain_type(cells.cast(pa.string()) if field.name in texts else cells))
    return _typed_table(where, [re.sub(r"^__index_level_\d+__$", "", name) for name in schema.names], columns)


def _unpacked_bytes(cells: pa.ChunkedArray) -> int:
    if not (pa.types.is_dictionary(cells.type) and is_text(cells.type.value_type)):
        return cells.nbytes
    return sum(pc.sum(pc.binary_length(part.dictionary).take(part.indices)).as_py() or 0 for part in cells.chunks)


def from_frame(frame: Any, where: str) -> Table:
    """The columns of a pandas DataFrame, without its index; or those of an Arrow table or a Polars DataFrame."""
    if not hasattr(frame, "iloc"):
        stored = pa.table(frame)
        check_shape(where, *stored.shape)
        return _typed_table(where, stored.column_names, list(map(plain_type, stored.columns)))
    check_shape(where, *frame.shape)
    names = [" ".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in frame.columns]
    return _typed_table(where, names, [to_cells(frame.iloc[:, column]) for column in range(len(names))])


def to_cells(values: Any) -> Cells:
    """A NumPy vector or a pandas Series as a column. Values of mixed types become their text."""
    try:
        if values.dtype.name == "category":
            values = values.cat.rename_categories(str)  # They may be intervals, or of mixed types.
        elif values.dtype.kind == "S":
            values = values.astype(str)
        return plain_type(pa.array(values, from_pandas=True))
    except (pa.ArrowException, OverflowError, TypeError, ValueError):
        import pandas as pd

        present = pd.notna(values)
        texts = (
            str(value).encode(errors="replace") if there else None for value, there in zip(values, present, strict=True)
        )
        return pa.array(texts, pa.string())


def _typed_table(where: str, names: Sequence[str], columns: Sequence[Cells]) -> Table:
    return Table(where, tuple(map(tidy, names)), tuple(columns), point_reason="the typed columns")
