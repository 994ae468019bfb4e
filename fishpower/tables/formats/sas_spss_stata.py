"""SAS, SPSS and Stata files, a slice of rows at a time.

Only a column's display format tells whether its numbers are dates, times or durations. pyreadstat has a
conversion of its own, but it knows few formats and drops the whole days of a duration.
"""

from __future__ import annotations

import io
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

from fishpower._arrays import Flags, Floats
from fishpower._errors import InputError
from fishpower.tables.formats.dataframes import WithUnrecorded
from fishpower.tables.notes import first_line
from fishpower.tables.options import ReadOptions
from fishpower.tables.paths.origin import Origin, lacks_library
from fishpower.tables.values.epochs import (
    SECONDS_A_DAY,
    UnreadableError,
    dates_from,
    durations_from,
    first_days_from,
    times_from,
)
from fishpower.tables.values.value_labels import LabelledTable

# The first pattern that matches a whole format gives its meaning. A "clock" shows only the time of day.
_WIDTH = r"[0-9]*\.?[0-9]*"
_MEANINGS = {
    "SAS": {
        "time": rf"(DATETIME|[DM][A-Z]+AMPM|DT(DATE|MONYY|WKDATX|WEEKV|YEAR|YYQC)|([BE]|IS)8601(D[NTXZ]|LX)"
        rf"|NLDATM[A-Z]*|[A-Z]{{3}}DFDT){_WIDTH}",
        "clock": rf"(TOD|TIMEAMPM|NLTIME|NLTIMAP){_WIDTH}",
        "duration": rf"(TIME|HHMM|HOUR|MMSS|([BE]|IS)8601(T[MXZ]|LZ)){_WIDTH}",
        "date": rf"(DATE|DAY|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|YYQZ|(DOW|MON)NAME|MONTH|MONYY"
        rf"|YYMON|JUL(DAY|IAN)|PDJUL[GI]|QTRR?|YEAR|(WEEK|WORD)DAT[EX]|WEEKDAY|(YY)?WEEK[UVW]|NENGO|MINGUO"
        rf"|H(EB)?DATE|([BE]|IS)8601DA|NLDATE[A-Z]*|[A-Z]{{3}}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)){_WIDTH}",
    },
    "SPSS": {
        "time": rf"(DATETIME|YMDHMS){_WIDTH}",
        "duration": rf"[DM]?TIME{_WIDTH}",
        "date": rf"([AEJS]?DATE|QYR|MOYR|WKYR){_WIDTH}",
    },
    "Stata": {
        "clock": r"%-?t[cC]([Hh]{2}|[Hh]|MM|mm|SS|ss|\.s+|[ap]\.?m\.?|[AP]\.?M\.?|!.|[-_:.,+])++",
        "time": r"%-?tc.*",
        "time with leap seconds": r"%-?tC.*",
        "date": r"%-?t?d.*",
        "week": r"%-?tw.*",
        "month": r"%-?tm.*",
        "quarter": r"%-?tq.*",
        "half-year": r"%-?th.*",
        "business day": r"%-?tb.*",
    },
}
_DAYS_BEFORE_1970 = {"SAS": 3653, "Stata": 3653, "SPSS": 141_428}  # from 1960-01-01, or 1582-10-14
_MONTHS_IN = {"month": 1, "quarter": 3, "half-year": 6}
_LONGEST_DURATION = 366 * SECONDS_A_DAY
# The months that began just after a leap second.
_LEAPS = (
    "1972-07 1973-01 1974-01 1975-01 1976-01 1977-01 1978-01 1979-01 1980-01 1981-07 1982-07 1983-07 1985-07 "
    "1988-01 1990-01 1991-01 1992-07 1993-07 1994-07 1996-01 1997-07 1999-01 2006-01 2009-01 2012-07 2015-07 "
    "2017-01"
)

BATCH_ROWS = 1 << 19
PROGRAMS = {"sas7bdat": "SAS", "xport": "SAS", "sav": "SPSS", "por": "SPSS", "dta": "Stata"}

