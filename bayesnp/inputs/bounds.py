"""The setting `bounds` of a density, and the checks of the data against it."""

import json
import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bayesnp.errors import InputError, listing, warn
from bayesnp.inputs.settings import Kind, optional, setting
from bayesnp.inputs.tables import refuse

_LEAST_ROWS, _LEAST_SHARE = 20, 0.01
_PAST_A_ROUND_LIMIT, _PAST_THE_EXTREME = 1.5, 8
"""The rows' worth of a kernel estimate that must spill over an edge for a warning."""


def _pair(value: Any) -> tuple[float | None, ...] | None:
    """(low, high), with None for an open end, or None if `value` is no such pair."""
    if not isinstance(value, tuple | list | np.ndarray) or len(value) != 2:
        return None
    if not all(end is None or isinstance(end, Real) for end in value):
        return None
    low, high = _limits(value)
    return tuple(end if math.isfinite(end) else None for end in (low, high)) if low < high else None


def _limits(pair: Any) -> tuple[float, float]:
    low, high = pair
    return -math.inf if low is None else float(low), math.inf if high is None else float(high)


def _cleaned(value: Any) -> tuple | None:
    """A pair, or (name, pair) items in place of a dict, which a frozen estimator could not hash."""
    if pair := _pair(value):
        return pair
    try:
        items = tuple((str(name), _pair(ends)) for name, ends in dict(value).items())
    except (TypeError, ValueError):
        return None
    return items if items and all(pair for _, pair in items) else None


def _parse(text: str) -> Any:
    if text.lstrip().startswith(("{", "[")):
        return json.loads(text)
    return [None if end.strip().lower() in ("", "none") else float(end) for end in text.split(",")]


_BOUNDS = Kind(
    "(low, high) with low below high, either of which may be None; or a dict of those by column",
    lambda value: _cleaned(value) is not None,
    _cleaned,
    _parse,
)


def bounds_setting(of: str) -> Any:
    return setting(
        None,
        optional(_BOUNDS),
        f"The least and the greatest possible value of {of}, as (low, high), either of which may "
        "be None; or a dict of those by column. In a shell: 0,none.",
    )


def read_bounds(bounds: Any, frame: pd.DataFrame, is_marginal: bool = True) -> np.ndarray:
    """Each column's (low, high), with infinite open ends. Values beyond them are refused.

    A column without bounds gets a warning if it piles up against an edge. If the frame holds the
    outcome of a regression, which `is_marginal` denies, only a round limit such as 0 counts.
    """
    names = list(frame.columns)
    given: Mapping = {} if bounds is None else dict.fromkeys(names, bounds)
    if bounds is not None and not _pair(bounds):
        given = dict(bounds)
    if unknown := [name for name in given if name not in names]:
        raise InputError(f"bounds names {listing(unknown)}. Choose from {listing(names, 20)}.")
    limits = np.array([_limits(given.get(name, (None, None))) for name in names])
    for name, (low, high) in zip(names, limits, strict=True):
        column, cure = frame[name], "Correct those values, or widen bounds"
        outside = ~column.between(low, high).rename(None)
        refuse(outside, repr(name), f"is outside {low:g} to {high:g}", cure, column)
        if name in given and np.isfinite([low, high]).any() and column.isin([low, high]).all():
            raise InputError(f"{name!r} lies wholly on its bounds, so it has no density. Drop it.")
    _warn_of_edges(frame.drop(columns=list(given)), is_marginal)
    return limits


def _warn_of_edges(frame: pd.DataFrame, is_marginal: bool) -> None:
    for name, column in frame.items():
        values = column.to_numpy(float)
        low, high = _edge(values, [0], is_marginal), _edge(-values, [-1, -100, 0], is_marginal)
        if low is not None or high is not None:
            ends = low, None if high is None else 0.0 - high
            shown = ", ".join("None" if end is None else f"{end:.3g}" for end in ends)
            return warn(
                f"{name!r} piles up against an edge, and the fitted density will spill over it. If "
                f"no value can lie beyond it, give the true limits, as in bounds=({shown}). "
                "Otherwise give bounds=(None, None)."
            )


def _edge(values: np.ndarray, round_limits: list[int], is_marginal: bool) -> float | None:
    """The lower edge that a kernel estimate spills over by much, if there is one."""
    if len(values) < _LEAST_ROWS or not (width := _bandwidth(_lowest_mode(values))):
        return None
    distinct = np.unique(values)
    least = distinct[0]
    # A rounded extreme stands for values up to half a step beyond it.
    beyond = least - np.diff(distinct).min() / 2 * (len(distinct) < len(values))
    edges = [(limit, _PAST_A_ROUND_LIMIT) for limit in round_limits if limit <= least]
    for edge, most in edges + [(beyond, _PAST_THE_EXTREME)] * is_marginal:
        if ndtr((edge - values) / width).sum() > max(most, _LEAST_SHARE * len(values)):
            return float(least if edge == beyond else edge)
    return None


def _bandwidth(values: np.ndarray) -> float:
    """Silverman's rule of thumb."""
    lower, upper = np.quantile(values, [0.25, 0.75])
    return 0.9 * min(values.std(), (upper - lower) / 1.34) * len(values) ** -0.2


def _lowest_mode(values: np.ndarray) -> np.ndarray:
    """The values below the first deep valley, since distant modes would widen the kernel."""
    if not (width := _bandwidth(values)):
        return values
    points = np.quantile(values, np.linspace(0, 1, 200))
    grid = np.linspace(points[10], points[-20], 50)
    heights = np.exp(-(((grid[:, None] - points) / width) ** 2) / 2).sum(1)
    sides = np.maximum.accumulate(heights), np.maximum.accumulate(heights[::-1])[::-1]
    valleys = grid[heights < np.minimum(*sides) / 2]
    return _lowest_mode(values[values <= valleys[0]]) if len(valleys) else values
