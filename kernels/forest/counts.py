"""Normal leaves under a negative binomial or Poisson likelihood with a log link.

No data augmentation makes these leaves conjugate for counts of every size. So each move is proposed
from a normal approximation about the present means, and the Metropolis-Hastings ratio makes it
exact.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from bayesnp.kernels.forest.newton import newton_pass
from bayesnp.kernels.forest.prior import TreePrior
from bayesnp.kernels.forest.recut import recut_pass
from bayesnp.kernels.forest.trees import Backfit, Bins
from bayesnp.kernels.langevin import Local, langevin_step


class CountLeaves(NamedTuple):
    """Counts `y` whose variance is mean + `dispersion` × mean², at the present `mean`.

    A row whose count and mean are both 0 is left out. While `searching`, a move that gains much
    likelihood is always accepted, so the moves do not preserve the posterior. With a
    `multiplier`, the forest enters each row's log mean times that, as a varying coefficient does.
    """

    y: Float[Array, " rows"]
    mean: Float[Array, " rows"]
    dispersion: Float[Array, ""]
    leaf_precision: Float[Array, ""]
    searching: Bool[Array, ""] | bool = False
    multiplier: Float[Array, " rows"] | None = None

    def moved(self, change: Array) -> "CountLeaves":
        return self._replace(mean=self.mean * jnp.exp(self._times(change)))

    def row_log_likelihood(self, change: Array) -> Array:
        """Each row's gain in log likelihood when the forest's output rises by `change`.

        Where the mean exceeds 1 / dispersion, an equal form with the roles of the two exchanged is
        used, so that no large terms cancel.
        """
        size = 1 / jnp.maximum(self.dispersion, 1e-20)
        is_large = self.mean > size
        step = self._times(jnp.where(is_large, -change, change))
        share = jnp.minimum(self.mean, size) / (self.mean + size)
        log_normalizer = (self.y + size) * jnp.log1p(share * jnp.expm1(step))
        return jnp.where(is_large, size, self.y) * step - log_normalizer

    def approximation(self) -> tuple[Array, Array]:
        """Each row's slope in the log mean, and a curvature whose mean is Fisher's information.

        With this curvature no Newton step, slope / curvature, can exceed 2 in size.
        """
        damping = 1 / (1 + self.dispersion * self.mean)
        slope, curvature = (self.y - self.mean) * damping, (self.y + self.mean) * damping / 2
        return self._times(slope), self._times(self._times(curvature))

    def _times(self, values: Array) -> Array:
        return values if self.multiplier is None else values * self.multiplier


def regress(key: Array, old: Array, columns: Array, spreads: Array, leaves: CountLeaves) -> Array:
    """One `langevin_step` on the coefficients of `columns` in the log mean.

    The coefficients are now `old`, and their priors are N(0, `spreads`²).
    """

    def local(new: Array) -> Local:
        change = jnp.sum((new - old)[:, None] * columns, 0)
        slope, curvature = leaves.moved(change).approximation()
        return Local(
            jnp.append(leaves.row_log_likelihood(change), -((new / spreads) ** 2) / 2),
            jnp.sum(columns * slope, -1) - new / spreads**2,
            jnp.sum(columns[:, None] * columns * curvature, -1) + jnp.diag(spreads**-2),
        )

    return langevin_step(key, old, local, leaves.searching)


def _edge_pass(
    key: Array, state: Backfit, bins: Bins, prior: TreePrior, leaves: CountLeaves
) -> tuple[Backfit, Array]:
    likelihood = leaves.leaf_precision, leaves.row_log_likelihood
    end = newton_pass(
        key, state, bins, prior, *likelihood, prior.num_trees, jnp.asarray(leaves.searching)
    )
    return end, 1 - end.forest.rules.same_cut(state.forest.rules).all(-1).mean()


PASSES: dict[str, Callable[..., tuple[Backfit, Array]]] = {
    "informed": _edge_pass,
    "recut": recut_pass,
}
"""The JAX counterparts of the two passes in native/count_moves.h."""
