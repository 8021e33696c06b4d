"""The sampler of the log hazard.

Given the events' exact times, the likelihood is a product over the causes. Each factor has the form
of a Poisson regression, whose count is 1 for an event and whose exposure is the row's cumulative
baseline hazard. So each cause's forest is updated by the blocks of count BART.
"""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from bayesnp.kernels.arrays import histogram, lookup
from bayesnp.kernels.block import Block, Context, Data, Info, Seldom, Sites, State
from bayesnp.kernels.forest.backfit import Backfitter, Conditional
from bayesnp.kernels.forest.block import ForestBlock
from bayesnp.kernels.forest.trees import Forest, Rules
from bayesnp.kernels.sweep import Sampler
from bayesnp.models.trees import count_sampler
from bayesnp.models.trees import forest_blocks as forests
from bayesnp.models.trees.follow_up_distribution import at_risk
from bayesnp.models.trees.log_hazard import (
    LARGE_LEAF,
    SLOPE_SPREAD,
    log_hazard,
    of_cause,
    prefix,
)
from bayesnp.models.trees.log_hazard_moves import (
    by_log_time,
    exact_times,
    last_bins,
    log_shape,
    move_baseline,
    scores,
)


def stacked(sites: Sites, count: int) -> Sites:
    """The sites of `count` causes under their plain names, with the causes as the first axis."""
    if count == 1:
        return jax.tree.map(lambda x: x[None], sites)
    names = [name.partition("/")[2] for name in sites if name.startswith(f"{prefix(0)}/")]
    parts = ({name: sites[f"{prefix(c)}/{name}"] for name in names} for c in range(count))
    return jax.tree.map(lambda *xs: jnp.stack(xs), *parts)


def unstacked(sites: Sites, count: int) -> Sites:
    """The inverse of `stacked`."""
    parts = [jax.tree.map(lambda x, c=c: x[c], sites) for c in range(count)]
    if count == 1:
        return parts[0]
    return {f"{prefix(c)}/{name}": x for c, part in enumerate(parts) for name, x in part.items()}


def each_cause(function: Any, inputs: Any) -> Any:
    """Map over the first axis in turn, since the native loop takes one forest at a time."""
    if len(jax.tree.leaves(inputs)[0]) > 1:
        return lax.map(function, inputs)
    return jax.tree.map(lambda x: x[None], function(jax.tree.map(lambda x: x[0], inputs)))


def share_level(key: Array, forest: Forest, level: Array, spreads: Array) -> tuple[Forest, Array]:
    """Redraw a level and each tree's mean leaf, given their sum, which the data fix.

    `spreads` has the prior sds of a leaf and of the level. Returns the forest and the level's rise.
    """
    counts = forest.rules.is_leaf.sum(-1)
    old = jnp.append(forest.value.sum(-1) / counts, level)
    variances = jnp.append(spreads[0] ** 2 / counts, spreads[1] ** 2)
    change = jax.random.normal(key, old.shape, old.dtype) * jnp.sqrt(variances) - old
    change -= variances / variances.sum() * change.sum()
    values = forest.value + forest.rules.is_leaf * change[:-1, None]
    return replace(forest, value=values), change[-1]


@dataclass(frozen=True)
class LargeTreesBlock(ForestBlock):
    """Updates the forest g or w, and then trades its level with the site `level`, a or c."""

    level: str

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        data, keys, is_slope = context.data, jax.random.split(key), self.level == "slope_level"
        leaf, spells = LARGE_LEAF * data["prior"].scale_spread, data["spells"]
        leaves = count_sampler.leaves_at(state.sites, context)._replace(
            leaf_precision=leaf**-2,
            multiplier=lookup(spells.log_time, spells.interval) if is_slope else None,
        )
        context = context._replace(data=data | {"leaves": leaves})
        (sites, private), _ = super().step(keys[0], state, context)
        spreads = jnp.stack([leaf, SLOPE_SPREAD if is_slope else data["prior"].offset_spread])
        forest, rise = share_level(keys[1], sites[self.name], sites[self.level], spreads)
        moved = {self.output: sites[self.output] - rise, self.level: sites[self.level] + rise}
        return State(sites | moved | {self.name: forest}, private), {}


def large_conditional(key: Array, sites: Sites, data: Data) -> Conditional:
    return Conditional(data["prior"].large_trees, data["leaves"])


