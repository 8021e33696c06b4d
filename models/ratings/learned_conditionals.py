"""The updates of Σ and of the respondents' habits under `learned_prior`, in its notation."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve
from jax.scipy.special import betaln

from bayesnp.kernels.blackjax_block import walk
from bayesnp.kernels.block import Data, Sites
from bayesnp.kernels.clusters import normals
from bayesnp.kernels.variates.standard import log_gamma
from bayesnp.models.ratings import conditionals, learned_prior
from bayesnp.models.ratings.scale_usage import Prior, center


def draw_parameters(key: Array, sites: Sites, data: Data) -> Sites:
    """Draw the means, Σ and v with τ integrated out, then τ, and then a with σ integrated out."""
    prior, keys = data["prior"], jax.random.split(key, 7)
    count, size = sites["latent"].shape
    noise = jax.random.normal(keys[4], (size + count,), sites["latent"].dtype)
    sites = conditionals.with_new_means(keys[0], sites, data, noise[:size])
    errors = sites["latent"] - center(sites, data)
    contrasts, common = errors @ learned_prior.contrasts(size).T, errors.mean(1)
    sites |= draw_contrast_precision(keys[1], contrasts, sites, prior)
    sites |= draw_common_slopes(keys[2], contrasts, common, sites, prior)
    sites |= move_variances(keys[3], common - contrasts @ sites["common_slopes"], sites, prior)
    # While σ is integrated out, the part of τ that it stretches counts among the errors.
    total = sites["common_variance"] + sites.get("stretched_variance", 0)
    merged = {k: v for k, v in sites.items() if k != "stretched_variance"} | _precision(
        sites, total
    )
    location = conditionals.draw_locations(noise[size:], errors, merged, data)
    errors_alone = errors - location[:, None]
    squares = jnp.sum(errors_alone @ merged["precision"] * errors_alone, axis=1)
    sites |= move_scales(keys[5], squares, sites, prior)
    sites |= _precision(sites, sites["common_variance"])
    if "stretched_variance" in sites:
        fresh = jax.random.normal(keys[6], (count,), errors.dtype)
        location = conditionals.draw_locations(fresh, errors, sites, data)
    return sites | {"location": location}


def draw_contrast_precision(key: Array, contrasts: Array, sites: Sites, prior: Prior) -> Sites:
    """Draw s, and propose the contrasts' precision from its Wishart conditional without ω."""
    (count, size), keys, df = contrasts.shape, jax.random.split(key, 3), prior.covariance_df
    shapes = jnp.append(normals.bartlett_shapes(df - 1 + count, size), 1 + (df - 1) * size / 2)
    gammas = log_gamma(keys[0], shapes)
    rate = learned_prior.scale_rate(df, prior.bound) + jnp.trace(sites["contrast_precision"]) / 2
    scale = jnp.exp(gammas[-1]) / rate
    scatter = scale * jnp.eye(size) + (contrasts.T * sites["sharpness"]) @ contrasts
    root = normals.wishart_root(normals.Noise.of(keys[1], gammas[:-1]).bartlett, scatter)
    moved = accepted(keys[2], "contrast_precision", root.T @ root, sites, prior)
    return moved | {"contrast_scale": scale}


def draw_common_slopes(
    key: Array, contrasts: Array, common: Array, sites: Sites, prior: Prior
) -> Sites:
    """Propose β from the regression ēᵢ + τᵢ ~ N(βᵀ H eᵢ, σᵢ² (ω + w) + v)."""
    size, keys = contrasts.shape[1], jax.random.split(key)
    of_location = learned_prior.location_variance(sites, prior)
    weighted = contrasts.T / (sites["common_variance"] / sites["sharpness"] + of_location)
    factor = normals.cholesky(weighted @ contrasts + (size + 1) * jnp.eye(size))
    noise = factor @ jax.random.normal(keys[0], (size,), common.dtype)
    slopes = cho_solve((factor, True), weighted @ common + noise)
    return accepted(keys[1], "common_slopes", slopes, sites, prior)


def accepted(key: Array, name: str, proposed: Array, sites: Sites, prior: Prior) -> Sites:
    """The Metropolis-Hastings decision on a proposal that left out the prior of ω."""

    def log_prior(value: Array) -> Array:
        return _common_prior(sites | {name: value}, prior).log_prob(sites["common_variance"])

    old, new = jax.vmap(log_prior)(jnp.stack([sites[name], proposed]))
    return {name: jnp.where(jnp.log(jax.random.uniform(key)) < new - old, proposed, sites[name])}


