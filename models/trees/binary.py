"""Probit and logit BART. The auxiliary variables last for one update of the forest."""

from typing import NamedTuple

import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import log_ndtr

from bayesnp.kernels.block import Data, Sites
from bayesnp.kernels.forest.backfit import Conditional
from bayesnp.kernels.forest.prior import TreePrior
from bayesnp.kernels.forest.trees import Bins
from bayesnp.kernels.sweep import Sampler
from bayesnp.kernels.variates.standard import normal_excess, polya_gamma
from bayesnp.models.trees import forest_blocks as forests


class Prior(NamedTuple):
    trees: TreePrior
    leaf_scale: Array


def probit(bins: Bins, weights: Array, offset: Array, prior: Prior, y: Array | None = None) -> None:
    """P(y = 1) = Φ(offset + f(x)). `weights` is 1, or 0 for a row that is left out."""
    score = offset + _sum_of_trees(bins, prior)
    _observe(log_ndtr(score) - log_ndtr(-score), weights, y)


def logit(bins: Bins, weights: Array, offset: Array, prior: Prior, y: Array | None = None) -> None:
    """The log odds of y = 1 are offset + f(x)."""
    _observe(offset + _sum_of_trees(bins, prior), weights, y)


def _sum_of_trees(bins: Bins, prior: Prior) -> Array:
    forest = forests.sample("forest", prior.trees, dist.Normal(0.0, prior.leaf_scale))
    return numpyro.deterministic("f", forest(bins))


def _observe(log_odds: Array, weights: Array, y: Array | None) -> None:
    with numpyro.plate("row", len(weights)):
        numpyro.sample("y", dist.BernoulliLogits(log_odds).mask(weights > 0), obs=y)


def probit_conditional(key: Array, sites: Sites, data: Data) -> Conditional:
    """Albert and Chib's latent normals, truncated to the side of 0 that y names."""
    sign = 2.0 * data["y"] - 1
    bound = -sign * (data["offset"] + sites["f"])
    residual = sign * (bound + normal_excess(key, bound))
    return forests.normal_conditional(residual, data["weights"], sites, data)


def logit_conditional(key: Array, sites: Sites, data: Data) -> Conditional:
    """Given Pólya-Gamma precisions ω, (y - 1/2) / ω is normal about the log odds."""
    score = data["offset"] + sites["f"]
    precision = polya_gamma(key, score)
    residual = (data["y"] - 0.5) / precision - score
    return forests.normal_conditional(residual, data["weights"] * precision, sites, data)


def sampler(link: str, passes: tuple[str, ...], sparse: bool) -> Sampler:
    model, conditional = (
        (probit, probit_conditional) if link == "probit" else (logit, logit_conditional)
    )
    blocks = forests.normal_block(conditional, passes), *forests.sparse_blocks(sparse)
    return Sampler(model, blocks, forests.Start(model), forests.record)
