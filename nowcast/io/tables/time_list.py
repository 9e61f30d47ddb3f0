"""A list of init times, one a line."""

import re

import pandas as pd

from nowcast.core.errors import NowcastError
from nowcast.core.times import to_utc
from nowcast.io.files.text import StrPath, read_text

_NUMERIC_DATE = re.compile(r"(\d{1,2})([./-])(\d{1,2})\2(\d{4})(?!\d)")
_YEAR_FIRST = re.compile(r"\d{4}[./-]\d{1,2}[./-]\d{1,2}(?!\d)|\d{8}")
_MONTH_NAME = re.compile(r"(?<![A-Z])(JAN|FEB|MAR|APR|MAY|JUN|JUL|AUG|SEP|OCT|NOV|DEC)")
_CLOCK = r"\d{1,2}:\d\d(:\d\d(\.\d+)?)?( ?[AP]M)? ?(Z|[-+]\d\d(:?\d\d)?)?"
_FIX = "Write one time a line, as 2026-06-21T10:00Z (UTC unless it has an offset)."


def read_times(path: StrPath) -> pd.DatetimeIndex:
    """The stamps in a text file, in its order, as naive UTC. Comments, blank lines and a header are skipped."""
    lines: dict[int, str] = {}
    for number, line in enumerate(read_text(path).split("\n"), start=1):
        text = " ".join(line.partition("#")[0].split()).strip(" ,;\"'“”").upper()
        # Only a line that cannot be a mistyped time passes for a header.
        if text and (lines or re.search(r"^\d|\d\D+\d", text)):
            lines[number] = re.sub(r" ?(UTC|GMT)(?=[-+]\d|$)", "", text)
    if not lines:
        raise NowcastError(f"{path} holds no times. {_FIX}")
    day_first = _day_first(lines, path)
    stamps = []
    for number, text in lines.items():
        try:
            stamps.append(_parse(text, day_first))
        except ValueError:
            raise NowcastError(f"{path}, line {number}: {text[:60]!r} is not a time. {_FIX}") from None
    return pd.DatetimeIndex(stamps).as_unit("ns")


def _day_first(lines: dict[int, str], path: StrPath) -> bool:
    """Whether dates such as 01/02/2026 begin with the day, which a number over 12 somewhere must show."""
    dates = {n: (int(m[1]), int(m[3])) for n, text in lines.items() if (m := _NUMERIC_DATE.match(text))}
    day_first, month_first = (any(date[place] > 12 for date in dates.values()) for place in (0, 1))
    unclear = [number for number, (first, second) in dates.items() if first != second]
    if unclear and day_first == month_first:
        raise NowcastError(f"{path}, line {unclear[0]}: day and month cannot be told in {lines[unclear[0]]!r}. {_FIX}")
    return day_first


def _parse(text: str, day_first: bool) -> pd.Timestamp:
    if date := _NUMERIC_DATE.match(text):
        day, month = (date[1], date[3]) if day_first else (date[3], date[1])
        text = f"{date[4]}-{month}-{day}{text[date.end() :]}"
    date = _YEAR_FIRST.match(text)
    if date and not re.search("[AP]M", text):
        return to_utc(text)
    # The lenient parser fills in what is absent and ignores zone names, so it sees whole stamps only.
    if (date or (_MONTH_NAME.search(text) and re.search(r"\b\d{4}\b", text))) and re.search(f" {_CLOCK}$", text):
        return to_utc(pd.Timestamp(text))
    raise ValueError(text)
