"""Random slopes that are correlated with the random intercepts.

Group j's intercept and q slopes are (uⱼ, 0) + B ξⱼ, where ξⱼ ~ N(0, I) has q entries and the
loadings B are a (1 + q) × q matrix. So uⱼ is the part of the intercept that is independent of the
slopes, and every update of plain intercepts stays valid for it. All groups also share mean slopes
β. Without them the groups' slopes would take over a straight trend, which costs a forest much.

B is updated given ξ, which mixes well for small groups, and against ξ with the fit unchanged, which
mixes well for large ones. The proposals come from a normal approximation to the likelihood, so one
sampler serves every family. Under a normal likelihood they are always accepted.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bayesnp.kernels import dense
from bayesnp.kernels.arrays import sum_rows
from bayesnp.kernels.block import Sites
from bayesnp.kernels.forest.counts import regress
from bayesnp.kernels.langevin import SURE_GAIN
from bayesnp.kernels.variates.standard import log_gamma

INTERCEPT_SHARE = 0.6
"""The prior sd of the intercept's loadings over the others'. It makes a correlation about flat."""


class Effects(NamedTuple):
    """One factor's B, with u and ξ for the levels of all factors. `levels` marks its own."""

    loadings: Array
    intercepts: Array
    scores: Array
    levels: Array


def loading_spreads(groups: Any) -> Array:
    """The prior sd of each entry of B."""
    count = len(groups.slopes)
    shares = np.append(INTERCEPT_SHARE / count**0.5, np.full(count, count**-0.5))
    return groups.scale * np.tile(shares.astype(np.float32)[:, None], count)


def coefficients(loadings: Array, scores: Array, groups: Any) -> Array:
    """B ξ, by level and then by intercept and slopes."""
    return jnp.sum(loadings[groups.factor] * scores[:, None], -1)


def row_terms(loadings: Array, scores: Array, means: Array, groups: Any) -> Array:
    """What β and each factor's B ξ add to each row."""
    by_row = coefficients(loadings, scores, groups)[groups.codes].sum(0)
    return means @ groups.slopes + jnp.sum(by_row * _design(groups), 1)


def move_slopes(key: Array, sites: Sites, leaves: Any, groups: Any) -> Sites:
    """Update u, ξ, B and β for each factor in turn. `leaves` is the likelihood at present."""
    design, spreads = _design(groups), loading_spreads(groups)

    def update_factor(carry: tuple, inputs: tuple) -> tuple[tuple, Array]:
        (intercepts, scores, means, change), (index, loadings, scale, keys) = carry, inputs
        codes, levels = groups.codes[index], groups.factor == index
        old = jnp.column_stack([intercepts / scale, scores])
        columns = jnp.column_stack([jnp.full(len(codes), scale), design @ loadings])
        new = move_by_group(keys[0], old, codes, columns, leaves.moved(change))
        new = jnp.where(levels[:, None], new, old)
        change += jnp.sum((new - old)[codes] * columns, 1)

        products = (design[:, :, None] * new[codes, None, 1:]).reshape(len(codes), -1).T
        products, before = jnp.vstack([groups.slopes, products]), jnp.append(means, loadings)
        priors = jnp.append(jnp.full(len(means), groups.scale), spreads)
        flat = regress(keys[1], before, products, priors, leaves.moved(change))
        change += (flat - before) @ products
        means, flat = flat[: len(means)], flat[len(means) :]
        intercepts = jnp.where(levels, new[:, 0] * scale, intercepts)
        effects = Effects(flat.reshape(loadings.shape), intercepts, new[:, 1:], levels)
        effects = rescale(keys[2], shear(keys[3], effects, scale, spreads), spreads)
        effects, means = shift_means(keys[4], effects, means, scale, groups.scale)
        return (effects.intercepts, effects.scores, means, change), effects.loadings

    count = len(groups.codes)
    start = (
        sites["group_effect"],
        sites["group_scores"],
        sites["mean_slopes"],
        jnp.zeros_like(sites["intercept"]),
    )
    given = sites["group_loadings"], sites["group_scale"], jax.random.split(key, (count, 5))
    (intercepts, scores, means, _), loadings = lax.scan(
        update_factor, start, (jnp.arange(count), *given)
    )
    return {
        "group_effect": intercepts,
        "intercept": intercepts[groups.codes].sum(0),
        "group_scores": scores,
        "group_loadings": loadings,
        "group_trend": row_terms(loadings, scores, means, groups),
        "mean_slopes": means,
    }


