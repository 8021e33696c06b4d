"""The figure of a scale-usage fit."""

import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from bayesnp.summaries.figures import two_maps


def ratings(
    raw: pd.DataFrame, adjusted: pd.DataFrame, means: pd.DataFrame, moving: xr.DataArray
) -> Figure:
    maps = {"raw correlations": raw, "adjusted for scale usage": adjusted}
    return two_maps(maps, means, "latent mean", moving, "RdBu_r", -1)
