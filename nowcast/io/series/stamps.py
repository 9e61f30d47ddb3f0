"""Cells as times, however they are spelled."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from nowcast.io.tables import to_text

NO_TIME = np.iinfo(np.int64).min
SECOND = 10**9

_MONTHS = (
    "JAN|ENE|GEN|JÄN", "FEB|F[EÉ]V", "MAR|MÄR|MRZ|MRT", "APR|AVR|ABR", "MA[YIG]|MEI", "JUN|JUIN|GIU",
    "JUL|JUIL|LUG", "AUG|AO[UÛ]|AGO", "SE[PT]", "O[CKTU]T", "NOV", "D[EÉI][CZ]",
)  # fmt: skip
# Hours east of UTC. Abbreviations with several meanings, such as CST and IST, are left to --timezone.
_ZONES = {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "MEZ": 1, "CEST": 2, "MESZ": 2, "EET": 2}
_ZONES |= {
    "EEST": 3,
    "JST": 9,
    "AEST": 10,
    "AEDT": 11,
    "EST": -5,
    "EDT": -4,
    "MST": -7,
    "MDT": -6,
    "PST": -8,
    "PDT": -7,
}
_CLOCK = (
    r"(?:(?:[T_, -]+| AT )(?P<hour>[0-9]{1,2})"
    r"(?:[:.H]?(?P<minute>[0-9]{2})(?:[:.]?(?P<second>[0-9]{2}(?:[.,][0-9]+)?))?)?)?"
    r" ?(?:(?P<half>[AP])\.? ?M\.?|UHR|H)? ?\(?(?P<zone>Z|[A-Z]{2,3}T|UTC|MES?Z)?"
    r" ?(?:(?P<sign>[-+])(?P<east>0?[0-9]|1[0-4])(?::?(?P<past>00|30|45))?)?\)?(?: ?\[[A-Z_/]+\])?$"
)
_GAP = r"(?:[./-] ?| )"
_YEAR = "(?P<year>[0-9]{4}|[0-9]{2})"
_WEEKDAY = r"^(?:\pL{2,10}\.?,? )?"
_NAME = r"(?P<name>\pL{3,10})\.?"
_DAY = "(?P<day>[0-9]{1,2})(?:ST|ND|RD|TH)?"
_EITHER_ORDER = rf"{_WEEKDAY}(?P<day>[0-9]{{1,2}}){_GAP}(?P<month>[0-9]{{1,2}}){_GAP}{_YEAR}"
_DATES = (
    rf"{_WEEKDAY}(?P<year>[0-9]{{4}}){_GAP}(?P<month>[0-9]{{1,2}}){_GAP}(?P<day>[0-9]{{1,2}})\.?",
    _EITHER_ORDER,
    "^(?P<year>[0-9]{4})(?P<month>[0-9]{2})(?P<day>[0-9]{2})",
    rf"{_WEEKDAY}{_DAY}{_GAP}?{_NAME},?{_GAP}?{_YEAR}",
    rf"{_WEEKDAY}{_NAME}{_GAP}{_DAY},?{_GAP}{_YEAR}",
    rf"^(?P<year>[0-9]{{4}}){_GAP}{_NAME}{_GAP}{_DAY}",
)
_INTERVAL_END = r"\|.*:[0-9]{2}.*"
_SAMPLE = 500
_EXCEL_DAYS, _EXCEL_1970 = (25_569, 73_051), 25_569  # 1970 to 2100.


@dataclass(frozen=True)
class Stamps:
    """Nanoseconds since 1970, ``NO_TIME`` where a cell is no time.

    An ``absolute`` stamp is in UTC and the others are as a clock showed them. ``local`` says that some carry the
    abbreviation of a zone that does not tell their offset.
    """

    times: np.ndarray
    absolute: np.ndarray
    local: bool = False


def parse_stamps(cells: pd.Series, order: str = "dmy") -> Stamps:
    """Read each distinct cell once: a fleet's table repeats its stamps for every station."""
    if cells.dtype.kind == "M":
        index = pd.DatetimeIndex(cells)
        index = index.where((index.year > 1900) & (index.year < 2200)) if _is_far(index) else index
        return Stamps(index.as_unit("ns").to_numpy("M8[ns]").view("i8"), np.full(len(cells), index.tz is not None))
    codes, text = _distinct(cells)
    times, absolute = _from_counts(text)
    local = False
    for date in _DATES:
        if not len(left := np.flatnonzero(times == NO_TIME)):
            break
        matched, parts = _extract(text.iloc[left], date + _CLOCK)
        if not matched.any():
            continue
        if date == _EITHER_ORDER and order == "mdy":
            parts["day"], parts["month"] = parts["month"], parts["day"]
        found = _assemble(parts)
        times[left[matched]], absolute[left[matched]] = found.times, found.absolute
        local |= found.local
    return Stamps(times[codes], absolute[codes], local)


