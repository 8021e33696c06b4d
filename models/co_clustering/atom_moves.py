"""Updates of the overall mean and the atoms together, since the data identify only their sums.

The notation is that of `co_clustering._scores`.
"""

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
"""Most clusters are empty. The joint draw uses the smallest size that holds the occupied ones."""


def counts_at(sites: Sites, data: Data) -> Array:
    """The number of units in each cluster, by effect and cluster. Units at zero are not counted."""
    members = data["layout"].present * (1 - sites["zero"])
    return jax.vmap(count, (0, 0, None))(sites["labels"], members, sites["atoms"].shape[1])


def draw(key: Array, precision: Array, xty: Array, sites: Sites, data: Data) -> Sites:
    """Draw the overall mean and all occupied clusters' atoms from their joint normal conditional.

    `precision` and `xty` hold each cell's XᵀWX and XᵀWy. With S_c for the 0/1 matrix that sums the
    mean and the atoms of cell c, and V for their diagonal prior covariance, the draw is from::

        N(Q⁻¹ Σ_c S_cᵀ (XᵀWy)_c, Q⁻¹),  where Q = V⁻¹ + Σ_c S_cᵀ (XᵀWX)_c S_c

    Empty clusters' atoms are drawn from the prior.
    """
    effects, slots, width = sites["atoms"].shape
    used = jnp.append(True, counts_at(sites, data) > 0)
    variances = jnp.exp(sites["log_variances"]).repeat(slots, axis=0)
    variances = prepend(data["prior"].mean_variance, variances)
    position = jnp.where(used, jnp.cumsum(used) - 1, len(used))  # one beyond the end is dropped
    unit_position = position[1 + slots * jnp.arange(effects)[:, None] + sites["labels"]]
    by_cell = jnp.take_along_axis(
        jnp.where(sites["zero"], len(used), unit_position), data["layout"].units, 1
    )
    by_cell, keys = prepend(0, by_cell), jax.random.split(key)

    def jointly(size: int) -> Array:
        blocks = jnp.zeros((size, size, width, width)).at[by_cell[:, None], by_cell]
        prior = jnp.zeros((size, width)).at[position].add(1 / variances, mode="drop")
        prior = jnp.where(jnp.arange(size)[:, None] < used.sum(), prior, 1).ravel()
        matrix = blocks.add(precision, mode="drop").swapaxes(1, 2).reshape(len(prior), -1)
        total = jnp.zeros((size, width)).at[by_cell].add(xty, mode="drop")
        drawn, _ = draw_given_precision(keys[0], matrix + jnp.diag(prior), total.ravel())
        return drawn.reshape(size, width).at[position].get(mode="clip")

    most = 1 + effects * min(slots, sites["labels"].shape[1])  # a cluster in use has a unit
    sizes = [size for size in _SIZES if size < most] + [most]
    least = largest_in_batch(jnp.sum(used.sum() > jnp.array(sizes)))
    drawn = lax.switch(least, [partial(jointly, size) for size in sizes])
    fresh = jnp.sqrt(variances) * jax.random.normal(keys[1], variances.shape)
    drawn = jnp.where(used[:, None], drawn, fresh)
    return {"mean": drawn[0], "atoms": drawn[1:].reshape(effects, slots, width)}


def log_labelling(counts: Array, zeros: Array, concentration: Array, zero_prior: Array) -> Array:
    """The log probability of an effect's labels and zeros, up to a constant.

    The effect's weights and its π̃ are integrated out.
    """
    beyond = counts.sum() - running_sum(counts)
    # The sticks' terms, and then π̃'s, in one call, since betaln is slow to compile.
    first = jnp.append(1 + counts[:-1], zero_prior[0] + zeros)
    second = jnp.append(concentration + beyond[:-1], zero_prior[1] + counts.sum())
    return betaln(first, second).sum()


def swap_with_zero(key: Array, sites: Sites, data: Data) -> Sites:
    """For each effect, a Metropolis step in which a cluster and the zero exchange roles.

    The cluster's atom θ is added to the overall mean, and subtracted from the effect's other
    occupied atoms. The cluster's units go to zero, and those that were at zero get the atom −θ. No
    cell's coefficients change, so the acceptance ratio is that of the priors. Without this move, a
    large cluster could stand in for zero for thousands of sweeps.

    Effects with probit sticks are skipped. Each π̃ is integrated out, and must be drawn next.
    """
    layout, prior = data["layout"], data["prior"]
    slots = jnp.arange(sites["atoms"].shape[1])

    def update(mean: Array, effect: Sites) -> tuple[Array, Sites]:
        def log_density(mean: Array, atoms: Array, counts: Array, zeros: Array) -> Array:
            squares = jnp.sum(atoms**2 / jnp.exp(effect["log_variances"]))
            labels = log_labelling(counts, zeros, effect["concentration"], prior.zero)
            return labels - (squares + mean @ mean / prior.mean_variance) / 2

        choice, threshold = open_uniform(effect["key"][0], (2,), float)
        slot = jnp.minimum(-jnp.log2(choice), slots[-1]).astype(jnp.int32)
        atoms, counts, is_zero = effect["atoms"], effect["counts"], effect["zero"] > 0
        old = mean, atoms, counts, jnp.sum(effect["present"] * is_zero)
        shifted = (atoms - atoms[slot] * (counts > 0)[:, None]).at[slot].set(-atoms[slot])
        new = mean + atoms[slot], shifted, counts.at[slot].set(old[3]), counts[slot]
        before, after = jax.vmap(log_density)(*map(jnp.stack, zip(old, new, strict=True)))
        accept = effect["has_sticks"] & (jnp.log(threshold) < after - before)
        mean, atoms, counts, _ = select(accept, new, old)
        return mean, {
            "atoms": atoms,
            "labels": jnp.where(accept & is_zero, slot, effect["labels"]),
            "zero": jnp.where(accept, ~is_zero & (effect["labels"] == slot), effect["zero"]),
            "log_weights": jnp.where(
                effect["has_sticks"],
                draw_weights(effect["key"][1], counts, effect["concentration"]),
                effect["log_weights"],
            ),
        }

    names = "atoms", "labels", "zero", "log_weights", "log_variances", "concentration"
    by_effect = {name: sites[name] for name in names} | {
        "counts": counts_at(sites, data),
        "present": layout.present,
        "has_sticks": has_sticks(layout),
        "key": jax.random.split(key, (len(layout.units), 2)),
    }
    mean, updated = lax.scan(update, sites["mean"], by_effect)
    return updated | {"mean": mean}