def move_by_group(key: Array, old: Array, codes: Array, columns: Array, leaves: Any) -> Array:
    """A Newton proposal for each group's N(0, I) coefficients of `columns`, tested separately."""
    count, size = old.shape

    def proposal(at: Array, leaves: Any) -> tuple[Array, Array]:
        """The Cholesky factor L of the curvature, and L⁻¹ times the gradient."""
        slope, curvature = leaves.approximation()
        weighted = jnp.column_stack([slope, curvature[:, None] * columns])
        products = (columns[:, :, None] * weighted[:, None]).reshape(len(codes), -1)
        sums = sum_rows(products, codes, count).reshape(count, size, 1 + size)
        lower = dense.factor(sums[..., 1:] + jnp.eye(size))
        return lower, dense.solve(lower, sums[..., :1] - at[..., None])

    keys, (lower, drift) = jax.random.split(key), proposal(old, leaves)
    noise = jax.random.normal(keys[0], drift.shape, old.dtype)
    step = dense.solve(lower, drift + noise, transpose_a=True)
    new, change = old + step[..., 0], jnp.sum(step[codes, :, 0] * columns, 1)
    gain = sum_rows(leaves.row_log_likelihood(change)[:, None], codes, count)[:, 0]
    gain -= jnp.sum(new**2 - old**2, 1) / 2
    new_lower, new_drift = proposal(new, leaves.moved(change))
    reverse_noise = new_lower.mT @ step + new_drift
    roots = jnp.diagonal(new_lower, 0, 1, 2) / jnp.diagonal(lower, 0, 1, 2)
    log_ratio = gain + jnp.log(roots).sum(1) + jnp.sum(noise**2 - reverse_noise**2, (1, 2)) / 2
    accept = jnp.log(jax.random.uniform(keys[1], (count,))) < log_ratio
    return jnp.where((accept | (leaves.searching & (gain > SURE_GAIN)))[:, None], new, old)


def shear(key: Array, effects: Effects, scale: Array, spreads: Array) -> Effects:
    """Gibbs steps that add δ times one column of (u / σ, ξ) to another, and keep the fit.

    B takes up the difference, so δ has a normal conditional that comes from the priors alone.
    """
    loadings, intercepts, scores, levels = effects
    size = scores.shape[1]
    values = jnp.column_stack([intercepts / scale, scores])
    full = jnp.column_stack([scale * jnp.eye(1 + size)[0], loadings])
    pairs = np.array([(k, j) for k in range(1 + size) for j in range(1, 1 + size) if j != k])

    def step(carry: tuple, inputs: tuple) -> tuple[tuple, None]:
        (values, full), ((k, j), noise) = carry, inputs
        source, weighted = levels * values[:, j], full[:, k] / spreads[:, 0] ** 2
        slope = weighted @ full[:, j] - source @ values[:, k]
        curvature = weighted @ full[:, k] + source @ source
        delta = (slope + noise * jnp.sqrt(curvature)) / curvature
        return (values.at[:, k].add(delta * source), full.at[:, j].add(-delta * full[:, k])), None

    noise = jax.random.normal(key, (len(pairs),), scores.dtype)
    values, full = lax.scan(step, (values, full), (pairs, noise))[0]
    intercepts = jnp.where(levels, values[:, 0] * scale, intercepts)
    return Effects(full[:, 1:], intercepts, values[:, 1:], levels)


def rescale(key: Array, effects: Effects, spreads: Array) -> Effects:
    """Divide each column of ξ by a factor a, and multiply that of B by it.

    a² is proposed from InverseGamma(J / 2, Σⱼ ξⱼ² / 2) for J groups, so the acceptance ratio is
    that of B's prior, times the Jacobian of B.
    """
    loadings, intercepts, scores, levels = effects
    keys, size = jax.random.split(key), scores.shape[1]
    shape = jnp.full(size, levels.sum() / 2, scores.dtype)
    squares = levels @ scores**2 / 2 * jnp.exp(-log_gamma(keys[0], shape))
    log_ratio = len(loadings) * jnp.log(squares) - (squares - 1) * jnp.sum(
        (loadings / spreads) ** 2, 0
    )
    accept = 2 * jnp.log(jax.random.uniform(keys[1], (size,))) < log_ratio
    factors = jnp.where(accept, jnp.sqrt(squares), 1)
    scores = jnp.where(levels[:, None], scores / factors, scores)
    return Effects(loadings * factors, intercepts, scores, levels)


def shift_means(
    key: Array, effects: Effects, means: Array, scale: Array, spread: Array
) -> tuple[Effects, Array]:
    """Draw a δ that is added to every ξ, while u and β fall by B δ so that the fit is unchanged."""
    loadings, intercepts, scores, levels = effects
    count = levels.sum()
    weights = jnp.append(count / scale**2, jnp.full(len(means), spread**-2))
    pulls = jnp.append(levels @ intercepts / scale**2, means / spread**2)
    lower = dense.factor(count * jnp.eye(len(means)) + loadings.T * weights @ loadings)
    drift = dense.solve(lower, (pulls @ loadings - levels @ scores)[:, None])
    noise = jax.random.normal(key, drift.shape, means.dtype)
    delta = dense.solve(lower, drift + noise, transpose_a=True)[:, 0]
    intercepts, scores = (
        intercepts - levels * (loadings[0] @ delta),
        scores + levels[:, None] * delta,
    )
    return Effects(loadings, intercepts, scores, levels), means - loadings[1:] @ delta


def recorded(sites: Sites, groups: Any) -> Sites:
    """The whole intercepts with their sd, the slopes, and the covariance of both by factor."""
    loadings = sites["group_loadings"]
    shared = coefficients(loadings, sites["group_scores"], groups)
    covariance = (loadings @ loadings.mT).at[:, 0, 0].add(sites["group_scale"] ** 2)
    return {
        "group_effect": sites["group_effect"] + shared[:, 0],
        "group_scale": jnp.sqrt(covariance[:, 0, 0]),
        "group_slopes": shared[:, 1:],
        "group_covariance": covariance,
        "mean_slopes": sites["mean_slopes"],
    }


def _design(groups: Any) -> Array:
    return jnp.pad(groups.slopes.T, ((0, 0), (1, 0)), constant_values=1)