@dataclass(frozen=True)
class HazardsBlock(Block):
    """Draws the exact times of tied events, and then updates each cause's baseline and forests.

    `blocks` are those of a Poisson regression, and the first is that of the forest f. The private
    state joins theirs, with the causes as the first axis.
    """

    blocks: tuple[Block, ...]

    @property
    def caches(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(_prefix(block) + name for block in self.blocks for name in block.caches)

    @property
    def backfit(self) -> Backfitter:
        return self.blocks[0].backfit  # type: ignore[attr-defined]

    def init(self, sites: Sites, context: Context) -> dict[str, Any]:
        def of_one(sites: Sites) -> dict[str, Any]:
            parts = ((block, block.init(sites, context)) for block in self.blocks)
            return {_prefix(block) + k: v for block, own in parts for k, v in own.items()}

        return each_cause(of_one, stacked(sites, len(context.data["spells"].center)))

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        data, spells = context.data, context.data["spells"]
        count, (cause, place, _) = len(spells.center), data["y"].T
        by_cause, keys = stacked(state.sites, count), jax.random.split(key, 1 + count)
        times = at_risk(spells.exposure, place, exact_times(keys[0], by_cause, data))

        def update(inputs: tuple) -> tuple[State, Info]:
            number, center, key, state = inputs
            y = data["weights"] * (cause == number)
            (events,) = histogram((y,), last_bins(data), spells.basis[0].size)
            given = {"y": y, "events": events, "at_risk": times, "center": center}
            return self._update(key, state, context._replace(data=data | given))

        inputs = 1 + jnp.arange(count), spells.center, keys[1:], State(by_cause, state.private)
        (by_cause, private), info = each_cause(update, inputs)
        means = {name: values.mean().astype(values.dtype) for name, values in info.items()}
        return State(unstacked(by_cause, count), private), means

    def _update(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        data, keys = context.data, jax.random.split(key, 1 + len(self.blocks))
        sites = state.sites | move_baseline(keys[-1], state.sites, context)
        private = dict(state.private)
        rates = jnp.exp(log_shape(sites, data))[data["spells"].interval]
        offset = data["center"] + jnp.log(jnp.sum(rates * data["at_risk"], -1).clip(1e-30))
        stats: Info = {}
        for block, block_key in zip(self.blocks, keys[:-1], strict=True):
            slopes = by_log_time(sites["slope_level"] + sites["slope_f"], data)
            name = _prefix(block)
            own = {k.removeprefix(name): v for k, v in private.items() if k.startswith(name)}
            inner = context._replace(data=data | {"offset": offset + slopes})
            (sites, own), info = block.step(block_key, State(sites, own), inner)
            private |= {name + k: v for k, v in own.items()}
            stats |= {name + k: v for k, v in info.items()}
        return State(sites, private), stats


def _prefix(block: Block) -> str:
    return "" if block.name == "forest" else f"{block.name}_"


def start(key: Array, data: Data) -> Sites:
    """Start each cause from a flat baseline, with g and w at 0, and f as count BART starts it."""
    spells, trees = data["spells"], data["prior"].large_trees
    shape, keys = (trees.num_trees, trees.num_slots), jax.random.split(key, len(spells.center))
    rules = Rules.blank(shape, trees.set_words)
    flat: Sites = dict.fromkeys(("large_forest", "slope_forest"), Forest(rules, jnp.zeros(shape)))
    flat |= {
        "slope_level": jnp.zeros(()),
        "trend": jnp.zeros(len(spells.basis)),
        "roughness": jnp.ones(()),
        "log_departure": jnp.zeros(spells.basis.shape[1:]),
    }
    given = {name: value for name, value in data.items() if name not in ("y", "weights")}
    begin = count_sampler.Start(forests.Start(of_cause))
    return unstacked(each_cause(lambda key: begin(key, given, flat), keys), len(keys))


def record(sites: Sites, data: Data) -> Sites:
    """Keep also the log `baseline`, and each interval's mean score, whose sum is identified.

    With several causes, they are the first axis of everything.
    """
    spells, weights = data["spells"], data["weights"]

    def of_one(center: Array, sites: Sites) -> Sites:
        by_row = weights, weights * scores(sites, data)
        count, total = histogram(by_row, spells.interval, spells.basis.shape[1])
        levels = center + sites["forest_level"] + sites["slope_level"] * spells.log_time
        baseline = levels[:, None] + log_shape(sites, data)
        kept = {"baseline": baseline, "mean_score": total / count.clip(1)}
        return forests.record(sites, data) | kept

    if len(spells.center) == 1:
        return of_one(spells.center[0], sites)
    return jax.vmap(of_one)(spells.center, stacked(sites, len(spells.center)))


def sampler(sparse: bool, grouped: bool = False) -> Sampler:
    first, *others = count_sampler.sampler("poisson", sparse, grouped).blocks
    # On a small table, sharing the leaves would take a third of the time.
    others = [Seldom.of(block, 4) if block.name == "shares" else block for block in others]
    assert isinstance(first, ForestBlock)
    given = forests.TreesOf("large_forest"), large_conditional, first.backfit
    large = LargeTreesBlock("large_forest", "large_f", *given, "forest_level")
    slope = LargeTreesBlock("slope_forest", "slope_f", *given, "slope_level")
    block = HazardsBlock("forest", (first, large, *others, slope))
    return Sampler(log_hazard, (block,), start, record)
