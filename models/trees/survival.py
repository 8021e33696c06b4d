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
    """The data in person-period form: a row is one subject in one time `interval`.

    `center` is the prior mean of each interval's baseline score.

    A subject may be observed for only part of an interval. Of the interval's probability of an
    event, the share `before` had passed when the subject entered, and the share `after` remained
    when the subject was censored. The rows with late entry come first, and only they have a
    `before`.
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
    """A probit hazard for each row i, which is one subject in one interval k::

        pᵢ = Φ(centerₖ + aₖ + f(xᵢ, k) + bᵢ)        the hazard over the whole interval
        aₖ ~ N(0, `prior.offset_spread`²)           site `baseline`
        P(yᵢ = 1) = (1 − beforeᵢ − afterᵢ) pᵢ / (1 − beforeᵢ pᵢ)    site `y`, 1 for an event

    `center`, `before` and `after` are fields of `spells`. `sum_of_trees` gives the priors of the
    forest f and of the random intercepts b. `weights` is 1, or 0 for a row that is left out.
    """
    baseline_prior = dist.Normal(0.0, prior.offset_spread).expand(spells.center.shape).to_event()
    baseline = spells.center + numpyro.sample("baseline", baseline_prior)
    score = baseline[spells.interval] + sum_of_trees(bins, prior, groups)
    seen, log_chance = 1 - spells.after, log_cdf(score)
    if spells.before is not None:
        seen -= jnp.pad(spells.before, (0, len(seen) - len(spells.before)))
    log_none = jnp.logaddexp(log_cdf(-score), jnp.log(spells.after) + log_chance)
    log_odds = jnp.log(seen) + log_chance - log_none
    with numpyro.plate("row", len(weights)):
        numpyro.sample("y", dist.BernoulliLogits(log_odds).mask(weights > 0), obs=y)
