"""Figures. Each function takes plain tables, and returns a Matplotlib figure."""

import matplotlib.pyplot as plt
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