def looks_like_time(cells: pd.Series) -> np.ndarray:
    return (parse_stamps(cells, "dmy").times != NO_TIME) | (parse_stamps(cells, "mdy").times != NO_TIME)


def date_evidence(cells: pd.Series) -> tuple[str | None, str | None]:
    """The order of day and month that most cells prove, and a cell that reads differently in the two orders."""
    if cells.dtype.kind in "Miuf":
        return None, None
    text = _distinct(cells)[1]
    matched, parts = _extract(text, _EITHER_ORDER)
    first, second = _numbers(parts["day"]), _numbers(parts["month"])
    lead = np.sum((first > 12).astype(int) - (second > 12))
    unclear = text[matched][first != second]
    return ("dmy" if lead > 0 else "mdy" if lead < 0 else None), (unclear.iloc[0] if len(unclear) else None)


def join_date_and_clock(dates: pd.Series, clocks: pd.Series) -> pd.Series:
    """One text from a column of dates and one of times of day, either of which a spreadsheet may have typed."""
    day, clock = to_text(dates), to_text(clocks)
    day = day.str.replace(r"[ T]00:00(:00)?$", "", regex=True)
    if (serial := day.str.fullmatch("[2-7][0-9]{4}")).any():
        days = pd.to_datetime(day[serial].astype(int) - _EXCEL_1970, unit="D")
        day = day.mask(serial, days.dt.strftime("%Y-%m-%d"))
    clock = clock.str.replace(r"^(1900-01-01 00:00:00|1 day, 0:00:00|1 days 00:00:00)$", "24:00", regex=True)
    clock = clock.str.replace(r"^(0 days|1899-12-3[01]) ", "", regex=True)
    if clock.str.fullmatch(r"0[.,][0-9]{3,}").any():
        fraction = pd.to_numeric(clock.str.replace(",", ".", regex=False).astype(object), errors="coerce")
        spelled = pd.to_datetime((fraction.where(fraction.between(0, 1)) * 86_400).round(), unit="s")
        clock = to_text(spelled.dt.strftime("%H:%M:%S").mask(fraction == 1, "24:00")).mask(spelled.isna(), clock)
    elif clock.str.fullmatch("[0-9]{3,4}").any():  # 15 is a quarter past midnight where 1215 occurs.
        clock = clock.mask(clock != "", clock.str.pad(4, fillchar="0"))
    return (day + " " + clock.mask(clock == "", "?")).mask((day == "") & (clock == ""), "")


def _is_far(index: pd.DatetimeIndex) -> bool:
    """Whether some stamps are placeholders, such as the year 9999, that nanoseconds cannot hold."""
    return bool(index.min().year <= 1900 or index.max().year >= 2200)


def are_intervals(cells: pd.Series) -> bool:
    """Whether cells give a start and an end, as ``10:00 - 10:15`` does. They are read as their start."""
    return cells.dtype.kind not in "Miuf" and _tidy(cells.iloc[:_SAMPLE])[1].str.contains(_INTERVAL_END).mean() > 0.5


def _distinct(cells: pd.Series) -> tuple[np.ndarray, pd.Series]:
    """Each cell's place among the distinct ones, and those in a spelling that the patterns know."""
    codes, text = _tidy(cells)
    text = text.str.replace(_INTERVAL_END, "", regex=True)
    return codes, text.str.replace("^((?:19|20)[0-9]{6}):?([0-9]{2})", r"\1T\2", regex=True).mask(_is_epoch(text), text)


def _tidy(cells: pd.Series) -> tuple[np.ndarray, pd.Series]:
    codes, distinct = pd.factorize(to_text(cells))
    text = pd.Series(distinct).str.upper().str.replace("[ \t\u202f\u2009]+", " ", regex=True).str.lstrip("'")
    text = text.str.replace("[\u2212\u2013]", "-", regex=True)
    text = text.str.replace(r"([-+][0-9]{4}) \(.*\)$", r"\1", regex=True)  # JavaScript names the zone after its offset.
    text = text.str.replace("CET/CEST", "LOCT", regex=False)  # Like any unknown zone, it asks for --timezone.
    text = text.str.replace(" (0?[1-3])[AB]:", r" \1:", regex=True)  # The autumn hour's two passes, 2A and 2B.
    return codes, _mark_intervals(text)


def _mark_intervals(text: pd.Series) -> pd.Series:
    """Put ``|`` between the start of an interval and its end, however they were joined."""
    if not text.str.contains(":[0-9]{2}Z? ?[-/]").any():
        return text
    if _dash_means_until(text.iloc[:_SAMPLE]):
        text = text.str.replace("(:[0-9]{2})-([0-9]{1,2}:[0-9:]+)$", r"\1|\2", regex=True)
    text = text.str.replace("(:[0-9]{2}Z?)(?: - |/|-([0-9]+[./-]))", r"\1|\2", regex=True)
    return text.str.replace(r"^(.*)(\|.*[0-9]) \(?([A-Z]{3,4})\)?$", r"\1 \3\2", regex=True)  # A zone is for both.


