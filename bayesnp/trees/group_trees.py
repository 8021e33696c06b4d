"""Sets some of a forest's trees aside for the predictors that are constant within groups."""

from dataclasses import replace

import numpy as np

from bayesnp.kernels.forest.prior import TreePrior
from bayesnp.runtime.model_arrays import single


def parted(trees: TreePrior, of_groups: np.ndarray) -> tuple[TreePrior, TreePrior]:
    """The priors of the trees that may split on any predictor, and of those on `of_groups` alone.

    The second take over half of those predictors' splits, so that each predictor expects as many
    splits as before. Without such predictors they are one tree that never splits, for f's level.
    """
    chance = np.asarray(trees.variable_prob)
    taken = chance * of_groups / 2
    count = max(round(trees.num_trees * taken.sum()), 1)
    rest = replace(
        trees,
        num_trees=trees.num_trees - count,
        variable_prob=single((chance - taken) / (1 - taken.sum())),
    )
    if not taken.any():
        return rest, replace(trees, num_trees=1, split_prob=0 * trees.split_prob)
    return rest, replace(trees, num_trees=count, variable_prob=single(taken / taken.sum()))
