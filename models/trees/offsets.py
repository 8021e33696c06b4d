"""A forest of learned scale, beside offsets that hold its level: cutpoints, a baseline or a rate.

The data pin down only the sum of the two, so they are also traded against each other.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array

from bayesnp.kernels.block import Block, Context, Data, Info, Sites, State
from bayesnp.kernels.forest.intercepts import Factors, trade_level
from bayesnp.kernels.forest.level_and_scale import Spreads, scale_given_leaves, stretched
from bayesnp.kernels.forest.prior import TreePrior
from bayesnp.kernels.forest.trees import Bins
from bayesnp.models.trees import forest_sites
from bayesnp.models.trees.scales import HalfNormalScale


class Prior(NamedTuple):
    """The standard deviations of the half-normal `forest_scale`, and of the normal offsets."""

    trees: TreePrior
    scale_spread: Array
    offset_spread: Array


def spreads(data: Data) -> Spreads:
    return Spreads(data["prior"].offset_spread, data["prior"].scale_spread)


SCALE = HalfNormalScale("forest_scale", spreads)


def sum_of_trees(bins: Bins, prior: Prior, groups: Factors | None) -> Array:
    """Declare the forest, whose sum has the standard deviation `forest_scale`, and any groups."""
    scale = numpyro.sample("forest_scale", dist.HalfNormal(prior.scale_spread))
    leaf = dist.Normal(0.0, scale / prior.trees.num_trees**0.5)
    f = numpyro.deterministic("f", forest_sites.sample("forest", prior.trees, leaf)(bins))
    return forest_sites.with_intercepts(f, groups)


def leaf_precision(sites: Sites) -> Array:
    return len(sites["forest"].value) / sites["forest_scale"] ** 2


@dataclass(frozen=True)
class OffsetsBlock(Block):
    """Updates `forest_scale` and the offsets, which are the site `name` times `sign`.

    The scale is drawn given the leaves, and again with the offsets given their standard scores.
    """

    sign: int = 1

    @abstractmethod
    def regress(self, key: Array, sites: Sites, context: Context) -> tuple[Array, Array]:
        """The site's new value, and a factor for the forest. A negative one mirrors the leaves."""

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        sites, prior, keys = state.sites, context.data["prior"], jax.random.split(key, 3)
        given = sites["forest_scale"], sites["forest"], prior.scale_spread
        sites = sites | {"forest_scale": (scale := scale_given_leaves(keys[0], *given))}
        own, ratio = self.regress(keys[1], sites, context)
        sites |= stretched(sites, "forest", "f", ratio, context)
        sites |= {"forest_scale": scale * abs(ratio)}
        moved, step = trade(keys[2], sites, self.sign * jnp.atleast_1d(own), context.data)
        return State(sites | moved | {self.name: own - self.sign * step}, {}), {}


def trade(key: Array, sites: Sites, offsets: Array, data: Data) -> tuple[Sites, Array]:
    """Raise the forest, and then each factor's effects, by a total that the offsets give up."""
    precisions = jnp.full_like(offsets, data["prior"].offset_spread ** -2)
    forest, total = trade_level(key, sites["forest"], offsets, precisions, leaf_precision(sites))
    moved = {"forest": forest, "f": sites["f"] + total}
    if (groups := data.get("groups")) is None:
        return moved, total
    effects = sites["group_effect"]
    noise = jax.random.normal(jax.random.fold_in(key, 1), (len(groups.codes),), effects.dtype)
    for index, scale in enumerate(sites["group_scale"]):
        own = groups.factor == index
        pull = precisions @ (offsets - total) - own @ effects / scale**2
        precision = precisions.sum() + own.sum() / scale**2
        step = (pull + noise[index] * jnp.sqrt(precision)) / precision
        effects, total = effects + own * step, total + step
    return moved | {"group_effect": effects, "intercept": effects[groups.codes].sum(0)}, total
