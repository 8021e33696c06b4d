"""A forest on the predictors that are constant within groups, beside the groups' intercepts.

Given the intercepts, the rows fix such a forest's output almost exactly, so its trees could hardly
move. Here the intercepts are integrated out, and the forest is fitted to one row for each group.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from bayesnp.kernels.arrays import histogram
from bayesnp.kernels.block import Context, Data, Info, Sites, State
from bayesnp.kernels.forest.backfit import Conditional
from bayesnp.kernels.forest.block import ForestBlock
from bayesnp.kernels.forest.leaves import NormalLeaves
from bayesnp.kernels.forest.trees import Backfit, Bins


@dataclass(frozen=True)
class GroupForestBlock(ForestBlock):
    """Updates the forest, and then redraws the intercepts u of the first grouping factor.

    Group j's mean residual without uⱼ is N(0, 1 / Wⱼ + σ²), where Wⱼ sums its rows' precisions and
    σ is the intercepts' sd.
    """

    def init(self, sites: Sites, context: Context) -> dict[str, Any]:
        data = context.data | {"bins": _by_level(context.data)}
        return super().init(sites, context._replace(data=data))

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        (sites, private), data, groups = state, context.data, context.data["groups"]
        keys, codes = jax.random.split(key, 2 + len(self.backfit.passes)), groups.codes[0]
        trees, rows = self.conditional(keys[0], sites, data)
        assert isinstance(rows, NormalLeaves)
        effects, variance = sites["group_effect"], sites["group_scale"][0] ** 2
        sums = rows.precision * rows.residual, rows.precision
        total, weight = histogram(sums, codes, len(effects))
        residual = total / jnp.where(weight > 0, weight, 1) + effects
        leaves = NormalLeaves(residual, marginal_precision(weight, variance), rows.leaf_precision)

        start = Backfit(sites[self.name], private["slots"], private["acceptance"], 0 * effects)
        given = _by_level(data), private["sorted"], Conditional(trees, leaves)
        swept = self.backfit(keys[2:], start, *given)
        by_row = swept.end._replace(change=swept.end.change[codes])
        (sites, private), info = self.settle(state, swept._replace(end=by_row), context)

        precision, noise = weight + 1 / variance, jax.random.normal(keys[1], effects.shape)
        drawn = (weight * (residual - swept.end.change) + noise * jnp.sqrt(precision)) / precision
        effects = jnp.where(groups.factor == 0, drawn, effects)
        moved = {"group_effect": effects, "intercept": effects[groups.codes].sum(0)}
        return State(sites | moved, private), info


def marginal_precision(weight: Array, variance: Array) -> Array:
    return weight / (1 + weight * variance)


def _by_level(data: Data) -> Bins:
    """The bins of one row from each level. Any will do if no predictor is constant in groups."""
    bins, groups = data["bins"], data["groups"]
    blank = jnp.ones((len(bins), len(groups.factor)), bins.dtype)
    return blank if groups.level_bins is None else groups.level_bins
