"""The parts of polars that we need though it marks them unstable. Each is tried before its first use."""

from __future__ import annotations

from functools import cache
from typing import Any

import polars as pl

from fishpower._errors import InputError

_CHANGED = (AttributeError, TypeError, ValueError, NotImplementedError, pl.exceptions.PolarsError)


@cache
def collects_batches() -> bool:
    """Tell whether LazyFrame.collect_batches gives every row once, in order, as data frames."""
    try:
        frames = pl.LazyFrame({"row": range(5)}).collect_batches(chunk_size=2)
        return [row for frame in frames for row in frame["row"]] == list(range(5))
    except _CHANGED:
        return False


@cache
def reads_extension_types() -> bool:
    """Tell whether a series of an extension type gives its name, its metadata and its stored values."""
    try:
        series = pl.Series([7]).ext.to(pl.Extension("fishpower.trial", pl.Int64(), "metadata"))
        kind: Any = series.dtype
        found = (kind.ext_name(), kind.ext_metadata(), series.ext.storage().to_list())
    except _CHANGED:
        return False
    return found == ("fishpower.trial", "metadata", [7])


def unsupported(need: str, remedy: str) -> InputError:
    return InputError(
        f"{need}, which needs an unstable part of polars that works otherwise in polars {pl.__version__}. "
        f"{remedy}, or install another release of polars."
    )
