"""The parts of which figures are made."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure


def band(axes: Axes, x: Any, bands: Any, color: str = "C0", label: str | None = None) -> None:
    """The curve `mean`, shaded from `lower` to `upper`."""
    mean, lower, upper = (np.asarray(bands[name]) for name in ("mean", "lower", "upper"))
    axes.fill_between(x, lower, upper, color=color, alpha=0.2, linewidth=0)
    axes.plot(x, mean, color=color, label=label)


def legend(axes: Axes, title: object) -> None:
    axes.legend(title=plain(title), frameon=False)


def trace(axes: Axes, variable: xr.DataArray) -> None:
    """The chains of a variable's first element."""
    first = variable.isel(dict.fromkeys(variable.dims[2:], 0))
    where = ", ".join(str(first[dim].item()) for dim in variable.dims[2:])
    axes.plot(first.to_numpy().T, linewidth=0.5, alpha=0.8)
    axes.set_ylabel(plain(f"{variable.name}[{where}]" if where else variable.name))


def beside_traces(posterior: xr.Dataset) -> tuple[Figure, Axes]:
    """A figure with empty axes on the left, and a trace of each variable on the right."""
    figure = plt.figure(figsize=(10, 4.5), layout="constrained")
    grid = figure.add_gridspec(len(posterior.data_vars), 2)
    main = figure.add_subplot(grid[:, 0])
    for place, variable in enumerate(posterior.data_vars.values()):
        trace(axes := figure.add_subplot(grid[place, 1]), variable)
    axes.set_xlabel("draw, one line for each chain")
    return figure, main


def plain(label: object) -> str:
    """Keep Matplotlib from reading a user's label as mathematics."""
    return str(label).replace("$", r"\$")


def finished(figure: Figure) -> Figure:
    # A notebook shows a returned figure, and would show it again if it were left open.
    if "inline" in plt.get_backend():
        plt.close(figure)
    return figure


def labelled_bands(axes: Axes, bands: xr.Dataset, dim: str, title: str) -> None:
    for number, label in enumerate(bands[dim].to_numpy()):
        band(axes, bands["y"], bands.isel({dim: number}), f"C{number}", plain(label))
    if bands.sizes[dim] <= 10:
        legend(axes, title)