# Of the other kinds, the library gives a declared missing value as it gives a blank.
_KINDS_WITH_USER_MISSING = ("sas7bdat", "sav", "dta")
_MAX_HEADER_BYTES = 1 << 24
_XPORT_ROWS_FOLLOW = re.compile(rb"HEADER RECORD\*{7}OBS.{57}", re.DOTALL)


class StatisticalFile(LabelledTable):
    """A file that pyreadstat reads. It is asked for the numbers as they are stored."""

    def __init__(self, origin: Origin, options: ReadOptions, kind: str) -> None:
        super().__init__(options, origin.path)
        self.name = origin.name
        self._origin = origin
        self._kind = kind
        self._content = origin.content_unless_plain()
        self._metadata = self._read(metadataonly=True)[1]
        self._columns = [name for name in self._metadata.column_names if name]
        for column, label_of_code in self._metadata.variable_value_labels.items():
            self._add_value_labels(column, label_of_code)
        self._notes.say("program", f"{PROGRAMS[kind]} file")

    def _read(self, **choices: Any) -> tuple[dict[str, Any], Any]:
        program = PROGRAMS[self._kind]
        try:
            import pyreadstat
        except ImportError:
            raise lacks_library("pyreadstat", self.name, f"a file of {program}") from None
        if self.options.encoding and self._kind != "por":
            choices["encoding"] = self.options.encoding.replace("iso8859", "iso-8859")
        if self._kind in _KINDS_WITH_USER_MISSING:
            choices["user_missing"] = True
        read = getattr(pyreadstat, f"read_{self._kind}")
        file = str(self._origin.path) if self._content is None else io.BytesIO(self._content)
        try:
            columns, metadata = read(file, output_format="dict", disable_datetime_conversion=True, **choices)
        except Exception as error:  # the library meets damage with whatever error comes first
            reason = first_line(error)[:200].rstrip(".") or type(error).__name__
            raise InputError(
                f"{self.name} cannot be read as a file of {program}: {reason}. Save it again or as CSV, or "
                "name its encoding (encoding=, --encoding)."
            ) from error
        return columns, metadata

    def _tables(self, names: list[str]) -> Iterator[tuple[dict[str, Any], int, str]]:
        stored_name = {name: self.resolve(name) for name in names}
        wanted = list(dict.fromkeys(stored_name.values()))
        for name in wanted:
            if f"{name}_duplicated1" in self.columns or re.search(r"_duplicated1$", name):  # by the library
                raise InputError(f"Two columns of {self.name} are named {name!r}. Rename or drop one.")
        start = 0
        while True:
            cells, metadata = self._read(usecols=wanted, row_offset=start, row_limit=BATCH_ROWS)
            columns = {name: self._column(name, cells.get(name, []), metadata, start) for name in wanted}
            yield {name: columns[stored_name[name]] for name in names}, start, f" of {self.name}"
            if len(columns[wanted[0]].values) < BATCH_ROWS:
                return
            start += BATCH_ROWS

    def _column(self, name: str, cells: list[Any], metadata: Any, start: int) -> WithUnrecorded:
        """In cells, None is a blank, and a letter among numbers is a missing value such as Stata's .a."""
        stored_as = self._metadata.readstat_variable_types[name]
        values = pl.Series(cells, dtype=pl.String if stored_as == "string" else pl.Float64, strict=False)
        unrecorded = np.zeros(len(cells), bool)
        if name in metadata.missing_user_values:
            unrecorded |= values.is_null().to_numpy() & np.not_equal(np.array(cells, object), np.array(None))
        for bounds in self._metadata.missing_ranges.get(name, []):
            unrecorded |= ((values >= bounds["lo"]) & (values <= bounds["hi"])).fill_null(False).to_numpy()
        if self._kind not in _KINDS_WITH_USER_MISSING and self.missing_rules(name).blank_as_zero:
            unrecorded |= self._unrecorded_among_blanks(name, values.is_null().to_numpy(), start)
        values = values.set(pl.Series(unrecorded), None)
        if stored_as == "string":
            return WithUnrecorded(values, unrecorded)
        program = PROGRAMS[self._kind]
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                display_format = self._metadata.original_variable_types[name] or ""
                displayed = as_displayed(values.to_numpy(), display_format, program)
        except UnreadableError as reason:
            raise InputError(
                f"Column {name!r} of {self.name} {reason}. Convert it in {program} first."
            ) from None
        if displayed is None:
            displayed = values.cast({"double": pl.Float64, "float": pl.Float32}.get(stored_as, pl.Int64))
        return WithUnrecorded(displayed, unrecorded)

    def _unrecorded_among_blanks(self, name: str, is_blank: Flags, start: int) -> Flags:
        """Look in a transport or portable file for the missing values that must not become zeros."""
        if not is_blank.any():
            return is_blank
        with self._origin.open() if self._content is None else io.BytesIO(self._content) as file:
            header = file.read(_MAX_HEADER_BYTES)
            if self._kind == "por":
                # A variable's record is its name, six numbers for its formats, and any missing values.
                declaration = b"/%s(?:[0-9A-T]+/){6}[89AB]" % re.escape(name.encode())
                if not re.search(declaration, header.translate(None, b"\r\n")):
                    return np.zeros_like(is_blank)
            elif rows_follow := _XPORT_ROWS_FOLLOW.search(header):
                # Rows have one width, and a missing number begins with "." for a blank, or else a letter.
                widths = self._metadata.variable_storage_width
                offset = sum(list(widths.values())[: list(widths).index(name)])
                row_bytes = sum(widths.values())
                file.seek(rows_follow.end() + start * row_bytes)
                signs = b""
                while len(signs) < len(is_blank) and (rows := file.read(1024 * row_bytes)):
                    signs += rows[offset::row_bytes]
                if len(signs) >= len(is_blank):
                    return is_blank & (np.frombuffer(signs, np.uint8, len(is_blank)) != ord("."))
        raise InputError(
            f"Column {name!r} of {self.name} may hold declared missing values, which cannot be told from "
            "blanks in this format, so blank_as_zero (--blank-as-zero) cannot be used. Save it as CSV."
        )


