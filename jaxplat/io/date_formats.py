"""Dates in SAS, Stata and SPSS, which store a number and say by its display format what it counts.

pyreadstat converts only some of these formats, and takes DTDATE's seconds for days, so none is left to it.
"""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

_DAY = 86_400.0
_SAS_DATETIME = (
    "DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(B|E|IS|ND)8601(DT|DN|DX|DZ|LX)|NLDATM.*|...DFDT"
)
_SAS_DATE = "DATE|(DDMMYY|MMDDYY|YYMMDD).?|WEEKDAT[EX]|WORDDAT[EX]|JULIAN|(B|E|IS|ND)8601DA|NLDATE.*|...DF(DD|DE|W.X)"
_SAS_PART_OF_A_DATE = (
    "DAY|DOWNAME|JULDAY|MMYY.?|MONNAME|MONTH|MONYY|QTRR?|WEEKDAY|WEEK[UVW]|YEAR|YYMM.?|YYMON|YYQR?.?|YYWEEK.|"
    "...DF(DN|DWN|MN|MY)|HDATE|HEBDATE|MINGUO|NENGO|PDJUL[GI]"
)
_SAS_DURATION = "TIME|HHMM|TOD|TIMEAMPM|(B|E|IS)8601TM"
_SPSS_DATE, _SPSS_PART_OF_A_DATE, _SPSS_DURATION = "[AEJS]?DATE|DATETIME|YMDHMS", "QYR|MOYR|WKYR", "[DM]?TIME"
# Stata's %tC counts leap seconds. One came just before each of these months.
_AFTER_LEAP_SECONDS = np.array(
    [f"{year}-07" for year in (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)]
    + [f"{year}-01" for year in (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017)],
    "datetime64[s]",
)


def dated(column: pd.Series[Any], reader: str, display: str, is_date: bool) -> pd.Series[Any]:
    """The column as dates if its format says so. A format that shows only part of one counts where `is_date`."""
    name = re.sub(r"[\d.]*$", "", display.upper())

    def shown_as(whole: str, part: str = "") -> bool:
        return bool(name and (re.fullmatch(whole, name) or (is_date and re.fullmatch(part, name))))

    def numbers() -> np.ndarray:
        return column.to_numpy(float, na_value=np.nan)

    if reader == "read_dta":
        if re.match("%-?t?d", display):
            return _after("1960-01-01", numbers() * _DAY)
        if clock := re.match("%-?t([cC])", display):
            seconds = numbers() / 1000
            return _after("1960-01-01", seconds - _leap_seconds(seconds) if clock[1] == "C" else seconds)
    elif reader == "read_sav":
        if shown_as(_SPSS_DATE, _SPSS_PART_OF_A_DATE):
            return _after("1582-10-14", numbers())
    elif shown_as(_SAS_DATETIME):
        return _after("1960-01-01", numbers())
    elif shown_as(_SAS_DATE, _SAS_PART_OF_A_DATE):
        return _after("1960-01-01", np.floor(numbers()) * _DAY)
    if shown_as(_SPSS_DURATION if reader == "read_sav" else _SAS_DURATION):
        return pd.Series(pd.to_timedelta(numbers(), unit="s"))
    return column


def _after(origin: str, seconds: np.ndarray) -> pd.Series[Any]:
    since_1970 = seconds + np.datetime64(origin, "s").astype(float)
    return pd.Series(np.round(since_1970 * 1000).astype("datetime64[ms]"))


def _leap_seconds(seconds: np.ndarray) -> np.ndarray:
    moments = np.sort(_AFTER_LEAP_SECONDS - np.datetime64("1960-01-01", "s")).astype(float)
    return np.searchsorted(moments + np.arange(1, len(moments) + 1), seconds, "right")
