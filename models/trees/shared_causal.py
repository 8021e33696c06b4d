"""A causal forest whose first forest is shared by the prognosis and the effect.

Separate forests for the two must each build a strong interaction of the treatment, and a chain
cannot move a term from one to the other. A tree that may split on the treatment does both with one
grow or prune step. The effect keeps a forest of its own, whose small leaves suit weak variation.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array
from jaxtyping import Float, UInt

from bayesnp.kernels.forest.intercepts import Factors
from bayesnp.kernels.forest.trees import Bins
from bayesnp.models.distributions.gamma_family import QuickInverseGamma
from bayesnp.models.trees import bart, binary, forest_sites
from bayesnp.models.trees.causal import Prior


class Compared(NamedTuple):
    """The arms or doses whose effects a draw keeps, with the control first.

    For each, `bins` has the treatment's columns, `coded` its φ(z), `curve` the first terms, and
    `slopes` the first random slopes. `own` is each row's φ(z). An average weights the rows by a row
    of `shares`. None of this enters the posterior.
    """

    bins: UInt[Array, "levels columns"]
    coded: Float[Array, "levels contrasts"]
    curve: Float[Array, "levels curve_terms"]
    slopes: Float[Array, "levels treatment_slopes"]
    own: Float[Array, "contrasts rows"]
    shares: Float[Array, "averages rows"]


def shared_causal_forest(
    bins: Bins,
    weights: Array,
    dose: Array,
    terms: Array,
    prior: Prior,
    y: Array | None = None,
    groups: Factors | None = None,
    compared: Compared | None = None,
) -> None:
    """A forest on the confounders x and the treatment z, and forests for the rest of the effect::

        ηᵢ = μ(xᵢ, zᵢ) + Σₖ dₖᵢ τₖ(xᵢ) + Σⱼ γⱼ tⱼᵢ + bᵢ
        yᵢ ~ N(ηᵢ, σ² / wᵢ), or P(yᵢ = 1) = Φ(ηᵢ)   site `y`; w is `weights`
        μ = a level + a sum of trees                sites `prognostic_forest_level`, `prognosis`
        τₖ = aₖ + a sum of m trees                  sites `forest` and `f`
        aₖ ~ N(0, `prior.spreads.level`²)           site `forest_level`
        each leaf of τ ~ N(0, s² / m)
        s ~ HalfNormal(`prior.spreads.scale`)       site `forest_scale`
        γⱼ ~ N(0, `prior.spreads.scale`²)           site `coefficients`
        σ² ~ InverseGamma(`prior.variance`)         site `variance`

    `dose` is d = φ(z) − E[φ(z) | x]. For K arms, φ has K − 1 contrasts, and for a continuous
    treatment it is the standardised dose. The `terms` t are a spline in the dose, if there is one,
    and functions of the propensity. The treatment is in the last predictors, on which only μ
    splits. bᵢ is the sum of row i's random effects, and `sample_scaled` gives the priors of μ.
    """
    prognostic_arguments = prior.prognostic_trees, prior.prognostic_spreads, bins, prior.density
    score = forest_sites.sample_scaled("prognostic_forest", "prognosis", *prognostic_arguments)

    level = numpyro.sample("forest_level", _normals(prior.spreads.level, len(dose)))
    scale = numpyro.sample("forest_scale", dist.HalfNormal(prior.spreads.scale))
    leaf = dist.Normal(0.0, scale / prior.trees.num_trees**0.5)
    forests = forest_sites.sample("forest", prior.trees, leaf, (len(dose),), prior.density)
    score += jnp.sum(dose * (level[:, None] + numpyro.deterministic("f", forests(bins))), 0)

    score += numpyro.sample("coefficients", _normals(prior.spreads.scale, len(terms))) @ terms
    score = forest_sites.with_intercepts(score, groups)
    if prior.variance is None:
        binary.observe_probit(score, weights, y)
    else:
        variance = numpyro.sample("variance", QuickInverseGamma(*prior.variance))
        bart.observe(score, variance, weights, y)


def _normals(spread: Array, count: int) -> dist.Distribution:
    return dist.Normal(0.0, spread).expand([count]).to_event()
