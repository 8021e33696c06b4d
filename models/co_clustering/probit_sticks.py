"""Stick-breaking weights that depend on a level's features: equation 4.9 of Yang's thesis.

`distances` is factors by levels by kernel centres, and is infinite for padding.
"""

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array

from bayesnp.kernels.arrays import prepend
from bayesnp.kernels.block import Sites
from bayesnp.kernels.clusters.normals import draw_given_precision
from bayesnp.kernels.variates import truncated
from bayesnp.kernels.variates.standard import log_gamma, open_uniform
from bayesnp.models.distributions.gamma_family import QuickGamma

WIDTH, HEIGHT_PRECISION = (2.0, 2.0), (1.0, 0.1)
"""The gamma shape and rate of a kernel's width ϱ, and those of the precision of a height ζ."""


def sample(distances: Array, size: int) -> Sites:
    """Declare the parameters of each factor's probit sticks.

    For sticks h, kernel centres m and levels u at the distances d_um::

        ϱ_h ~ Gamma(WIDTH)                          `widths`
        κ_hm ~ Gamma(HEIGHT_PRECISION)                     `height_sharpness`
        ζ_h0 ~ N(0, 1),  ζ_hm ~ N(0, 1 / κ_hm)      `heights`
        v_hu = Φ(ζ_h0 + Σ_m ζ_hm exp(−d_um / ϱ_h)), and 1 for the last stick
        w_hu = v_hu Π_{l<h} (1 − v_lu)
    """
    count, _, centers = distances.shape
    widths = numpyro.sample("widths", QuickGamma(*WIDTH).expand([count, size - 1]))
    precisions = numpyro.sample(
        "height_sharpness", QuickGamma(*HEIGHT_PRECISION).expand([count, size - 1, centers])
    )
    heights = numpyro.sample("heights", dist.Normal(0.0, _with_intercept(precisions) ** -0.5))
    return {"widths": widths, "heights": heights}


def start(distances: Array, size: int) -> Sites:
    count, _, centers = distances.shape
    ones = jnp.ones((count, size - 1, centers))
    return {
        "widths": ones[..., 0],
        "height_sharpness": 10 * ones,
        "heights": 0 * _with_intercept(ones),
    }


def _with_intercept(values: Array) -> Array:
    return prepend(1.0, values, axis=-1)


def _basis(widths: Array, distances: Array) -> Array:
    """The intercept's 1 and the kernels exp(−d / ϱ), by factor, stick, level and term."""
    return _with_intercept(jnp.exp(-distances[:, None] / widths[..., None, None]))


def _scores(basis: Array, heights: Array) -> Array:
    return jnp.sum(basis * heights[:, :, None], axis=-1)


def log_weights(sites: Sites, distances: Array) -> Array:
    """log w, by factor, level and cluster."""
    scores = _scores(_basis(sites["widths"], distances), sites["heights"]).mT
    kept, passed = truncated.log_cdf(jnp.stack([scores, -scores]))
    return prepend(0.0, jnp.cumsum(passed, axis=-1), axis=-1).at[..., :-1].add(kept)


def draw(key: Array, sites: Sites, distances: Array, labels: Array) -> Sites:
    """Update the sticks given the `labels`, by factor and level. A level without a label has −1.

    Each κ is drawn from Gamma(a + 1 / 2, b + ζ² / 2), for its prior Gamma(a, b). Each width ϱ is
    proposed from its prior, and accepted by the ratio of the probit likelihoods. Given normal
    latents for the levels that reach a stick, its ζs are then drawn as in a linear regression.
    """
    keys, old, heights = jax.random.split(key, 4), sites["widths"], sites["heights"]
    stick = jnp.arange(old.shape[1])[:, None]
    reached = labels[:, None] >= stick
    sign = jnp.where(labels[:, None] == stick, 1, -1)
    shapes = jnp.full(heights.shape, HEIGHT_PRECISION[0] + 0.5).at[..., 0].set(WIDTH[0])
    gammas = jnp.exp(log_gamma(keys[0], shapes))
    precisions = gammas[..., 1:] / (HEIGHT_PRECISION[1] + heights[..., 1:] ** 2 / 2)

    def log_likelihood(widths: Array) -> Array:
        return jnp.sum(
            reached * truncated.log_cdf(sign * _scores(_basis(widths, distances), heights)), -1
        )

    proposed = gammas[..., 0] / WIDTH[1]  # from the prior
    before, after = jax.vmap(log_likelihood)(jnp.stack([old, proposed]))
    widths = jnp.where(
        jnp.log(open_uniform(keys[1], old.shape, float)) < after - before, proposed, old
    )

    basis = _basis(widths, distances) * reached[..., None]
    scores = _scores(basis, heights)
    latent = truncated.probit_latent(keys[2], scores, sign)
    precision = basis.mT @ basis + _with_intercept(precisions)[..., None] * jnp.eye(basis.shape[-1])
    cross = jnp.sum(basis * latent[..., None], axis=2)
    heights, _ = draw_given_precision(keys[3], precision, cross)
    return {"widths": widths, "height_sharpness": precisions, "heights": heights}
