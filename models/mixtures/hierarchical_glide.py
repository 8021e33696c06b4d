"""The first clusters' normals, shared weights and groups' weights move together, without labels.

A group's weights times a Gamma(α + its rows) total are independent gamma variates a priori, and a
row's likelihood is linear in them. Groups without rows are integrated out.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import rsqrt
from jax.scipy.special import gammaln, logsumexp

from bayesnp.kernels import dense
from bayesnp.kernels.arrays import lookup
from bayesnp.kernels.block import Data, Sites
from bayesnp.kernels.clusters import franchise, glide, sticks
from bayesnp.kernels.clusters.labels import by_rows
from bayesnp.kernels.clusters.normals import Base, Normals
from bayesnp.kernels.variates.standard import log_gamma
from bayesnp.models.mixtures.mixture_sampler import base_at

MOST_COLUMNS = 3
"""In more, clusters seldom overlap much, and a step is dear."""


class Place(NamedTuple):
    """`shared` are log odds, and `own` the evened variates by slot and group."""

    shared: Array
    own: Array
    atoms: Normals


def pushed(atoms: Normals, by: Normals, counts: Array, base: Base) -> Normals:
    """Each normal in its own standard units. The roots' left Haar measure is kept."""
    identity = jnp.eye(atoms.mean.shape[-1])
    shift = by.mean * rsqrt(counts + base.weight + 1)[:, None] / 2
    turn = jnp.tril(by.root) * rsqrt((counts + base.df + 2)[:, None, None] * (1 + identity))
    root = dense.solve(identity - turn / 2, _times(identity + turn / 2, atoms.root))
    steps = (dense.solve(own, shift[..., None])[..., 0] for own in (atoms.root, root))
    return Normals(atoms.mean + sum(steps), root)


def _times(left: Array, right: Array) -> Array:
    return jnp.sum(left[..., None] * right[..., None, :, :], axis=-2)


def log_atoms(atoms: Normals, base: Base) -> Array:
    """The base's density under that measure."""
    size, gap = len(base.mean), atoms.mean - base.mean
    powers = base.df - size + 2 * jnp.arange(1, size + 1)
    scatter = base.scale + base.weight * gap[:, None] * gap[..., None]
    logs = jnp.log(jnp.sum(atoms.root * jnp.eye(size), axis=-1))
    return jnp.sum(powers * logs - jnp.sum(_times(atoms.root, scatter) * atoms.root, -1) / 2, -1)


def move(key: Array, sites: Sites, owners: Array, data: Data, num_steps: int) -> Sites:
    """The labels must be drawn next, and then the weights of any group without rows."""
    total_key, key = jax.random.split(key)
    atoms, shared, similarity = sites["atoms"], sites["log_weights"], sites["similarity"]
    base, points, present = base_at(sites, data), data["y"].T, data["present"]
    size = min(glide.SLOTS, len(shared) - 1)
    rows = sticks.count(owners, present, len(sites["own_log_weights"]))
    has_rows, own = rows > 0, sites["own_log_weights"].T + log_gamma(total_key, similarity + rows)
    log_first, log_rest = logsumexp(shared[:size]), logsumexp(shared[size:])

    def log_fits(own: Array, atoms: Normals, points: Array, owners: Array) -> Array:
        return lookup(own, owners) + atoms.log_fit(points, data["rounding"])

    def at_start(points: Array, owners: Array) -> Array:
        return glide.whole_and_rest(log_fits(own, atoms, points, owners), size)

    whole, rest = by_rows(at_start, points, owners)

    def shared_at(place: Place) -> Array:
        return log_first + jax.nn.log_softmax(place.shared)

    def log_terms(place: Place) -> tuple[Array, ...]:
        (logs, slopes), weights = glide.unevened(place.own), shared_at(place)
        shapes = franchise.parameters(similarity, weights)[:, None]
        of_groups = has_rows * (shapes * logs - jnp.exp(logs) + slopes - gammaln(shapes))
        fits = jnp.exp(log_fits(logs, place.atoms, points, owners) - whole).sum(0)
        of_slots = glide.log_sticks(weights, log_rest) + log_atoms(place.atoms, base)
        return of_groups, present * jnp.log(rest + fits), of_slots

    def push(place: Place, by: Place) -> Place:
        variates = has_rows * glide.midway_variates(place.own, by.own)
        counts = jnp.sum(variates * (rows / (rows + similarity)), axis=1)
        shared = place.shared + by.shared * rsqrt(2 + has_rows.sum() + variates.sum(1) - counts)
        return Place(shared, place.own + by.own, pushed(place.atoms, by.atoms, counts, base))

    start = Place(shared[:size], glide.evened(own[:size]), atoms.at(slice(size)))
    dimension = size * (has_rows.sum() + 1 + len(points) * (len(points) + 3) / 2)
    end, accept = glide.glide(key, start, push, log_terms, num_steps, dimension)
    own = jnp.concatenate([glide.unevened(end.own)[0], own[size:]]).T
    new = {"log_weights": shared_at(end), "own_log_weights": jax.nn.log_softmax(own)}
    return glide.at_head(accept, new | {"atoms": end.atoms}, sites)
