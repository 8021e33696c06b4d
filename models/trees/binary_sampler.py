"""The samplers of probit and logit BART. Their auxiliary variables last for one update."""

from jax import Array

from bayesnp.kernels.block import Data, Sites
from bayesnp.kernels.forest.backfit import Conditional
from bayesnp.kernels.sweep import Sampler
from bayesnp.kernels.variates.standard import normal_excess, polya_gamma
from bayesnp.models.trees import forest_blocks as forests
from bayesnp.models.trees.binary import logit, probit


def probit_residual(key: Array, score: Array, y: Array) -> Array:
    """Of Albert and Chib's latent normals, truncated to the side of 0 that y names."""
    sign = 2.0 * y - 1
    bound = -sign * score
    return sign * (bound + normal_excess(key, bound))


def probit_conditional(key: Array, sites: Sites, data: Data) -> Conditional:
    residual = probit_residual(key, data["offset"] + forests.fitted(sites), data["y"])
    return forests.normal_conditional(residual, data["weights"], sites, data)


def logit_conditional(key: Array, sites: Sites, data: Data) -> Conditional:
    """Given Pólya-Gamma precisions ω, (y - 1/2) / ω is normal about the log odds."""
    score = data["offset"] + forests.fitted(sites)
    precision = polya_gamma(key, score)
    residual = (data["y"] - 0.5) / precision - score
    return forests.normal_conditional(residual, data["weights"] * precision, sites, data)


def sampler(link: str, passes: tuple[str, ...], sparse: bool, grouped: bool = False) -> Sampler:
    model, conditional = (
        (probit, probit_conditional) if link == "probit" else (logit, logit_conditional)
    )
    blocks = (
        forests.normal_block(conditional, passes),
        *forests.sparse_blocks(sparse),
        *forests.group_blocks(grouped, conditional),
    )
    return Sampler(model, blocks, forests.Start(model), forests.record)
