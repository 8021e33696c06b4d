"""Figures of densities and of conditional distributions."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from bayesnp.inputs.tables import some_rows
from bayesnp.summaries.plot_parts import (
    band,
    beside_traces,
    finished,
    labelled_bands,
    legend,
    plain,
)


def density(bands: pd.DataFrame, points: np.ndarray, posterior: xr.Dataset) -> Figure:
    """A line with its band over a histogram, or contours over the rows."""
    figure, axes = beside_traces(posterior)
    names = [plain(name) for name in bands.index.names]
    if len(names) == 1:
        axes.hist(points[:, 0], bins=40, density=True, color="0.85")
        band(axes, bands.index.get_level_values(0), bands)
        axes.set(xlabel=names[0], ylabel="density, with 90% band")
        return finished(figure)
    surface = bands["mean"].unstack()
    axes.plot(*points[some_rows(len(points), 2000)].T, ".", color="0.6", markersize=2)
    lines = axes.contour(surface.index, surface.columns, surface.to_numpy().T, levels=8)
    figure.colorbar(lines, ax=axes, label="density")
    axes.set(xlabel=names[0], ylabel=names[1])
    return finished(figure)


def group_densities(
    curves: pd.DataFrame, kinds: pd.Series, shared: np.ndarray, posterior: xr.Dataset
) -> Figure:
    """Plot each group's density, coloured by its label in `kinds`, and a new group's, `shared`."""
    figure, axes = beside_traces(posterior)
    codes, names = pd.factorize(kinds, sort=True)
    is_few, alpha = len(names) <= 10, 1 if len(codes) <= 20 else 0.4
    for code, name in enumerate(names):
        kind_curves, color = curves.to_numpy()[:, codes == code], f"C{code * is_few}"
        lines = axes.plot(curves.index, kind_curves, color=color, alpha=alpha, linewidth=1)
        lines[0].set_label(plain(name) if is_few else None)
    axes.plot(curves.index, shared, "k--", label="a new group")
    axes.set(xlabel=plain(curves.index.name), ylabel="density")
    legend(axes, kinds.name)
    return finished(figure)


def clusters(points: pd.DataFrame, labels: np.ndarray, posterior: xr.Dataset) -> Figure:
    """Two columns, in a colour for each cluster. Beyond ten, the colours repeat."""
    figure, axes = beside_traces(posterior)
    x, y = (column.to_numpy() for _, column in points.items())
    axes.scatter(x, y, 10, labels % 10, cmap="tab10", vmin=0, vmax=10)
    axes.set(xlabel=plain(points.columns[0]), ylabel=plain(points.columns[1]))
    return finished(figure)


def quantile_curves(
    points: pd.DataFrame, mean: pd.DataFrame, quantiles: np.ndarray, posterior: xr.Dataset
) -> Figure:
    figure, axes = beside_traces(posterior)
    axes.plot(*points.to_numpy().T, ".", color="0.6", markersize=2)
    band(axes, mean.index, mean, label="mean, with 90% band")
    lines = axes.plot(mean.index, quantiles, "--", color="C1", linewidth=1)
    lines[0].set_label("10, 50 and 90% quantiles")
    axes.set(xlabel=plain(points.columns[0]), ylabel=plain(points.columns[1]))
    axes.legend(frameon=False)
    return finished(figure)


def curves(bands: xr.Dataset, outcome: str, height: str) -> Figure:
    figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
    labelled_bands(axes, bands, "row", "row")
    axes.set(xlabel=plain(outcome), ylabel=f"{height}, with 90% band")
    return finished(figure)
