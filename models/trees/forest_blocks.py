"""The blocks, starting values and records that the models with a forest share.

The data of these models has the entries `bins`, `weights` and `prior`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesnp.kernels.block import Block, Data, Gibbs, Late, Model, Sites
from bayesnp.kernels.forest import slopes
from bayesnp.kernels.forest.backfit import Backfitter, Conditional
from bayesnp.kernels.forest.block import ForestBlock, ForestsBlock
from bayesnp.kernels.forest.intercepts import InterceptsBlock
from bayesnp.kernels.forest.joint import Scale, ScaledForestBlock
from bayesnp.kernels.forest.leaf_precision import draw_excess_precision
from bayesnp.kernels.forest.leaves import NormalLeaves
from bayesnp.kernels.forest.level_and_scale import LevelAndScaleBlock, PriorScales
from bayesnp.kernels.forest.prior import TreePrior
from bayesnp.kernels.forest.sparse import SparseBlock
from bayesnp.kernels.forest.trees import Bins, Forest, Rules
from bayesnp.kernels.probes import probe_rows
from bayesnp.kernels.target import draw_sites
from bayesnp.models.trees.scales import HalfNormalScale

TREES_OF = {
    "forest": "trees",
    "variance_forest": "variance_trees",
    "prognostic_forest": "prognostic_trees",
    "zero_forest": "zero_trees",
    "group_forest": "group_trees",
    "large_forest": "large_trees",
    "slope_forest": "large_trees",
}
"""The field of `prior` that holds each forest site's `TreePrior`."""

ADDED = {"group_forest": "group_f", "large_forest": "large_f"}
"""The forests that some models add to `forest`, with their outputs. A draw keeps them as one."""

_KEPT_WHOLE = (
    "tightness",
    "extra_df",
    "group_scale",
    "group_effect",
    *(f"{name}_{part}" for name in TREES_OF for part in ("level", "scale")),
)


def fitted(sites: Sites, output: str = "f") -> Array:
    """A forest's output, with any added trees and random effects."""
    others = *ADDED.values(), "intercept", "group_trend"
    return sum((sites[name] for name in others if name in sites), sites[output])


def normal_conditional(residual: Array, precision: Array, sites: Sites, data: Data) -> Conditional:
    """The conditional of the site `forest`, given each row's normal residual and its precision."""
    leaf_precision = data["prior"].leaf_scale ** -2 * (1 + sites.get("tightness", 0))
    leaves = NormalLeaves(residual, precision, leaf_precision)
    return Conditional(trees_at("forest", sites, data), leaves)


def scaled_conditional(
    name: str, residual: Array, precision: Array, sites: Sites, data: Data
) -> Conditional:
    """As `normal_conditional`, for the forest `name` whose leaves are N(0, scale² / trees)."""
    trees = trees_at(name, sites, data)
    leaf_precision = trees.num_trees / sites[f"{name}_scale"] ** 2
    return Conditional(trees, NormalLeaves(residual, precision, leaf_precision))


def move_leaf_precision(key: Array, sites: Sites, data: Data) -> Sites:
    """Update the leaves' precision given the leaves. See `draw_excess_precision`."""
    prior = data["prior"]
    given = sites["forest"], prior.leaf_scale**-2, prior.tightness_rate
    return {"tightness": draw_excess_precision(key, sites["tightness"], *given)}


def leaf_precision_blocks(learned: bool) -> tuple[Block, ...]:
    return (Gibbs("tightness", move_leaf_precision),) if learned else ()


def trees_at(name: str, sites: Sites, data: Data) -> TreePrior:
    """The prior of a forest's trees, given the other sites."""
    trees = TreesOf(name)(data)
    if not trees.sparse:
        return trees
    return replace(trees, variable_prob=jnp.exp(sites[f"{name}_log_split_prob"]))


@dataclass(frozen=True)
class TreesOf:
    """Finds a forest's `TreePrior`. Unlike closures, equal ones share compiled code."""

    name: str

    def __call__(self, data: Data) -> TreePrior:
        return getattr(data["prior"], TREES_OF[self.name])


def normal_block(
    conditional: Callable,
    passes: tuple[str, ...],
    scale: Scale | None = None,
    name: str = "forest",
    output: str = "f",
) -> Block:
    """The block of a forest whose `conditional` has normal leaves.

    If `scale` is given, the native loop may also update the leaves' scale, in its joint move.
    """
    given = name, output, TreesOf(name), conditional, Backfitter.of_normal_leaves(passes)
    if scale is None or "informed" not in passes:
        return ForestBlock(*given)
    return ScaledForestBlock(*given, scale)


def batch_block(conditional: Callable, passes: tuple[str, ...]) -> Block:
    """The block of a batch of forests with normal leaves."""
    backfit = Backfitter.of_normal_leaves(passes)
    return ForestsBlock("forest", "f", TreesOf("forest"), conditional, backfit)


