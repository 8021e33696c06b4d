"""Figures. Each function takes plain tables, and returns a Matplotlib figure."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure


def regression(observed: pd.Series, bands: pd.DataFrame, posterior: xr.Dataset) -> Figure:
    figure, axes = _beside_traces(posterior)
    axes.hlines(observed, bands["lower"], bands["upper"], color="C0", alpha=0.15, linewidth=1)
    axes.plot(bands["mean"].to_numpy(), observed.to_numpy(), ".", color="C0", markersize=3)
    middle = bands["mean"].median()
    axes.axline((middle, middle), slope=1, color="0.3", linewidth=1)
    name = _plain(observed.name)
    axes.set(xlabel=f"fitted {name}, with 90% interval", ylabel=f"observed {name}")
    return _finished(figure)


def calibration(chances: pd.DataFrame, happened: np.ndarray, posterior: xr.Dataset) -> Figure:
    """How often each class occurs, in up to ten groups of rows of like fitted probability."""
    figure, axes = _beside_traces(posterior)
    axes.axline((0, 0), slope=1, color="0.3", linewidth=1)
    for (name, chance), hits in zip(chances.items(), happened.T, strict=True):
        groups = pd.DataFrame({"fitted": chance, "observed": hits}).groupby(
            (chance * 10 // 1).clip(0, 9)
        )
        axes.plot(*groups.mean().to_numpy().T, "o-", markersize=4, label=_plain(name))
    axes.set(xlabel="fitted probability of a training row", ylabel="observed share")
    _legend(axes, chances.columns.name)
    return _finished(figure)


def importance(values: pd.Series) -> Figure:
    figure, axes = plt.subplots(figsize=(6, 1 + 0.25 * len(values)), layout="constrained")
    axes.barh(range(len(values)), values, tick_label=[_plain(name) for name in values.index])
    axes.invert_yaxis()
    axes.set_xlabel(str(values.name).replace("_", " "))
    return _finished(figure)


def dependence(bands: pd.DataFrame, outcome: str) -> Figure:
    """A curve with its band, or points with bars for levels. One for each class, if any."""
    figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
    by_class = bands.index.nlevels > 1
    curves = list(bands.groupby(level=0, sort=False)) if by_class else [(None, bands)]
    for number, (name, curve) in enumerate(curves):
        x, color = curve.index.get_level_values(-1), f"C{number}"
        if x.dtype.kind in "bO" or len(x) <= 2:
            places = np.arange(len(x)) + 0.4 * ((number + 0.5) / len(curves) - 0.5)
            axes.vlines(places, curve["lower"], curve["upper"], color=color)
            axes.plot(places, curve["mean"].to_numpy(), "o", color=color, label=_plain(name))
            axes.set_xticks(range(len(x)), map(_plain, x), rotation=90 * (len(x) > 6))
            axes.set_xlim(-0.5, len(x) - 0.5)
        else:
            axes.fill_between(
                x, curve["lower"], curve["upper"], color=color, alpha=0.2, linewidth=0
            )
            axes.plot(x, curve["mean"].to_numpy(), color=color, label=_plain(name))
    axes.set(xlabel=_plain(x.name), ylabel=_plain(outcome))
    if x.dtype.kind == "M":
        figure.autofmt_xdate()
    if by_class:
        _legend(axes, bands.index.names[0])
    return _finished(figure)


def _legend(axes: Axes, title: object) -> None:
    axes.legend(title=_plain(title), frameon=False)


def _beside_traces(posterior: xr.Dataset) -> tuple[Figure, Axes]:
    """A figure with free axes on the left, and a trace of each variable on the right."""
    names = [str(name) for name in posterior.data_vars]
    figure = plt.figure(figsize=(10, 4.5), layout="constrained")
    grid = figure.add_gridspec(len(names), 2)
    main = figure.add_subplot(grid[:, 0])
    for place, name in enumerate(names):
        variable = posterior[name]
        first = variable.isel(dict.fromkeys(variable.dims[2:], 0))
        where = ", ".join(str(first[dim].item()) for dim in variable.dims[2:])
        axes = figure.add_subplot(grid[place, 1])
        axes.plot(first.to_numpy().T, linewidth=0.5, alpha=0.8)
        axes.set_ylabel(_plain(f"{name}[{where}]" if where else name))
    axes.set_xlabel("draw, one line for each chain")
    return figure, main


def _plain(label: object) -> str:
    """Keep Matplotlib from reading a user's label as mathematics."""
    return str(label).replace("$", r"\$")


def _finished(figure: Figure) -> Figure:
    # A notebook shows a returned figure, and would show it again if it were left open.
    if "inline" in plt.get_backend():
        plt.close(figure)
    return figure