def _dash_means_until(text: pd.Series) -> bool:
    """In ``10:00-11:00``, an interval keeps its length from row to row, where an offset would keep its value."""
    _, parts = _extract(text, "[ T](?P<h1>[0-9]{1,2}):(?P<m1>[0-9]{2})(?::00)?-(?P<h2>[0-9]{1,2}):(?P<m2>[0-9]{2})")
    start, end = (60 * _numbers(parts[f"h{n}"]) + _numbers(parts[f"m{n}"]) for n in "12")
    return len(np.unique((end - start) % 1440)) < len(np.unique(end))


def _is_epoch(text: pd.Series) -> pd.Series:
    """Counts since 1970 from 1995 to 2030, beyond which they could be taken for compact dates."""
    return text.str.fullmatch(r"(?:[89]|1[0-8])[0-9]{8}(?:(?:[0-9]{3}){0,3}|[.,][0-9]+)")


def _from_counts(text: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Spreadsheet serials, which are clock times, and seconds (or ms, us, ns) since 1970, which are UTC."""
    times, epoch = np.full(len(text), NO_TIME), _is_epoch(text).to_numpy(bool, copy=True)
    counted = epoch | text.str.fullmatch(r"[0-9]{5}([.,][0-9]+)?").to_numpy(bool)
    count = text[counted].str.replace(",", ".", regex=False).astype(float).to_numpy()
    serial = ~epoch[counted]
    scale = 1000.0 ** np.floor(np.log10(np.maximum(count, 8e8) / 8e8) / 3)
    seconds = np.where(serial, (count - _EXCEL_1970) * 86_400, count / scale)
    # Five decimals of a day leave a stamp up to half a second off.
    valid = ~serial | ((count >= _EXCEL_DAYS[0]) & (count < _EXCEL_DAYS[1]))
    times[counted] = np.where(valid, np.round(seconds).astype(np.int64) * SECOND, NO_TIME)
    return times, epoch


def _extract(text: pd.Series, pattern: str) -> tuple[np.ndarray, dict[str, pd.Series]]:
    found = pc.extract_regex(pa.chunked_array([pa.array(text.to_numpy(object), pa.string())]), pattern).combine_chunks()
    matched = found.is_valid().to_numpy(zero_copy_only=False)
    found = found.drop_null()
    return matched, {part.name: pd.Series(found.field(part.name), dtype="string[pyarrow]") for part in found.type}


def _numbers(text: pd.Series) -> np.ndarray:
    return text.mask(text == "", "0").str.replace(",", ".", regex=False).astype("float64[pyarrow]").to_numpy(float)


def _assemble(parts: dict[str, pd.Series]) -> Stamps:
    year, day, hour, minute, second = (_numbers(parts[key]) for key in ("year", "day", "hour", "minute", "second"))
    year = np.where(year < 70, year + 2000, np.where(year < 100, year + 1900, year))
    if "name" in parts:
        month = np.select([parts["name"].str.match(f"({name})").to_numpy(bool) for name in _MONTHS], range(1, 13), 0)
    else:
        month = _numbers(parts["month"])
    twelve, afternoon = (parts["half"] != "").to_numpy(bool), (parts["half"] == "P").to_numpy(bool)
    hour = np.where(twelve & (hour <= 12), hour % 12 + 12 * afternoon, hour)
    clock = hour * 3600 + minute * 60 + np.round(second)
    months = ((year - 1970) * 12 + month - 1).astype(np.int64).astype("M8[M]")
    days = months.astype("M8[D]") + (day - 1).astype(np.int64)
    valid = (year > 1900) & (year < 2200) & (month >= 1) & (month <= 12) & (days.astype("M8[M]") == months)
    valid &= (minute < 60) & (second < 61) & (clock <= 86_400)

    signed = (parts["sign"] != "").to_numpy(bool)
    valid &= ~signed | (parts["hour"] != "").to_numpy(bool)
    written = np.where(parts["sign"] == "-", -1, 1) * (_numbers(parts["east"]) + _numbers(parts["past"]) / 60)
    east = np.where(signed, written, parts["zone"].map(_ZONES).to_numpy(float, na_value=np.nan))
    seconds = days.astype(np.int64) * 86_400 + (clock - np.nan_to_num(east) * 3600).astype(np.int64)
    local = valid & np.isnan(east) & (parts["zone"] != "").to_numpy(bool)
    return Stamps(np.where(valid, seconds * SECOND, NO_TIME), ~np.isnan(east), bool(local.any()))
