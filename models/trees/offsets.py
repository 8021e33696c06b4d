"""A forest with a learned scale, in a model whose level is set by other parameters.

Those parameters are called offsets here. They are the cutpoints of an ordinal model, the baseline
of a survival model, or the log rate of a count model. The data identify only the sum of the offsets
and the forest's level, so the sampler also shifts one against the other.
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
from bayesnp.kernels.forest.intercepts import Factors, shift_forest_level
from bayesnp.kernels.forest.level_and_scale import PriorScales, scale_given_leaves, stretched
from bayesnp.kernels.forest.prior import TreePrior
from bayesnp.kernels.forest.trees import Bins
from bayesnp.models.trees import forest_sites
from bayesnp.models.trees.scales import HalfNormalScale


class Prior(NamedTuple):
    """The prior of the trees, with the scales of two other priors.

    `scale_spread` is that of the half-normal `forest_scale`, and `offset_spread` is the standard
    deviation of the normal offsets. Counts with extra zeros have a second forest, with the prior
    `zero_trees` and `zero_spreads`. A log hazard has a few more trees, `large_trees`.
    """

    trees: TreePrior
    scale_spread: Array
    offset_spread: Array
    zero_trees: TreePrior | None = None
    zero_spreads: PriorScales | None = None
    large_trees: TreePrior | None = None


def spreads(data: Data) -> PriorScales:
    return PriorScales(data["prior"].offset_spread, data["prior"].scale_spread)


SCALE = HalfNormalScale("forest_scale", spreads)


def sum_of_trees(bins: Bins, prior: Prior, groups: Factors | None) -> Array:
    """Declare a forest of m trees and any random intercepts b, and return f(x) + b::

    s ~ HalfNormal(`prior.scale_spread`)    site `forest_scale`
    each leaf ~ N(0, s² / m)                site `forest`
    f(x) = the sum of the trees             site `f`, whose prior standard deviation is s
    """
    scale = numpyro.sample("forest_scale", dist.HalfNormal(prior.scale_spread))
    leaf = dist.Normal(0.0, scale / prior.trees.num_trees**0.5)
    f = numpyro.deterministic("f", forest_sites.sample("forest", prior.trees, leaf)(bins))
    return forest_sites.with_intercepts(f, groups)


def leaf_precision(sites: Sites) -> Array:
    return len(sites["forest"].value) / sites["forest_scale"] ** 2


@dataclass(frozen=True)
class OffsetsBlock(Block):
    """Updates `forest_scale` and the site `name`, which times `sign` gives the offsets.

    1. The scale is updated given the leaves (the centred parameterisation).
    2. `regress` updates the scale and the offsets together, with leaves / scale held fixed (the
       non-centred parameterisation).
    3. `trade` shifts the offsets against the forest's level and the random intercepts.
    """

    sign: int = 1

    @abstractmethod
    def regress(self, key: Array, sites: Sites, context: Context) -> tuple[Array, Array]:
        """Return the site's new value, and a factor by which to multiply the forest.

        A negative factor changes the signs of the leaves.
        """

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        sites, prior, keys = state.sites, context.data["prior"], jax.random.split(key, 3)
        given = sites["forest_scale"], sites["forest"], prior.scale_spread
        sites = sites | {"forest_scale": (scale := scale_given_leaves(keys[0], *given))}
        new_value, ratio = self.regress(keys[1], sites, context)
        sites |= stretched(sites, "forest", "f", ratio, context)
        # If no tree can split, nothing bounds the product of the ratios, or the cache's error.
        sites["f"] = jnp.where(prior.trees.num_cuts.any(), sites["f"], sites["forest"].value.sum())
        sites |= {"forest_scale": scale * abs(ratio)}
        moved, step = trade(keys[2], sites, self.sign * jnp.atleast_1d(new_value), context.data)
        return State(sites | moved | {self.name: new_value - self.sign * step}, {}), {}


def trade(key: Array, sites: Sites, offsets: Array, data: Data) -> tuple[Sites, Array]:
    """Gibbs steps that move a constant from the offsets to the forest and the random intercepts.

    First the forest, and then each factor's effects, rise by some δ while all offsets fall by δ.
    The likelihood does not change, so δ has a normal conditional that comes from the priors alone.
    Returns the changed sites, and the total that the caller must subtract from the offsets.
    """
    precisions = jnp.full_like(offsets, data["prior"].offset_spread ** -2)
    forest, total = shift_forest_level(
        key, sites["forest"], offsets, precisions, leaf_precision(sites)
    )
    moved = {"forest": forest, "f": sites["f"] + total}
    if (groups := data.get("groups")) is None:
        return moved, total
    effects = sites["group_effect"]
    noise = jax.random.normal(jax.random.fold_in(key, 1), (len(groups.codes),), effects.dtype)
    for index, scale in enumerate(sites["group_scale"]):
        in_factor = groups.factor == index
        slope = precisions @ (offsets - total) - in_factor @ effects / scale**2
        precision = precisions.sum() + in_factor.sum() / scale**2
        step = (slope + noise[index] * jnp.sqrt(precision)) / precision
        effects, total = effects + in_factor * step, total + step
    return moved | {"group_effect": effects, "intercept": effects[groups.codes].sum(0)}, total
