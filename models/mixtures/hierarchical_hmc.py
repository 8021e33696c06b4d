"""Marginal HMC for the hierarchical mixture: Hamiltonian steps with the labels summed out.

The notation is that of `hierarchical`. The atoms, shared weights β and group weights π of the first
`marginal_hmc.SLOTS` clusters move together. Group g has n_g rows. Its weights are multiplied by an
auxiliary total T_g ~ Gamma(α + n_g). The products T_g π_gk then have independent Gamma(α β_k)
priors, and a row's likelihood is linear in them. Groups without rows are integrated out.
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
from bayesnp.kernels.clusters import franchise, marginal_hmc, sticks
from bayesnp.kernels.clusters.labels import by_rows
from bayesnp.kernels.clusters.normals import Base, Normals
from bayesnp.kernels.variates.standard import log_gamma
from bayesnp.models.mixtures.mixture_sampler import base_at

MOST_COLUMNS = 3
"""With more columns the move is skipped: clusters seldom overlap much, and a step is costly."""


class Place(NamedTuple):
    """A position on the Hamiltonian trajectory, or a displacement of one.

    `shared` holds the logits of the shared weights. `groups` holds the groups' gamma variates T_g
    π_gk on a variance-stabilised scale, by cluster and group.
    """

    shared: Array
    groups: Array
    atoms: Normals


def pushed(atoms: Normals, by: Normals, counts: Array, base: Base) -> Normals:
    """Displace each atom by `by`, in units of roughly its posterior spread given `counts` rows.

    The mean's step is scaled by the atom's own covariance. The root of Σ⁻¹ is multiplied by the
    Cayley transform (I − A / 2)⁻¹ (I + A / 2), where A is the scaled lower triangle of `by.root`.
    That preserves the left Haar measure on triangular matrices. Displacing by the negative of `by`
    undoes the step.
    """
    identity = jnp.eye(atoms.mean.shape[-1])
    shift = by.mean * rsqrt(counts + base.weight + 1)[:, None] / 2
    generator = jnp.tril(by.root) * rsqrt((counts + base.df + 2)[:, None, None] * (1 + identity))
    root = dense.solve(identity - generator / 2, _times(identity + generator / 2, atoms.root))
    steps = (dense.solve(one_root, shift[..., None])[..., 0] for one_root in (atoms.root, root))
    return Normals(atoms.mean + sum(steps), root)


def _times(left: Array, right: Array) -> Array:
    """A batched matrix product, written as a sum."""
    return jnp.sum(left[..., None] * right[..., None, :, :], axis=-2)


def log_atoms(atoms: Normals, base: Base) -> Array:
    """Each atom's log prior, up to a constant, under the measure that `pushed` preserves."""
    size, deviation = len(base.mean), atoms.mean - base.mean
    powers = base.df - size + 2 * jnp.arange(1, size + 1)
    scatter = base.scale + base.weight * deviation[:, None] * deviation[..., None]
    log_diag = jnp.log(jnp.sum(atoms.root * jnp.eye(size), axis=-1))
    return jnp.sum(
        powers * log_diag - jnp.sum(_times(atoms.root, scatter) * atoms.root, -1) / 2, -1
    )


def move(key: Array, sites: Sites, owners: Array, data: Data, num_steps: int) -> Sites:
    """One Hamiltonian trajectory of `num_steps` steps, with its Metropolis test.

    `owners` holds each row's index into the group weights. The first clusters' shared weights keep
    their sum. The labels must be drawn next, and then the weights of any group without rows.
    """
    total_key, key = jax.random.split(key)
    atoms, shared, similarity = sites["atoms"], sites["log_weights"], sites["similarity"]
    base, points, present = base_at(sites, data), data["y"].T, data["present"]
    size = min(marginal_hmc.SLOTS, len(shared) - 1)
    n_rows = sticks.count(owners, present, len(sites["own_log_weights"]))
    has_rows, log_gammas = (
        n_rows > 0,
        sites["own_log_weights"].T + log_gamma(total_key, similarity + n_rows),
    )
    log_first, log_rest = logsumexp(shared[:size]), logsumexp(shared[size:])

    def log_joint(log_gammas: Array, atoms: Normals, points: Array, owners: Array) -> Array:
        return lookup(log_gammas, owners) + atoms.log_fit(points, data["rounding"])

    def at_start(points: Array, owners: Array) -> Array:
        return marginal_hmc.whole_and_rest(log_joint(log_gammas, atoms, points, owners), size)

    log_start, rest_share = by_rows(at_start, points, owners)

    def shared_at(point: Place) -> Array:
        return log_first + jax.nn.log_softmax(point.shared)

    def log_terms(point: Place) -> tuple[Array, ...]:
        (logs, log_jacobians), weights = (
            marginal_hmc.from_variance_stabilised(point.groups),
            shared_at(point),
        )
        shapes = franchise.parameters(similarity, weights)[:, None]
        group_terms = has_rows * (shapes * logs - jnp.exp(logs) + log_jacobians - gammaln(shapes))
        first_share = jnp.exp(log_joint(logs, point.atoms, points, owners) - log_start).sum(0)
        cluster_terms = marginal_hmc.log_sticks(weights, log_rest) + log_atoms(point.atoms, base)
        return group_terms, present * jnp.log(rest_share + first_share), cluster_terms

    def push(point: Place, by: Place) -> Place:
        variates = has_rows * marginal_hmc.midway_variates(point.groups, by.groups)
        counts = jnp.sum(variates * (n_rows / (n_rows + similarity)), axis=1)
        shared = point.shared + by.shared * rsqrt(2 + has_rows.sum() + variates.sum(1) - counts)
        return Place(shared, point.groups + by.groups, pushed(point.atoms, by.atoms, counts, base))

    start = Place(
        shared[:size], marginal_hmc.variance_stabilised(log_gammas[:size]), atoms.at(slice(size))
    )
    dimension = size * (has_rows.sum() + 1 + len(points) * (len(points) + 3) / 2)
    end, accept = marginal_hmc.trajectory(key, start, push, log_terms, num_steps, dimension)
    log_gammas = jnp.concatenate(
        [marginal_hmc.from_variance_stabilised(end.groups)[0], log_gammas[size:]]
    ).T
    new = {"log_weights": shared_at(end), "own_log_weights": jax.nn.log_softmax(log_gammas)}
    return marginal_hmc.replace_first_slots(accept, new | {"atoms": end.atoms}, sites)
