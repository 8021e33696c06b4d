"""The beeswarm plot of Shapley values."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayesnp.summaries.plot_parts import finished, plain

_CELLS = 80


def swarms(values: pd.DataFrame, shades: np.ndarray, most: int) -> Figure:
    """A panel for each output. `shades` are rows by columns, from 0 to 1, or NaN for grey."""
    count = shades.shape[1]
    by_output = values.to_numpy().reshape(len(values), -1, count)
    shown = np.argsort(-abs(by_output).mean((0, 1)), kind="stable")[:most]
    size = 3.5 + 3.5 * by_output.shape[1], 1.2 + 0.4 * len(shown)
    figure, panels = plt.subplots(
        1, by_output.shape[1], figsize=size, layout="constrained", sharey=True, squeeze=False
    )
    colors = plt.get_cmap("coolwarm").with_extremes(bad="0.5")
    for number, axes in enumerate(panels[0]):
        panel_values = by_output[:, number, shown]
        heights = np.column_stack(
            [_spread(x, np.ptp(panel_values)) for x in panel_values.T]
        ) + np.arange(len(shown))
        axes.axvline(0, color="0.7", linewidth=1, zorder=0)
        points = axes.scatter(
            panel_values, heights, 8, shades[:, shown].ravel(), cmap=colors, vmin=0, vmax=1,
            plotnonfinite=True, linewidths=0,
        )  # fmt: skip
        axes.set_xlabel("SHAP value")
        if values.columns.nlevels > 1:
            axes.set_title(plain(values.columns[number * count][0]), fontsize="medium")
    axes.set_yticks(range(len(shown)), map(plain, values.columns.get_level_values(-1)[shown]))
    axes.set_ylim(len(shown) - 0.4, -0.6)
    bar = figure.colorbar(points, ax=panels, label="the column's value (grey: text or missing)")
    bar.set_ticks([0, 1], labels=["low", "high"])
    return finished(figure)


def _spread(x: np.ndarray, span: float) -> np.ndarray:
    """Heights that stack the points of a cell on alternate sides."""
    cells = np.floor(x / (span or 1) * _CELLS)
    ranks = pd.Series(cells).groupby(cells).cumcount().to_numpy()
    heights = (ranks + 1) // 2 * (-1) ** ranks
    return 0.4 * heights / max(abs(heights).max(), 4)
