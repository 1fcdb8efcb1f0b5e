"""Reading a large CSV of mixed columns, against pandas and against a tenth of its rows."""

import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np

from funemu.data.sources import load_dataset
from funemu.experiments.benchmark.measures import Line, command, ratio, timed
from funemu.experiments.report.page import number

_ROWS = 500_000
_TURNS = 5
_LOAD = "import sys; from funemu.data.sources import load_dataset; load_dataset(sys.argv[1])"


def write_mixed_table(path: Path, rows: int) -> None:
    """A CSV of 30 columns: an id, 13 of decimals, 5 of integers, 6 of categories, 2 flags, 2 of dates and a name."""
    import pandas as pd

    rng = np.random.default_rng(0)

    def with_gaps(values: np.ndarray) -> np.ndarray:
        return np.where(rng.random(rows) < 0.05, np.nan, values)

    seconds = np.datetime64("2020-01-01T00:00:00") + rng.integers(10**8, size=rows)
    columns = {
        "id": np.arange(rows),
        "name": [f"Person {code:x}, junior" for code in rng.integers(2**40, size=rows).tolist()],
        "day": seconds.astype("datetime64[D]"),
        "moment": seconds,
        **{f"flag{k}": rng.random(rows) < 0.3 for k in range(2)},
        **{f"kind{k}": rng.choice([f"level {n}" for n in range(3**k + 1)], rows) for k in range(6)},
        **{f"count{k}": rng.integers(10 ** (k + 1), size=rows) for k in range(5)},
        **{f"gappy{k}": with_gaps(rng.normal(size=rows).round(3)) for k in range(4)},
        **{f"value{k}": rng.lognormal(3, size=rows).round(4) for k in range(9)},
    }
    pd.DataFrame(columns).to_csv(path, index=False)


def tables(source: str) -> Iterator[Line]:
    """The lines on loading tables. They use generated files, whatever `source` is."""
    import pandas as pd

    with tempfile.TemporaryDirectory() as folder:
        tiny, small, large = (Path(folder, f"{rows}.csv") for rows in (100, _ROWS // 10, _ROWS))
        for path in (tiny, small, large):
            write_mixed_table(path, int(path.stem))
        load_dataset(str(tiny))  # imports the readers
        works = [partial(load_dataset, str(small)), partial(load_dataset, str(large)), partial(pd.read_csv, large)]
        small_s, large_s, pandas_s = map(median, zip(*([timed(w) for w in works] for _ in range(_TURNS)), strict=True))
        bare_gb, small_gb, large_gb = (command(sys.executable, "-c", _LOAD, str(p))[1] for p in (tiny, small, large))
    yield ratio(f"A CSV of {_ROWS:,} rows and 30 mixed columns, funemu over pandas", large_s, pandas_s, most=3)
    yield ratio("Its time over that of a tenth of the rows", large_s, small_s, most=12)
    few_gb, many_gb = small_gb - bare_gb, large_gb - bare_gb
    measured = f"{number(many_gb / few_gb)}× ({number(many_gb)} GB and {number(few_gb)} GB beyond the libraries)"
    yield Line("Its memory over that of a tenth of the rows", measured, "12×", many_gb <= 12 * few_gb)
