"""The figure of quantile effects."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from bayesnp.summaries.plot_parts import (
    band,
    finished,
    labelled_bands,
    legend,
    plain,
    trace,
)


def effects(
    by_quantile: pd.DataFrame,
    densities: xr.Dataset,
    propensities: list[np.ndarray],
    average: xr.DataArray,
    names: tuple[str, str, str],
) -> Figure:
    figure, grid = plt.subplots(2, 2, figsize=(10, 7), layout="constrained")
    first, second, third, fourth = grid.ravel()
    outcome, treatment, contrast = names
    first.set_title(plain(contrast), fontsize="medium")
    first.axhline(0, color="0.3", linewidth=1)
    band(first, by_quantile.index, by_quantile, "C2")
    first.set(xlabel="quantile", ylabel=f"effect on {plain(outcome)}, with 95% band")
    labelled_bands(second, densities, "arm", treatment)
    second.set(xlabel=f"potential {plain(outcome)}", ylabel="density, with 95% band")
    edges = np.histogram_bin_edges(np.concatenate(propensities), 30)
    for label, own in zip(densities["arm"].to_numpy(), propensities, strict=True):
        third.hist(own, edges.tolist(), alpha=0.5, label=plain(label))
    third.set(xlabel="propensity", ylabel="rows")
    legend(third, treatment)
    trace(fourth, average)
    fourth.set_xlabel("draw, one line for each chain")
    return finished(figure)
