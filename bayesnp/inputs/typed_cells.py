"""From lines of text cells to a table, with its missing values, numbers, booleans and dates."""

from collections.abc import Collection

import pandas as pd

from bayesnp.errors import InputError, listing, warn
from bayesnp.inputs import dates
from bayesnp.inputs.lines import Exact, Line, header_and_rows, refuse_second_header, refuse_totals
from bayesnp.inputs.tables import to_numbers

MISSING = ("", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null")
_COMMA_NUMBER = r"[+-]?(\d{1,3}(\.\d{3})+|\d*),\d+([eE][+-]?\d+)?"
_GROUPED = r"[+-]?[1-9]\d{{0,2}}(\{0}\d{{3}})+"
_SPACED = r"[+-]?\d{1,3}([ '’" "\xa0\u202f" r"]\d{3})+([.,]\d+)?"


def as_frame(
    path: str,
    lines: list[Line],
    text: Collection[str],
    decimal: str | None,
    date_order: str | None,
    labels: Collection[str] = (),
) -> pd.DataFrame:
    """The table, indexed by line number."""
    (start, header), lines = header_and_rows(path, lines)
    index = pd.Index([number for number, _ in lines], name="line")
    cells = pd.DataFrame([row for _, row in lines], index, dtype=object)
    cells = cells.mask(cells.isin(MISSING))
    free = cells[[place for place, name in enumerate(header) if name not in text]].copy()
    for place in free:
        free[place] = _without_spaced_thousands(free[place])
    decimal = decimal or _decimal_mark(path, free[[place for place in free if header[place]]])
    numbers = pd.DataFrame({k: _numbers(values, decimal) for k, values in free.items()}, index)
    is_value = pd.DataFrame({k: _is_value(values, numbers[k]) for k, values in free.items()}, index)
    refuse_second_header(path, free, is_value)
    refuse_totals(path, free, numbers)
    if any(not name and cells[place].notna().any() for place, name in enumerate(header)):
        warn(
            f"{path} has a column without a name in line {start}, which is left out. Name it to "
            "use it, or join a header of two lines into one."
        )

    def column(place: int, name: str) -> pd.Series:
        if name in text:
            return cells[place].map(str, na_action="ignore").astype("category")
        where = f"{path}: column {name!r}"
        if name in labels and not _are_plain(cells[place], numbers[place]):
            seen = cells[place].dropna().map(str).astype(str)
            _warn_of_alike_labels(where, seen.drop_duplicates())
            return seen.astype(object).reindex(index)
        return _typed(free[place], numbers[place], where, date_order)

    return pd.DataFrame({name: column(place, name) for place, name in enumerate(header) if name})


def _are_plain(cells: pd.Series, numbers: pd.Series) -> bool:
    """Whether labels can be booleans or numbers, which sort in order, and lose nothing by it.

    Numbers would lose the last digits of a long identifier and the zeros of 007, and would merge
    1.1 with 1.10. Among whole numbers, 1 and 1.0 are one label.
    """
    written = _written(cells)
    if written.str.lower().isin(["true", "false"]).all():
        return True
    are_apart = numbers.nunique() == cells.nunique() or not (numbers % 1 > 0).any()
    return (
        numbers.count() == cells.count()
        and are_apart
        and not written.str.contains(r"^[+-]?0\d|[eE]|(?:\d\D?){16}").any()
    )


def _warn_of_alike_labels(place: str, labels: pd.Series) -> None:
    folded = labels.str.normalize("NFKC").str.casefold().str.rstrip(".")
    if (alike := folded.duplicated(keep=False)).any():
        first = labels[folded == folded[alike].iloc[0]]
        warn(
            f"{place} has {listing(first)} as different labels, in lines {listing(first.index)}. "
            "Spell them alike if they are one, or name the column in --text."
        )


def _written(cells: pd.Series) -> pd.Series:
    """The cells that the file holds as text."""
    return cells[[type(cell) is str for cell in cells]].astype(str)


def _without_spaced_thousands(cells: pd.Series) -> pd.Series:
    seen = _written(cells)
    if not (spaced := seen.str.fullmatch(_SPACED)).any():
        return cells
    is_numbers = seen[~spaced].str.fullmatch(r"[+-]?\d{1,3}([.,]\d+)?").all()
    plain = seen.str.replace(r"[^\d.,+-]", "", regex=True).astype(object)
    return cells.mask(cells.index.isin(seen.index), plain) if is_numbers else cells


def _decimal_mark(path: str, cells: pd.DataFrame) -> str:
    sample = _written(pd.Series(cells.to_numpy().ravel(), dtype=object)).drop_duplicates()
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


def _numbers(cells: pd.Series, decimal: str) -> pd.Series:
    """The cells as numbers under this decimal mark, with NaN where a cell is not one."""
    group = "." if decimal == "," else ","
    plain = _written(cells).str.replace("−", "-")
    if (has_group := plain.str.contains(group, regex=False)).any():
        grouped = has_group & plain.str.fullmatch(_GROUPED.format(group) + rf"(\{decimal}\d*)?")
        plain = plain.mask(grouped, plain.str.replace(group, ""))
    exact = cells[[isinstance(cell, Exact) for cell in cells]]
    both = to_numbers(plain.str.replace(decimal, ".")), to_numbers(exact)
    return both[0].reindex(cells.index).fillna(both[1])


def _is_value(cells: pd.Series, numbers: pd.Series) -> pd.Series:
    words = cells[numbers.isna()].dropna()
    if len(words) < 2 or not dates.is_date(words.iloc[-1]):
        return numbers.notna()
    return numbers.notna() | cells.isin(set(filter(dates.is_date, words.unique())))


def _typed(cells: pd.Series, numbers: pd.Series, place: str, date_order: str | None) -> pd.Series:
    """Numbers, booleans, dates or seconds if every cell is one, and otherwise text."""
    seen = cells.dropna().map(str).astype(str)
    if numbers.count() == len(seen):
        whole = len(seen) == len(cells) and (numbers % 1 == 0).all() and abs(numbers).max() < 1e15
        return numbers.astype(int) if whole else numbers
    if seen.str.lower().isin(["true", "false"]).all():
        return (seen.str.lower() == "true").astype("boolean").reindex(cells.index)
    if (as_dates := dates.read_dates(seen, place, date_order)) is not None:
        return as_dates.reindex(cells.index)
    if seen.str.contains(":").any() and numbers.isna().all():
        numbers = dates.clock_seconds(seen).reindex(cells.index)
        if numbers.count() == len(seen):
            return numbers
    if numbers.nunique() > 10:
        # Keep the numbers among the words, so that the encoder's error points at the words.
        return numbers.astype(object).fillna(seen)
    _warn_of_alike_labels(place, seen.drop_duplicates())
    return seen.astype(object).reindex(cells.index)
