"""One small table, written in every format that is read."""

import bz2
import gzip
import io
import json
import lzma
import zipfile

import numpy as np

X = np.array([[0.5, -2, 0], [1500, 0, 0.1], [2, 4, 1e-7], [1 / 3, 1, 1]])
Y = np.array([1.25, 0, -1, 1])
ROWS = np.column_stack([X, Y])
NAMES = ["a", "b", "c", "y"]
CSV = ("a,b,c,y\n" + "".join(",".join(map(repr, row)) + "\n" for row in ROWS.tolist())).encode()


def written(write):
    file = io.BytesIO()
    write(file)
    return file.getvalue()


def zipped(members):
    def write(file):
        with zipfile.ZipFile(file, "w") as archive:
            for name, content in members.items():
                archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)

    return written(write)


def workbook(**sheets):
    import openpyxl

    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return written(book.save)


def frame():
    import pandas as pd

    return pd.DataFrame(ROWS, columns=NAMES)


def libsvm(zero_based):
    from sklearn.datasets import dump_svmlight_file

    return written(lambda file: dump_svmlight_file(X, Y, file, zero_based=zero_based, comment="made here"))


def leaf(shards):
    held = {user: {"x": x, "y": y} for user, (x, y) in shards.items()}
    return json.dumps({"users": list(shards), "user_data": dict(sorted(held.items()))}).encode()


def npz(**arrays):
    return written(lambda file: np.savez_compressed(file, **arrays))


def savetxt(**options):
    return written(lambda file: np.savetxt(file, ROWS, **options))


FORMATS = {
    "savetxt": savetxt,
    "savetxt with a header": lambda: savetxt(header="made in 2024\na b c y", footer="the end"),
    "savetxt with commas": lambda: savetxt(header="a,b,c,y", delimiter=","),
    "aligned": lambda: savetxt(fmt="%26.17g"),
    "spaces and tabs": lambda: savetxt(fmt="%.17g  %.17g %.17g\t%.17g"),
    "doubled tabs": lambda: savetxt(delimiter="\t").replace(b"\t", b"\t\t", 1),
    "default header": lambda: frame().set_axis(range(4), axis=1).to_csv().encode(),
    "fenced": lambda: b"```csv\n" + CSV + b"```\n",
    "gzip": lambda: gzip.compress(CSV, mtime=0),
    "bzip2": lambda: bz2.compress(CSV),
    "xz": lambda: lzma.compress(CSV),
    "zip": lambda: zipped({"d/": b"", "d/t.csv": CSV, "d/README.txt": b"Hello", "__MACOSX/d/._t.csv": b"\0"}),
    "xlsx": lambda: workbook(About=[["A study"]], Rows=[["Title"], [], [None, *NAMES], *([None, *r] for r in ROWS)]),
    "zipped xlsx": lambda: zipped({"t.xlsx": workbook(Rows=ROWS.tolist())}),
    "parquet": lambda: written(frame().set_axis([5, 1, 7, 2]).to_parquet),
    "libsvm": lambda: libsvm(zero_based=False),
    "libsvm from zero": lambda: libsvm(zero_based=True),
    "leaf": lambda: leaf({"u": (X.tolist(), Y.tolist())}),
    "npz": lambda: npz(X=X, y=Y),
    "npz without names": lambda: written(lambda file: np.savez(file, X, Y[:, None])),
    "npz of columns": lambda: npz(**dict(zip(NAMES, ROWS.T, strict=True))),
    "npy": lambda: written(lambda file: np.save(file, ROWS.astype(">f8"))),
    "arff": lambda: (
        b"% A study\n@RELATION r\n"
        + b"".join(b"@attribute '%s' numeric\n" % name.encode() for name in NAMES)
        + b"@data\n% rows\n"
        + CSV.partition(b"\n")[2]
    ),
}
