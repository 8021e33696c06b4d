"""Heat maps and interval plots of named things, such as questions."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from bayesnp.plots.parts import finished, plain, trace

_MOST_NAMES = 30


def ratings(
    raw: pd.DataFrame, adjusted: pd.DataFrame, means: pd.DataFrame, moving: xr.DataArray
) -> Figure:
    figure, grid = plt.subplots(2, 2, figsize=(10, 8.5), layout="constrained")
    heat_map(grid[0, 0], raw, "raw correlations", "RdBu_r", -1)
    image = heat_map(grid[0, 1], adjusted, "adjusted for scale usage", "RdBu_r", -1)
    figure.colorbar(image, ax=grid[0], shrink=0.8)
    intervals(grid[1, 0], means, "latent mean, with 90% interval")
    trace(grid[1, 1], moving)
    grid[1, 1].set_xlabel("draw, one line for each chain")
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
    axes.set_xlabel(plain(label))


def _name(axis: Axis, names: pd.Index, rotation: int) -> None:
    """Label the places, or as many of them as have room."""
    step = -(-len(names) // _MOST_NAMES)
    labels = [plain(name) for name in names[::step]]
    axis.set_ticks(range(0, len(names), step), labels, rotation=rotation, fontsize="small")
