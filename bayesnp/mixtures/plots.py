"""Figures of densities and of quantile effects."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayesnp.inputs.tables import some_rows
from bayesnp.summaries.plot_parts import band, beside_traces, finished, legend, plain, trace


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
    _curves(axes, bands, "row", "row")
    axes.set(xlabel=plain(outcome), ylabel=f"{height}, with 90% band")
    return finished(figure)


def effects(
    by_quantile: pd.DataFrame,
    densities: xr.Dataset,
    propensities: list[np.ndarray],
    average: xr.DataArray,
    names: tuple[str, str],
) -> Figure:
    figure, grid = plt.subplots(2, 2, figsize=(10, 7), layout="constrained")
    first, second, third, fourth = grid.ravel()
    outcome, treatment = names
    first.axhline(0, color="0.3", linewidth=1)
    band(first, by_quantile.index, by_quantile, "C2")
    first.set(xlabel="quantile", ylabel=f"effect on {plain(outcome)}, with 95% band")
    _curves(second, densities, "arm", treatment)
    second.set(xlabel=f"potential {plain(outcome)}", ylabel="density, with 95% band")
    edges = np.histogram_bin_edges(np.concatenate(propensities), 30)
    for label, own in zip(densities["arm"].to_numpy(), propensities, strict=True):
        third.hist(own, edges.tolist(), alpha=0.5, label=plain(label))
    third.set(xlabel="propensity", ylabel="rows")
    legend(third, treatment)
    trace(fourth, average)
    fourth.set_xlabel("draw, one line for each chain")
    return finished(figure)


def _curves(axes: Axes, bands: xr.Dataset, dim: str, title: str) -> None:
    for number, label in enumerate(bands[dim].to_numpy()):
        band(axes, bands["y"], bands.isel({dim: number}), f"C{number}", plain(label))
    if bands.sizes[dim] <= 10:
        legend(axes, title)
