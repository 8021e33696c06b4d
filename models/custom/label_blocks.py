"""Cluster labels, in any NumPyro model."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from bayesnp.kernels.block import Block, Context, Info, Sites, State
from bayesnp.kernels.clusters.labels import pick_each
from bayesnp.kernels.variates.standard import open_uniform
from bayesnp.models.custom import site_terms


@dataclass(frozen=True)
class UserLabelsBlock(Block):
    """Draws all labels of the site `name` at once, each from 0 to `size` - 1.

    The draw assumes that each element of the log density terms `names` involves at most one label,
    called its owner. The owners are in the data. Then::

        P(label i = k) ∝ exp(the sum of the elements that i owns, with all labels set to k)

    A Metropolis step keeps the update exact if the assumption fails. The statistic `exact` says
    whether it held, to within a tolerance.
    """

    size: int
    names: tuple[str, ...]

    def elements(self, labels: Array, sites: Sites, context: Context) -> Array:
        """All elements of the terms under these `labels`, as one vector."""
        site_value = labels.reshape(sites[self.name].shape).astype(sites[self.name].dtype)
        terms = site_terms.terms(
            context.model, self.names, sites | {self.name: site_value}, context.data
        )
        return ravel_pytree(terms)[0]

    def find_owners(self, sites: Sites, context: Context) -> Array:
        """The index of the label that each element involves, or -1 for none.

        The labels are numbered from 1. Changing all labels whose number has a given bit changes
        just the elements whose owner has that bit, so a few trials spell out every owner's number.
        """
        labels = sites[self.name].ravel()
        places = jnp.arange(1, len(labels) + 1)
        bits = 2 ** jnp.arange(len(labels).bit_length())

        def changed(bit: Array) -> Array:
            def shifted(shift: Array) -> Array:
                return self.elements(
                    (labels + shift * (places & bit > 0)) % self.size, sites, context
                )

            by_shift = lax.map(shifted, jnp.arange(self.size))
            return bit * jnp.any(_difference(by_shift, by_shift[0]) != 0, axis=0)

        return lax.map(changed, bits).sum(0) - 1

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        sites, owners, old = (
            state.sites,
            jnp.asarray(context.data["owners"][self.name]),
            state.sites[self.name],
        )
        by_value = jax.vmap(lambda k: self.elements(jnp.full(old.size, k), sites, context))(
            jnp.arange(self.size)
        )
        log_weights = jax.ops.segment_sum(
            jnp.where(jnp.isnan(by_value), -jnp.inf, by_value).T, owners, old.size
        ).T
        labels = pick_each(log_weights, open_uniform(key, (old.size,), log_weights.dtype))

        def exact_and_assumed(labels: Array) -> tuple[Array, Array]:
            owner_labels = jnp.where(owners < 0, 0, labels[owners]).astype(int)
            return (
                self.elements(labels, sites, context),
                jnp.take_along_axis(by_value, owner_labels[None], 0)[0],
            )

        before, after = exact_and_assumed(old.ravel()), exact_and_assumed(labels)
        threshold = jnp.log(jax.random.uniform(jax.random.fold_in(key, 1)))
        rejected = threshold > _difference(*after).sum() - _difference(*before).sum()
        new = jnp.where(rejected, old, labels.reshape(old.shape).astype(old.dtype))
        exact = jnp.allclose(*after, 1e-4, 1e-3, equal_nan=True)
        return State(sites | {self.name: new}, {}), {"exact": exact}


def _difference(one: Array, other: Array) -> Array:
    """one - other, where NaN counts as minus infinity, and two equal infinities differ by 0."""
    one, other = (jnp.where(jnp.isnan(values), -jnp.inf, values) for values in (one, other))
    return jnp.where(one == other, 0, one - other)
