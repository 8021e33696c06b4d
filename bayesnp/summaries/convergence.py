"""Judges convergence by R-hat and effective sample size (ESS).

The thresholds are those of Vehtari and others, "Rank-normalization, folding, and localization".
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayesnp.errors import ConvergenceWarning, warn
from bayesnp.summaries import diagnostics

MOST_RHAT, LEAST_ESS = 1.01, 400
_MOST_ELEMENTS = 100
_LEAST_DRAWS = 20
"""With fewer draws, a chain may be constant by chance."""


class Verdict(NamedTuple):
    """A variable's R-hat and bulk ESS: the medians over its elements, or NaN if undefined."""

    name: str
    rhat: float
    ess: float
    most_rhat: float = MOST_RHAT

    @property
    def shortfall(self) -> float:
        """Roughly the factor by which the chains must lengthen. At most 1 if they are adequate."""
        by_rhat = (self.rhat - 1) / (self.most_rhat - 1)
        return float(np.nanmax([0, by_rhat, LEAST_ESS / self.ess]))


def judge(posterior: xr.Dataset, fixed: Collection[str] = ()) -> list[Verdict]:
    """A verdict on each variable that can be judged, the worst first.

    A continuous variable that never moves fails, unless it is named in `fixed`.
    """
    size = posterior.attrs.get("chains_per_start", 1)
    size = size if size < posterior.sizes.get("chain", 0) else 1
    # Even at stationarity, the square of nested R-hat scatters about 1 + 1 / size.
    limit = (MOST_RHAT**2 + 2 / size) ** 0.5 if size > 1 else MOST_RHAT
    verdicts = []
    for name, variable in posterior.data_vars.items():
        values = variable.to_numpy().reshape(*variable.shape[:2], -1)
        moving = np.flatnonzero(values.max((0, 1)) > values.min((0, 1)))
        must_move = name not in fixed and values.dtype.kind == "f" and values.size > 0
        if len(moving):
            places = np.random.default_rng(0).permutation(moving)[:_MOST_ELEMENTS]
            rhats, sizes = zip(*(_of_element(values[..., k], size) for k in places), strict=True)
            verdicts.append(Verdict(str(name), _median(rhats), _median(sizes), limit))
        elif must_move and values.shape[1] >= _LEAST_DRAWS:
            verdicts.append(Verdict(str(name), np.inf, np.nan))
    return sorted(verdicts, key=lambda verdict: -verdict.shortfall)


def _of_element(draws: np.ndarray, size: int) -> tuple[float, float]:
    """R-hat and bulk ESS of one scalar, where each `size` chains share a starting point."""
    draws = draws.astype(float)
    if draws.shape[1] >= _LEAST_DRAWS and _has_still_chain(draws):
        return np.inf, np.nan
    if size > 1:
        return diagnostics.numpy_nested_rhat(draws, size), np.nan
    return diagnostics.rhat(draws), diagnostics.bulk_ess(draws)


def _has_still_chain(draws: np.ndarray) -> bool:
    """Whether a chain is stuck at a value that no moving chain visits.

    Being constant is not enough, since a count may rest at its mode.
    """
    still = np.ptp(draws, axis=1) == 0
    return bool(still.any()) and not np.isin(draws[still, 0], draws[~still]).all()


def _median(values: tuple[float, ...]) -> float:
    defined = [value for value in values if not np.isnan(value)]
    return float(np.median(defined)) if defined else np.nan


def in_brief(verdicts: list[Verdict]) -> str:
    """The worst R-hat and ESS, as a short text."""
    rhat = np.nanmax([1, *(verdict.rhat for verdict in verdicts)])
    sizes = [verdict.ess for verdict in verdicts if not np.isnan(verdict.ess)]
    return f"R-hat {rhat:.3f}" + (f", ESS {min(sizes):.0f}" if sizes else "")


def warn_if_short(verdicts: list[Verdict], num_samples: int, max_sweeps: int | None) -> None:
    """Warn once, about the worst variable. `max_sweeps` is the cap, if that ended the run."""
    if not verdicts or (worst := verdicts[0]).shortfall <= 1:
        return
    factor = int(np.ceil(min(worst.shortfall, 100)))
    what = "R-hat" if worst.most_rhat == MOST_RHAT else "nested R-hat"
    if np.isinf(worst.rhat):
        fault, factor = f"{worst.name} never moves in a chain", 10
    else:
        fault = (
            f"{what} of {worst.name} is {worst.rhat:.3f} (at most {worst.most_rhat:.3g} is wanted)"
        )
        if not np.isnan(worst.ess):
            fault += f", and its ESS {worst.ess:.0f} (at least {LEAST_ESS})"
    other = f"with max_sweeps={factor * max_sweeps}" if max_sweeps else "with no run lengths"
    warn(
        f"The chains have not converged: {fault}, so results may be unreliable. Run about {factor} "
        f"times as long: continue with fit.extend({(factor - 1) * num_samples}), or refit {other}.",
        ConvergenceWarning,
    )
