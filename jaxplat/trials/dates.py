"""Dates as numbers of days. The order of day and month is never guessed."""

from __future__ import annotations

import calendar
import datetime
import re
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..base.columns import numbers, refuse, rows_named
from ..base.errors import InputError, one_of, shown

ORDERS = ("dmy", "mdy", "ymd")
_EPOCH = datetime.datetime(1970, 1, 1)
LAST_DAY = (datetime.datetime(9999, 1, 1) - _EPOCH).days
_SECONDS = 86_400
_NAMES = "january february march april may june july august september october november december"
_MONTHS = {short: n for n, name in enumerate(_NAMES.split(), 1) for short in (name, name[:3])} | {"sept": 9}
_CLOCK = re.compile(r"[t ,:]+(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)? ?(z|utc|([+-])(\d\d):?(\d\d)?)?$")
_NUMBER = re.compile(r"[+-]?\d+(\.\d*)?")
_ISO = re.compile(r"\d{4}-\d\d-\d\d")
_DAY_AND_MONTH_FIRST = re.compile(r"\d\d?[-/.]\d\d?[-/.]\d")
_COMPACT = re.compile(r"(19|20)\d{6}")


class Days(NamedTuple):
    """Days since 1970 if `dated`, else the plain numbers that were given; NaN where missing.

    Whole days and the time of day are kept apart, so that equal spans come out exactly equal.
    """

    whole: np.ndarray
    seconds: np.ndarray
    dated: bool
    offset: np.ndarray | None = None  # For times with a zone, kept in UTC: the local clock's lead, in seconds.

    @property
    def local(self) -> Days:
        """As the clock showed it there."""
        if self.offset is None:
            return self
        days, seconds = np.divmod(self.seconds + self.offset, _SECONDS)
        return Days(self.whole + days, seconds, self.dated)

    @property
    def is_local_midnights(self) -> bool:
        return not self.local.seconds.any()

    @property
    def values(self) -> np.ndarray:
        return self.whole + self.seconds / _SECONDS

    def since(self, earlier: Days) -> np.ndarray:
        if not self.dated:
            return self.whole - earlier.whole
        # Local midnights are dates, which are whole days apart even across a change of the clocks.
        dates = self.is_local_midnights and earlier.is_local_midnights
        in_utc = self.offset is not None and earlier.offset is not None and not dates
        last, first = (self, earlier) if in_utc else (self.local, earlier.local)
        return ((last.whole - first.whole) * _SECONDS + (last.seconds - first.seconds)) / _SECONDS


def as_days(column: pd.Series[Any], order: str | None) -> Days:
    """Read dates, or numbers on the trial's own calendar."""
    one_of("date order", order, (None, *ORDERS))
    if column.dtype.kind == "M":
        return _from_timestamps(column)
    if column.dtype.kind in "iuf" and not column.between(19_000_000, 21_000_000).any():
        return Days(numbers(column), np.zeros(len(column)), dated=False)
    codes, found = pd.factorize(column)
    texts = [_as_text(value) for value in found]
    if all(not text or _NUMBER.fullmatch(text) for text in texts) and not any(map(_COMPACT.fullmatch, texts)):
        whole = np.array([float(text or "nan") for text in texts] + [np.nan])[codes]
        return Days(whole, np.zeros(len(whole)), dated=False)

    if all(map(_ISO.match, texts)):
        stamps = pd.to_datetime([text.upper() for text in texts], format="ISO8601", utc=True, errors="coerce")
        if not stamps.hasnans:
            days = _from_timestamps(pd.Series(stamps.take(codes, fill_value=pd.NaT, allow_fill=True)))
            return days._replace(offset=_offsets(texts, codes))

    # pandas would swap day and month in just those rows where the order asked for is impossible.
    readings = {each: np.array([_read(text, each) for text in texts]) for each in ([order] if order else ORDERS)}
    given = np.array([bool(text) for text in texts])
    unread = {each: given & np.isnan(reading[:, 0]) for each, reading in readings.items()}
    best = min(unread, key=lambda each: unread[each].sum())
    advice = "Write dates as 2021-03-25, all in one order of day and month."
    refuse(column, np.append(unread[best], False)[codes], "is not a date like the others", advice)
    _refuse_half_converted(column, texts, readings[best][:, 0], codes)
    for other, reading in readings.items():
        if not unread[other].any() and (differ := given & (reading[:, 0] != readings[best][:, 0])).any():
            at = int(differ.argmax())
            raise InputError(
                f"Column {shown(column.name)} has dates that could be day-first or month-first: {shown(texts[at])} "
                f"({rows_named(column, codes == at)}) is {iso(readings[best][at, 0])} or {iso(reading[at, 0])}. "
                'Say which with date_order="dmy", "mdy" or "ymd" (--date-order).'
            )
    whole, seconds = np.vstack([readings[best], [np.nan, 0]])[codes].T
    return Days(whole, seconds, dated=True, offset=_offsets(texts, codes))


