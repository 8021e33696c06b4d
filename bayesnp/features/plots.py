"""The figure of latent features."""

import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from bayesnp.summaries.figures import heat_map
from bayesnp.summaries.plot_parts import beside_traces, finished


def features(weights: pd.DataFrame, shares: pd.Series, posterior: xr.Dataset) -> Figure:
    """`weights` are in the columns' sds, and `shares` are the features' frequencies."""
    figure, axes = beside_traces(posterior)
    if weights.empty:
        axes.set_axis_off()
        axes.text(0.5, 0.5, "No feature lasts through half the draws", ha="center")
        return finished(figure)
    named = weights.set_axis([f"{number}: {share:.0%}" for number, share in shares.items()])
    image, most = heat_map(axes, named, "", "RdBu_r"), weights.abs().max(axis=None)
    image.set_clim(-most, most)
    axes.set(aspect="auto", ylabel="feature, and its share of the rows")
    figure.colorbar(image, ax=axes, label="adds, in standard deviations")
    return finished(figure)
