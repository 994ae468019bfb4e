"""What the numbers of a SAS, SPSS or Stata column mean, which only its display format tells.

pyreadstat has a conversion of its own, but it knows few formats and drops the whole days of a duration.
"""

from __future__ import annotations

import re

import numpy as np
import polars as pl

from fishpower._arrays import Floats
from fishpower.tables.epochs import (
    SECONDS_A_DAY,
    UnreadableError,
    dates_from,
    durations_from,
    first_days_from,
    times_from,
)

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