def iso(day: float, *, with_time: bool = False) -> str:
    moment = _EPOCH + datetime.timedelta(days=float(day))
    return moment.isoformat() if with_time and day % 1 else moment.date().isoformat()


def has_a_clock_time(date: Any) -> bool:
    """Whether text names a time of day, though that be midnight."""
    return isinstance(date, str) and _CLOCK.search(_as_text(date)) is not None


def _from_timestamps(column: pd.Series[Any]) -> Days:
    def microseconds(stamps: pd.Series[Any]) -> np.ndarray:
        return stamps.dt.tz_localize(None).to_numpy("datetime64[us]").astype(np.int64)

    known, utc = column.notna().to_numpy(), microseconds(pd.to_datetime(column, utc=True))
    whole, rest = np.divmod(utc, _SECONDS * 10**6)
    offset = None if column.dt.tz is None else (microseconds(column) - utc) / 1e6
    return Days(np.where(known, whole, np.nan), np.where(known, rest / 1e6, 0.0), dated=True, offset=offset)


def _offsets(texts: list[str], codes: np.ndarray) -> np.ndarray | None:
    clocks = [_CLOCK.search(text) for text in texts]
    if not any(clock and clock[5] for clock in clocks):
        return None
    return np.array([_offset(clock) if clock else 0 for clock in clocks] + [0], float)[codes]


def _offset(clock: re.Match[str]) -> int:
    sign, hours, minutes = clock.groups()[5:]
    return 60 * (60 * int(hours or 0) + int(minutes or 0)) * (-1 if sign == "-" else 1)


def _refuse_half_converted(column: pd.Series[Any], texts: list[str], days: np.ndarray, codes: np.ndarray) -> None:
    """A spreadsheet that expects the other order converts the dates that it can, wrongly, and leaves the rest."""
    converted = [(int(text[5:7]), int(text[8:10])) for text in texts if _ISO.match(text)]
    left = [i for i, text in enumerate(texts) if _DAY_AND_MONTH_FIRST.match(text)]
    swappable = all(day <= 12 for _, day in converted) and any(month != day for month, day in converted)
    if left and swappable and all(int(iso(days[i])[8:]) > 12 for i in left):
        raise InputError(
            f"Column {shown(column.name)} mixes date cells and text, such as {shown(texts[left[0]])} "
            f"({rows_named(column, codes == left[0])}). Every date cell has a day of 12 or less, and no text cell "
            "does, so a spreadsheet has probably swapped day and month in the date cells. Import the original file "
            "again with that column as text."
        )


def _as_text(value: Any) -> str:
    if isinstance(value, Real) and not isinstance(value, bool):
        return np.format_float_positional(float(value), trim="-")
    return " ".join((value.isoformat() if isinstance(value, datetime.date) else str(value)).casefold().split())


def _read(text: str, order: str) -> tuple[float, float]:
    """The day and the seconds into it, or NaN if `text` is no date in this order."""
    seconds = 0.0
    if clock := _CLOCK.search(text):
        hour, minute, second, half = clock.groups()[:4]
        if int(hour) > (12 if half else 24) or int(minute) > 59:
            return np.nan, 0.0
        hours = int(hour) % 12 + 12 * (half == "pm") if half else int(hour)
        seconds, text = 60 * (60 * hours + int(minute)) - _offset(clock) + float(second or 0), text[: clock.start()]
    parts = [text[:4], text[4:6], text[6:]] if _COMPACT.fullmatch(text) else re.findall(r"[0-9]+|[^\W\d]+", text)
    parts = [part for part in parts if part not in ("st", "nd", "rd", "th")]
    if len(parts) != 3:
        return np.nan, 0.0
    if len(parts[0]) == 4 and parts[0].isdigit():
        order = "ymd"
    elif parts[0] in _MONTHS:
        order = "mdy"
    elif parts[1] in _MONTHS:
        order = "dmy"
    day, month, year = (parts[order.index(letter)] for letter in "dmy")
    month = str(_MONTHS.get(month, month))
    if not re.fullmatch(r"[0-9]{1,2} [0-9]{1,2} ([0-9]{2}|[12][0-9]{3})", f"{day} {month} {year}"):
        return np.nan, 0.0
    full_year = int(year) + (0 if len(year) == 4 else 2000 if int(year) < 69 else 1900)
    if not (1 <= int(month) <= 12 and 1 <= int(day) <= calendar.monthrange(full_year, int(month))[1]):
        return np.nan, 0.0
    return (datetime.datetime(full_year, int(month), int(day)) - _EPOCH).days, seconds
