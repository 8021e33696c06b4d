"""The distributions of a forest site and of its split probabilities."""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import gammaln
from numpyro.distributions import constraints

from bayesnp.kernels.forest.prior import TreePrior
from bayesnp.kernels.forest.trees import Forest
from bayesnp.kernels.variates.standard import log_dirichlet


class _Forests(constraints.ParameterFreeConstraint):
    """The support of a forest. Being discrete keeps gradient samplers away from it."""

    is_discrete = True

    def __call__(self, value: Forest) -> Array:
        return jnp.ones(value.shape, bool)


class ForestPrior(dist.Distribution):
    """Independent trees from `trees`, with independent leaf values from `leaf`."""

    support = _Forests()
    pytree_data_fields = ("trees", "leaf")

    def __init__(self, trees: TreePrior, leaf: dist.Distribution) -> None:
        self.trees, self.leaf = trees, leaf
        super().__init__(batch_shape=(), validate_args=False)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        if sample_shape:
            keys = jax.random.split(key, sample_shape[0])
            return jax.vmap(lambda key: self.sample(key, sample_shape[1:]))(keys)

        def tree(key: Array) -> Forest:
            rules_key, value_key = jax.random.split(key)
            rules = self.trees.sample(rules_key)
            value = jnp.moveaxis(self.leaf.sample(value_key, (self.trees.num_slots,)), 0, -1)
            return Forest(rules, jnp.where(rules.is_leaf, value, 0.0))

        return jax.vmap(tree)(jax.random.split(key, self.trees.num_trees))

    def log_prob(self, value: Any) -> Array:
        if value.ndim:
            return jax.vmap(self.log_prob)(value)

        def tree(member: Forest) -> Array:
            leaves = self.leaf.log_prob(jnp.moveaxis(member.value, -1, 0))
            return (
                self.trees.log_prob(member.rules)
                + jnp.where(member.rules.is_leaf, leaves, 0.0).sum()
            )

        return jax.vmap(tree)(value).sum()


class LogDirichlet(dist.Distribution):
    """The logs of Dirichlet(`weights`) probabilities, which themselves would underflow.

    Entries whose weight is 0 are left out. The density is with respect to the log ratios of the
    probabilities to any one of them.
    """

    support = constraints.real_vector
    pytree_data_fields = ("weights",)

    def __init__(self, weights: Array) -> None:
        self.weights = weights
        super().__init__((), weights.shape, validate_args=False)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return log_dirichlet(key, jnp.broadcast_to(self.weights, self.shape(sample_shape)))

    def log_prob(self, value: Any) -> Array:
        terms = jnp.where(self.weights > 0, self.weights * value - gammaln(self.weights), 0.0)
        return terms.sum(-1) + gammaln(self.weights.sum())
