"""The sampler of one tree with a mean and a precision in each leaf."""

from jax import Array

from bayesnp.kernels.block import Data, Sites
from bayesnp.kernels.forest.backfit import Backfitter, Conditional
from bayesnp.kernels.forest.block import ForestBlock
from bayesnp.kernels.forest.tempering import TemperedTreeBlock
from bayesnp.kernels.forest.variance_leaves import MeanVarianceLeaves
from bayesnp.kernels.sweep import Sampler
from bayesnp.models.trees import forest_blocks as forests
from bayesnp.models.trees.mean_variance import mean_variance


def conditional(key: Array, sites: Sites, data: Data) -> Conditional:
    prior = data["prior"]
    mean, log_variance = sites["f"]
    leaves = MeanVarianceLeaves(
        data["y"] - mean, log_variance, data["weights"], prior.variance, prior.prior_rows
    )
    return Conditional(forests.trees_at("forest", sites, data), leaves)


def sampler(passes: tuple[str, ...], sparse: bool, temperatures: int = 1) -> Sampler:
    parts = "forest", "f", forests.TreesOf("forest"), conditional, Backfitter(passes)
    tree = TemperedTreeBlock(*parts, temperatures) if temperatures > 1 else ForestBlock(*parts)
    blocks = tree, *forests.sparse_blocks(sparse)
    return Sampler(mean_variance, blocks, forests.Start(mean_variance), forests.record)
