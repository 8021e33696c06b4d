"""Priors of the spacings between neighbouring cutpoints, as distributions of unconstrained vectors.

Each prior has the same methods. `log_shares` maps the unconstrained vector to the logs of the
spacings' shares of the whole range, and `to_free` maps shares back. The shares can move along the
rows of `directions`, and `log_linear` is their log density along those, up to a constant.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import gammaln

from bayesnp.kernels.variates.standard import log_gamma


class GammaSpacings(dist.Distribution):
    """Independent gamma spacings, so Dirichlet shares: section 2.1 of Hans and others.

    The unconstrained vector holds the log of each later spacing over the first.
    """

    support = dist.constraints.real_vector
    pytree_data_fields = ("shapes",)

    def __init__(self, shapes: Array) -> None:
        self.shapes = shapes
        super().__init__((), (len(shapes) - 1,), validate_args=False)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        log_spacings = log_gamma(
            key, jnp.broadcast_to(self.shapes, (*sample_shape, len(self.shapes)))
        )
        return log_spacings[..., 1:] - log_spacings[..., :1]

    def log_prob(self, value: Any) -> Array:
        constant = gammaln(self.shapes.sum()) - gammaln(self.shapes).sum()
        return constant + self.log_shares(value) @ self.shapes

    def log_shares(self, free: Array) -> Array:
        return jax.nn.log_softmax(jnp.insert(free, 0, 0.0, axis=-1))

    def to_free(self, shares: Array) -> Array:
        return jnp.log(shares[1:] / shares[0])

    @property
    def directions(self) -> np.ndarray:
        return np.diff(np.eye(len(self.shapes), dtype=np.float32), axis=0)

    def log_linear(self, shares: Array) -> Array:
        return jnp.log(shares) @ (self.shapes - 1)


class Parabola(dist.Distribution):
    """Rossi, Gilula and Allenby's cutpoints a + b k + e k², up to a shift and a scale.

    Their a and b give the cutpoints the mean and the variance of k itself. The curvature e is
    uniform within ±`most`, the range in which the cutpoints are in order. The unconstrained value
    is the logit of e's relative position in that range.
    """

    support = dist.constraints.real_vector
    pytree_aux_fields = ("num_spacings",)

    def __init__(self, num_spacings: int) -> None:
        self.num_spacings = num_spacings
        super().__init__((), (1,), validate_args=False)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return jax.random.logistic(key, self.shape(sample_shape))

    def log_prob(self, value: Any) -> Array:
        return dist.Logistic().log_prob(value[..., 0])

    def log_shares(self, free: Array) -> Array:
        curvature = self.most * jnp.tanh(free[0] / 2)
        tilt = curvature / jnp.sqrt(1 - self._spread * curvature**2)
        return jnp.log(jnp.maximum(1 + tilt * self.directions[0], 1e-7) / self.num_spacings)

    def to_free(self, shares: Array) -> Array:
        tilt = self._tilt(shares)
        position = tilt / jnp.sqrt(1 + self._spread * tilt**2) / self.most
        return 2 * jnp.arctanh(position.clip(-1 + 1e-7, 1 - 1e-7))[None]

    @property
    def directions(self) -> np.ndarray:
        return np.arange(1 - self.num_spacings, self.num_spacings, 2, dtype=np.float32)[None]

    def log_linear(self, shares: Array) -> Array:
        return -1.5 * jnp.log1p(self._spread * self._tilt(shares) ** 2)

    def _tilt(self, shares: Array) -> Array:
        """The ratio e / b for centred k, which sets how fast the spacings grow."""
        return (shares[-1] - shares[0]) * self.num_spacings / (2 * (self.num_spacings - 1))

    @property
    def _spread(self) -> float:
        """The variance of k² over that of k, for k centred."""
        return ((self.num_spacings + 1) ** 2 - 4) / 15

    @property
    def most(self) -> float:
        """The largest curvature at which the cutpoints are in order."""
        return ((self.num_spacings - 1) ** 2 + self._spread) ** -0.5


Spacing = GammaSpacings | Parabola
