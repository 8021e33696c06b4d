"""Everything that touches ArviZ, whose versions 0.23 and 1 differ."""

import warnings
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpyro.diagnostics import gelman_rubin
from scipy import special

from bayesnp.errors import ConvergenceWarning, warn
from bayesnp.settings import tail_probabilities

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
    if _undefined(draws):
        return np.nan
    half = draws.shape[1] // 2
    halves = np.concatenate([draws[:, :half], draws[:, -half:]])

    def of_ranks(values: np.ndarray) -> float:
        ranks = pd.Series(values.ravel()).rank().to_numpy().reshape(values.shape)
        return float(gelman_rubin(special.ndtri((ranks - 3 / 8) / (ranks.size + 1 / 4))))

    with np.errstate(all="ignore"):
        return max(of_ranks(halves), of_ranks(abs(halves - np.median(halves))))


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
    rhats = {}
    for name, variable in posterior.data_vars.items():
        elements = variable.to_numpy().reshape(*variable.shape[:2], -1)
        places = np.random.default_rng(0).permutation(elements.shape[2])[:_MOST_ELEMENTS]
        values = [rhat(elements[..., place].astype(float)) for place in places]
        if defined := [value for value in values if not np.isnan(value)]:
            rhats[name] = float(np.median(defined))
    worst = max(rhats, key=rhats.__getitem__, default=None)
    if worst is not None and rhats[worst] > RHAT_LIMIT:
        who = "The chains" if posterior.sizes["chain"] > 1 else "The two halves of the chain"
        warn(
            f"{who} disagree: R-hat of {worst} is {rhats[worst]:.2f}, above {RHAT_LIMIT}, so "
            "intervals may be unreliable. Run longer: continue with "
            f"fit.extend({3 * posterior.sizes['draw']}), or refit with more num_warmup and "
            "thinning.",
            ConvergenceWarning,
        )
