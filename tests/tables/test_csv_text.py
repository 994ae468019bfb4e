"""A few rows are written without polars, and must read back as those that it writes."""

import csv
import io

import numpy as np
import polars as pl
from hypothesis import given, settings
from hypothesis import strategies as st

from fishpower.tables.output import put_csv

TEXT = st.text('ab é漁,"\r\n\t=+-@1.', max_size=5)
ROW = st.tuples(TEXT, st.floats(), st.integers(-(2**63), 2**63 - 1), st.booleans())


def read_back(table):
    put_csv(table, file := io.BytesIO())
    header, *rows = csv.reader(io.StringIO(file.getvalue().decode(), newline=""))
    return header, [(text, number and float(number), *rest) for text, number, *rest in rows]


@settings(max_examples=150, deadline=None, derandomize=True)
@given(st.lists(ROW, min_size=1, max_size=6))
def test_columns_are_written_as_polars_writes_them(rows):
    kinds = {"=level": object, "a,b": float, "n": np.int64, "flag": bool}
    columns = {name: np.array([row[k] for row in rows], kind) for k, (name, kind) in enumerate(kinds.items())}
    frame = pl.DataFrame({name: column.tolist() for name, column in columns.items()})
    assert read_back(columns) == read_back(frame)
