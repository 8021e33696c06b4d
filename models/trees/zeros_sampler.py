"""The updates that extra zeros add to the sampler of counts.

Each update draws afresh which zeros are extra ones, and does not store that.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import log_ndtr

from bayesnp.kernels.blackjax_block import BlackJAXBlock
from bayesnp.kernels.block import Block, Context, Data, Info, Sites, State
from bayesnp.kernels.forest.backfit import Conditional
from bayesnp.kernels.forest.level_and_scale import PriorScales
from bayesnp.models.trees import forest_blocks as forests
from bayesnp.models.trees.binary_sampler import probit_residual
from bayesnp.models.trees.count_distribution import Counts


def zero_score(sites: Sites) -> Array:
    return sites["zero_forest_level"] + sites["zero_score"]


def draw_extra_zeros(key: Array, sites: Sites, data: Data) -> Array:
    """Draw whether each row is an extra zero. The odds of a zero's are π / ((1 − π) P(count 0))."""
    mean = jnp.exp(data["offset"] + sites["forest_level"] + forests.fitted(sites))
    counts = Counts(mean, sites["variation"] ** 2 if "variation" in sites else None)
    score = zero_score(sites)
    log_odds = log_ndtr(score) - log_ndtr(-score) - counts.log_prob_of_zero()
    return (data["y"] == 0) & (jax.random.logistic(key, score.shape, score.dtype) < log_odds)


def conditional(key: Array, sites: Sites, data: Data) -> Conditional:
    """The conditional of the zeros' forest: that of a probit regression of the extra zeros."""
    keys = jax.random.split(key)
    residual = probit_residual(keys[0], zero_score(sites), draw_extra_zeros(keys[1], sites, data))
    return forests.scaled_conditional("zero_forest", residual, data["weights"], sites, data)


def spreads(data: Data) -> PriorScales:
    return data["prior"].zero_spreads


@dataclass(frozen=True)
class WithoutExtraZeros(Block):
    """Runs a `block` of the counts' forest with the extra zeros left out."""

    block: Block

    @property
    def caches(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.block.caches

    def init(self, sites: Sites, context: Context) -> dict:
        return self.block.init(sites, context)

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        keys, data = jax.random.split(key), context.data
        weights = data["weights"] * ~draw_extra_zeros(keys[0], state.sites, data)
        return self.block.step(keys[1], state, context._replace(data=data | {"weights": weights}))


def blocks(of_counts: list[Block], family: str, sparse: bool) -> list[Block]:
    """The blocks `of_counts` without the extra zeros, and those of the zeros' own forest.

    Where counts are small, the share of extra zeros, the rate and the dispersion can stand in for
    each other. So they also move together, with the extra zeros summed out.
    """
    passes = "informed", "recut"
    together = "zero_forest_level", "forest_level", *["variation"] * (family != "poisson")
    return [
        *(WithoutExtraZeros(block.name, block) for block in of_counts),
        *forests.scaled_blocks("zero_forest", "zero_score", conditional, spreads, passes, sparse),
        BlackJAXBlock("levels", together, "random_walk", 3),
    ]
