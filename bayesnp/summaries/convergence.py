"""Judges convergence by R-hat and effective sample size (ESS).

The thresholds are those of Vehtari and others, "Rank-normalization, folding, and localization".
docs/convergence.md states the rule for vectors, and its rate of false alarms.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import special

from bayesnp.errors import ConvergenceWarning, warn
from bayesnp.summaries import diagnostics

MOST_RHAT, LEAST_ESS = 1.01, 400

_LENIENCE = 4
"""Fewer than a tenth of a vector's elements may miss the standard, by at most this factor."""

_SAMPLED, _SUSPECTS = 100, 10
"""A long vector is judged at a random sample of its elements, and at those that look worst."""

_NESTED_FALSE_ALARMS = 0.01
_LEAST_DRAWS = 20
"""With fewer draws, a chain may be constant by chance."""


class Verdict(NamedTuple):
    """The R-hat and bulk ESS of the `element` that decides on a variable, and their limits."""

    name: str
    rhat: float
    ess: float
    most_rhat: float = MOST_RHAT
    least_ess: float = LEAST_ESS
    element: str = ""
    is_nested: bool = False

    @property
    def shortfall(self) -> float:
        """Roughly the factor by which the chains must lengthen. At most 1 if they are adequate."""
        by_rhat = (self.rhat - 1) / (self.most_rhat - 1)
        return float(np.nanmax([0, by_rhat, self.least_ess / self.ess]))

    def lenient(self) -> "Verdict":
        """The same figures, under the limits that every element must meet."""
        most_rhat = 1 + _LENIENCE * (self.most_rhat - 1)
        return self._replace(most_rhat=most_rhat, least_ess=self.least_ess / _LENIENCE)


def judge(posterior: xr.Dataset, fixed: Collection[str] = ()) -> list[Verdict]:
    """A verdict on each variable that can be judged, the worst first.

    A continuous variable that never moves fails, unless it is named in `fixed`.
    """
    size = posterior.attrs.get("chains_per_start", 1)
    size = size if size < posterior.sizes.get("chain", 0) else 1
    verdicts = []
    for name, variable in posterior.data_vars.items():
        values = variable.to_numpy().reshape(*variable.shape[:2], -1)
        moving = np.flatnonzero(values.max((0, 1)) > values.min((0, 1)))
        must_move = name not in fixed and values.dtype.kind == "f" and values.size > 0
        if len(moving):
            verdicts.append(_of_variable(variable, values, moving, size))
        elif must_move and values.shape[1] >= _LEAST_DRAWS:
            verdicts.append(Verdict(str(name), np.inf, np.nan))
    return sorted(verdicts, key=_shortfall, reverse=True)


def _shortfall(verdict: Verdict) -> float:
    return verdict.shortfall


