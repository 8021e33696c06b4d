"""Moves of the overall coefficients and the atoms, of which the data tell only the sums."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import betaln

from bayesnp.kernels.arrays import largest_in_batch, prepend, running_sum, select
from bayesnp.kernels.block import Data, Sites
from bayesnp.kernels.clusters.normals import draw_given_precision
from bayesnp.kernels.clusters.sticks import count, draw_weights
from bayesnp.kernels.variates.standard import open_uniform
from bayesnp.models.co_clustering.co_clustering import has_sticks

_SIZES = 20, 50
"""Most slots are empty. The joint draw takes the least of these sizes that holds the others."""


def counts_at(sites: Sites, data: Data) -> Array:
    """The units in each cluster, by effect and slot."""
    members = data["layout"].present * (1 - sites["zero"])
    return jax.vmap(count, (0, 0, None))(sites["labels"], members, sites["atoms"].shape[1])


def draw(key: Array, precision: Array, pull: Array, sites: Sites, data: Data) -> Sites:
    """All of them at once, given each cell's XᵀWX and XᵀWy."""
    effects, slots, width = sites["atoms"].shape
    used = jnp.append(True, counts_at(sites, data) > 0)
    variances = jnp.exp(sites["log_variances"]).repeat(slots, axis=0)
    variances = prepend(data["prior"].mean_variance, variances)
    place = jnp.where(used, jnp.cumsum(used) - 1, len(used))  # one beyond the end is dropped
    own = place[1 + slots * jnp.arange(effects)[:, None] + sites["labels"]]
    by_cell = jnp.take_along_axis(jnp.where(sites["zero"], len(used), own), data["layout"].units, 1)
    by_cell, keys = prepend(0, by_cell), jax.random.split(key)

    def jointly(size: int) -> Array:
        blocks = jnp.zeros((size, size, width, width)).at[by_cell[:, None], by_cell]
        prior = jnp.zeros((size, width)).at[place].add(1 / variances, mode="drop")
        prior = jnp.where(jnp.arange(size)[:, None] < used.sum(), prior, 1).ravel()
        whole = blocks.add(precision, mode="drop").swapaxes(1, 2).reshape(len(prior), -1)
        total = jnp.zeros((size, width)).at[by_cell].add(pull, mode="drop")
        drawn, _ = draw_given_precision(keys[0], whole + jnp.diag(prior), total.ravel())
        return drawn.reshape(size, width).at[place].get(mode="clip")

    most = 1 + effects * min(slots, sites["labels"].shape[1])  # a cluster in use has a unit
    sizes = [size for size in _SIZES if size < most] + [most]
    least = largest_in_batch(jnp.sum(used.sum() > jnp.array(sizes)))
    drawn = lax.switch(least, [partial(jointly, size) for size in sizes])
    fresh = jnp.sqrt(variances) * jax.random.normal(keys[1], variances.shape)
    drawn = jnp.where(used[:, None], drawn, fresh)
    return {"mean": drawn[0], "atoms": drawn[1:].reshape(effects, slots, width)}


def log_labelling(counts: Array, zeros: Array, concentration: Array, zero_prior: Array) -> Array:
    """The chance of an effect's labels, with its weights and its share of zeros integrated out."""
    beyond = counts.sum() - running_sum(counts)
    # The sticks, and then the share of zeros. One call, since betaln is slow to compile.
    first = jnp.append(1 + counts[:-1], zero_prior[0] + zeros)
    second = jnp.append(concentration + beyond[:-1], zero_prior[1] + counts.sum())
    return betaln(first, second).sum()


def trade_zero(key: Array, sites: Sites, data: Data) -> Sites:
    """For each effect, proposes that a cluster and the zero change roles, at the same fit.

    The overall coefficients take up the cluster's atom. Otherwise a large cluster could stand in
    for zero for thousands of sweeps. The shares of zeros must be drawn next.
    """
    layout, prior = data["layout"], data["prior"]
    slots = jnp.arange(sites["atoms"].shape[1])

    def of_effect(mean: Array, own: Sites) -> tuple[Array, Sites]:
        def log_density(mean: Array, atoms: Array, counts: Array, zeros: Array) -> Array:
            squares = jnp.sum(atoms**2 / jnp.exp(own["log_variances"]))
            labels = log_labelling(counts, zeros, own["concentration"], prior.zero)
            return labels - (squares + mean @ mean / prior.mean_variance) / 2

        choice, threshold = open_uniform(own["key"][0], (2,), float)
        slot = jnp.minimum(-jnp.log2(choice), slots[-1]).astype(jnp.int32)
        atoms, counts, is_zero = own["atoms"], own["counts"], own["zero"] > 0
        old = mean, atoms, counts, jnp.sum(own["present"] * is_zero)
        shifted = (atoms - atoms[slot] * (counts > 0)[:, None]).at[slot].set(-atoms[slot])
        new = mean + atoms[slot], shifted, counts.at[slot].set(old[3]), counts[slot]
        before, after = jax.vmap(log_density)(*map(jnp.stack, zip(old, new, strict=True)))
        accept = own["has_sticks"] & (jnp.log(threshold) < after - before)
        mean, atoms, counts, _ = select(accept, new, old)
        return mean, {
            "atoms": atoms,
            "labels": jnp.where(accept & is_zero, slot, own["labels"]),
            "zero": jnp.where(accept, ~is_zero & (own["labels"] == slot), own["zero"]),
            "log_weights": jnp.where(
                own["has_sticks"],
                draw_weights(own["key"][1], counts, own["concentration"]),
                own["log_weights"],
            ),
        }

    names = "atoms", "labels", "zero", "log_weights", "log_variances", "concentration"
    each = {name: sites[name] for name in names} | {
        "counts": counts_at(sites, data),
        "present": layout.present,
        "has_sticks": has_sticks(layout),
        "key": jax.random.split(key, (len(layout.units), 2)),
    }
    mean, found = lax.scan(of_effect, sites["mean"], each)
    return found | {"mean": mean}
