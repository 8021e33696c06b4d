"""The weights of ordered classes: equation 3.4's ψ, its concentration and its slopes."""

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


def trade_strengths(key: Array, table: Array, sites: Sites, data: Data) -> Sites:
    """Neighbouring classes divide their total ψ afresh, with the groups' classes integrated out.

    The division is proposed from its prior, which mostly gives one of the two nearly all. So a
    move may merge two classes, split one, or shift one to the next place, with its slopes.
    """
    size, keys = table.shape[1], jax.random.split(key)
    shares = jax.nn.log_softmax(
        log_gamma(keys[0], jnp.full((size - 1, 2), sites["concentration"] / size))
    )

    def log_likelihood(log_strengths: Array, slopes: Array) -> Array:
        logits = log_strengths + data["predictors"] @ slopes.T
        return jnp.sum(jax.nn.logsumexp(logits + table, axis=1) - jax.nn.logsumexp(logits, axis=1))

    def trade(old: Any, own: Any) -> tuple[Any, None]:
        log_strengths, slopes, before = old
        k, share, (turn, test) = own
        places = jnp.arange(size)
        in_pair = (places == k) | (places == k + 1)
        total = jnp.logaddexp(log_strengths[k], log_strengths[k + 1])
        divided = total + jnp.where(places == k, share[0], share[1])
        log_strengths = jnp.where(in_pair, divided, log_strengths)
        slopes = slopes[jnp.where(in_pair & (turn >= 0.5), 2 * k + 1 - places, places)]
        new = log_strengths, slopes, log_likelihood(log_strengths, slopes)
        return select(jnp.log(test) < new[2] - before, new, old), None

    start = sites["log_strengths"], sites["slopes"]
    inputs = jnp.arange(size - 1), shares, open_uniform(keys[1], (size - 1, 2), table.dtype)
    (log_strengths, slopes, _), _ = lax.scan(trade, (*start, log_likelihood(*start)), inputs)
    return {"log_strengths": log_strengths, "slopes": slopes}


def class_counts(sites: Sites) -> Array:
    return count(sites["classes"], jnp.ones(sites["classes"].shape), len(sites["steps"]))


def log_classes(shape: Array, counts: Array, exposure: Array) -> Array:
    """A class's part of the density of the classes and the waits, with its ψ integrated out."""
    return gammaln(shape + counts) - gammaln(shape) - (shape + counts) * jax.nn.softplus(exposure)


def _given_waits(prior: model.Prior, counts: Array, exposure: Array) -> None:
    shape = gamma_or_fixed("concentration", prior.concentration) / len(counts)
    numpyro.factor("classes", log_classes(shape, counts, exposure))


@dataclass(frozen=True)
class StrengthsBlock(BlackJAXBlock):
    """α₁ and the slopes, and then ψ exactly, on the log scale.

    Each group gets an exponential wait at the rate of its denominator in equation 3.4. Given
    the waits, each ψ is gamma, and can be integrated out.
    """

    def _exposure(self, log_waits: Array, slopes: Array, data: Data) -> Array:
        return jax.nn.logsumexp(log_waits + slopes @ data["predictors"].T, axis=-1)

    def target(self, sites: Sites, context: Context) -> Target:
        counts = class_counts(sites)
        sums = {"counts": counts, "exposure": sites.get("exposure", 0 * counts)}
        own = {"concentration": sites["concentration"]}
        return conditional_target(
            _given_waits, self.sites, own, sums | {"prior": context.data["prior"]}
        )

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        sites, data, keys = state.sites, context.data, jax.random.split(key, 5)
        # The total of ψ is independent of all else, and would hold the waits back.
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
        size, width = sites["slopes"].shape
        variance = data["prior"].slope_variance

        def move(key: Array, start: Array, members: Array, total: Array) -> Array:
            def log_density(slope: Array) -> Array:
                own = log_classes(
                    sites["concentration"] / size, members, self._exposure(log_waits, slope, data)
                )
                return own + total @ slope - slope @ slope / variance / 2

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
