"""A mixture of linear regressions whose weights depend on the predictors.

Chung and Dunson, Nonparametric Bayes conditional distribution modeling with variable selection,
as section 1.3.1 of Yang's thesis gives it. Each predictor runs from -2 to 2.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array, lax
from jax.scipy.special import erfc

from bayesnp.kernels.arrays import fold
from bayesnp.kernels.block import Sites
from bayesnp.kernels.clusters.curves import Curves
from bayesnp.kernels.clusters.sticks import Gamma
from bayesnp.models.distributions.gamma_family import QuickBeta, QuickGamma
from bayesnp.models.mixtures.sparse_priors import SpikeAndSlab

REACH = 2.5
"""A kernel's centre may lie beyond the data, which makes its weight monotone."""


class Prior(NamedTuple):
    """`share` is a term's chance to be included, or None to learn it. `slots` gives a length."""

    share: Array | None
    local_chance: Array
    height_mean: Array
    height_scale: Array
    decay_scale: Array
    tightness: Gamma
    noise_shape: Array
    noise_rate: Gamma
    slots: Array


class Sticks(NamedTuple):
    """α, ψ and Γ of each stick's kernel, and its regression. Predictors are terms by rows."""

    height: Array
    decay: Array
    center: Array
    intercept: Array
    slopes: Array
    precision: Array

    @classmethod
    def of(cls, sites: Sites) -> "Sticks":
        return cls(*(sites[name] for name in cls._fields))

    def scores(self, x: Array) -> Array:
        """η, by stick and row."""

        def less(scores: Array, term: tuple[Array, Array, Array]) -> Array:
            decay, center, values = term
            return scores - decay[:, None] * abs(values - center[:, None])

        start = jnp.broadcast_to(self.height[:, None], (len(self.height), x.shape[1]))
        return fold(less, start, (self.decay.T, self.center.T, x))

    def means(self, x: Array) -> Array:
        return self.intercept[:, None] + self.slopes @ x

    def curves(self, x: Array) -> Curves:
        weights = weights_of(*shares(self.scores(x)))
        sharpness = jnp.broadcast_to(jnp.sqrt(self.precision)[:, None], weights.shape)
        return Curves(weights, self.means(x), sharpness)


def shares(scores: Array) -> tuple[Array, Array]:
    """What each stick keeps and passes on. The last keeps all."""
    is_last = (jnp.arange(len(scores)) == len(scores) - 1)[:, None]
    less = jnp.where(is_last, 0.0, erfc(abs(scores) / 2**0.5) / 2)
    keeps_most = is_last | (scores > 0)
    return jnp.where(keeps_most, 1 - less, less), jnp.where(keeps_most, less, 1 - less)


def weights_of(kept: Array, passed: Array) -> Array:
    return lax.scan(
        lambda left, own: (left * own[1], left * own[0]), jnp.ones_like(kept[0]), (kept, passed)
    )[1]


def probit_stick(
    x: Array, present: Array, rounding: Array, prior: Prior, y: Array | None = None
) -> None:
    """`x` is terms by rows. `present` and `rounding` are those of `mixture`, for y alone."""
    if prior.share is None:
        share = numpyro.sample("share", QuickBeta(1.0, 1.0))
    else:
        share = numpyro.deterministic("share", prior.share)
    included = numpyro.sample("included", dist.Bernoulli(share).expand(x.shape[:1]))
    sticks = _sample_sticks(prior, included * prior.local_chance)
    curves = sticks.curves(x)
    with numpyro.plate("row", len(present)):
        labels = numpyro.sample("labels", dist.Categorical(curves.weights.T).mask(present > 0))
        mean, precision = curves.mean[labels, jnp.arange(len(present))], sticks.precision[labels]
        numpyro.sample("y", dist.Normal(mean, precision**-0.5).mask(present > 0), obs=y)
        numpyro.factor("rounding", -present * precision * rounding / 2)


def _sample_sticks(prior: Prior, chance: Array) -> Sticks:
    slots, terms = prior.slots.shape, (len(prior.slots), len(chance))
    rate = numpyro.sample("noise_rate", QuickGamma(*prior.noise_rate))
    scale = numpyro.sample("tightness", QuickGamma(*prior.tightness).expand(slots)) ** -0.5
    priors = {
        "height": dist.Normal(prior.height_mean, prior.height_scale).expand(slots),
        "decay": SpikeAndSlab(chance, dist.HalfNormal(prior.decay_scale).expand(terms)),
        "center": dist.Uniform(-REACH, REACH).expand(terms),
        "intercept": dist.Normal(0.0, scale),
        "slopes": SpikeAndSlab(chance, dist.Normal(jnp.zeros(terms), scale[:, None])),
        "precision": QuickGamma(prior.noise_shape, rate).expand(slots),
    }
    return Sticks.of({name: numpyro.sample(name, own) for name, own in priors.items()})
