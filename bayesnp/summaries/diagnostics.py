"""Everything that touches ArviZ, whose versions 0.23 and 1 differ."""

import warnings
from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpyro.diagnostics import gelman_rubin
from scipy import special

from bayesnp.errors import ConvergenceWarning, warn
from bayesnp.inputs.settings import tail_probabilities

RHAT_LIMIT = 1.1
_LEAST_DRAWS, _MOST_ELEMENTS = 4, 100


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
    """ArviZ's rank-normalised split R-hat of (chain, draw), which here takes one chain too.

    Every fit needs it, and importing ArviZ for it would add a second.
    """
    return np.nan if _undefined(draws) else _of_ranks(gelman_rubin, _halves(draws))


def nested_rhat(draws: np.ndarray, size: int) -> float:
    """For groups of `size` chains with one start each. From Margossian and others, "Nested R-hat".

    ArviZ 0.23 lacks it, and ArviZ 1 wants four draws a chain.
    """
    groups = np.arange(len(draws)) // size
    if groups[-1] == 0 or np.ptp(draws) == 0:
        return np.nan
    if not _undefined(draws) and hasattr(_arviz(), "rhat_nested"):
        return _diagnose("rhat_nested", draws, superchain_ids=groups)
    return own_nested_rhat(draws, size)


def own_nested_rhat(draws: np.ndarray, size: int) -> float:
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
    """The worse of the statistic in the bulk and in the tails."""

    def normalised(values: np.ndarray) -> float:
        ranks = pd.Series(values.ravel()).rank().to_numpy().reshape(values.shape)
        return float(statistic(special.ndtri((ranks - 3 / 8) / (ranks.size + 1 / 4))))

    with np.errstate(all="ignore"):
        return max(normalised(draws), normalised(abs(draws - np.median(draws))))


def _undefined(draws: np.ndarray) -> bool:
    return draws.shape[1] < _LEAST_DRAWS or np.ptp(draws) == 0


def _diagnose(function: str, draws: np.ndarray, **options: Any) -> float:
    if _undefined(draws):
        return np.nan
    dataset = xr.Dataset({"x": (("chain", "draw"), draws)})
    with np.errstate(all="ignore"):
        return float(getattr(_arviz(), function)(dataset, **options)["x"])


def _scalars(variable: xr.DataArray) -> dict[str, np.ndarray]:
    """The (chain, draw) arrays of a variable, by names such as `f[3]`."""
    found = {}
    for index in np.ndindex(variable.shape[2:]):
        labels = [str(variable[d].values[i]) for d, i in zip(variable.dims[2:], index, strict=True)]
        name = f"{variable.name}[{', '.join(labels)}]" if labels else str(variable.name)
        found[name] = variable.to_numpy()[(..., *index)].astype(float)
    return found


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
            "mcse_mean": _diagnose("mcse", draws, method="mean"),
            "ess_bulk": _diagnose("ess", draws, method="bulk"),
            "ess_tail": _diagnose("ess", draws, method="tail", prob=(0.05, 0.95)),
            "r_hat": rhat(draws),
        }
        | ({"nested_r_hat": nested_rhat(draws, size)} if size > 1 else {})
        for variable in posterior.data_vars.values()
        for name, draws in _scalars(variable).items()
    }
    return pd.DataFrame.from_dict(rows, orient="index")


def shares(variable: xr.DataArray) -> pd.Series:
    """The posterior probability of each value of a count."""
    found = pd.Series(variable.to_numpy().ravel()).value_counts(normalize=True).sort_index()
    return found.rename("probability").rename_axis(variable.name)


def warn_if_chains_disagree(posterior: xr.Dataset) -> None:
    """Warn once, of the worst variable. One with many elements counts by a median."""
    size, rhats = posterior.attrs.get("chains_per_start", 1), {}
    judge, what, limit = rhat, "R-hat", RHAT_LIMIT
    if 1 < size < posterior.sizes.get("chain", 0):
        # Even at stationarity, the square of nested R-hat can exceed 1 by 1 / size.
        judge, what = partial(own_nested_rhat, size=size), "nested R-hat"
        limit = (RHAT_LIMIT**2 + 1 / size) ** 0.5
    for name, variable in posterior.data_vars.items():
        elements = variable.to_numpy().reshape(*variable.shape[:2], -1)
        places = np.random.default_rng(0).permutation(elements.shape[2])[:_MOST_ELEMENTS]
        values = [judge(elements[..., place].astype(float)) for place in places]
        if defined := [value for value in values if not np.isnan(value)]:
            rhats[name] = float(np.median(defined))
    worst = max(rhats, key=rhats.__getitem__, default=None)
    if worst is not None and rhats[worst] > limit:
        who = "The chains" if posterior.sizes["chain"] > 1 else "The two halves of the chain"
        warn(
            f"{who} disagree: {what} of {worst} is {rhats[worst]:.2f}, above {limit:.3g}, so "
            "intervals may be unreliable. Run longer: continue with "
            f"fit.extend({3 * posterior.sizes['draw']}), or refit with more num_warmup and "
            "thinning.",
            ConvergenceWarning,
        )
