"""A mixture of linear regressions whose weights depend on the predictors.

Chung and Dunson, Nonparametric Bayes conditional distribution modeling with variable selection,
as section 1.3.1 of Yang's thesis gives it. Each predictor runs from -2 to 2. The number of sticks
is random, as in Miller and Harrison, Mixture models with a prior on the number of components.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array, lax
from jax.scipy.special import erfc

from bayesnp.kernels.arrays import fold, for_cpu
from bayesnp.kernels.block import Sites
from bayesnp.kernels.clusters.curves import Curves
from bayesnp.kernels.clusters.sticks import Gamma
from bayesnp.models.distributions.gamma_family import QuickBeta, QuickGamma
from bayesnp.models.mixtures.sparse_priors import SpikeAndSlab

REACH = 2.5
"""A kernel's centre may lie beyond the data, which makes its weight monotone."""

KEEPS_ALL = 40.0
"""A score at which nothing is passed on."""

SHARES = {"share": (1.0, 1.0), "local_share": (2.0, 0.5)}
"""Their beta priors. An included term that acts nowhere would pass for one that is left out."""


class Prior(NamedTuple):
    """`share` is a term's chance to be included, and `local_share` then its chance to act on a
    kernel or a regression. Each is learned if it is None.

    `log_sizes` has the log chances of 1, 2, … sticks, up to the number of slots.
    """

    share: Array | None
    local_share: Array | None
    height_mean: Array
    height_scale: Array
    decay_scale: Array
    tightness: Gamma
    noise_shape: Array
    noise_rate: Gamma
    log_sizes: Array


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

    def ending_at(self, size: Array) -> "Sticks":
        """The last of `size` sticks keeps all. Its kernel and the later slots mean nothing."""
        has_kernel = jnp.arange(len(self.height)) < size - 1
        return self._replace(
            height=jnp.where(has_kernel, self.height, KEEPS_ALL),
            decay=has_kernel[:, None] * self.decay,
        )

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
    """What a stick keeps and passes on."""
    less = erfc(abs(scores) / 2**0.5) / 2
    return jnp.where(scores > 0, 1 - less, less), jnp.where(scores > 0, less, 1 - less)


def weights_of(kept: Array, passed: Array) -> Array:
    return lax.scan(
        lambda left, own: (left * own[1], left * own[0]), jnp.ones_like(kept[0]), (kept, passed)
    )[1]


def each_stick(function: Callable[..., Any], count: Array, *arrays: Array) -> Any:
    """Map over the first `count` slots, and give zeros for the rest, which a CPU skips."""

    def whole(*own: Array) -> Any:
        found = function(*own[1:])
        return jax.tree.map(lambda part: jnp.where(own[0] < count, part, 0), found)

    def fill(stick: Array, found: Any) -> Any:
        own = function(*(array[stick] for array in arrays))
        return jax.tree.map(
            partial(lax.dynamic_update_index_in_dim, index=stick, axis=0), found, own
        )

    places = jnp.arange(len(arrays[0]))
    if not for_cpu():
        return jax.vmap(whole)(places, *arrays)
    function = jax.jit(function, inline=True)  # so that it is traced once
    shapes = jax.eval_shape(function, *(array[0] for array in arrays))
    zeros = jax.tree.map(lambda own: jnp.zeros((len(places), *own.shape), own.dtype), shapes)
    return lax.fori_loop(0, count, fill, zeros)


def probit_stick(
    x: Array, present: Array, rounding: Array, prior: Prior, y: Array | None = None
) -> None:
    """`x` is terms by rows. `present` and `rounding` are those of `mixture`, for y alone."""
    shared = {
        name: numpyro.sample(name, QuickBeta(*shapes))
        if getattr(prior, name) is None
        else numpyro.deterministic(name, getattr(prior, name))
        for name, shapes in SHARES.items()
    }
    included = numpyro.sample("included", dist.Bernoulli(shared["share"]).expand(x.shape[:1]))
    size = 1 + numpyro.sample("breaks", dist.Categorical(logits=prior.log_sizes))
    sticks = _sample_sticks(prior, included * shared["local_share"]).ending_at(size)
    curves = sticks.curves(x)
    with numpyro.plate("row", len(present)):
        labels = numpyro.sample("labels", dist.Categorical(curves.weights.T).mask(present > 0))
        mean, precision = curves.mean[labels, jnp.arange(len(present))], sticks.precision[labels]
        numpyro.sample("y", dist.Normal(mean, precision**-0.5).mask(present > 0), obs=y)
        numpyro.factor("rounding", -present * precision * rounding / 2)


def _sample_sticks(prior: Prior, chance: Array) -> Sticks:
    slots, terms = prior.log_sizes.shape, (len(prior.log_sizes), len(chance))
    rate = numpyro.sample("noise_rate", QuickGamma(*prior.noise_rate))
    scale = numpyro.sample("tightness", QuickGamma(*prior.tightness)) ** -0.5
    priors = {
        "height": dist.Normal(prior.height_mean, prior.height_scale).expand(slots),
        "decay": SpikeAndSlab(chance, dist.HalfNormal(prior.decay_scale).expand(terms)),
        "center": dist.Uniform(-REACH, REACH).expand(terms),
        "intercept": dist.Normal(0.0, scale).expand(slots),
        "slopes": SpikeAndSlab(chance, dist.Normal(0.0, scale).expand(terms)),
        "precision": QuickGamma(prior.noise_shape, rate).expand(slots),
    }
    return Sticks.of({name: numpyro.sample(name, own) for name, own in priors.items()})