def move_variances(key: Array, residual: Array, sites: Sites, prior: Prior) -> Sites:
    """Random-walk steps on ω, w and v, given the residuals rᵢ ~ N(0, σᵢ² (ω + w) + v)."""
    keys, of_common = jax.random.split(key, 3), _common_prior(sites, prior)
    variances = 1 / sites["sharpness"]
    typical = jnp.exp(jnp.log(variances).mean())

    def log_common(variance: Array) -> Array:
        return of_common.log_prob(variance) + jnp.log(variance)

    def log_habit(variance: Array) -> Array:
        return log_half_normal(variance, prior.bound)

    def against_v(key: Array, old: Array, v: Array, other: Any, log_prior: Callable) -> Array:
        def deviances(pair: Array) -> Array:
            variance = (pair[0] / typical + other) * variances + pair[1]
            return jnp.log(variance) + residual**2 / variance

        def log_density(pair: Array) -> Array:
            total = log_prior(pair[0] / typical) + log_habit(pair[1])
            return total - jnp.sum(deviances(pair) - before) / 2

        start, small = jnp.stack([typical * old, v]), 2 * len(residual) ** -0.5
        before = deviances(start)  # subtracted term by term, to limit rounding error
        sizes = [[small, 0], [0, 3], [0, 1], [small / 2, 0.5], [0, 0.3]] * 3
        return _walk_of_pair(key, start, log_density, sizes).at[0].divide(typical)

    given = sites["common_variance"], sites["location_sd"] ** 2, sites.get("stretched_variance", 0)
    common, v = against_v(keys[0], *given, log_common)
    if "stretched_variance" not in sites:
        return {"common_variance": common, "location_sd": jnp.sqrt(v)}
    w, v = against_v(keys[1], given[2], v, common, log_habit)
    common, w = _walk_of_pair(
        keys[2],
        jnp.stack([common, w]),
        lambda pair: log_common(pair[0]) + log_habit(pair[1]),
        [[0, 3], [0, 1], [0, 0.3]] * 2,
    )
    return {"common_variance": common, "stretched_variance": w, "location_sd": jnp.sqrt(v)}


def _walk_of_pair(key: Array, start: Array, log_density: Callable, sizes: list) -> Array:
    """Steps on the logs of two variances' sum and ratio, since the data fix the sum far better.

    `log_density` is that of the variances' logs, from which that map has a constant Jacobian.
    """

    def pair(position: Array) -> Array:
        return jnp.exp(position[0]) * jax.nn.sigmoid(position[1] * jnp.array([1, -1]))

    position = jnp.log(jnp.stack([start.sum(), start[0] / start[1]]))
    return pair(walk(key, position, lambda at: log_density(pair(at)), jnp.array(sizes)))


def move_scales(key: Array, squares: Array, sites: Sites, prior: Prior) -> Sites:
    """Random-walk steps on h and on a factor of Σ and w, with σ integrated out. Then draw σ.

    The errors are then Student's t, with these Mahalanobis `squares`. The steps are on log h and on
    the log of the t's squared scale, which is that factor times (a − 2) / a.
    """
    count, size, keys = len(squares), len(sites["mean"]), jax.random.split(key)
    rate = learned_prior.scale_rate(prior.covariance_df, prior.bound) * sites["contrast_scale"]

    def shape_and_factor(position: Array) -> tuple[Array, Array]:
        shape = learned_prior.scale_df(jnp.exp(position[0])) / 2
        return shape, jnp.exp(position[1]) * shape / (shape - 1)

    def log_terms(position: Array) -> Array:
        shape = shape_and_factor(position)[0]
        constant = log_t_constant(shape, size) - size / 2 * position[1]
        return constant - (shape + size / 2) * jnp.log1p(
            squares * jnp.exp(-position[1]) / shape / 2
        )

    def log_density(position: Array) -> Array:
        factor = shape_and_factor(position)[1]
        total = log_half_normal(jnp.exp(2 * position[0]), 1.0) + jnp.log(factor) - rate * factor
        if "stretched_variance" in sites:
            total += log_half_normal(factor * sites["stretched_variance"], prior.bound)
        return total + jnp.sum(log_terms(position) - before)

    df = learned_prior.scale_df(sites["scale_spread"])
    start = jnp.log(jnp.stack([sites["scale_spread"], 1 - 2 / df]))
    before, small = log_terms(start), 1.5 * count**-0.5
    sizes = jnp.array([[1, 0], [0.3, 0], [small, small], [small, small / 2]] * 2)
    position = walk(keys[0], start, log_density, sizes)
    shape, factor = shape_and_factor(position)
    gammas = jnp.exp(log_gamma(keys[1], jnp.full(count, shape + size / 2)))
    variances = "contrast_scale", "common_variance", "stretched_variance"
    return {
        "scale_spread": jnp.exp(position[0]),
        "sharpness": gammas / (shape - 1 + squares / factor / 2),
        "contrast_precision": sites["contrast_precision"] / factor,
        **{name: sites[name] * factor for name in variances if name in sites},
    }


def log_half_normal(square: Array, scale: Array | float) -> Array:
    """The log density of the log of a half-normal variable, given its `square`."""
    return (jnp.log(square) - square / scale**2) / 2


def log_t_constant(shape: Array, size: int) -> Array:
    """The part of the log normaliser of a t density that depends on half its degrees of freedom."""
    return -betaln(shape, size / 2) - size / 2 * jnp.log(shape)


def _common_prior(sites: Sites, prior: Prior) -> learned_prior.TwoPieceT:
    assert prior.learned is not None
    given = sites["contrast_precision"], sites["common_slopes"]
    return learned_prior.common_prior(prior.learned, *given)


def _precision(sites: Sites, variance: Array) -> Sites:
    parts = sites["contrast_precision"], sites["common_slopes"]
    return {"precision": learned_prior.precision_of(*parts, variance)}
