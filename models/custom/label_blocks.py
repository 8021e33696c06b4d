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

    The draw takes each element of the terms `names` to involve one label at most: its owner in the
    data. A Metropolis step keeps it exact if that is not so, and `exact` says if it is about so.
    """

    size: int
    names: tuple[str, ...]

    def elements(self, labels: Array, sites: Sites, context: Context) -> Array:
        own = labels.reshape(sites[self.name].shape).astype(sites[self.name].dtype)
        terms = site_terms.terms(context.model, self.names, sites | {self.name: own}, context.data)
        return ravel_pytree(terms)[0]

    def find_owners(self, sites: Sites, context: Context) -> Array:
        """Changing the labels whose place has a given bit shows that bit of each owner, plus 1."""
        labels = sites[self.name].ravel()
        places = jnp.arange(1, len(labels) + 1)
        bits = 2 ** jnp.arange(len(labels).bit_length())

        def changed(bit: Array) -> Array:
            def shifted(shift: Array) -> Array:
                return self.elements(
                    (labels + shift * (places & bit > 0)) % self.size, sites, context
                )

            found = lax.map(shifted, jnp.arange(self.size))
            return bit * jnp.any(_gap(found, found[0]) != 0, axis=0)

        return lax.map(changed, bits).sum(0) - 1

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        sites, owners, old = (
            state.sites,
            jnp.asarray(context.data["owners"][self.name]),
            state.sites[self.name],
        )
        each = jax.vmap(lambda k: self.elements(jnp.full(old.size, k), sites, context))(
            jnp.arange(self.size)
        )
        table = jax.ops.segment_sum(
            jnp.where(jnp.isnan(each), -jnp.inf, each).T, owners, old.size
        ).T
        labels = pick_each(table, open_uniform(key, (old.size,), table.dtype))

        def both(labels: Array) -> tuple[Array, Array]:
            own = jnp.where(owners < 0, 0, labels[owners]).astype(int)
            return self.elements(labels, sites, context), jnp.take_along_axis(each, own[None], 0)[0]

        before, after = both(old.ravel()), both(labels)
        threshold = jnp.log(jax.random.uniform(jax.random.fold_in(key, 1)))
        rejected = threshold > _gap(*after).sum() - _gap(*before).sum()
        new = jnp.where(rejected, old, labels.reshape(old.shape).astype(old.dtype))
        exact = jnp.allclose(*after, 1e-4, 1e-3, equal_nan=True)
        return State(sites | {self.name: new}, {}), {"exact": exact}


def _gap(one: Array, other: Array) -> Array:
    """Their difference, where NaN counts as an impossible value and two of those are equal."""
    one, other = (jnp.where(jnp.isnan(own), -jnp.inf, own) for own in (one, other))
    return jnp.where(one == other, 0, one - other)