def scaled_blocks(
    name: str,
    output: str,
    conditional: Callable,
    spreads: Callable[[Data], PriorScales],
    passes: tuple[str, ...],
    sparse: bool,
) -> tuple[Block, ...]:
    """All the blocks of a forest that `sample_scaled` declared."""
    scale = HalfNormalScale(f"{name}_scale", spreads)
    return (
        normal_block(conditional, passes, scale, name, output),
        LevelAndScaleBlock(f"{name}_scale", name, output, conditional, spreads),
        *sparse_blocks(sparse, name),
    )


def group_blocks(
    grouped: bool, conditional: Callable, name: str = "forest", output: str = "f"
) -> tuple[Block, ...]:
    """The blocks of the random intercepts, which are added to the output of the forest `name`."""
    return (InterceptsBlock("group_effect", name, output, conditional),) if grouped else ()


def general_block(name: str, output: str, conditional: Callable, passes: tuple[str, ...]) -> Block:
    """The block of a forest with any conjugate leaves, which runs in JAX."""
    return ForestBlock(name, output, TreesOf(name), conditional, Backfitter(passes))


def sparse_blocks(sparse: bool, name: str = "forest") -> tuple[Block, ...]:
    # The block starts halfway through warm-up, so that the trees first find the predictors that
    # matter.
    return (Late.of(SparseBlock(f"{name}_density", name, TreesOf(name))),) if sparse else ()


@dataclass(frozen=True)
class Start:
    """Start from a draw of the prior, but with equal split probabilities."""

    model: Model

    def __call__(self, key: Array, data: Data, given: Sites | None = None) -> Sites:
        given = dict(given or {})
        for name, field in TREES_OF.items():
            if (trees := getattr(data["prior"], field, None)) and trees.sparse:
                given[f"{name}_density"] = jnp.full((), 0.5, trees.variable_prob.dtype)
                given[f"{name}_log_split_prob"] = jnp.log(trees.variable_prob)
        if "groups" in data and (groups := data["groups"]).slopes is not None:
            # A draw of the wide prior would start far from the data.
            count = len(groups.slopes)
            small = groups.scale / 20 * jnp.eye(1 + count, count, -1)
            given["mean_slopes"] = jnp.zeros(count)
            given["group_loadings"] = jnp.tile(small, (len(groups.codes), 1, 1))
        return draw_sites(self.model, key, data, given)


def record(sites: Sites, data: Data) -> Sites:
    """Keep the forests, their hyperparameters, any random effects, and f at the probe rows."""
    rows = probe_rows(jnp.sum(data["weights"] > 0))  # rows of weight 0 are padding, and come last
    for added in ADDED.keys() & sites.keys():
        sites = _with_one_forest(sites, added)
    kept: Sites = {
        name: sites[name][..., rows]
        for name in ("f", "log_variance", "zero_score")
        if name in sites
    }
    kept |= {name: sites[name] for name in _KEPT_WHOLE if name in sites}
    if "group_loadings" in sites:
        kept |= slopes.recorded(sites, data["groups"])
        if "prognosis" not in sites:  # the mean slopes are a part of the regression function
            kept["f"] += sites["mean_slopes"] @ data["groups"].slopes[:, rows]
    for name in filter(sites.__contains__, TREES_OF):
        kept[name] = _narrow(sites[name], data["bins"])
        if f"{name}_density" in sites:
            kept[f"{name}_density"] = sites[f"{name}_density"]
        if f"{name}_log_split_prob" in sites:
            kept[f"{name}_split_prob"] = jnp.exp(sites[f"{name}_log_split_prob"])
    return kept


def _with_one_forest(sites: Sites, added: str) -> Sites:
    """The sites with the `added` trees among those of `forest`, since f is the sum of them all."""
    forests = sites["forest"], sites[added]
    joined = {name: site for name, site in sites.items() if not name.startswith(ADDED[added])}
    joined["forest"] = jax.tree.map(lambda *parts: jnp.concatenate(parts), *forests)
    joined["f"] = sites["f"] + sites[ADDED[added]]
    if f"{added}_log_split_prob" in sites:
        logs = jnp.stack([sites["forest_log_split_prob"], sites[f"{added}_log_split_prob"]])
        counts = np.array([len(forest.value) for forest in forests], np.float32)
        joined["forest_log_split_prob"] = jnp.log(counts / counts.sum() @ jnp.exp(logs))
    return joined


def _narrow(forest: Forest, bins: Bins) -> Forest:
    """The forest in small integer types, which halves the time that keeping a draw takes."""
    variable, low, high, levels = forest.rules
    variable = variable.astype(np.min_scalar_type(len(bins) - 1))
    low, high = low.astype(bins.dtype), high.astype(bins.dtype)
    return Forest(Rules(variable, low, high, levels), forest.value)
