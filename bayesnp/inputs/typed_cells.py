"""From lines of text cells to a table: its header, gaps, numbers, booleans and dates."""

from collections import Counter
from collections.abc import Collection

import pandas as pd
from pandas.api.types import infer_dtype

from bayesnp.errors import InputError, listing, warn
from bayesnp.inputs.tables import to_numbers

GAPS = ("", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null")
_COMMA_NUMBER = r"[+-]?(\d{1,3}(\.\d{3})+|\d*),\d+([eE][+-]?\d+)?"
_GROUPED = r"[+-]?[1-9]\d{{0,2}}(\{0}\d{{3}})+"
_ISO_DATE = r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d.*)?"
_OTHER_DATE = r"\d{1,4}[./ -](\d\d?|[A-Za-z]{3,9})[./ -]\d{1,4}( .*)?"
_SPACED = r"[+-]?\d{1,3}([ '’" "\xa0\u202f" r"]\d{3})+([.,]\d+)?"

Line = tuple[int, list[str]]


def as_frame(
    path: str, lines: list[Line], text: Collection[str], decimal: str | None
) -> pd.DataFrame:
    """The table, indexed by line number."""
    header, lines = _header_and_rows(path, lines)
    index = pd.Index([number for number, _ in lines], name="line")
    cells = pd.DataFrame([row for _, row in lines], index, header, dtype=object)
    cells = cells.mask(cells.isin(GAPS))
    if "" in header:
        if cells[[""]].notna().any(axis=None):
            warn(f"{path} has a column without a name, which is left out. Name it to use it.")
        cells = cells.drop(columns="")
    for name in cells.columns.difference(list(text)):
        cells[name] = _without_spaced_thousands(cells[name])
    decimal = decimal or _decimal_mark(path, cells.drop(columns=list(text), errors="ignore"))
    table = pd.DataFrame(
        {
            name: values.astype("category") if name in text else _typed(values, decimal)
            for name, values in cells.items()
        }
    )
    for name, values in table.drop(columns=list(text), errors="ignore").items():
        if infer_dtype(values) == "string":
            _warn_of_doubtful_text(f"{path}: column {name!r}", values.dropna().drop_duplicates())
    return table


def _warn_of_doubtful_text(place: str, labels: pd.Series) -> None:
    if labels.str.fullmatch(_OTHER_DATE).all():
        warn(
            f"{place} is read as labels, though {labels.iloc[0]!r} looks like a date. "
            "Write dates as 2024-01-31, or name the column in --text."
        )
    folded = labels.str.normalize("NFKC").str.casefold().str.rstrip(".")
    if (alike := folded.duplicated(keep=False)).any():
        first = labels[folded == folded[alike].iloc[0]]
        warn(
            f"{place} has {listing(first)} as different labels, in lines {listing(first.index)}. "
            "Spell them alike if they are one, or name the column in --text."
        )


def _header_and_rows(path: str, lines: list[Line]) -> tuple[list[str], list[Line]]:
    filled = [(number, row) for number, row in lines if any(row)]
    if not filled:
        raise InputError(f"{path} is empty. Give a file with a header line and rows.")
    width = Counter(len(row) for _, row in filled).most_common(1)[0][0]
    # A title fills one cell, where a header fills at least two.
    titles = width > 1 and any(sum(map(bool, row)) > 1 for _, row in filled)
    start, header = next(x for x in filled if not titles or sum(map(bool, x[1])) > 1)
    if all(to_numbers(pd.Series(header)).notna()) and any("." in name for name in header):
        raise InputError(f"{path} starts with numbers in line {start}. Add a header line.")
    if repeated := [name for name, count in Counter(header).items() if name and count > 1]:
        raise InputError(f"{path} repeats the column name {listing(repeated)}. Rename one of each.")

    # In a table of one column, a blank line is a gap.
    kept = filled if len(header) > 1 else [(n, row or [""]) for n, row in lines]
    rows = [(number, row) for number, row in kept if start < number <= filled[-1][0]]
    skipped = [n for n, row in lines if (len(row) > 1 and not any(row)) or (any(row) and n < start)]
    if skipped:
        warn(f"{path}: skipped as titles or empty rows: line {listing(skipped)}.")
    for number, row in rows:
        if len(row) < len(header) or any(row[len(header) :]):
            raise InputError(
                f"{path} has {len(row)} cell{'s' * (len(row) > 1)} in line {number}, and "
                f"{len(header)} in its header. Mend or remove that line, and quote cells that hold "
                "the delimiter."
            )
    if not rows:
        raise InputError(f"{path} has a header and no rows. Add rows.")
    return header, [(number, row[: len(header)]) for number, row in rows]


def _without_spaced_thousands(cells: pd.Series) -> pd.Series:
    seen = cells.dropna().astype(str)
    if not (spaced := seen.str.fullmatch(_SPACED)).any():
        return cells
    is_numbers = seen[~spaced].str.fullmatch(r"[+-]?\d{1,3}([.,]\d+)?").all()
    return seen.str.replace(r"[^\d.,+-]", "", regex=True).astype(object) if is_numbers else cells


def _decimal_mark(path: str, cells: pd.DataFrame) -> str:
    sample = pd.Series(pd.unique(cells.to_numpy().ravel()), dtype=object).dropna().astype(str)
    commas = sample[sample.str.contains(",", regex=False)]
    commas = commas[commas.str.fullmatch(_COMMA_NUMBER)]
    if commas.empty:
        return "."
    points = sample[sample.str.fullmatch(r"[+-]?[\d,]*\.\d+")]
    is_comma = not commas.str.fullmatch(_GROUPED.format(",")).all()
    is_point = not points.str.fullmatch(_GROUPED.format(".")).all()
    if is_comma == is_point:
        raise InputError(
            f"{path} has numbers such as {commas.iloc[0]!r}, whose comma may mark decimals or "
            "thousands. Say which mark is the decimal one: --decimal , or --decimal ."
        )
    return "," if is_comma else "."


def _typed(cells: pd.Series, decimal: str) -> pd.Series:
    """Numbers, booleans or dates if every cell is one, and otherwise text."""
    seen = cells.dropna().astype(str)
    group = "." if decimal == "," else ","
    plain = seen.str.replace("−", "-")
    if (has_group := plain.str.contains(group, regex=False)).any():
        grouped = has_group & plain.str.fullmatch(_GROUPED.format(group) + rf"(\{decimal}\d*)?")
        plain = plain.mask(grouped, plain.str.replace(group, ""))
    numbers = to_numbers(plain.str.replace(decimal, "."))
    if numbers.notna().all():
        whole = len(seen) == len(cells) and not plain.str.contains(r"[^\d+-]|\d{16}").any()
        return numbers.astype(int) if whole else numbers.reindex(cells.index)
    if seen.str.lower().isin(["true", "false"]).all():
        return (seen.str.lower() == "true").astype("boolean").reindex(cells.index)
    if seen.str.fullmatch(_ISO_DATE).all():
        dates = pd.to_datetime(cells, errors="coerce", utc=True, format="ISO8601")
        if dates.count() == len(seen):
            return dates
    if numbers.nunique() > 10:
        # Keep the numbers among the words, so that the encoder's error points at the words.
        return numbers.astype(object).fillna(seen).reindex(cells.index)
    return cells
