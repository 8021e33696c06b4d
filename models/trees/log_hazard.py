"""Survival by a sum of trees on the log hazard, with a hazard for each competing cause."""

from typing import NamedTuple

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array
from jaxtyping import Float, Integer
from numpyro.handlers import scope

from bayesnp.kernels.forest.intercepts import Factors
from bayesnp.kernels.forest.trees import Bins
from bayesnp.models.distributions.gamma_family import LogGamma, QuickGamma
from bayesnp.models.trees import forest_sites
from bayesnp.models.trees.follow_up_distribution import FollowUp
from bayesnp.models.trees.offsets import Prior, sum_of_trees

ROUGHNESS_PRIOR = 2.0, 4.0
LARGE_LEAF, SLOPE_SPREAD = 2.0, 1.0


class Spells(NamedTuple):
    """The data in person-period form: a row is one subject in one time `interval`.

    Each interval is cut into bins of time, and `exposure` is the time for which the row is followed
    in each. If times are tied, `resolution` is the step to which they were rounded up. `basis` has
    the terms of a smooth baseline, and `log_time` each interval's standardised log time. `center`
    is the prior mean of each cause's log hazard.
    """

    interval: Integer[Array, " rows"]
    exposure: Float[Array, "rows time_bins"]
    resolution: Float[Array, "intervals time_bins"] | None
    basis: Float[Array, "terms intervals time_bins"]
    log_time: Float[Array, " intervals"]
    center: Float[Array, " causes"]


def log_hazard(
    bins: Bins,
    weights: Array,
    spells: Spells,
    prior: Prior,
    y: Array | None = None,
    groups: Factors | None = None,
) -> None:
    """The hazard of each cause, for the row i in the time bin j of its interval k::

        log hᵢⱼ = center + log λₖⱼ + f(xᵢ, k) + g(xᵢ) + zₖ w(xᵢ) + bᵢ
        log λₖⱼ = a + c zₖ + Bₖⱼ θ + log γₖⱼ        the baseline hazard
        a ~ N(0, `prior.offset_spread`²)            site `forest_level`
        c ~ N(0, 1)                                 site `slope_level`
        each θ ~ Student(3 degrees of freedom)      site `trend`
        γₖⱼ ~ Gamma(shape 1 / v², rate 1 / v²)      site `log_departure`, which holds log γ
        v ~ Gamma(shape 2, rate 4)                  site `roughness`
        each leaf of g ~ N(0, (2 s₀)²)              site `large_forest`, with the output `large_f`
        each leaf of w ~ N(0, (2 s₀)²)              site `slope_forest`, with the output `slope_f`
        yᵢ ~ `FollowUp`(h)                          site `y`: the first event's cause, bin and time

    `center`, the basis B and the log time z are fields of `spells`, and s₀ is `prior.scale_spread`.
    `sum_of_trees` gives the priors of the forest f and of the random intercepts b. The forests g
    and w have a few trees each, which seldom split. They let one subgroup's hazard differ much from
    the rest, in level or in shape, without making f rough everywhere.

    With several causes, each has its own copy of the latent sites, named as in `cause1/trend`.
    `weights` is 1, or 0 for a row that is left out.
    """
    given, count = (bins, spells, prior, groups), len(spells.center)
    parts = [scope(of_cause, prefix(c)) for c in range(count)] if count > 1 else [of_cause]
    rates = jnp.exp(spells.center[:, None, None] + jnp.stack([part(*given) for part in parts]))
    resolution = None if spells.resolution is None else spells.resolution[spells.interval]
    with numpyro.plate("row", len(weights)):
        numpyro.sample("y", FollowUp(rates, spells.exposure, resolution).mask(weights > 0), obs=y)


def of_cause(bins: Bins, spells: Spells, prior: Prior, groups: Factors | None = None) -> Array:
    """Declare one cause's sites, and return its log hazard less `center`, by row and time bin."""
    level = numpyro.sample("forest_level", dist.Normal(0.0, prior.offset_spread))
    trend = numpyro.sample("trend", dist.StudentT(3.0).expand(spells.basis.shape[:1]).to_event())
    roughness = numpyro.sample("roughness", QuickGamma(*ROUGHNESS_PRIOR))
    size = jnp.full(spells.basis.shape[1:], roughness**-2)
    departure = numpyro.sample("log_departure", LogGamma(size, size).to_event())
    baseline = level + jnp.sum(trend[:, None, None] * spells.basis, 0) + departure

    def large(name: str) -> Array:
        assert prior.large_trees is not None
        leaf = dist.Normal(0.0, LARGE_LEAF * prior.scale_spread)
        forest = forest_sites.sample(f"{name}_forest", prior.large_trees, leaf)
        return numpyro.deterministic(f"{name}_f", forest(bins))

    slope = numpyro.sample("slope_level", dist.Normal(0.0, SLOPE_SPREAD)) + large("slope")
    score = sum_of_trees(bins, prior, groups) + large("large")
    score += spells.log_time[spells.interval] * slope
    return baseline[spells.interval] + score[:, None]


def prefix(cause: int) -> str:
    return f"cause{cause + 1}"
