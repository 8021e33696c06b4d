"""The samplers of probit and logit BART.

Both augment the data so that the leaves are conjugate. The auxiliary variables are drawn afresh for
each update, and are not stored.
"""

from jax import Array

from bayesnp.kernels.block import Data, Sites
from bayesnp.kernels.forest.backfit import Conditional
from bayesnp.kernels.sweep import Sampler
from bayesnp.kernels.variates.standard import normal_excess, polya_gamma
from bayesnp.models.trees import forest_blocks as forests
from bayesnp.models.trees.binary import logit, probit


def probit_residual(key: Array, score: Array, y: Array) -> Array:
    """Draw Albert and Chib's latent normals z, and return the residuals z − score::

    zᵢ ~ N(scoreᵢ, 1), truncated to zᵢ > 0 if yᵢ = 1 and to zᵢ < 0 if yᵢ = 0
    """
    sign = 2.0 * y - 1
    bound = -sign * score
    return sign * (bound + normal_excess(key, bound))


def probit_conditional(key: Array, sites: Sites, data: Data) -> Conditional:
    """The forest's conditional given fresh latent normals, whose precision is 1."""
    residual = probit_residual(key, data["offset"] + forests.fitted(sites), data["y"])
    return forests.normal_conditional(residual, data["weights"], sites, data)


def logit_conditional(key: Array, sites: Sites, data: Data) -> Conditional:
    """The forest's conditional given fresh Pólya-Gamma variables. For the log odds η::

    ωᵢ ~ PG(1, ηᵢ)
    (yᵢ − 1/2) / ωᵢ then acts as an observation from N(ηᵢ, 1 / ωᵢ)
    """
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
