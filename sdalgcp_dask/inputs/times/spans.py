"""Periods that state their own days: ranges of dates, and DHIS2's codes."""

import re
from datetime import date, timedelta

import pandas as pd

from sdalgcp_dask.inputs.times.periods import MONTHS, first_week

_DAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_DATE = r"(\d{4}-\d\d-\d\d)"
_MONTH = r"([a-z]{3,9})"
_TO = r"\s*(?:/|-{1,2}|\u2013|_|to)\s*"
_DATES = re.compile(rf"(?:[a-z-]+ ?\d\d? )?{_DATE}{_TO}{_DATE}")  # DHIS2 names a week "W1 2024-01-01 - 2024-01-07".
_MONTHS = re.compile(rf"{_MONTH}(?: (\d{{4}}))?{_TO}{_MONTH} (\d{{4}})")
_WEEK = re.compile(rf"(\d{{4}})-?({'|'.join(_DAYS)}|bi)w(\d\d?)")
_DEKAD = re.compile(r"(\d{4})-?(\d\d)[- ]?d([123])")
_TWO_MONTHS = re.compile(r"(\d{4})0([1-6])b")
_FINANCIAL = re.compile(r"(\d{4})(feb|april|july|aug|sep|oct|nov)(s[12]|q[1-4])?")

Span = tuple[date, int]  # the first day, and the number of days


def find_spans(texts: list[str]) -> list[Span] | None:
    """None unless every text is such a period."""
    lowered = [text.lower() for text in texts]
    if len({found[2] for text in lowered if (found := _FINANCIAL.fullmatch(text))}) > 1:
        return None  # 2024Oct and 2024Nov are months.
    spans = []
    for text in lowered:
        if (span := span_of(text)) is None:
            return None
        spans.append(span)
    return spans


def span_of(text: str) -> Span | None:
    try:
        span = _span_of(text.lower())
    except ValueError:  # no such date or month
        return None
    return span if span is not None and span[1] > 0 else None


def _span_of(text: str) -> Span | None:
    if found := _DATES.fullmatch(text):
        first, last = map(date.fromisoformat, found.groups())
        return first, (last - first).days + 1
    if found := _MONTHS.fullmatch(text):
        month, last_month = map(_month_number, (found[1], found[3]))
        year = int(found[2] or int(found[4]) - (month > last_month))
        return _months(year, month, 12 * (int(found[4]) - year) + last_month - month + 1)
    if found := _WEEK.fullmatch(text):
        year, number = int(found[1]), int(found[3])
        weekday, days = (0, 14) if found[2] == "bi" else (_DAYS.index(found[2]), 7)
        first = first_week(year, weekday) + timedelta(days * (number - 1))
        # A year of 53 weeks ends in half a fortnight.
        return (first, min(days, (first_week(year + 1, weekday) - first).days)) if number else None
    if found := _DEKAD.fullmatch(text):
        return date(int(found[1]), int(found[2]), 10 * int(found[3]) - 9), 10
    if found := _TWO_MONTHS.fullmatch(text):
        return _months(int(found[1]), 2 * int(found[2]) - 1, 2)
    if found := _FINANCIAL.fullmatch(text):
        part = found[3] or "y1"
        length = {"y": 12, "s": 6, "q": 3}[part[0]]
        # DHIS2 names a year from November after the year in which it ends, and the others after the first.
        year = int(found[1]) - (found[2] == "nov")
        return _months(year, _month_number(found[2]) + length * (int(part[1]) - 1), length)
    return None


def _month_number(name: str) -> int:
    return [month[: len(name)] for month in MONTHS].index(name) + 1


def _months(year: int, month: int, length: int) -> Span:
    first = pd.Timestamp(year, 1, 1) + pd.DateOffset(months=month - 1)
    return first.date(), (first + pd.DateOffset(months=length) - first).days
