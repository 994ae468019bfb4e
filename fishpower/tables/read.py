"""The one way in: anything that a user may pass as data, as a Source."""

from __future__ import annotations

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from fishpower._errors import InputError
from fishpower.tables.columns import is_from
from fishpower.tables.frames import Frame, Stream, is_frame
from fishpower.tables.source import Source


def open_table(data: Any) -> Source:
    if isinstance(data, Source):
        return data
    if isinstance(data, str | os.PathLike):
        from fishpower.tables.files import File

        return File(Path(data).expanduser())
    if is_frame(data):
        return Frame(data)
    if is_from(data, "polars", "LazyFrame"):
        return Stream(data.collect_batches)
    if callable(data) or isinstance(data, Iterable):
        return Stream(data)
    raise InputError(
        f"The data is a {type(data).__name__}. Give a path, a pandas, polars or Arrow table, a mapping of "
        "columns, or an iterable of such tables."
    )
