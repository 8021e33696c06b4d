"""Figures of predictions, and of what drives them."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from bayesnp.summaries.plot_parts import band, beside_traces, finished, legend, plain


def calibration(chances: pd.DataFrame, happened: np.ndarray, posterior: xr.Dataset) -> Figure:
    """Plot each class's frequency against its fitted probability, in up to ten bins of rows."""
    figure, axes = beside_traces(posterior)
    axes.axline((0, 0), slope=1, color="0.3", linewidth=1)
    for (name, probability), hits in zip(chances.items(), happened.T, strict=True):
        groups = pd.DataFrame({"fitted": probability, "observed": hits}).groupby(
            (probability * 10 // 1).clip(0, 9)
        )
        axes.plot(*groups.mean().to_numpy().T, "o-", markersize=4, label=plain(name))
    axes.set(xlabel="fitted probability of a training row", ylabel="observed share")
    legend(axes, chances.columns.name)
    return finished(figure)


def survival(
    curves: dict[str, tuple[pd.DataFrame, pd.Series]], posterior: xr.Dataset, what: str, peer: str
) -> Figure:
    """Fitted bands of `what`, each beside the steps of the classical estimate named `peer`."""
    figure, axes = beside_traces(posterior)
    for number, (name, (bands, observed)) in enumerate(curves.items()):
        band(axes, bands.index, bands, f"C{number}", plain(name))
        axes.step(observed.index, observed, f"C{number}:", where="post")
    axes.plot([], [], ":", color="0.3", label=peer)
    axes.set(xlabel=plain(bands.index.name), ylabel=f"{what}, with 90% band", ylim=(0, 1.02))
    axes.legend(frameon=False)
    return finished(figure)


def importance(values: pd.Series) -> Figure:
    figure, axes = plt.subplots(figsize=(6, 1 + 0.25 * len(values)), layout="constrained")
    axes.barh(range(len(values)), values, tick_label=[plain(name) for name in values.index])
    axes.invert_yaxis()
    axes.set_xlabel(str(values.name).replace("_", " "))
    return finished(figure)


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
            axes.plot(places, curve["mean"].to_numpy(), "o", color=color, label=plain(name))
            axes.set_xticks(range(len(x)), map(plain, x), rotation=90 * (len(x) > 6))
            axes.set_xlim(-0.5, len(x) - 0.5)
        else:
            band(axes, x, curve, color, plain(name))
    axes.set(xlabel=plain(x.name), ylabel=plain(outcome))
    if x.dtype.kind == "M":
        figure.autofmt_xdate()
    if by_class:
        legend(axes, bands.index.names[0])
    return finished(figure)
