"""Warnings of a few extreme values, such as 999 as a code for a missing one.

They matter because priors and design matrices are scaled by the columns' ranges.
"""

import numpy as np
import pandas as pd

from bayesnp.errors import listing, warn

_WHOLE_FACTOR, _FACTOR, _SKEWED_FACTOR = 15, 40, 200
"""How many times as far from the median as all other values an outlier must be.

The first factor is for whole numbers, which may be codes for a missing value.
"""

_LEAST_ROWS, _MOST_VALUES, _LEAST_ORDINARY = 10, 5, 0.7
_COLUMNS_AT_ONCE = 256
_CODE = r"-?(9{2,}[78]?|8{3,}|7{3,})|-[19]"


def warn_of_outliers(values: pd.Series, judged: np.ndarray | None = None) -> None:
    """Warn of outliers among the `values`, or among `judged`, a version adjusted for each row."""
    seen = values.notna().to_numpy()
    values = values[seen]
    numbers = values.to_numpy(float)
    _warn(values, _outlying(numbers if judged is None else judged[seen], numbers))


def warn_of_outlying_counts(counts: pd.Series, exposure: np.ndarray | None) -> None:
    """Warn of outlying counts, unless their exposures explain them."""
    values = counts.to_numpy()
    is_far = _outlying(values, values)
    if exposure is not None:
        # Scaling up the count of a small exposure would only magnify its noise.
        adjusted = values / np.maximum(exposure / np.median(exposure), 1)
        is_far &= adjusted > 3 * adjusted[~is_far].max()
        is_far |= _outlying(adjusted, values)
    _warn(counts, is_far)


def warn_of_outlying_times(times: pd.Series, event: pd.Series) -> None:
    """Warn of outlying times, unless they look like the end of a long follow-up.

    That is several rows with one value of `event`, at a time that is no usual code.
    """
    values = times.to_numpy()
    is_far = _outlying(values, values)
    is_end = is_far.sum() > 2 and event[is_far].nunique() == 1
    _warn(times, is_far & (not is_end or are_codes(values[is_far]).any()))


def warn_of_outlying_cells(frame: pd.DataFrame) -> None:
    """Warn of outliers in the first few numeric columns that have any."""
    numbers, count = frame.select_dtypes("number", exclude=["timedelta", "complex"]), 0
    for start in range(0, numbers.shape[1], _COLUMNS_AT_ONCE):
        part = numbers.iloc[:, start : start + _COLUMNS_AT_ONCE]
        matrix = part.to_numpy(float, na_value=np.nan)
        for place in np.flatnonzero(_may_have_outliers(matrix)):
            column = pd.Series(matrix[:, place], frame.index, name=part.columns[place]).dropna()
            count += _warn(column, _outlying(column.to_numpy(), column.to_numpy()))
            if count == _MOST_VALUES:
                return


def warn_of_codes(values: pd.Series) -> None:
    """Warn only of outliers that are usual codes, in a column whose values may well be extreme."""
    numbers = values.to_numpy()
    is_far = _outlying(numbers, numbers)
    _warn(values, is_far & are_codes(numbers[is_far]).all())


def are_codes(numbers: np.ndarray) -> np.ndarray:
    """Whether each number is one that often stands for a missing value, such as 99 or -1."""
    return pd.Series([f"{x:.15g}" for x in numbers], dtype=str).str.fullmatch(_CODE).to_numpy(bool)


def _may_have_outliers(matrix: np.ndarray) -> np.ndarray:
    """A quick screen of many columns, for a large jump between the distances from the median."""
    is_usable = ~np.isinf(matrix).any(0) & ((~np.isnan(matrix)).sum(0) >= _LEAST_ROWS)
    usable = pd.DataFrame(matrix[:, is_usable])
    distances = np.sort(abs(usable - usable.median()).to_numpy(), axis=0)
    nearer, further = distances[:-1], distances[1:]
    is_outer = np.arange(len(nearer))[:, None] >= usable.count().to_numpy() // 2
    is_usable[is_usable] = (is_outer & (nearer > 0) & (further > _WHOLE_FACTOR * nearer)).any(0)
    return is_usable


def _outlying(judged: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Mark the rows whose `judged` values lie far beyond all others."""
    if len(judged) >= _LEAST_ROWS:
        distance = abs(judged - np.median(judged))
        steps, counts = np.unique(distance, return_counts=True)
        within = np.cumsum(counts)
        for last in _last_ordinary(steps, counts, values, distance):
            is_far = distance > steps[last]
            is_skewed = steps[last] > 5 * steps[np.searchsorted(within, 0.9 * within[last])]
            factor = _FACTOR if (values[is_far] % 1).any() else _WHOLE_FACTOR
            if steps[last + 1] > (_SKEWED_FACTOR if is_skewed else factor) * steps[last]:
                return is_far
    return np.zeros(len(judged), bool)


def _last_ordinary(
    steps: np.ndarray, counts: np.ndarray, values: np.ndarray, distance: np.ndarray
) -> list[int]:
    """The places among the sorted distances, `steps`, beyond which there may be outliers.

    Most rows must lie within such a step, and the rest must have only a few values. A column with
    few distinct values needs several rows at the step to show its usual spread.
    """
    is_jump = (steps[:-1] > 0) & (steps[1:] > _WHOLE_FACTOR * steps[:-1])
    has_most_rows = np.cumsum(counts)[:-1] >= _LEAST_ORDINARY * len(values)
    return [
        int(last)
        for last in np.flatnonzero(is_jump & has_most_rows)
        if (last >= 2 or counts[last] >= 5)
        and len(np.unique(values[distance > steps[last]])) <= _MOST_VALUES
    ]


def _warn(values: pd.Series, is_far: np.ndarray) -> bool:
    if not is_far.any():
        return False
    far, rest = values[is_far], values[~is_far]
    warn(
        f"{values.name!r} is {listing(int(x) if x % 1 == 0 else x for x in far.unique())} in "
        f"{'line' if values.index.name == 'line' else 'row'} {listing(far.index)}, and from "
        f"{rest.min():g} to {rest.max():g} elsewhere, which spoils the fit of the other rows. If "
        "that is a slip or a code for a missing value, correct it or drop the row."
    )
    return True
