"""The sampler of count BART.

The leaves are not conjugate. Each move is proposed from a normal approximation to the likelihood,
and is accepted by the Metropolis-Hastings ratio under the exact likelihood.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from bayesnp.kernels.blackjax_block import BlackJAXBlock
from bayesnp.kernels.block import Block, Context, Data, Gibbs, Info, Sites, State
from bayesnp.kernels.forest.backfit import Backfitter, Conditional
from bayesnp.kernels.forest.block import ForestBlock
from bayesnp.kernels.forest.count_intercepts import CountInterceptsBlock
from bayesnp.kernels.forest.counts import CountLeaves, regress
from bayesnp.kernels.forest.shares import share_between_trees
from bayesnp.kernels.sweep import Sampler
from bayesnp.models.trees import forest_blocks as forests
from bayesnp.models.trees import zeros_sampler
from bayesnp.models.trees.count import negative_binomial, poisson
from bayesnp.models.trees.offsets import OffsetsBlock, leaf_precision

_SMALL_COUNT = 30
"""At the start of warm-up, no typical count is more precise than a Poisson one of this mean."""


def leaves_at(sites: Sites, context: Context) -> CountLeaves:
    """The count likelihood at the present means.

    Far from the posterior, Newton proposals are nearly always rejected. So in the first half of
    warm-up `searching` is set, and a move that gains much likelihood is always accepted. Large
    counts also get an extra dispersion then, which falls slowly. Under their full precision the
    trees would freeze in the shapes that they first found.
    """
    data, searching = context.data, context.sweep < context.num_warmup // 2
    mean = jnp.exp(data["offset"] + sites["forest_level"] + forests.fitted(sites))
    y, mean = (jnp.where(data["weights"] > 0, column, 0) for column in (data["y"], mean))
    dispersion = sites.get("variation", jnp.zeros((), mean.dtype)) ** 2
    left = 1 - context.sweep / (context.num_warmup // 2).clip(1)
    typical = y.sum() / jnp.sum(y > 0).clip(1) + 1
    dispersion += jnp.where(searching, ((typical / _SMALL_COUNT) ** left - 1).clip(0) / typical, 0)
    return CountLeaves(y, mean, dispersion, leaf_precision(sites), searching)


def conditional(key: Array, sites: Sites, data: Data) -> Conditional:
    return Conditional(forests.trees_at("forest", sites, data), data["leaves"])


@dataclass(frozen=True)
class CountForestBlock(ForestBlock):
    """A forest block that passes `leaves_at` to its `conditional`, as `data["leaves"]`.

    The leaves depend on the sweep's number, which a `conditional` cannot see.
    """

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        data = context.data | {"leaves": leaves_at(state.sites, context)}
        return super().step(key, state, context._replace(data=data))


@dataclass(frozen=True)
class LevelBlock(OffsetsBlock):
    """Moves the level a and the scale s together, by a Metropolis step with a Newton proposal.

    With f / s held fixed, they are the coefficients of a regression: log λ = a + s (f / s) + …
    """

    def regress(self, key: Array, sites: Sites, context: Context) -> tuple[Array, Array]:
        prior, scale, f = context.data["prior"], sites["forest_scale"], sites["f"]
        old = jnp.stack([sites["forest_level"], scale])
        spreads = jnp.stack([prior.offset_spread, prior.scale_spread])
        columns = jnp.stack([jnp.ones_like(f), f / scale])
        new = regress(key, old, columns, spreads, leaves_at(sites, context))
        return new[0], new[1] / scale


def share_leaves(key: Array, sites: Sites, data: Data) -> Sites:
    given = sites["forest"], sites["forest_scale"], data["prior"].scale_spread
    forest, scale = share_between_trees(key, *given)
    return {"forest": forest, "forest_scale": scale}


@dataclass(frozen=True)
class Start:
    """Starts from a prior draw of small scale, since the likelihood of large counts is steep."""

    sampler: forests.Start

    def __call__(self, key: Array, data: Data, others: Sites | None = None) -> Sites:
        keys = jax.random.split(key)
        level, scale, variation, group_scale = jax.random.uniform(
            keys[0], (4,), minval=0.1, maxval=0.5
        )
        given = {"forest_level": level - 0.3, "forest_scale": scale, "variation": 3 * variation}
        given |= {"zero_forest_level": level - 1, "zero_forest_scale": scale}
        if "groups" in data:
            given["group_scale"] = jnp.full(len(data["groups"].codes), group_scale)
        return self.sampler(keys[1], data, given | (others or {}))


def record(sites: Sites, data: Data) -> Sites:
    return forests.record(sites, data) | {k: sites[k] for k in sites.keys() & {"variation"}}


def sampler(family: str, sparse: bool, grouped: bool = False, inflated: bool = False) -> Sampler:
    backfit = Backfitter.of_normal_leaves(("informed", "recut"))
    blocks: list[Block] = [
        CountForestBlock("forest", "f", forests.TreesOf("forest"), conditional, backfit),
        LevelBlock("forest_level"),
    ]
    if grouped:
        blocks.append(CountInterceptsBlock("group_effect", leaves_at))
    if inflated:
        blocks = zeros_sampler.blocks(blocks, family, sparse)
    blocks += [Gibbs("shares", share_leaves), *forests.sparse_blocks(sparse)]
    if family != "poisson":
        blocks.append(BlackJAXBlock("variation", ("variation",), "random_walk"))
    model = poisson if family == "poisson" else negative_binomial
    return Sampler(model, tuple(blocks), Start(forests.Start(model)), record)
