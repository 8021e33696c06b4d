"""Survival by a probit hazard in discrete time.

The model is that of Sparapani, Logan, McCulloch and Laud, "Nonparametric survival analysis using
Bayesian additive regression trees", but a subject may enter or leave inside an interval.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array
from jaxtyping import Float, Integer

from bayesnp.kernels.forest.intercepts import Factors
from bayesnp.kernels.forest.trees import Bins
from bayesnp.kernels.variates.truncated import log_cdf
from bayesnp.models.trees.offsets import Prior, sum_of_trees


class Spells(NamedTuple):
    """A row is one subject in one `interval`, whose usual score is its `center`.

    Of the interval's chance of an event, the share `before` had passed when the subject entered,
    and the share `after` was left when it was censored. Only the first rows have a `before`.
    """

    interval: Integer[Array, " rows"]
    center: Float[Array, " intervals"]
    before: Float[Array, " late_rows"] | None
    after: Float[Array, " rows"]


def survival(
    bins: Bins,
    weights: Array,
    spells: Spells,
    prior: Prior,
    y: Array | None = None,
    groups: Factors | None = None,
) -> None:
    """y is 1 for an event. In a whole interval k, its chance is Φ(center + baseline + f(x, k))."""
    wide = dist.Normal(0.0, prior.offset_spread).expand(spells.center.shape).to_event()
    baseline = spells.center + numpyro.sample("baseline", wide)
    score = baseline[spells.interval] + sum_of_trees(bins, prior, groups)
    seen, log_chance = 1 - spells.after, log_cdf(score)
    if spells.before is not None:
        seen -= jnp.pad(spells.before, (0, len(seen) - len(spells.before)))
    log_none = jnp.logaddexp(log_cdf(-score), jnp.log(spells.after) + log_chance)
    log_odds = jnp.log(seen) + log_chance - log_none
    with numpyro.plate("row", len(weights)):
        numpyro.sample("y", dist.BernoulliLogits(log_odds).mask(weights > 0), obs=y)
