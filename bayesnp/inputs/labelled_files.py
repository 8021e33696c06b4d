"""SPSS, Stata and SAS files, with their value labels and declared missing codes."""

import datetime
import re
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from pandas.api.types import infer_dtype

from bayesnp.errors import InputError, warn
from bayesnp.runtime import memory

_MARKS = {
    "sav": rb"\$FL[23]",
    "dta": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00",
    "sas7bdat": rb"\x00{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*{7}LIB",
}
_NO_ANSWER = r"do(n.?| no)t know|refus|missing|not applicable|no answer|not asked|^(n/?a|dk)$"
_TEMPORAL = "date", "datetime", "datetime64", "time"
_CELL_BYTES = 40


def format_of(start: bytes) -> str | None:
    return next((name for name, mark in _MARKS.items() if re.match(mark, start)), None)


def read(path: str, kind: str, encoding: str | None, codes: bool) -> pd.DataFrame:
    """Read a file of the format `kind`. With `codes`, a labelled column keeps its numbers."""
    try:
        import pyreadstat
    except ImportError:
        raise InputError(
            f"{path} is an SPSS, Stata or SAS file, which needs pyreadstat. Install bayesnp with "
            "its extra, as in pip install '.[readstat]'."
        ) from None
    reader = partial(getattr(pyreadstat, f"read_{kind}"), path, encoding=encoding)
    try:
        meta = reader(metadataonly=True)[1]
        needed = _CELL_BYTES * (meta.number_rows or 0) * meta.number_columns
        memory.check(needed, f"Reading {path}", "Keep fewer rows or columns")
        # Labels and missing codes refer to the stored numbers, even in a column of dates.
        with_codes = {"user_missing": True} if kind == "sav" else {}
        table, meta = reader(disable_datetime_conversion=True, **with_codes)
        converted = _with_dates(path, reader, list(table))
        label_sets = meta.value_labels
        if kind == "sas7bdat" and (catalog := _catalog(Path(path))):
            label_sets = pyreadstat.read_sas7bcat(str(catalog), encoding=encoding)[1].value_labels
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError) as error:
        raise InputError(
            f"{path} cannot be read: {error}. Copy it again, or name its --encoding."
        ) from error
    for name in table:
        labels = label_sets.get(meta.variable_to_label.get(name), {})
        values, labels = _without_missing(table[name], labels, meta.missing_ranges.get(name, []))
        measure, place = meta.variable_measure.get(name), f"{path}: column {name!r}"
        if (held := infer_dtype(converted[name].dropna())) in _TEMPORAL:
            _warn_of_undeclared(values, labels, place)
            is_clock = kind == "dta" or meta.original_variable_types[name].startswith("TOD")
            is_duration = held == "time" and not is_clock
            table[name] = values if is_duration else _plain(converted[name].mask(values.isna()))
        else:
            table[name] = _labelled(values, labels, measure, codes, place)
    return table.set_axis(pd.RangeIndex(1, len(table) + 1))


def _with_dates(path: str, reader: Any, names: list[str]) -> pd.DataFrame:
    """These columns with their dates converted, or an error that names one that cannot be."""
    try:
        return reader(usecols=names)[0]
    except (OverflowError, ValueError) as error:
        if len(names) == 1:
            raise InputError(
                f"{path}: column {names[0]!r} has a date outside the years 1 to 9999. If that is a "
                "code for a missing date, set it to missing, and save the file again."
            ) from error
    halves = names[: len(names) // 2], names[len(names) // 2 :]
    return pd.concat([_with_dates(path, reader, half) for half in halves], axis=1)


def _catalog(path: Path) -> Path | None:
    """The file beside `path` in which SAS keeps the value labels, if there is one."""
    beside = path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")
    return next(filter(Path.is_file, beside), None)


def _without_missing(values: pd.Series, labels: dict, ranges: list) -> tuple[pd.Series, dict]:
    """Blank the values that are declared missing, and drop their labels."""
    is_text = infer_dtype(values) == "string"
    labels = {code: text for code, text in labels.items() if isinstance(code, str) == is_text}
    values = values.mask(values == "") if is_text else values
    for bounds in ranges:
        missing = [x for x in {*values.dropna(), *labels} if bounds["lo"] <= x <= bounds["hi"]]
        values = values.mask(values.isin(missing))
        labels = {code: text for code, text in labels.items() if code not in missing}
    return values, labels


def _labelled(values: pd.Series, labels: dict, measure: str, codes: bool, place: str) -> Any:
    """The column as categories if every value has a label, and otherwise as its values.

    So labels that only some values have, such as the ends of a scale, are dropped.
    """
    seen = set(values.dropna())
    is_categorical = not codes and seen and seen <= labels.keys()
    if not (is_categorical and measure == "nominal"):
        _warn_of_undeclared(values, labels, place)
    if not is_categorical:
        return values
    names = dict.fromkeys(labels[code] for code in sorted(labels))
    return pd.Categorical(values.map(labels), list(names), measure == "ordinal")


def _warn_of_undeclared(values: pd.Series, labels: dict, place: str) -> None:
    for code in sorted(set(values.dropna()) & labels.keys()):
        if re.search(_NO_ANSWER, labels[code], re.IGNORECASE):
            warn(
                f"{place} has {code!r} for {labels[code]!r}, which is not declared missing, and "
                "so counts as a value. Declare it missing if it is no answer."
            )


def _plain(values: pd.Series) -> pd.Series:
    """A column of dates as it is, or one of times of day as seconds."""
    if infer_dtype(values.dropna()) != "time":
        return values
    return pd.to_timedelta(
        values.map(datetime.time.isoformat, na_action="ignore")
    ).dt.total_seconds()
