"""Convergence diagnostics, summaries, and all use of ArviZ, whose versions 0.23 and 1 differ."""

import warnings
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpyro.diagnostics import gelman_rubin
from scipy import special

from bayesnp.inputs.settings import tail_probabilities
from bayesnp.summaries.sample_sizes import effective_size

_LEAST_DRAWS = 4


def _arviz() -> ModuleType:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing")
        import arviz
    return arviz


def to_idata(groups: dict[str, xr.Dataset]) -> Any:
    """An `InferenceData` under ArviZ 0.23, and a `DataTree` under ArviZ 1."""
    az, tree = _arviz(), xr.DataTree.from_dict(groups)
    return az.from_datatree(tree) if hasattr(az, "from_datatree") else tree


def add_group(idata: Any, name: str, group: xr.Dataset) -> None:
    if isinstance(idata, xr.DataTree):
        idata[name] = xr.DataTree(group)
    else:
        idata.extend(to_idata({name: group}), join="right")


def rhat(draws: np.ndarray) -> float:
    """Rank-normalised split R-hat of (chain, draw), as in ArviZ, but also for a single chain.

    Every fit needs it, and importing ArviZ for it would add a second to each.
    """
    return np.nan if _undefined(draws) else _of_ranks(gelman_rubin, _halves(draws))


def bulk_ess(draws: np.ndarray) -> float:
    """The bulk effective sample size, which equals ArviZ's."""
    return np.nan if _undefined(draws) else effective_size(_normal_scores(_halves(draws)))


def nested_rhat(draws: np.ndarray, size: int) -> float:
    """R-hat for groups of `size` chains that share a start: Margossian and others, "Nested R-hat".

    ArviZ's is used where possible, but version 0.23 lacks it, and version 1 needs four draws a
    chain.
    """
    groups = np.arange(len(draws)) // size
    if groups[-1] == 0 or np.ptp(draws) == 0:
        return np.nan
    if not _undefined(draws) and hasattr(_arviz(), "rhat_nested"):
        dataset = xr.Dataset({"x": (("chain", "draw"), draws)})
        with np.errstate(all="ignore"):
            return float(_arviz().rhat_nested(dataset, superchain_ids=groups)["x"])
    return numpy_nested_rhat(draws, size)


def numpy_nested_rhat(draws: np.ndarray, size: int) -> float:
    """Nested R-hat, computed without ArviZ."""
    count = len(draws) // size

    def nested(chains: np.ndarray) -> float:
        grouped = chains.reshape(count, -1, chains.shape[1])
        means = grouped.mean(2)
        within = grouped.var(2, ddof=1).mean() if chains.shape[1] > 1 else 0
        return np.sqrt(1 + means.mean(1).var(ddof=1) / (means.var(1, ddof=1).mean() + within))

    return _of_ranks(nested, draws if _undefined(draws) else _halves(draws))


def _halves(draws: np.ndarray) -> np.ndarray:
    """Each chain's first half, followed by its second."""
    half = draws.shape[1] // 2
    return np.stack([draws[:, :half], draws[:, -half:]], axis=1).reshape(-1, half)


def _of_ranks(statistic: Callable[[np.ndarray], Any], draws: np.ndarray) -> float:
    """The larger of the statistic on the draws' normal scores and on those of the folded draws."""
    with np.errstate(all="ignore"):
        both = draws, abs(draws - np.median(draws))
        return max(float(statistic(_normal_scores(values))) for values in both)


def _normal_scores(values: np.ndarray) -> np.ndarray:
    ranks = pd.Series(values.ravel()).rank().to_numpy().reshape(values.shape)
    return special.ndtri((ranks - 3 / 8) / (ranks.size + 1 / 4))


def _undefined(draws: np.ndarray) -> bool:
    return draws.shape[1] < _LEAST_DRAWS or not draws.max() > draws.min()  # a NaN is no greater


def _precision(draws: np.ndarray) -> dict[str, float]:
    """The Monte Carlo error of the mean, and the effective sizes of the bulk and the tails."""
    if _undefined(draws) or not np.isfinite(draws).all():
        return dict.fromkeys(("mcse_mean", "ess_bulk", "ess_tail"), np.nan)
    halves = _halves(draws)
    tails = ((halves <= edge).astype(float) for edge in np.quantile(draws, [0.05, 0.95]))
    return {
        "mcse_mean": draws.std(ddof=1) / effective_size(halves) ** 0.5,
        "ess_bulk": bulk_ess(draws),
        "ess_tail": min(map(effective_size, tails)),
    }


def scalars(variable: xr.DataArray) -> dict[str, np.ndarray]:
    """The (chain, draw) arrays of a variable, by names such as `f[3]`."""
    values = variable.to_numpy()
    return {
        f"{variable.name}{element_label(variable, index)}": values[(..., *index)].astype(float)
        for index in np.ndindex(variable.shape[2:])
    }


def element_label(variable: xr.DataArray, index: tuple[Any, ...]) -> str:
    """The coordinates of an element, as in `[3, a]`. It is empty for a scalar."""
    labels = [str(variable[d].values[i]) for d, i in zip(variable.dims[2:], index, strict=True)]
    return f"[{', '.join(labels)}]" if labels else ""


def summarize(posterior: xr.Dataset, prob: float) -> pd.DataFrame:
    """One unrounded row for each scalar of the posterior."""
    lower, upper = tail_probabilities(prob)
    size = posterior.attrs.get("chains_per_start", 1)
    rows = {
        name: {
            "mean": draws.mean(),
            "sd": draws.std(ddof=1) if draws.size > 1 else np.nan,
            "lower": np.quantile(draws, lower),
            "upper": np.quantile(draws, upper),
            **_precision(draws),
            "r_hat": rhat(draws),
        }
        | ({"nested_r_hat": nested_rhat(draws, size)} if size > 1 else {})
        for variable in posterior.data_vars.values()
        for name, draws in scalars(variable).items()
    }
    return pd.DataFrame.from_dict(rows, orient="index")


def shares(variable: xr.DataArray) -> pd.Series:
    """The posterior probability of each value of a count."""
    probabilities = pd.Series(variable.to_numpy().ravel()).value_counts(normalize=True).sort_index()
    return probabilities.rename("probability").rename_axis(variable.name)
