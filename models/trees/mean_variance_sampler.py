"""The sampler of one tree with a mean and a precision in each leaf."""

from jax import Array

from bayesnp.kernels.block import Data, Sites
from bayesnp.kernels.forest.backfit import Conditional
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


def sampler(passes: tuple[str, ...], sparse: bool) -> Sampler:
    blocks = (
        forests.general_block("forest", "f", conditional, passes),
        *forests.sparse_blocks(sparse),
    )
    return Sampler(mean_variance, blocks, forests.Start(mean_variance), forests.record)
