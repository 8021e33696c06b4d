"""The distribution of stick-breaking weights, and parameters that may be fixed or learned."""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array, lax
from jax.scipy.special import gammaln
from numpyro.distributions import biject_to, constraints, transforms

from bayesnp.kernels.clusters.sticks import Gamma, break_sticks
from bayesnp.kernels.variates.standard import log_dirichlet, open_uniform
from bayesnp.models.distributions.gamma_family import QuickGamma


class _LogWeights(constraints.ParameterFreeConstraint):
    """The logs of weights that sum to 1."""

    event_dim = 1

    def __call__(self, value: Array) -> Array:
        return abs(jax.nn.logsumexp(value, axis=-1)) < 1e-3

    def feasible_like(self, prototype: Array) -> Array:
        return jnp.full_like(prototype, -jnp.log(prototype.shape[-1]))


class _FromLogits(transforms.ParameterFreeTransform):
    """Maps the sticks' log odds to log weights, for gradient samplers.

    The Jacobian is that of the map to the sticks, since the densities below are of the sticks.
    """

    domain, codomain = constraints.real_vector, _LogWeights()

    def __call__(self, x: Array) -> Array:
        zero = jnp.zeros_like(x[..., :1])
        before = jnp.concatenate([zero, jnp.cumsum(jax.nn.log_sigmoid(-x), axis=-1)], axis=-1)
        return before + jnp.concatenate([jax.nn.log_sigmoid(x), zero], axis=-1)

    def _inverse(self, y: Array) -> Array:
        return y[..., :-1] - lax.cumlogsumexp(y[..., 1:], y.ndim - 1, reverse=True)

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: Any = None) -> Array:
        return jnp.sum(jax.nn.log_sigmoid(x) + jax.nn.log_sigmoid(-x), axis=-1)

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*shape[:-1], shape[-1] + 1)

    def inverse_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*shape[:-1], shape[-1] - 1)


biject_to.register(_LogWeights, lambda _: _FromLogits())


class LogStickBreaking(dist.Distribution):
    """The logs of K = `size` stick-breaking weights, for the `concentration` α::

        vₖ ~ Beta(1, α) for k < K,  and the last stick is 1
        wₖ = vₖ (1 − v₁) ⋯ (1 − vₖ₋₁)

    The value is log w, but the density is with respect to the sticks v.
    """

    support = _LogWeights()
    pytree_data_fields = ("concentration",)

    def __init__(self, concentration: Array, size: int) -> None:
        self.concentration = concentration
        super().__init__(jnp.shape(concentration), (size,), validate_args=False)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        uniform = open_uniform(key, self.shape(sample_shape), jnp.result_type(float))
        log_passed = jnp.log(uniform) / jnp.expand_dims(self.concentration, -1)
        breaks = jnp.vectorize(break_sticks, signature="(k),(k)->(k)")
        return breaks(jnp.log(-jnp.expm1(log_passed)), log_passed)

    def log_prob(self, value: Any) -> Array:
        sticks = self.event_shape[0] - 1
        return sticks * jnp.log(self.concentration) + (self.concentration - 1) * value[..., -1]


class LogDirichlet(dist.Distribution):
    """The logs of Dirichlet weights, which themselves would underflow under tiny `parameters`.

    As in `LogStickBreaking`, the density is with respect to the sticks that give these weights.
    """

    support = _LogWeights()
    pytree_data_fields = ("parameters",)

    def __init__(self, parameters: Array) -> None:
        self.parameters = parameters
        super().__init__(parameters.shape[:-1], parameters.shape[-1:], validate_args=False)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return log_dirichlet(key, jnp.broadcast_to(self.parameters, self.shape(sample_shape)))

    def log_prob(self, value: Any) -> Array:
        log_remaining = lax.cumlogsumexp(value, value.ndim - 1, reverse=True)[..., :-1]
        terms = (self.parameters - 1) * value - gammaln(self.parameters)
        return terms.sum(-1) + gammaln(self.parameters.sum(-1)) + log_remaining.sum(-1)


def gamma_or_fixed(name: str, prior: Gamma | Array) -> Array:
    """Declare a positive parameter: a sample site under a prior, or else a deterministic one."""
    if isinstance(prior, Gamma):
        return numpyro.sample(name, QuickGamma(*prior))
    return numpyro.deterministic(name, prior)
