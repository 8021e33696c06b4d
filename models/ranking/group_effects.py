"""Updates of the groups' offsets, and of the coefficients of the case mix.

The notation is that of `ordered_classes`. Given the subjects' atoms and kernels, the model is a
weighted regression with random intercepts u, which are integrated out until they are drawn.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from bayesnp.kernels.arrays import histogram, sum_rows
from bayesnp.kernels.block import Data, Sites
from bayesnp.kernels.clusters import ordered_atoms
from bayesnp.kernels.clusters.labels import pick_each
from bayesnp.kernels.variates import truncated
from bayesnp.kernels.variates.standard import open_uniform
from bayesnp.models.ranking import ordered_classes as model
from bayesnp.models.ranking.class_strengths import redivide_strengths


def draw_effects(key: Array, sites: Sites, data: Data) -> Sites:
    """Draw γ, p, τ, the classes and u with the scores integrated out, and then the scores."""
    keys, sites = jax.random.split(key, 4), dict(sites)
    if data["prior"].is_probit:
        sites["latent"] = _draw_latents(keys[0], sites, data)
    value, data_precision = model.evidence(sites, data)
    precision = model.score_precisions(sites, data)
    weights = 1 / (1 / data_precision + 1 / precision)
    sites |= _draw_coefficients(keys[1], value, weights, sites, data)
    residuals = value - model.centers(sites, data) + sites["offsets"][data["group"]]
    sites |= _draw_groups(keys[2], residuals, weights, sites, data)

    center = model.centers(sites, data)
    total, noise = data_precision + precision, jax.random.normal(keys[3], value.shape)
    sites["score"] = center + data_precision / total * (value - center) + noise * lax.rsqrt(total)
    return sites


def _offset_variances(data: Data) -> Array:
    return jnp.square(data["prior"].effects.offset_sds)


def _draw_latents(key: Array, sites: Sites, data: Data) -> Array:
    """A lone binary outcome's z, with the score integrated out."""
    center, sd = model.centers(sites, data), jnp.sqrt(1 + data["prior"].rounding)
    return sd * truncated.probit_latent(key, center[:, None] / sd, 2 * data["y"] - 1)


def _draw_coefficients(key: Array, value: Array, weights: Array, sites: Sites, data: Data) -> Sites:
    """Draw γ and p by generalised least squares, from sums of squares within and between groups."""
    stretches = model.stretches(sites)[data["group"]]
    terms: dict[str, Any] = {"coefficients": data.get("X"), "pivot": 1 - stretches}
    terms = {name: columns for name, columns in terms.items() if name in sites}
    if not terms:
        return {}
    table = jnp.column_stack(
        [*terms.values(), value - stretches * model.subjects_atoms(sites, data)]
    )
    sums = sum_rows(
        weights[:, None] * jnp.column_stack([table, jnp.ones_like(weights)]),
        data["group"],
        len(data["predictors"]),
    )
    totals = sums[:, -1:]
    means = sums[:, :-1] / totals
    within = table - means[data["group"]]
    between = means / (_offset_variances(data)[sites["offset_level"]] + 1 / totals)
    squares = within.T @ (weights[:, None] * within) + means.T @ between
    root = jnp.linalg.cholesky(
        squares[:-1, :-1] + jnp.eye(len(squares) - 1) / model.COEFFICIENT_VARIANCE
    )
    whitened = solve_triangular(root, squares[:-1, -1], lower=True)
    drawn = solve_triangular(root.T, whitened + jax.random.normal(key, whitened.shape))
    new = {"coefficients": drawn[: len(drawn) - ("pivot" in terms)], "pivot": drawn[-1]}
    return {name: new[name] for name in terms}


def log_marginal(means: Array, variances: Array) -> Array:
    """The log density of a group's mean residual, but for a constant."""
    return -(jnp.log(variances) + means**2 / variances) / 2


def _draw_groups(key: Array, residuals: Array, weights: Array, sites: Sites, data: Data) -> Sites:
    """Draw τ and the classes with u integrated out, and then u.

    A group's weighted mean residual is N(0, τ² + 1 / its total weight). With a single atom, the
    classes' strengths and the steps are drawn here too.
    """
    keys, (size, width) = jax.random.split(key, 5), sites["steps"].shape
    num_groups, atoms = len(sites["classes"]), jnp.cumsum(sites["steps"], axis=0)
    cells = data["group"] * width + sites["atom"]
    cell_weights, cell_sums = (
        part.reshape(num_groups, width, 1)
        for part in histogram((weights, weights * residuals), cells, num_groups * width)
    )
    totals = cell_weights.sum(1)
    means = cell_sums.sum(1) / totals
    log_liks = log_marginal(means, _offset_variances(data) + 1 / totals).sum(0)
    new = {"offset_level": jax.random.categorical(keys[0], log_liks)}
    variance = _offset_variances(data)[new["offset_level"]]

    # By group, atom and class: what a move to that class adds to the atom.
    moves = model.stretches(sites)[:, None, None] * (atoms.T - atoms[sites["classes"], :, None])
    mean_moves = jnp.sum(cell_weights * moves, axis=1) / totals
    moves -= mean_moves[:, None]
    log_liks = jnp.sum(moves * (cell_sums - cell_weights * moves / 2), axis=1)
    log_liks += log_marginal(means - mean_moves, variance + 1 / totals)
    if width == 1:
        new |= redivide_strengths(keys[1], log_liks - log_liks.max(1, keepdims=True), sites, data)
    current = sites | new
    logits = log_liks + current["log_strengths"] + data["predictors"] @ current["slopes"].T
    classes = pick_each(logits.T, open_uniform(keys[2], (num_groups,), logits.dtype))
    means, totals = jnp.take_along_axis(means - mean_moves, classes[:, None], 1)[:, 0], totals[:, 0]

    if width == 1:
        levels, precisions = means + atoms[classes, 0], 1 / (variance + 1 / totals)
        weight, total = histogram((precisions, precisions * levels), classes, size)
        given = sites["steps"], weight[:, None], total[:, None], model.base_at(sites)
        new["steps"] = ordered_atoms.draw_steps(keys[3], *given)
        means = levels - jnp.cumsum(new["steps"])[classes]
    return new | {"classes": classes, "offsets": draw_offsets(keys[4], means, totals, variance)}


def draw_offsets(key: Array, means: Array, totals: Array, variance: Array) -> Array:
    """Draw u ~ N(0, `variance`), given the groups' mean residuals and their precisions."""
    precisions = totals + 1 / variance
    return totals * means / precisions + jax.random.normal(key, means.shape) * lax.rsqrt(precisions)
