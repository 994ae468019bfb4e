"""A data frame in one of R's own files: .rda, .RData or .rds. It is held in memory, and no R code is run."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from fishpower._arrays import Array
from fishpower._errors import InputError
from fishpower.tables.frames import Typed
from fishpower.tables.labels import integers_from_text, tidy
from fishpower.tables.options import Options
from fishpower.tables.origin import Origin, lacks_library, named, none_named, several

_LATIN_1 = 1 << 2  # among a string's flags
_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86400, "weeks": 7 * 86400}


class RFile(Typed):
    def __init__(self, origin: Origin, options: Options) -> None:
        super().__init__(options)
        self._path, self.name = origin.path, origin.name
        try:
            from rdata.parser import parse_data
        except ImportError:
            raise lacks_library("rdata", self.name, "an R file") from None
        content = origin.content(origin.packing())
        is_single = not content.startswith(b"RD")
        try:
            with warnings.catch_warnings(action="ignore"):
                top = parse_data(content, extension=".rds" if is_single else ".rda").object
            frames = dict(_frames({Path(self.name).stem: top} if is_single else _pairs(top)))
            frame = frames[self._choose(list(frames), is_single)]
            names = tidy(
                [name or "" for name in self._texts(_attributes(frame)["names"])] if frame.value else []
            )
            self._held = [
                (name, self._column(name, own)) for name, own in zip(names, frame.value, strict=True)
            ]
        except InputError:
            raise
        except Exception as error:  # the parser meets damage with whatever error comes first
            reason = str(error).partition("\n")[0][:200] or type(error).__name__
            raise InputError(
                f"{self.name} cannot be read as an R file: {reason}. Save the data frame alone, with "
                "saveRDS or write.csv."
            ) from error

    @property
    def paths(self) -> list[Path]:
        return [self._path]

    @property
    def columns(self) -> list[str]:
        return [name for name, _ in self._held]

    def settle(self, levels: Array) -> Array:
        """Years are often a factor in R, whose levels are text."""
        return integers_from_text(levels)

    def _choose(self, names: list[str], is_single: bool) -> str:
        wanted = self.options.sheet
        if not names:
            raise InputError(f"{self.name} holds no data frame. Make one with as.data.frame, and save it.")
        if wanted is None and len(names) > 1:
            raise several(names, "data frames", self.name)
        if (name := named(wanted or 1, names)) is None:
            raise none_named(wanted or 1, names, "data frame", self.name)
        self._notes.say("R", "R's data frame" + ("" if is_single and len(names) == 1 else f" {name!r}"))
        return name

    def _tables(self, names: list[str]) -> Iterator[tuple[dict[str, Any], int, str]]:
        held, own = dict(self._held), {name: self.resolve(name) for name in names}
        for name in own.values():
            if self.columns.count(name) > 1:
                raise InputError(f"Two columns of {self.name} are named {name!r}. Rename or drop one.")
            if isinstance(held[name], str):
                raise InputError(f"Column {name!r} of {self.name} {held[name]}. Convert it in R first.")
        yield {name: held[own[name]] for name in names}, 0, f" of {self.name}"

    def _texts(self, vector: Any) -> list[str | None]:
        return [_text(own, self.options.encoding) for own in vector.value]

    def _column(self, name: str, vector: Any) -> pl.Series | str:
        """Return the values, or why there are none: a column that is not used must not stop the file."""
        kind, attributes = vector.info.type.name, _attributes(vector)
        if kind not in ("STR", "INT", "REAL", "LGL") or len(_value(attributes, "dim")) > 1:
            return "holds lists, a matrix or the like"
        classes = self._texts(attributes["class"]) if "class" in attributes else []
        try:
            if kind == "STR":
                return pl.Series(self._texts(vector), dtype=pl.String)
            numbers = np.ma.getdata(vector.value).astype({"INT": np.int32, "REAL": float, "LGL": bool}[kind])
            absent = np.ma.getmaskarray(vector.value)
            if "integer64" in classes:
                numbers = numbers.view(np.int64)
                absent = numbers == np.iinfo(np.int64).min
            values = pl.Series(numbers, nan_to_null=True).set(pl.Series(absent), None)
            return self._classed(name, values, classes, attributes)
        except (pl.exceptions.PolarsError, KeyError, UnicodeError) as error:
            reason = str(error).partition("\n")[0]
            return f"cannot be read ({reason})"

    def _classed(
        self, name: str, values: pl.Series, classes: list[str | None], attributes: dict[str, Any]
    ) -> pl.Series:
        if "factor" in classes:
            levels = pl.Series(self._texts(attributes["levels"]), dtype=pl.String)
            if (values < 1).any():
                raise KeyError("a code names no level")
            order = levels.drop_nulls().unique(maintain_order=True)
            return (levels.cast(pl.Enum(order)) if "ordered" in classes else levels).gather(values - 1)
        if "Date" in classes:
            return values.cast(pl.Float64).floor().cast(pl.Int32, strict=False).cast(pl.Date)
        if "difftime" in classes:
            seconds = values.cast(pl.Float64) * _SECONDS[str(self._texts(attributes["units"])[0])]
            return (1e6 * seconds).round().cast(pl.Int64, strict=False).cast(pl.Duration("us"))
        if "POSIXct" in classes:
            zone = next(iter(self._texts(attributes["tzone"])), None) if "tzone" in attributes else None
            if not zone:
                self._notes.say(f"zone {name}", f"times in {name!r} have no zone, and are taken in UTC")
            times = (1e3 * values).floor().cast(pl.Int64, strict=False).cast(pl.Datetime("ms", "UTC"))
            return times.dt.convert_time_zone(zone or "UTC")
        return values


def _text(string: Any, encoding: str | None = None) -> str | None:
    if string.value is None:
        return None
    if string.info.gp & _LATIN_1:
        return str(string.value.decode("cp1252", "replace"))
    try:
        return str(string.value.decode())
    except UnicodeDecodeError:  # an old file holds the bytes of the machine that saved it
        return str(string.value.decode(encoding or "cp1252", "replace"))


def _pairs(pairs: Any) -> dict[str, Any]:
    found = {}
    while pairs is not None and pairs.info.type.name == "LIST":
        symbol = pairs.tag.referenced_object or pairs.tag
        found[_text(symbol.value) or ""], pairs = pairs.value
    return found


def _attributes(thing: Any) -> dict[str, Any]:
    return _pairs(thing.attributes)


def _value(attributes: dict[str, Any], name: str) -> Any:
    return attributes[name].value if name in attributes else []


def _frames(things: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """Yield the data frames, and those within named lists as list$name."""
    for name, thing in things.items():
        if thing.info.type.name == "VEC":
            attributes = _attributes(thing)
            classes = list(map(_text, _value(attributes, "class")))
            if "data.frame" in classes:
                yield name, thing
            elif "lm" not in classes:  # a fitted model keeps a copy of its rows
                inner = zip(map(_text, _value(attributes, "names")), thing.value, strict=False)
                yield from _frames({f"{name}${key}": own for key, own in inner})
