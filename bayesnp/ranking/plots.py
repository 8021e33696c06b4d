"""The figure of a ranking."""

import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from bayesnp.summaries.figures import two_maps


def ranking(
    less: pd.DataFrame, equal: pd.DataFrame, scores: pd.DataFrame, name: str, moving: xr.DataArray
) -> Figure:
    titles = "chance that the row is below the column", "chance of a tie"
    return two_maps(dict(zip(titles, (less, equal), strict=True)), scores, f"mean {name}", moving)
