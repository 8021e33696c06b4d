"""Updates of the classes' weights: equation 3.4's ψ, its concentration α₁ and its slopes β.

A class's strength is its ψ. The notation is that of `ordered_classes`.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
from jax import Array, lax
from jax.scipy.special import gammaln

from bayesnp.kernels.arrays import select
from bayesnp.kernels.blackjax_block import BlackJAXBlock, walk
from bayesnp.kernels.block import Context, Data, Info, Sites, State
from bayesnp.kernels.clusters.sticks import count
from bayesnp.kernels.target import Target, conditional_target
from bayesnp.kernels.variates.standard import log_gamma, open_uniform
from bayesnp.models.distributions.sticks import gamma_or_fixed
from bayesnp.models.ranking import ordered_classes as model


def redivide_strengths(key: Array, log_liks: Array, sites: Sites, data: Data) -> Sites:
    """Metropolis steps in which each pair of neighbouring classes divides its total ψ afresh.

    The division is proposed from its prior, Beta(α₁ / K, α₁ / K), which mostly gives one class
    nearly all. Half of the proposals also swap the pair's slopes. So a move may merge two classes,
    split one, or shift one to the next place. The acceptance ratio is that of the likelihood with
    the groups' classes summed out. `log_liks` is the result of `class_table`.
    """
    size, keys = log_liks.shape[1], jax.random.split(key)
    shares = jax.nn.log_softmax(
        log_gamma(keys[0], jnp.full((size - 1, 2), sites["concentration"] / size))
    )

    def log_likelihood(log_strengths: Array, slopes: Array) -> Array:
        logits = log_strengths + data["predictors"] @ slopes.T
        return jnp.sum(
            jax.nn.logsumexp(logits + log_liks, axis=1) - jax.nn.logsumexp(logits, axis=1)
        )

    def trade(old: Any, inputs: Any) -> tuple[Any, None]:
        log_strengths, slopes, before = old
        k, share, (uniform_swap, uniform_accept) = inputs
        indices = jnp.arange(size)
        in_pair = (indices == k) | (indices == k + 1)
        total = jnp.logaddexp(log_strengths[k], log_strengths[k + 1])
        divided = total + jnp.where(indices == k, share[0], share[1])
        log_strengths = jnp.where(in_pair, divided, log_strengths)
        slopes = slopes[jnp.where(in_pair & (uniform_swap >= 0.5), 2 * k + 1 - indices, indices)]
        new = log_strengths, slopes, log_likelihood(log_strengths, slopes)
        return select(jnp.log(uniform_accept) < new[2] - before, new, old), None

    start = sites["log_strengths"], sites["slopes"]
    inputs = jnp.arange(size - 1), shares, open_uniform(keys[1], (size - 1, 2), log_liks.dtype)
    (log_strengths, slopes, _), _ = lax.scan(trade, (*start, log_likelihood(*start)), inputs)
    return {"log_strengths": log_strengths, "slopes": slopes}


def class_counts(sites: Sites) -> Array:
    """The number of groups in each class."""
    return count(sites["classes"], jnp.ones(sites["classes"].shape), len(sites["steps"]))


def log_classes(shape: Array, counts: Array, exposure: Array) -> Array:
    """A class's term in the log density of the classes and u, with its ψ integrated out.

    With a for `shape`, n for `counts`, and log E for `exposure`, it is::

        log Γ(a + n) − log Γ(a) − (a + n) log(1 + E)
    """
    return gammaln(shape + counts) - gammaln(shape) - (shape + counts) * jax.nn.softplus(exposure)


def _given_waits(prior: model.Prior, counts: Array, exposure: Array) -> None:
    """The model of α₁ given the classes and u, with ψ integrated out."""
    shape = gamma_or_fixed("concentration", prior.concentration) / len(counts)
    numpyro.factor("classes", log_classes(shape, counts, exposure))


@dataclass(frozen=True)
class StrengthsBlock(BlackJAXBlock):
    """Metropolis steps on the slopes and α₁ with ψ integrated out, then an exact draw of log ψ.

    Each group g gets an auxiliary waiting time, whose rate is the denominator of equation 3.4. With
    n_k groups in class k::

        u_g ~ Exponential(Σ_k ψ_k exp(x_gᵀ β_k))
        ψ_k ~ Gamma(α₁ / K + n_k, 1 + E_k),  where E_k = Σ_g u_g exp(x_gᵀ β_k)
    """

    def _exposure(self, log_waits: Array, slopes: Array, data: Data) -> Array:
        """log E_k, for each class's `slopes`."""
        return jax.nn.logsumexp(log_waits + slopes @ data["predictors"].T, axis=-1)

    def target(self, sites: Sites, context: Context) -> Target:
        counts = class_counts(sites)
        sums = {"counts": counts, "exposure": sites.get("exposure", 0 * counts)}
        current = {"concentration": sites["concentration"]}
        return conditional_target(
            _given_waits, self.sites, current, sums | {"prior": context.data["prior"]}
        )

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        sites, data, keys = state.sites, context.data, jax.random.split(key, 5)
        # The sum of ψ is independent of all else. Drawing it afresh speeds the mixing of u.
        log_shares = jax.nn.log_softmax(sites["log_strengths"])
        log_strengths = log_shares + log_gamma(keys[0], sites["concentration"])
        log_rates = jax.nn.logsumexp(log_strengths + data["predictors"] @ sites["slopes"].T, axis=1)
        log_waits = (
            jnp.log(-jnp.log(open_uniform(keys[1], log_rates.shape, log_rates.dtype))) - log_rates
        )
        slopes = (
            self._draw_slopes(keys[2], log_waits, sites, data)
            if sites["slopes"].size
            else sites["slopes"]
        )
        exposure = self._exposure(log_waits, slopes, data)
        state, info = super().step(
            keys[3], State(sites | {"exposure": exposure}, state.private), context
        )
        concentration, counts = state.sites["concentration"], class_counts(sites)
        shapes = concentration / len(counts) + counts
        log_strengths = log_gamma(keys[4], shapes) - jax.nn.softplus(exposure)
        new = {"concentration": concentration, "slopes": slopes, "log_strengths": log_strengths}
        return State(sites | new, state.private), info

    def _draw_slopes(self, key: Array, log_waits: Array, sites: Sites, data: Data) -> Array:
        """Random-walk Metropolis steps on each class's β given u, with its ψ integrated out."""
        size, width = sites["slopes"].shape
        variance = data["prior"].slope_variance

        def move(key: Array, start: Array, members: Array, total: Array) -> Array:
            def log_density(slope: Array) -> Array:
                class_term = log_classes(
                    sites["concentration"] / size, members, self._exposure(log_waits, slope, data)
                )
                return class_term + total @ slope - slope @ slope / variance / 2

            return walk(
                key,
                start,
                log_density,
                2.4 * jnp.array([1, 0.3, 3, 1]) / jnp.sqrt(width * (members + 1)),
            )

        totals = jax.ops.segment_sum(data["predictors"], sites["classes"], size)
        return jax.vmap(move)(
            jax.random.split(key, size), sites["slopes"], class_counts(sites), totals
        )
