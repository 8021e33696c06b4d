"""Dates and times of day, in the forms that people save them in."""

import re

import numpy as np
import pandas as pd

from bayesnp.errors import InputError, listing, warn

ORDERS = "dmy", "mdy", "ymd"

_ISO = r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d.*)?"
_ZONE = r":\d\d(?:\.\d+)? ?(?:Z|[+-]\d\d(?::?\d\d)?)$"
_CLOCK = r"(?P<h>\d+):(?P<min>[0-5]\d)(?::(?P<s>[0-5]\d(?:\.\d+)?))?\s*(?P<half>[AaPp]\.?[Mm]\.?)?"
_WEEKDAY = r"(?:(?i:mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]? )?"
_NAME, _DAY, _YEAR = (
    r"(?P<m>[A-Za-z]{3,9})\.?",
    r"(?P<d>\d\d?)(?:st|nd|rd|th|\.)?",
    r"(?P<y>\d\d(?:\d\d)?)",
)
_FORMS = [
    re.compile(rf"{_WEEKDAY}{form}(?:(?:[T:]|,? +){_CLOCK})?")
    for form in (
        r"(?P<y>\d{4})(?:[./-] ?|[年년] ?)(?P<m>\d\d?)(?:[./-] ?|[月월] ?)(?P<d>\d\d?)[.日일]?",
        r"(?P<first>\d\d?)[./-] ?(?P<second>\d\d?)[./-] ?(?P<third>\d\d(?:\d\d)?)",
        rf"{_DAY}[ /-]?{_NAME}(?:, |[ /-])?{_YEAR}",
        rf"{_NAME}[ /-]{_DAY}(?:, ?|[ /-]){_YEAR}",
        rf"(?P<y>\d{{4}})[ /-]{_NAME}[ /-]{_DAY}",
        rf"{_NAME}[ /-](?P<y>\d{{4}})",
    )
]
_MONTHS = "january february march april may june july august september october november december"
_FIRST_OLD_YEAR, _DOUBTFUL_YEARS = 30, range(28, 50)
"""As in spreadsheets, a year of two digits is from 1930 to 2029."""


def read_dates(cells: pd.Series, place: str, order: str | None) -> pd.Series | None:
    """Parse a column without missing values as dates, which are in UTC if they name a time zone.

    The result is None if the column does not hold dates, or if the order of day, month and year is
    ambiguous.
    """
    is_iso = cells.str.fullmatch(_ISO)
    parts = {cell: _parts(cell) for cell in cells[~is_iso].unique()}
    if 2 * (is_iso.sum() + cells[~is_iso].map(parts).notna().sum()) < len(cells):
        return None

    def read_in_order(order: str) -> pd.Series:
        texts = cells.where(is_iso, cells.map({k: _as_iso(v, order) for k, v in parts.items()}))
        return pd.to_datetime(texts, errors="coerce", utc=True, format="ISO8601")

    is_ambiguous = any(cell_parts and "first" in cell_parts for cell_parts in parts.values())
    readings = [
        read_in_order(candidate)
        for candidate in ([order] if order else ORDERS if is_ambiguous else ORDERS[:1])
    ]
    best = max(readings, key=pd.Series.count)
    if 2 * best.count() < len(cells) and not order:
        return None
    if (bad := best.isna()).any():
        raise InputError(
            f"{place} holds dates, but {listing(cells[bad])} in line {listing(cells.index[bad])}. "
            "Correct those or leave them empty, or name the column in --text."
        )
    if any(reading.notna().all() and not reading.equals(best) for reading in readings):
        warn(
            f"{place} is read as labels, since a date such as {cells[~is_iso].iloc[0]!r} may be in "
            "several orders. Give --date-order dmy, mdy or ymd, or name the column in --text."
        )
        return None
    short = cells.map({k: len(v.get("y") or v["third"]) == 2 for k, v in parts.items() if v})
    if len(doubtful := best[short.eq(True) & (best.dt.year % 100).isin(_DOUBTFUL_YEARS)]):
        warn(
            f"{place} has a year of two digits in line {doubtful.index[0]}, which is read as "
            f"{doubtful.iloc[0].year}. If that is wrong, write years in full."
        )
    has_zone = is_iso & cells.str.contains(_ZONE)
    if has_zone.any() and not has_zone.all():
        warn(
            f"{place} has a time zone in line {has_zone.idxmax()} and none in line "
            f"{has_zone.idxmin()}, which is taken as UTC. Give a zone in every line, or in none."
        )
    return best if has_zone.any() else best.dt.tz_localize(None)


def is_date(cell: str) -> bool:
    return bool(re.fullmatch(_ISO, cell) or _parts(cell))


def clock_seconds(cells: pd.Series) -> pd.Series:
    """Times of day and durations in seconds, with NaN for other cells.

    A column with only short forms such as 1:20 may hold ratios, so it is all NaN.
    """
    fields = cells.str.extract(f"^{_CLOCK}$")
    hours = pd.to_numeric(fields["h"])
    half = fields["half"].str[0].str.lower()
    hours = hours.where(half.isna(), hours % 12 + 12 * half.eq("p"))
    seconds = (
        3600 * hours + 60 * pd.to_numeric(fields["min"]) + pd.to_numeric(fields["s"]).fillna(0)
    )
    is_plain = fields["s"].notna() | half.notna() | (fields["h"].str.len() == 2)
    return seconds.astype(float) if is_plain.any() else pd.Series(np.nan, cells.index)


def _parts(cell: str) -> dict[str, str] | None:
    """The named parts of a date, under the first of `_FORMS` that matches, or None."""
    for form in _FORMS:
        if match := form.fullmatch(cell):
            parts = {name: text for name, text in match.groupdict().items() if text}
            if "m" not in parts or _month(parts["m"]):
                return parts
    return None


def _month(text: str) -> int:
    """The month's number, or 0 for a word that is not a month."""
    if text.isdigit():
        return int(text) or 13
    names = enumerate(_MONTHS.split(), 1)
    return next((number for number, name in names if name.startswith(text.lower())), 0)


def _as_iso(parts: dict[str, str] | None, order: str) -> str | None:
    if parts is None:
        return None
    if "first" in parts:
        if order == "ymd" and (len(parts["first"]), len(parts["third"])) != (2, 2):
            return None
        places = parts["first"], parts["second"], parts["third"]
        parts = parts | dict(zip(order, places, strict=True))
    year, hour = int(parts["y"]), int(parts.get("h", 0))
    if len(parts["y"]) == 2:
        year += 1900 if year >= _FIRST_OLD_YEAR else 2000
    if "half" in parts:
        hour = hour % 12 + 12 * (parts["half"][0] in "Pp")
    day = f"{year:04}-{_month(parts['m']):02}-{int(parts.get('d', 1)):02}"
    return f"{day}T{hour:02}:{parts.get('min', '00')}:{parts.get('s', '00')}"
