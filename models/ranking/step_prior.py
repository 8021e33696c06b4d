"""The prior of the atoms' increments from class to class: equation 3.3 of Yang's thesis."""

from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

from bayesnp.kernels.clusters import ordered_atoms
from bayesnp.kernels.clusters.ordered_atoms import Base


class Steps(dist.Distribution):
    """The lowest class's atoms and each later class's increments, as classes by atoms.

    The first row is normal. An increment is 0 with probability `base.tie`, and otherwise
    half-normal. `log_prob` uses the point mass at 0, and the density elsewhere.
    """

    support = dist.constraints.real_matrix
    pytree_data_fields = ("base",)

    def __init__(self, base: Base, shape: tuple[int, ...]) -> None:
        self.base = base
        super().__init__((), shape, validate_args=False)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return ordered_atoms.draw_prior(key, self.base, self.shape(sample_shape))

    def log_prob(self, value: Any) -> Array:
        base, rises = self.base, value[..., 1:, :]
        slab = jnp.log1p(-base.tie) + dist.HalfNormal(base.rise_precision**-0.5).log_prob(rises)
        first = dist.Normal(base.mean, base.precision**-0.5).log_prob(value[..., 0, :])
        return first.sum(-1) + jnp.where(rises > 0, slab, jnp.log(base.tie)).sum((-2, -1))
