"""Figures that several families draw: fitted values, heat maps and labelled intervals."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from bayesnp.summaries.plot_parts import beside_traces, finished, plain, trace

_MOST_NAMES = 30


def two_maps(
    maps: dict[str, pd.DataFrame],
    bands: pd.DataFrame,
    label: str,
    moving: xr.DataArray,
    *colors: Any,
) -> Figure:
    """Two heat maps on one scale, above intervals and a trace."""
    figure, grid = plt.subplots(2, 2, figsize=(10, 9), layout="constrained")
    for axes, (title, matrix) in zip(grid[0], maps.items(), strict=True):
        image = heat_map(axes, matrix, title, *colors)
    figure.colorbar(image, ax=grid[0], shrink=0.8)
    intervals(grid[1, 0], bands, f"{label}, with 90% interval")
    trace(grid[1, 1], moving)
    grid[1, 1].set_xlabel("draw, one line for each chain")
    return finished(figure)


def coefficients(bands: pd.DataFrame, label: str, posterior: xr.Dataset) -> Figure:
    figure, axes = beside_traces(posterior)
    figure.set_figheight(max(4.5, 1 + 0.18 * min(len(bands), _MOST_NAMES)))
    axes.axvline(0, color="0.3", linewidth=1)
    intervals(axes, bands, label)
    return finished(figure)


def heat_map(
    axes: Axes, matrix: pd.DataFrame, title: str, colors: str = "Blues", least: float = 0
) -> AxesImage:
    image = axes.imshow(matrix.to_numpy(), colors, vmin=least, vmax=1, interpolation="nearest")
    _name(axes.xaxis, matrix.columns, 90)
    _name(axes.yaxis, matrix.index, 0)
    axes.set_title(plain(title), fontsize="medium")
    return image


def intervals(axes: Axes, bands: pd.DataFrame, label: str) -> None:
    places = np.arange(len(bands))
    axes.hlines(places, bands["lower"], bands["upper"], color="C0", linewidth=1)
    axes.plot(bands["mean"].to_numpy(), places, "o", color="C0", markersize=3)
    _name(axes.yaxis, bands.index, 0)
    axes.invert_yaxis()
    axes.set(xlabel=plain(label), ylabel=plain(bands.index.name or ""))


def _name(axis: Axis, names: pd.Index, rotation: int) -> None:
    """Label the axis's ticks, or evenly spaced ones if there are too many to show."""
    step = -(-len(names) // _MOST_NAMES)
    parts = (name if isinstance(name, tuple) else (name,) for name in names[::step])
    labels = [", ".join(map(plain, levels)) for levels in parts]
    axis.set_ticks(range(0, len(names), step), labels, rotation=rotation, fontsize="small")


def regression(
    observed: pd.Series, bands: pd.DataFrame, posterior: xr.Dataset, are_counts: bool = False
) -> Figure:
    figure, axes = beside_traces(posterior)
    axes.hlines(observed, bands["lower"], bands["upper"], color="C0", alpha=0.15, linewidth=1)
    axes.plot(bands["mean"].to_numpy(), observed.to_numpy(), ".", color="C0", markersize=3)
    if are_counts:
        line = np.geomspace(bands["lower"].min(), bands["upper"].max())
        axes.plot(line, line, color="0.3", linewidth=1)
        axes.set_xscale("log")
        axes.set_yscale("symlog", linthresh=1)
        axes.set_ylim(bottom=-0.2)
    else:
        middle = bands["mean"].median()
        axes.axline((middle, middle), slope=1, color="0.3", linewidth=1)
    name = plain(observed.name)
    axes.set(xlabel=f"fitted {name}, with 90% interval", ylabel=f"observed {name}")
    return finished(figure)
