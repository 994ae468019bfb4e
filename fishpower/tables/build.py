"""Result tables, in the library that the user's data came in."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from fishpower._arrays import Table


def make_table(columns: Mapping[str, object], as_pandas: bool) -> Table:
    """Return a table that owns copies of these columns: pandas, or else polars."""
    if as_pandas:
        import pandas as pd

        return pd.DataFrame(dict(columns), copy=True)
    import polars as pl

    def own(values: Any) -> Any:
        if not isinstance(values, np.ndarray):
            return values
        if values.dtype == np.dtype("datetime64[s]"):  # polars has no such unit
            return values.astype("datetime64[ms]")
        return values.tolist() if values.dtype == object else values.copy()

    return pl.DataFrame({name: own(values) for name, values in columns.items()})


def as_polars(table: Table) -> Table:
    """Return a polars or pandas table, or a mapping of columns, as polars."""
    import polars as pl

    if isinstance(table, pl.DataFrame):
        return table
    if isinstance(table, Mapping):
        return make_table(table, False)
    # Column by column, because polars' own conversion of text needs pyarrow.
    columns = []
    for name, column in table.items():
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
            columns.append(pl.Series(str(name), column.to_numpy()))
        elif column.dtype.kind == "f":
            columns.append(pl.Series(str(name), column.to_numpy(dtype=float, na_value=np.nan)))
        else:
            text = column.astype(object).astype("string").to_numpy(dtype=object, na_value=None)
            columns.append(pl.Series(str(name), text.tolist(), dtype=pl.String))
    return pl.DataFrame(columns)
