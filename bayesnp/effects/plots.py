"""The figures of treatment effects."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayesnp.effects.codings import DoseCoding
from bayesnp.effects.study import Study
from bayesnp.inputs.tables import some_rows
from bayesnp.summaries.bands import as_frame
from bayesnp.summaries.plot_parts import (
    band,
    finished,
    grey,
    guide,
    labelled_bands,
    legend,
    new_figure,
    panel,
    plain,
    small,
    trace,
)


def effects(
    by_quantile: pd.DataFrame,
    densities: xr.Dataset,
    study: Study,
    average: xr.DataArray,
    outcome: str,
    ax: Axes | None,
) -> Figure:
    first, *others = _panels(ax)
    first.set_title(plain(study.contrast(study.coding.levels)))
    first.axhline(0, **guide())
    band(first, by_quantile.index, by_quantile, "C2")
    first.set(xlabel="quantile", ylabel=f"effect on {plain(outcome)}, with 95% band")
    if not others:
        return finished(first)
    second, third, fourth = others
    labelled_bands(second, densities, "arm", study.coding.name)
    second.set(xlabel=f"potential {plain(outcome)}", ylabel="density, with 95% band")
    _overlap_and_chains(third, fourth, study, average)
    return finished(first)


def causal(
    average: xr.DataArray,
    by_row: np.ndarray,
    curve: pd.DataFrame | None,
    study: Study,
    name: str,
    title: str,
    ax: Axes | None,
) -> Figure:
    """`by_row` has the bands of the rows' effects, by summary, arm and row."""
    first, *others = _panels(ax)
    labels = study.coding.labels[1:]
    colors = [f"C{k + 1}" for k in range(len(labels))] if len(labels) > 1 else ["C2"]
    if curve is None:
        by_arm = average.to_numpy().reshape(-1, len(labels)).T
        for draws, label, color in zip(by_arm, labels, colors, strict=True):
            first.hist(
                draws,
                40,
                color=color,
                density=True,
                alpha=1 / len(labels) ** 0.5,
                label=plain(label),
            )
            first.axvspan(*np.quantile(draws, [0.025, 0.975]), color=color, alpha=0.2, linewidth=0)
        first.axvline(0, **guide())
        first.set(xlabel=f"average {plain(name)}, with 95% interval", ylabel="posterior density")
        first.set_title(plain(title))
    else:
        band(first, curve.index, curve, "C2")
        first.set(
            xlabel=plain(study.coding.name), ylabel=f"{plain(curve.columns.name)}, with 95% band"
        )
    if len(labels) > 1:
        legend(first, study.coding.name)
    if not others:
        return finished(first)
    second, third, fourth = others
    second.axhline(0, **guide())
    for bands, color in zip(by_row.swapaxes(0, 1), colors, strict=True):
        ordered = as_frame(bands, None).sort_values("mean")
        band(second, np.linspace(0, 100, len(ordered)), ordered, color)
    second.set(xlabel="% of rows, in order of their effects", ylabel="effect, with 95% band")
    second.set_title("" if curve is None else plain(title))
    _overlap_and_chains(third, fourth, study, average)
    return finished(first)


def balance(table: pd.DataFrame, most: int, name: str, ax: Axes | None) -> Figure:
    shown = table.iloc[np.argsort(-abs(table).max(axis=1).to_numpy(), kind="stable")[:most]][::-1]
    axes, places = panel(ax, len(shown)), np.arange(len(shown))
    axes.axvline(0, **guide())
    axes.axvspan(-0.1, 0.1, color=grey(0.1), linewidth=0)
    axes.plot(shown["before"], places, "o", fillstyle="none", label="before weighting")
    axes.plot(shown["after"], places, "o", label="after weighting")
    names = (", ".join(map(str, key)) if isinstance(key, tuple) else key for key in shown.index)
    axes.set_yticks(places, list(map(plain, names)))
    axes.set(xlabel=name, title=plain(table.columns.name))
    axes.legend()
    return finished(axes)


def _panels(ax: Axes | None) -> list[Axes]:
    return list(new_figure(1.55, 1.45).subplots(2, 2).ravel()) if ax is None else [panel(ax)]


def _overlap_and_chains(left: Axes, right: Axes, study: Study, average: xr.DataArray) -> None:
    coding, propensities = study.coding, study.propensities
    if isinstance(coding, DoseCoding):
        shown = some_rows(len(coding.values), 2000)
        left.plot(propensities[0, shown], coding.values[shown], ".", markersize=small(), alpha=0.5)
        left.set(xlabel=f"expected {plain(coding.name)}", ylabel=plain(coding.name))
    else:
        is_pair = len(propensities) == 2
        chances = propensities[1 if is_pair else 0]
        edges = np.histogram_bin_edges(chances, 30).tolist()
        for level, label in enumerate(coding.labels):
            left.hist(chances[coding.values == level], edges, alpha=0.5, label=plain(label))
        left.set(xlabel="propensity" if is_pair else "propensity of the control", ylabel="rows")
        legend(left, coding.name)
    trace(right, average)
    right.set_xlabel("draw, one line for each chain")