def as_displayed(numbers: Floats, display_format: str, program: str) -> pl.Series | None:
    """Return a column as dates, times or durations, or None if its format shows plain numbers."""
    spelled = display_format if program == "Stata" else display_format.upper()
    matching = (meaning for meaning, pattern in _MEANINGS[program].items() if re.fullmatch(pattern, spelled))
    meaning = next(matching, None)
    if meaning is None:
        return None
    if meaning == "business day":
        raise UnreadableError(
            f"counts the days of a business calendar ({display_format}) that the file lacks"
        )
    if meaning in _MONTHS_IN:
        return first_days_from(np.floor(numbers) * _MONTHS_IN[meaning] - 120)
    if meaning == "week":  # Stata's year has 52 weeks, and the last is longer
        years, weeks = np.divmod(np.floor(numbers), 52)
        new_years = first_days_from(12 * years - 120).to_physical().cast(pl.Float64).to_numpy()
        return dates_from(new_years + 7 * weeks)
    if meaning == "date":
        days = numbers / SECONDS_A_DAY if program == "SPSS" else numbers
        return dates_from(days - _DAYS_BEFORE_1970[program])
    seconds = numbers / 1000 if program == "Stata" else numbers
    if meaning == "duration" or (meaning == "clock" and not (np.abs(seconds) > _LONGEST_DURATION).any()):
        return durations_from(seconds)
    seconds = seconds - _DAYS_BEFORE_1970[program] * SECONDS_A_DAY
    if program == "Stata" and "tC" in display_format:
        leaps = np.array(_LEAPS.split(), "datetime64[M]").astype("datetime64[s]").astype(float)
        seconds = seconds - np.searchsorted(leaps + np.arange(len(leaps)), seconds, side="right")
    return times_from(seconds)
