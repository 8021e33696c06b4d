"""The lines of a file of data: its header and its rows, and lines that are neither."""

from collections import Counter

import numpy as np
import pandas as pd

from bayesnp.errors import InputError, listing, warn
from bayesnp.inputs.tables import to_numbers

Line = tuple[int, list[str]]


_TOTAL = (
    r"(((grand|sub|overall|column)[ -]?)?(total|sum|mean|average|avg)s?|summe|gesamt|insgesamt"
    r"|totale|totaal|suma|итого|всего|合计|合計|总计|합계)\W*(of .*|\(.*\))?"
)


class Exact(str):
    """A cell that the file holds as a number, so that no decimal mark applies to it."""


def header_and_rows(path: str, lines: list[Line]) -> tuple[Line, list[Line]]:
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
        raise InputError(
            f"{path} repeats the column name {listing(repeated)} in line {start}. Rename one of "
            "each, or join a header of two lines into one."
        )

    # In a table of one column, a blank line is a missing value.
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
    return (start, header), [(number, row[: len(header)]) for number, row in rows]


def refuse_second_header(path: str, cells: pd.DataFrame, is_value: pd.DataFrame) -> None:
    """Refuse a first row that has words above columns of values, such as a line of units.

    `is_value` marks the cells that hold a number, a date or a time.
    """
    filled, marked = cells.notna().to_numpy(bool), is_value.to_numpy(bool)
    is_value_column = (marked[1:] == filled[1:]).all(0) & (marked[1:].sum(0) > 1)
    if (words := filled[0] & is_value_column).any() and not marked[0, is_value_column].any():
        raise InputError(
            f"{path} has {listing(cells.iloc[0, words])} in line {cells.index[0]}, above columns "
            "of values. If that is a line of units or more of the header, join it to the header "
            "or remove it. Otherwise correct it."
        )


def refuse_totals(path: str, cells: pd.DataFrame, numbers: pd.DataFrame) -> None:
    """Refuse a last row of totals, which is recognised by its label or by its numbers."""
    if len(cells) < 3 or numbers.iloc[-1].isna().all():
        return
    last = cells.iloc[-1].fillna("").astype(str)
    is_new = ~(cells.iloc[:-1].to_numpy() == last.to_numpy()).any(0)
    is_named = (last.str.lower().str.fullmatch(_TOTAL).to_numpy(bool) & is_new).any()
    above, given = numbers.iloc[:-1].fillna(0).to_numpy(), numbers.iloc[-1].to_numpy()
    counts, one_sign = (above != 0).sum(0), (above >= 0).all(0) | (above <= 0).all(0)
    # The cells may have been rounded after they were summed.
    error = abs(above.sum(0) - given) / np.maximum(abs(above).sum(0), 1e-300)
    sums = (error < np.where(one_sign, 2e-3, 2e-4)) & (counts >= 3)
    most_are_sums = sums.sum() >= max(2, (np.isfinite(given) & (counts >= 3)).sum() / 2)
    # Under mixed signs a sum is of ordinary size, so only many digits rule out chance.
    last_digit = 0.1 ** sum(given.round(k) != given for k in range(12))
    is_fine = last_digit * len(given) < 1e-3 * np.linalg.norm(above, axis=0)
    is_convincing = np.where(one_sign, abs(given) > 3 * abs(above).max(0), (error < 1e-9) & is_fine)
    if is_named or most_are_sums or (sums & is_convincing & (counts >= 5)).any():
        raise InputError(
            f"{path} seems to have totals in line {cells.index[-1]}, which would be fitted as a "
            "row. Remove that line or, if it is a row like the others, move it up."
        )
