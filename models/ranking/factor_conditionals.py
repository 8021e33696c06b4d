"""The conditionals of equation 3.7's factor model, given the subjects' scores.

An outcome's line is its intercept and loading. The notation is that of `ordered_classes`.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from bayesnp.kernels.block import Data, Sites
from bayesnp.kernels.variates import truncated
from bayesnp.kernels.variates.standard import log_gamma, open_uniform
from bayesnp.models.ranking import ordered_classes as model


def draw_factor(key: Array, sites: Sites, data: Data) -> Sites:
    """Update the lines and the precisions, and then draw the binary outcomes' probit latents."""
    keys = jax.random.split(key, 4)
    sites = sites | _draw_lines(keys[0], sites, data)
    sites |= _draw_precisions(keys[1], sites, data)
    sites |= _move_probits(keys[3], sites, data)
    mean = model.measurement(sites, data, sites["score"])[0]
    sign = 2 * data["y"] - 1
    drawn = truncated.probit_latent(keys[2], mean, sign)
    return sites | {"latent": jnp.where(data["binary"], drawn, sites["latent"])}


def _draw_lines(key: Array, sites: Sites, data: Data) -> Sites:
    """Draw each loading, with its intercept integrated out, and then the intercept.

    This is a weighted regression of the latents on the scores. The loading's conditional is a
    normal truncated to be positive, and the intercept's is normal.
    """
    weights = data["seen"] * model.measurement(sites, data, sites["score"])[1]
    total = weights.sum(0) + 1 / model.INTERCEPT_VARIANCE
    mean_score = sites["score"] @ weights / total
    mean_latent = jnp.sum(weights * sites["latent"], 0) / total
    centred = sites["score"][:, None] - mean_score
    # The intercept's prior counts as one more row, at a score and an outcome of 0.
    precision = jnp.sum(weights * centred**2, 0) + mean_score**2 / model.INTERCEPT_VARIANCE
    cross = (
        jnp.sum(weights * centred * (sites["latent"] - mean_latent), 0)
        + mean_score * mean_latent / model.INTERCEPT_VARIANCE
    )
    root = jnp.sqrt(precision + sites["loading_sharpness"])
    keys = jax.random.split(key)
    score = truncated.quantile(
        open_uniform(keys[0], root.shape, root.dtype), -cross / root, jnp.inf
    )
    loadings = (score + cross / root) / root
    noise = jax.random.normal(keys[1], root.shape)
    return {
        "loadings": loadings,
        "intercepts": mean_latent - loadings * mean_score + noise * lax.rsqrt(total),
    }


def _move_probits(key: Array, sites: Sites, data: Data) -> Sites:
    """A Metropolis step that scales and shifts each binary outcome's line.

    The latents are integrated out, since given them a steep or a rare outcome's line would mix
    slowly. Scaling both parameters by a factor has the Jacobian of that factor squared.
    """
    counted = data["seen"] & data["binary"]
    keys = jax.random.split(key)
    mean_score = sites["score"].mean()
    uniform_accept, uniform_size = open_uniform(keys[0], (2, len(data["binary"])), mean_score.dtype)
    size = 8**uniform_size * lax.rsqrt(counted.sum(0) + 100.0)
    log_scale, shift = size * jax.random.normal(keys[1], (2, len(size)))
    # Half of the shift comes before the scaling, which makes the move its own inverse.
    old = jnp.stack([sites["intercepts"] + mean_score * sites["loadings"], sites["loadings"]])
    new = (old.at[0].add(shift / 2) * jnp.exp(log_scale)).at[0].add(shift / 2)

    def terms(line: Array) -> tuple[Array, Array]:
        scores = (2 * data["y"] - 1) * (line[0] + line[1] * (sites["score"][:, None] - mean_score))
        squares = (line[0] - mean_score * line[1]) ** 2 / model.INTERCEPT_VARIANCE
        return truncated.log_cdf(scores), -(squares + line[1] ** 2 * sites["loading_sharpness"]) / 2

    log_liks, priors = jax.vmap(terms)(jnp.stack([old, new]))
    log_ratio = (
        jnp.sum(counted * (log_liks[1] - log_liks[0]), axis=0)
        + priors[1]
        - priors[0]
        + 2 * log_scale
    )
    level, loadings = jnp.where(data["binary"] & (jnp.log(uniform_accept) < log_ratio), new, old)
    return {"intercepts": level - mean_score * loadings, "loadings": loadings}


def _draw_precisions(key: Array, sites: Sites, data: Data) -> Sites:
    """Draw the groups' c_g, the outcomes' d_t and the loadings' precision, each from its gamma.

    A prior Gamma(a, b) becomes Gamma(a + n / 2, b + S / 2). For c_g, n counts the group's
    continuous values and S sums their squared errors times d_t. The roles are swapped for d_t. For
    the loadings' precision, n counts the loadings and S sums their squares.
    """
    size, counted = len(sites["classes"]), data["seen"] & ~data["binary"]
    errors = sites["latent"] - model.measurement(sites, data, sites["score"])[0]
    counts, squares = (
        jax.ops.segment_sum(counted * part, data["group"], size) for part in (1.0, errors**2)
    )
    shapes = [
        model.GROUP_PRECISION[0] + counts.sum(1) / 2,
        model.OUTCOME_PRECISION[0] + counts.sum(0) / 2,
        jnp.full(1, model.LOADING_PRECISION[0] + len(sites["loadings"]) / 2),
    ]
    gammas = jnp.exp(log_gamma(key, jnp.concatenate(shapes)))
    groups = gammas[:size] / (model.GROUP_PRECISION[1] + squares @ sites["outcome_sharpness"] / 2)
    return {
        "group_sharpness": groups,
        "outcome_sharpness": gammas[size:-1] / (model.OUTCOME_PRECISION[1] + groups @ squares / 2),
        "loading_sharpness": gammas[-1]
        / (model.LOADING_PRECISION[1] + jnp.sum(sites["loadings"] ** 2) / 2),
    }
