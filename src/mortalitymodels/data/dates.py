"""Columns of dates as day numbers. A date that could be read in two ways is never read in one."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mortalitymodels._util.remedies import Option
from mortalitymodels._util.text import listing
from mortalitymodels.errors import DataError
from mortalitymodels.grid import Array

# The day number of a blank: later than any date, so that a missing exit or death never comes first.
NEVER = 10**7
# Once the time of day is gone and every separator is a hyphen, these can mean only one thing.
_CLEAR_FORMATS = ("%Y-%m-%d", "%d-%b-%Y", "%d-%B-%Y", "%b-%d-%Y", "%B-%d-%Y", "%d%b%Y")
_TIME_OF_DAY = r"[T ]\d\d?:\d\d.*$"


def refuse(bad: Array, rows: pd.Index, fault: str, remedy: str) -> None:
    """Raise if any row is `bad`, naming the first few by the frame's own labels."""
    if bad.any():
        named = rows[bad]
        more = f" and {len(named) - 5:,} more" * (len(named) > 5)
        raise DataError(
            f"In row{'s' * (len(named) > 1)} {listing(named[:5])}{more}, {fault}. {remedy}"
        )


def day_numbers(column: pd.Series, date_format: str | None) -> Array:
    """Days since 1970, with `NEVER` for a blank. The time of day is dropped."""
    if pd.api.types.is_datetime64_any_dtype(column.dtype):
        return _days(pd.DatetimeIndex(column).tz_localize(None))
    # A million records hold only some thousands of different dates.
    codes, distinct = pd.factorize(column)
    if pd.api.types.is_float_dtype(distinct.dtype):  # 19500131 in a column that has blanks
        distinct = pd.Index([f"{value:.10g}" for value in distinct])
    texts = pd.Index(distinct.astype(str)).str.strip()
    days, ambiguous = _parse(texts, date_format)

    def check(bad: Array, fault: str, remedy: str) -> None:
        rows = np.append(bad, False)[codes]
        if rows.any():
            shown = texts[codes[rows.argmax()]]
            refuse(rows, column.index, f"{column.name!r} {fault}, as in {shown!r:.40}", remedy)

    stated = Option("date_format", "%d/%m/%Y")
    check(
        ambiguous,
        "is ambiguous: the day or the month may come first",
        f"Say which, as in {stated}.",
    )
    check(
        (days == NEVER) & (texts != ""),
        f"is not a date of the form {date_format}" if date_format else "is not a date",
        "Correct it."
        if date_format
        else f"Write 1950-01-31, with four digits for the year, or give the form, as in {stated}.",
    )
    return np.append(days, NEVER)[codes]


def _parse(texts: pd.Index, date_format: str | None) -> tuple[Array, Array]:
    """Each text's day number, or `NEVER`, and whether it has two readings."""
    if date_format is not None:
        if not isinstance(date_format, str) or "%Y" not in date_format:
            raise DataError(
                f"date_format must be text such as '%d/%m/%Y', not {date_format!r}. It needs %Y: "
                "a year of two digits leaves the century to be guessed."
            )
        if date_format in ("%d%m%Y", "%m%d%Y"):  # a number has lost its leading zero
            texts = texts.str.replace(r"^(\d{7})$", r"0\1", regex=True)
            texts = texts.where(~texts.str.fullmatch(r"\d{,6}"), "")
        days = _read(texts, date_format)
    else:
        days = np.full(len(texts), NEVER)
    unread, ambiguous = days == NEVER, np.zeros(len(texts), bool)
    if date_format is None or not date_format.startswith("%Y"):
        days[unread] = _read(texts[unread], "%Y-%m-%d")
        unread = days == NEVER
    if date_format is None and unread.any():
        plain = texts[unread].str.replace(_TIME_OF_DAY, "", regex=True)
        plain = plain.str.replace(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", regex=True)
        plain = plain.str.replace(r"[-./, ]+", "-", regex=True)
        day_first, month_first = _read(plain, "%d-%m-%Y"), _read(plain, "%m-%d-%Y")
        ambiguous[unread] = (day_first != month_first) & (
            np.maximum(day_first, month_first) < NEVER
        )
        found = np.minimum(day_first, month_first)
        for form in _CLEAR_FORMATS:
            found[found == NEVER] = _read(plain[found == NEVER], form)
        days[unread] = found
    return days, ambiguous


def _read(texts: pd.Index, form: str) -> Array:
    # pandas would take "today" and "now" for dates.
    texts = texts.where(texts.str.len() > 5, "")
    return _days(pd.to_datetime(texts, format=form, errors="coerce").tz_localize(None))


def _days(dates: pd.DatetimeIndex) -> Array:
    return np.where(dates.isna(), NEVER, dates.to_numpy().astype("datetime64[D]").astype(np.int64))


def year_and_day(days: Array) -> tuple[Array, Array]:
    """The calendar year, and the day within it from 0."""
    calendar = np.arange(days.min(), days.max() + 1).astype("datetime64[D]")
    years, at = calendar.astype("datetime64[Y]"), days - days.min()
    return (years.astype(np.int64) + 1970)[at], (calendar - years).astype(np.int64)[at]


def is_leap(years: Array) -> Array:
    return (years % 4 == 0) & ((years % 100 != 0) | (years % 400 == 0))
