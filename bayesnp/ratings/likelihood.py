"""The probability of each respondent's answers, by the GHK method at fixed quasi-random points.

It is for comparing models. No sampler uses it, since its error would distort the posterior.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from bayesnp.kernels import dense
from bayesnp.kernels.block import Data, Sites
from bayesnp.kernels.variates import truncated
from bayesnp.models.ratings.conditionals import bounds
from bayesnp.models.ratings.learned_prior import inverse, location_variance, scale_df
from bayesnp.models.ratings.scale_usage import center
from bayesnp.runtime.cores import num_cores
from bayesnp.runtime.jax_settings import own_jax_settings
from bayesnp.runtime.jit import Jit
from bayesnp.runtime.model_arrays import single
from bayesnp.runtime.placement import Threads


def by_respondent(sites: dict[str, np.ndarray], data: Data, num_points: int = 32) -> np.ndarray:
    """Log likelihoods by (chain, draw, respondent), with τ, σ and the latents integrated out."""
    from scipy.stats import qmc  # slow to import, and a fit does not need it

    prior = data["prior"]
    df = prior.scale_df if prior.learned is None else scale_df(sites["scale_spread"])
    half = np.broadcast_to(df, sites["mean"].shape[:2]).astype(float)[..., None] / 2
    points = qmc.Sobol(1 + data["y"].shape[1], seed=0).random(num_points).clip(1e-6, 1 - 1e-6)
    ranks = (points[:, 0].argsort().argsort() + 0.5) / num_points
    variances = single((half - 1) / special.gammaincinv(half, ranks))

    def of_chain(chain: int) -> np.ndarray:
        chain_sites = {name: draws[chain] for name, draws in sites.items()}
        with own_jax_settings():
            return np.asarray(
                _each_draw(chain_sites, data, variances[chain], single(points[:, 1:])), float
            )

    with Threads(num_cores()) as pool:
        return np.stack(list(pool.map(of_chain, range(len(sites["mean"])))))


@Jit
def _each_draw(draws: Sites, data: Data, variances: Array, uniforms: Array) -> Array:
    def of_draw(inputs: tuple[Sites, Array]) -> Array:
        sites, variances = inputs
        low, high = ((side - center(sites, data)).T for side in bounds(sites["cutpoints"], data))
        matrices = variances[:, None, None] * inverse(sites["precision"])
        sharpness = 1 / variances[:, None, None]
        of_location = location_variance(sites | {"sharpness": sharpness}, data["prior"])
        factors = dense.factor(matrices + of_location)
        logs = lax.map(
            lambda point: _log_weight(point[0], point[1], low, high), (factors, uniforms)
        )
        return jax.nn.logsumexp(logs, axis=0) - jnp.log(len(logs))

    return lax.map(of_draw, (draws, variances))


def _log_weight(factor: Array, uniform: Array, low: Array, high: Array) -> Array:
    """The log of one GHK estimate of the probability that a normal lies within the bounds."""

    def step(scores: Array, j: Array) -> tuple[Array, Array]:
        mean = factor[j] @ scores
        limits = (low[j] - mean) / factor[j, j], (high[j] - mean) / factor[j, j]
        score = truncated.quantile(uniform[j], *limits)
        return scores.at[j].set(score), truncated.log_mass(*limits)

    return lax.scan(step, jnp.zeros_like(low), jnp.arange(len(low)))[1].sum(0)
