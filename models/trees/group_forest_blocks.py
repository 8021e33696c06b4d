"""The blocks of the trees that `forest_sites.with_group_trees` declares."""

from collections.abc import Callable
from dataclasses import dataclass

from jax import Array

from bayesnp.kernels.block import Block, Data, Sites
from bayesnp.kernels.forest.backfit import Backfitter, Conditional
from bayesnp.kernels.forest.group_forest import GroupForestBlock
from bayesnp.models.trees.forest_blocks import TreesOf, sparse_blocks, trees_at

NAME = "group_forest"


@dataclass(frozen=True)
class GroupConditional:
    """The groups' trees have the likelihood of the other trees, and a prior of their own."""

    of_others: Callable

    def __call__(self, key: Array, sites: Sites, data: Data) -> Conditional:
        leaves = self.of_others(key, sites, data).leaves
        leaves = leaves._replace(leaf_precision=data["prior"].group_leaf_scale ** -2)
        return Conditional(trees_at(NAME, sites, data), leaves)


def group_forest_blocks(
    wanted: bool, conditional: Callable, passes: tuple[str, ...], sparse: bool
) -> tuple[Block, ...]:
    backfit = Backfitter.of_normal_leaves(passes)
    block = GroupForestBlock(NAME, "group_f", TreesOf(NAME), GroupConditional(conditional), backfit)
    return (block, *sparse_blocks(sparse, NAME)) if wanted else ()
