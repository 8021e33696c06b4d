"""Perturbations of whole features for the search in warm-up. They do not preserve the posterior.

Blends of the true features make local modes, which no single row's move can leave.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_factor, cho_solve

from bayesnp.kernels.block import Data, Sites
from bayesnp.models.features import split_mix
from bayesnp.models.features.feature_moves import Products, slots_for

_ROUNDS, _COPY_CORRELATION = 12, 0.9


def unblended(Z: Array, sites: Sites, data: Data) -> Array:
    """Refit each feature by alternating a regression on the data with a threshold.

    The feature's 0/1 values are regressed on the data, and the rows whose fitted values lie above
    the midpoint of the two groups' means become the new feature. The regression cancels the other
    features, so a blend drifts to its main part. It uses only the directions of the data that the
    features span, since with all directions it could fit any division of the rows.
    """
    directions = Z @ data["y"] * sites["precision"] @ data["y"].T
    directions = jnp.concatenate(
        [Z[:1], directions[1:] / (jnp.linalg.norm(directions[1:], axis=1)[:, None] + 1e-9)]
    )
    inverse = cho_solve(
        cho_factor(directions @ directions.T + 1e-6 * jnp.eye(len(directions))), directions
    )

    def cut(_: Array, current: Array) -> Array:
        projection, sizes = current @ inverse.T @ directions, current.sum(1)
        inside = jnp.sum(current * projection, axis=1)
        threshold = (inside / sizes.clip(1) + (sizes - inside) / (sizes[0] - sizes).clip(1)) / 2
        return Z[0] * (projection > threshold[:, None])

    return lax.fori_loop(0, _ROUNDS, cut, Z)


def without_copies(Z: Array) -> Array:
    """Empty each slot whose feature is nearly an earlier one, or nearly its opposite."""
    centred = Z[0] * (Z - Z.sum(1, keepdims=True) / Z[0].sum())
    products = centred @ centred.T
    squares = jnp.diagonal(products)
    is_copy = jnp.tril(products**2 > _COPY_CORRELATION**2 * squares * squares[:, None], -1).any(1)
    return Z * ~is_copy[:, None]


def perturb_features(seed: Array, Z: Array, sites: Sites, data: Data) -> tuple[Array, Products]:
    """Drop a feature, flip one, or add one for the rows whose residuals resemble a random row's.

    Half of the time, all features are then `unblended` and near copies are removed.
    """
    uniform = split_mix.uniform(seed, 5)
    is_birth, residuals = uniform[0] < 1 / 3, data["y"] - Z.T @ sites["weights"]
    slot, exists, other = slots_for(uniform[1:], Z.any(1), is_birth)
    alike = residuals @ residuals[(uniform[3] * Z[0].sum()).astype(int)] > 0
    rows = jnp.where(is_birth, alike * Z[0], (uniform[0] > 2 / 3) * abs(Z[slot] - Z[other]))
    Z = jnp.where((exists & (jnp.arange(len(Z)) == slot))[:, None], rows, Z)
    Z = lax.cond(uniform[4] < 0.5, lambda: without_copies(unblended(Z, sites, data)), lambda: Z)
    return Z, Products.of(Z, data)