def _of_variable(
    variable: xr.DataArray, values: np.ndarray, moving: np.ndarray, size: int
) -> Verdict:
    """The verdict on the elements `moving` of `values`, which are by (chain, draw, element)."""

    def at(place: int) -> Verdict:
        index = np.unravel_index(place, variable.shape[2:])
        verdict = _of_element(str(variable.name), values[..., place].astype(float), size)
        return verdict._replace(element=diagnostics.element_label(variable, index))

    sample = np.random.default_rng(0).permutation(moving)[:_SAMPLED]
    ranked = sorted(map(at, sample), key=_shortfall, reverse=True)
    suspects = np.setdiff1d(_suspects(values, moving), sample) if len(moving) > _SAMPLED else ()
    worst = max([ranked[0], *map(at, suspects)], key=_shortfall)
    return max(ranked[(len(ranked) - 1) // 10], worst.lenient(), key=_shortfall)


def _suspects(values: np.ndarray, moving: np.ndarray) -> np.ndarray:
    """The elements whose half chains have the most distant means, for their spread."""
    halves = [half for chain in values for half in np.array_split(chain, min(len(chain), 2))]
    between = np.var([half.mean(0, dtype=float) for half in halves], axis=0)
    within = np.mean([half.var(0, dtype=float) for half in halves], axis=0)
    return moving[np.argsort(within[moving] / (between + within)[moving])[:_SUSPECTS]]


def _of_element(name: str, draws: np.ndarray, size: int) -> Verdict:
    """The verdict on one scalar, where each `size` chains share a starting point."""
    if draws.shape[1] >= _LEAST_DRAWS and _has_still_chain(draws):
        return Verdict(name, np.inf, np.nan)
    ess = diagnostics.bulk_ess(draws)
    ess = len(draws) if np.isnan(ess) else ess  # a chain too short for an ESS counts as one draw
    if size == 1:
        return Verdict(name, diagnostics.rhat(draws), ess, least_ess=LEAST_ESS)
    rhat, limit = diagnostics.numpy_nested_rhat(draws, size), nested_limit(len(draws) // size, ess)
    return Verdict(name, rhat, ess, limit, LEAST_ESS, is_nested=True)


def nested_limit(num_starts: int, ess: float) -> float:
    """The limit on nested R-hat, which falls to that on R-hat as the chains lengthen.

    At stationarity, R-hat² - 1 is about `num_starts` / ESS times a χ² over its degrees of freedom.
    """
    chance = special.chdtri(num_starts - 1, _NESTED_FALSE_ALARMS) / (num_starts - 1)
    return float(np.sqrt(MOST_RHAT**2 + chance * num_starts / max(ess, LEAST_ESS)))


def _has_still_chain(draws: np.ndarray) -> bool:
    """Whether a chain is stuck at a value that no moving chain visits.

    Being constant is not enough, since a count may rest at its mode.
    """
    still = np.ptp(draws, axis=1) == 0
    return bool(still.any()) and not np.isin(draws[still, 0], draws[~still]).all()


def in_brief(verdicts: list[Verdict]) -> str:
    """The worst R-hat and ESS, as a short text."""
    rhat = np.nanmax([1, *(verdict.rhat for verdict in verdicts)])
    sizes = [verdict.ess for verdict in verdicts if not np.isnan(verdict.ess)]
    return f"R-hat {rhat:.3f}" + (f", ESS {min(sizes):.0f}" if sizes else "")


def warn_if_short(verdicts: list[Verdict], num_samples: int, max_sweeps: int | None) -> None:
    """Warn once, about the worst variable. `max_sweeps` is the cap, if that ended the run."""
    if not verdicts:
        warn(
            "Convergence was not judged, since no variable that varies can be compared between "
            "chains. Keep more draws or, in your own model, record with numpyro.deterministic a "
            "quantity that does not depend on how the clusters are numbered.",
            ConvergenceWarning,
        )
    if not verdicts or (worst := verdicts[0]).shortfall <= 1:
        return
    factor = 10 if np.isinf(worst.rhat) else int(np.ceil(min(worst.shortfall, 100)))
    other = f"with max_sweeps={factor * max_sweeps}" if max_sweeps else "with no run lengths"
    warn(
        f"The chains have not converged: {_fault(worst)}, so results may be unreliable. Run about "
        f"{factor} times as long: continue with fit.extend({(factor - 1) * num_samples}), or refit "
        f"{other}.",
        ConvergenceWarning,
    )


def _fault(verdict: Verdict) -> str:
    name, ess = (
        verdict.name + verdict.element,
        f"{verdict.ess:.0f} (at least {verdict.least_ess:g})",
    )
    if np.isinf(verdict.rhat):
        return f"{name} never moves in a chain"
    if np.isnan(verdict.rhat):
        return f"the ESS of {name} is {ess}"
    return (
        f"{'nested ' * verdict.is_nested}R-hat of {name} is {verdict.rhat:.3f} "
        f"(at most {verdict.most_rhat:.4g} is wanted), and its ESS {ess}"
    )
