"""Metropolis-Hastings moves of whole features, with the weights and the noise integrated out.

`Z` is the assignments under a first row of ones for the baseline, so it is features by rows.
`data["y"]` has its missing values imputed. `ridge` is κ. The notation is that of `indian_buffet`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from bayesnp.kernels.arrays import pick, select
from bayesnp.kernels.block import Data, Sites
from bayesnp.models.features import split_mix
from bayesnp.models.features.buffet_prior import draw_features, log_feature, new_feature_rates
from bayesnp.models.features.indian_buffet import by_slot

MOVES = 3
"""The number of proposals in a sweep."""


class Products(NamedTuple):
    """The sufficient statistics Z Zᵀ and Z y, and each column's sum of squares of y."""

    gram: Array
    cross: Array
    squares: Array

    @classmethod
    def of(cls, Z: Array, data: Data) -> "Products":
        rows = Z.astype(jnp.float32 if Z.shape[1] < 1 << 24 else Z.dtype)  # exact counts
        return cls((rows @ rows.T).astype(Z.dtype), Z @ data["y"], data["squares"])

    def with_feature(self, slot: Array, rows: Array, Z: Array, data: Data) -> "Products":
        """The statistics after the feature in `slot` is replaced by `rows`."""
        is_slot = jnp.arange(len(Z)) == slot
        shared = jnp.where(is_slot, rows.sum(), Z @ rows)
        gram = jnp.where(is_slot, shared[:, None], jnp.where(is_slot[:, None], shared, self.gram))
        return Products(
            gram, jnp.where(is_slot[:, None], rows @ data["y"], self.cross), self.squares
        )

    def posterior(self, ridge: Array, data: Data) -> tuple[Array, Array, Array]:
        """The conjugate posterior of the weights and the noise, as (L, u, rates).

        With K for the diagonal matrix of the κs, and Gamma(a, b) for the noise's prior::

            L Lᵀ = Z Zᵀ + K,  u_d = L⁻¹ Z y_d
            τ_d ~ Gamma(a + n / 2, rate_d),  rate_d = b + (|y_d|² − |u_d|² + rounding_d) / 2
            A_d | τ_d ~ N(L⁻ᵀ u_d, (τ_d L Lᵀ)⁻¹)
        """
        gram = self.gram + jnp.diag(by_slot(ridge, data["prior"]))
        factor = lax.linalg.cholesky(gram, symmetrize_input=False)
        whitened = solve_triangular(factor, self.cross, lower=True)
        squares = self.squares - jnp.sum(whitened**2, axis=0) + data["rounding"]
        return factor, whitened, data["prior"].precision.rate + squares / 2

    def log_evidence(self, ridge: Array, data: Data) -> Array:
        """The log marginal likelihood, up to a term that does not depend on the features."""
        factor, _, rates = self.posterior(ridge, data)
        log_determinant = jnp.log(jnp.diagonal(factor)).sum()
        return -len(rates) * log_determinant - precision_shape(data) * jnp.log(rates).sum()


def precision_shape(data: Data) -> Array:
    """The shape a + n / 2 of each noise precision's gamma posterior."""
    return data["prior"].precision.shape + data["present"].sum() / 2


def any_of(chosen: Array, uniform: Array) -> Array:
    """A random index at which `chosen` is true, or the last index if there is none."""
    return pick(chosen.astype(uniform.dtype), uniform, jnp.cumsum).clip(max=len(chosen) - 1)


def slots_for(uniform: Array, used: Array, is_birth: Array) -> tuple[Array, Array, Array]:
    """Pick the slot that a move changes: an empty one for a birth, and otherwise a feature.

    It also returns whether such a slot exists, and a second random feature or the baseline.
    """
    index = jnp.arange(len(used))
    eligible = (index > 0) & (used != is_birth)
    slot = any_of(eligible, uniform[0])
    return slot, eligible.any(), any_of(used & (index != slot), uniform[1])


def log_birth(rate: Array, count: Array) -> Array:
    """The log prior and proposal ratio of a birth from the prior that makes `count` features."""
    return jnp.log(rate / count)


def propose(uniform: Array, newborn: Array, Z: Array, sizes: Array, rate: Array) -> tuple:
    """Propose a birth, a death or a flip of one feature, with probability 1/3 each.

    A flip inverts the feature in the rows that have a second one. That can leave the fit unchanged
    if the two are nested or disjoint, or if the second is the baseline.

    It returns the slot, its new rows, and the log acceptance ratio without the marginal likelihood.
    """
    is_birth, is_flip, count = uniform[0] < 1 / 3, uniform[0] > 2 / 3, jnp.sum(sizes[1:] > 0)
    slot, exists, other = slots_for(uniform[1:], sizes > 0, is_birth)
    rows = jnp.where(is_birth, newborn, is_flip * abs(Z[slot] - Z[other]))
    new, old = log_feature(jnp.stack([rows.sum(), sizes[slot]]).clip(1), sizes[0])
    log_count_ratio = jnp.where(is_birth, log_birth(rate, count + 1), -log_birth(rate, count))
    is_allowed = exists & ~(is_flip & (rows.sum() == 0))
    return (
        slot,
        rows,
        jnp.where(is_allowed, jnp.where(is_flip, new - old, log_count_ratio), -jnp.inf),
    )


def move_features(seed: Array, Z: Array, sites: Sites, data: Data) -> tuple[Array, Products]:
    """Make `MOVES` proposals in turn. The weights and the noise must be drawn afresh afterwards."""
    rate, ridge = (
        sites["concentration"] * new_feature_rates(data["present"]).sum(),
        sites["tightness"],
    )

    def visit(state: tuple, inputs: tuple) -> tuple:
        (Z, products, log_evidence), (uniform, newborn) = state, inputs
        slot, rows, log_ratio = propose(uniform[1:], newborn, Z, products.gram[0], rate)
        proposed = products.with_feature(slot, rows, Z, data)
        new_log_evidence = proposed.log_evidence(ridge, data)
        accept = jnp.log(uniform[0]) < log_ratio + new_log_evidence - log_evidence
        Z = lax.dynamic_update_index_in_dim(Z, jnp.where(accept, rows, Z[slot]), slot, 0)
        return (Z, *select(accept, (proposed, new_log_evidence), (products, log_evidence))), None

    uniform, products = split_mix.uniform(seed, MOVES, Z.shape[1] + 6), Products.of(Z, data)
    all_inputs = uniform[:, :4], draw_features(uniform[:, 4:], Z[0])
    return lax.scan(visit, (Z, products, products.log_evidence(ridge, data)), all_inputs)[0][:2]
