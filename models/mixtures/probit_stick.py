"""A mixture of linear regressions whose weights depend on the predictors.

The model is from Chung and Dunson, Nonparametric Bayes conditional distribution modeling with
variable selection, as section 1.3.1 of Yang's thesis gives it. The number of components is random,
as in Miller and Harrison, Mixture models with a prior on the number of components.

A stick is one component of the mixture. It has a linear regression and a kernel η(x), whose value
at a row is called the score. The stick keeps the share Φ(η(x)) of the weight that earlier sticks
leave, where Φ is the standard normal distribution function. A term is one predictor, which is
scaled to run from -2 to 2.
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
"""The bound on a kernel's centre Γ. A centre beyond the data makes the score monotone in x."""

KEEPS_ALL = 40.0
"""A score so high that a stick keeps all the weight that reaches it."""

SHARES = {"share": (1.0, 1.0), "local_share": (2.0, 0.5)}
"""The beta priors of the two inclusion probabilities.

The second favours high values, since an included term that acts in no stick cannot be told from one
that is left out.
"""


class Prior(NamedTuple):
    """The hyperparameters of `probit_stick`, whose equations say where each one enters.

    `share` is the probability that a term is included. `local_share` is the probability that an
    included term acts on a given kernel or regression. Each is learned if it is None.

    `tightness` is the prior of the coefficients' precision. `log_sizes` holds the log prior
    probabilities of 1, 2, … sticks, up to the truncation level.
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
    """Each stick's kernel (α, ψ, Γ) and regression (β₀, β, τ), in the order of the fields.

    The methods take the predictors `x` as an array of terms by rows.
    """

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
        """The first `size` sticks, the last of which keeps all the weight that reaches it.

        That stick's kernel, and all later entries, then have no effect.
        """
        has_kernel = jnp.arange(len(self.height)) < size - 1
        return self._replace(
            height=jnp.where(has_kernel, self.height, KEEPS_ALL),
            decay=has_kernel[:, None] * self.decay,
        )

    def scores(self, x: Array) -> Array:
        """η_h(x_i) = α_h − Σ_j ψ_hj |x_ij − Γ_hj|, by stick h and row i."""

        def subtract_term(scores: Array, term: tuple[Array, Array, Array]) -> Array:
            decay, center, values = term
            return scores - decay[:, None] * abs(values - center[:, None])

        start = jnp.broadcast_to(self.height[:, None], (len(self.height), x.shape[1]))
        return fold(subtract_term, start, (self.decay.T, self.center.T, x))

    def means(self, x: Array) -> Array:
        return self.intercept[:, None] + self.slopes @ x

    def curves(self, x: Array) -> Curves:
        """Each row's mixture distribution of y."""
        weights = weights_of(*shares(self.scores(x)))
        root_precision = jnp.broadcast_to(jnp.sqrt(self.precision)[:, None], weights.shape)
        return Curves(weights, self.means(x), root_precision)


def shares(scores: Array) -> tuple[Array, Array]:
    """Φ(η) and 1 − Φ(η): the shares of the remaining weight that a stick keeps and passes on."""
    tail = erfc(abs(scores) / 2**0.5) / 2
    return jnp.where(scores > 0, 1 - tail, tail), jnp.where(scores > 0, tail, 1 - tail)


def weights_of(kept: Array, passed: Array) -> Array:
    """The stick-breaking weights: w_h = kept_h Π_{l<h} passed_l."""
    return lax.scan(
        lambda remaining, pair: (remaining * pair[1], remaining * pair[0]),
        jnp.ones_like(kept[0]),
        (kept, passed),
    )[1]


def each_stick(function: Callable[..., Any], count: Array, *arrays: Array) -> Any:
    """Map `function` over the first `count` entries of `arrays`, and give zeros for the rest.

    A CPU skips the rest. A GPU computes all entries and masks them.
    """

    def masked(*arguments: Array) -> Any:
        result = function(*arguments[1:])
        return jax.tree.map(lambda part: jnp.where(arguments[0] < count, part, 0), result)

    def fill(stick: Array, results: Any) -> Any:
        result = function(*(array[stick] for array in arrays))
        return jax.tree.map(
            partial(lax.dynamic_update_index_in_dim, index=stick, axis=0), results, result
        )

    indices = jnp.arange(len(arrays[0]))
    if not for_cpu():
        return jax.vmap(masked)(indices, *arrays)
    function = jax.jit(function, inline=True)  # so that it is traced once
    shapes = jax.eval_shape(function, *(array[0] for array in arrays))
    zeros = jax.tree.map(lambda shape: jnp.zeros((len(indices), *shape.shape), shape.dtype), shapes)
    return lax.fori_loop(0, count, fill, zeros)


def probit_stick(
    x: Array, present: Array, rounding: Array, prior: Prior, y: Array | None = None
) -> None:
    """A probit stick-breaking mixture of H regressions, with selection of the terms.

    A kernel has the height α_h. It falls at the rate ψ_hj with term j's distance from the centre
    Γ_hj. For sticks h, terms j and rows i, with the fields of `prior` by name::

        p, q ~ Beta, or fixed                            `share`, `local_share`
        γ_j ~ Bernoulli(p)                               `included`
        H − 1 ~ Categorical(exp(log_sizes))              `breaks`
        α_h ~ N(height_mean, height_scale²)              `height`
        ψ_hj ~ HalfNormal(decay_scale) with probability
               γ_j q, and otherwise 0                    `decay`
        Γ_hj ~ Uniform(−REACH, REACH)                    `center`
        κ ~ Gamma,  b ~ Gamma                            `tightness`, `noise_rate`
        β_h0 ~ N(0, 1 / κ)                               `intercept`
        β_hj ~ N(0, 1 / κ) with probability γ_j q,
               and otherwise 0                           `slopes`
        τ_h ~ Gamma(noise_shape, b)                      `precision`

        v_h(x) = Φ(α_h − Σ_j ψ_hj |x_j − Γ_hj|) for h < H, and v_H(x) = 1
        P(z_i = h) = v_h(x_i) Π_{l<h} (1 − v_l(x_i))     `labels`
        y_i ~ N(β_h0 + Σ_j β_hj x_ij, 1 / τ_h), h = z_i  `y`

    `x` is terms by rows. `present` and `rounding` are as in `mixture`, for y alone.
    """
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
    """Declare b, κ and the parameters of every stick. `chance` holds γ_j q for each term."""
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
    return Sticks.of({name: numpyro.sample(name, fn) for name, fn in priors.items()})
