"""SPSS, Stata and SAS files, with their value labels and declared missing codes."""

import datetime
import re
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
_NO_ANSWER = r"don.?t know|refus|missing|not applicable|no answer|not asked|^(n/?a|dk)$"
_CELL_BYTES = 24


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
    reader, options = getattr(pyreadstat, f"read_{kind}"), {"encoding": encoding}
    try:
        meta = reader(path, metadataonly=True, **options)[1]
        needed = _CELL_BYTES * (meta.number_rows or 0) * meta.number_columns
        memory.check(needed, f"Reading {path}", "Keep fewer rows or columns")
        table, meta = reader(path, **options, **({"user_missing": True} if kind == "sav" else {}))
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
        ordered = meta.variable_measure.get(name) == "ordinal"
        place = f"{path}: column {name!r}"
        table[name] = _labelled(values, labels, ordered, codes, place) if labels else _plain(values)
    return table.set_axis(pd.RangeIndex(1, len(table) + 1))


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


def _labelled(values: pd.Series, labels: dict, ordered: bool, codes: bool, place: str) -> Any:
    """The column as categories if every value has a label, and otherwise as its values.

    So labels that only some values have, such as the ends of a scale, are dropped.
    """
    seen = set(values.dropna())
    if not codes and seen and seen <= labels.keys():
        names = dict.fromkeys(labels[code] for code in sorted(labels))
        return pd.Categorical(values.map(labels), list(names), ordered)
    for code in sorted(seen & labels.keys()):
        if re.search(_NO_ANSWER, labels[code], re.IGNORECASE):
            warn(
                f"{place} has {code!r} for {labels[code]!r}, which is not declared missing, and "
                "so counts as a value. Declare it if it is a gap."
            )
    return values


def _plain(values: pd.Series) -> pd.Series:
    """An unlabelled column as it is, but with times of day as seconds."""
    if infer_dtype(values.dropna()) != "time":
        return values
    return pd.to_timedelta(
        values.map(datetime.time.isoformat, na_action="ignore")
    ).dt.total_seconds()
