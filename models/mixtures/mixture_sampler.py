"""The blocked Gibbs, slice and Pólya urn samplers of the Dirichlet process mixture.

The notation is that of `mixture`. Equations, algorithms and appendices are cited from Luo and
Daniels, BNPqte.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from bayesnp.kernels.arrays import lookup
from bayesnp.kernels.block import Block, Context, Data, Gibbs, Info, Seldom, Sites, State
from bayesnp.kernels.clusters import normals, split_merge, sticks, urn
from bayesnp.kernels.clusters.labels import by_rows, pick_each
from bayesnp.kernels.clusters.normals import Base, Moments, Noise, Normals, bartlett_shapes
from bayesnp.kernels.clusters.sticks import Gamma, SticksBlock, UrnWeightsBlock
from bayesnp.kernels.sweep import Sampler
from bayesnp.kernels.variates.standard import log_gamma, open_uniform
from bayesnp.models.mixtures import base_moves
from bayesnp.models.mixtures.atom_priors import NormalInverseWishart
from bayesnp.models.mixtures.mixture import Normal, Prior, Wishart, mixture

HYPERPARAMETERS = "concentration", "base_mean", "base_weight", "base_scale"
SELDOM = 8
"""The moves that integrate the atoms out are costly, so they run once in this many sweeps."""


def base_at(sites: Sites, data: Data) -> Base:
    df = data["prior"].base_df
    return Base(sites["base_mean"], sites["base_weight"], df, sites["base_scale"])


def moments_at(sites: Sites, data: Data) -> Moments:
    size = len(data["prior"].slots)
    return normals.moments(data["y"].T, data["present"], sites["labels"], size, data["rounding"])


def draw_labels(key: Array, sites: Sites, data: Data) -> Sites:
    """Draw all labels at once, by step 3 of appendix C: P(z_i = k) ∝ w_k N(y_i | μ_k, Σ_k)."""
    atoms, points = sites["atoms"], data["y"].T
    log_weights = (sites["log_weights"] - atoms.rounding_penalty(data["rounding"]))[:, None]

    def draw(points: Array, uniform: Array) -> Array:
        return pick_each(log_weights + atoms.log_density(points), uniform)

    return {"labels": by_rows(draw, points, open_uniform(key, points.shape[1:], points.dtype))}


def draw_sliced_labels(key: Array, sites: Sites, data: Data) -> Sites:
    """Draw a slice variable for each row, and then its label among the clusters above the slice.

    That is::

        u_i ~ Uniform(0, w_{z_i})
        P(z_i = k) ∝ 1[w_k ≥ u_i] N(y_i | μ_k, Σ_k)
    """
    atoms, points, log_weights = sites["atoms"], data["y"].T, sites["log_weights"]
    height, uniform = open_uniform(key, (2, points.shape[1]), points.dtype)
    log_slices = lookup(log_weights, sites["labels"]) + jnp.log(height)

    def draw(points: Array, log_slices: Array, uniform: Array) -> Array:
        log_densities = atoms.log_fit(points, data["rounding"])
        return pick_each(
            jnp.where(log_weights[:, None] >= log_slices, log_densities, -jnp.inf), uniform
        )

    return {"labels": by_rows(draw, points, log_slices, uniform)}


def draw_urn_labels(key: Array, sites: Sites, data: Data) -> Sites:
    """Draw the labels one by one with the weights integrated out, by algorithm 1.

    This is Neal's algorithm 8 with one auxiliary atom. A row joins a cluster in proportion to the
    number of its other rows times its density, or opens one in proportion to α times the density
    under the auxiliary atom.
    """
    present = data["present"]
    atom_key, key = jax.random.split(key)
    auxiliary_atoms = NormalInverseWishart(base_at(sites, data)).sample(atom_key, present.shape)
    uniform = open_uniform(key, present.shape, present.dtype)
    rows = data["y"].T, present, uniform
    labels, atoms = urn.reseat(
        sites["labels"],
        sites["atoms"],
        auxiliary_atoms,
        *rows,
        sites["concentration"],
        data["rounding"],
    )
    return {"labels": labels, "atoms": atoms}


@dataclass(frozen=True)
class SplitMergeBlock(Block):
    """One Metropolis-Hastings attempt to split a cluster or to merge two.

    The weights and the atoms are integrated out, so they must be drawn afresh after this block.
    `ordered` says that the clusters have a stick-breaking order. The proposal then includes a new
    order, and the acceptance ratio corrects for the truncation.
    """

    ordered: bool

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        labels = self.labels(key, state.sites, context.data)
        return State(state.sites | {"labels": labels}, {}), {}

    def labels(self, key: Array, sites: Sites, data: Data) -> Array:
        keys, old, alpha = jax.random.split(key, 3), sites["labels"], sites["concentration"]
        rows = split_merge.Rows(data["y"].T, data["present"], data["rounding"])
        counts = sticks.count(old, rows.present, len(data["prior"].slots))
        base = base_at(sites, data)
        new, log_ratio = split_merge.propose(keys[0], old, counts, rows, base, alpha)
        if self.ordered:
            new_index, log_weight = sticks.reorder(
                keys[1], sticks.count(new, rows.present, len(counts)), alpha
            )
            new = lookup(new_index, new)
            log_ratio += log_weight - sticks.log_truncation(counts[-1], alpha)
        return jnp.where(jnp.log(open_uniform(keys[2], (), counts.dtype)) < log_ratio, new, old)


def move_base(key: Array, sites: Sites, data: Data) -> Sites:
    """Metropolis steps on m, λ and Ψ. The atoms are integrated out, and must be drawn next."""
    if len(data["y"]) > base_moves.MOST_ROWS:
        return {}
    stats = moments_at(sites, data)
    return _base_sites(base_moves.move(key, base_at(sites, data), stats, data["prior"]))


def _base_sites(base: Base) -> Sites:
    return {"base_mean": base.mean, "base_weight": base.weight, "base_scale": base.scale}


def draw_atoms(key: Array, sites: Sites, data: Data) -> Sites:
    """Draw the occupied clusters' atoms, then the base given those alone, then the empty atoms.

    An occupied cluster's atom comes from its normal-inverse-Wishart posterior, and an empty one's
    from the new base. Empty atoms say nothing about the base, and conditioning on them would only
    slow its mixing.
    """
    prior = data["prior"]
    stats = moments_at(sites, data)
    base = base_at(sites, data)
    occupied, size = stats.counts > 0, len(base.mean)
    # One call draws all the gamma variates: a row for each atom, one for Ψ, and one for λ.
    scale_df = getattr(prior.base_scale, "df", base.df) + base.df * occupied.sum()
    shapes = bartlett_shapes(jnp.append(base.df + stats.counts, scale_df), size)
    prior_shape = prior.base_weight.shape if isinstance(prior.base_weight, Gamma) else 1.0
    weight_shape = jnp.full((1, size), prior_shape + size * occupied.sum() / 2)
    gamma_key, normal_key = jax.random.split(key)
    gammas = log_gamma(gamma_key, jnp.concatenate([shapes, weight_shape]))
    noise = Noise.of(normal_key, gammas[:-1])
    atom_noise, base_noise = (Noise(*(part[rows] for part in noise)) for rows in (slice(-1), -1))

    atoms = normals.draw(normals.posterior(base, stats), atom_noise)
    base = draw_base(base, prior, atoms, occupied, base_noise, jnp.exp(gammas[-1, 0]))
    atoms = jax.tree.map(
        lambda old, new: jnp.where(occupied, old.T, new.T).T, atoms, normals.draw(base, atom_noise)
    )
    return {"atoms": atoms} | _base_sites(base)


def draw_base(
    base: Base, prior: Prior, atoms: Normals, occupied: Array, noise: Noise, gamma: Array
) -> Base:
    """Draw those of m, λ and Ψ that are learned, by equations 31 to 33.

    The priors are N(c, R), Gamma(a, b) and Wishart(ν₀, B⁻¹). There are d columns, P_k is the
    inverse of cluster k's covariance, and sums run over the K occupied clusters::

        m ~ N(V (R⁻¹ c + λ Σ P_k μ_k), V),  where V = (R⁻¹ + λ Σ P_k)⁻¹
        λ ~ Gamma(a + K d / 2, b + Σ (μ_k − m)ᵀ P_k (μ_k − m) / 2)
        Ψ ~ Wishart(ν₀ + K ν, (B + Σ P_k)⁻¹)

    The caller draws the random inputs. `noise` holds the standard normals for m and the Bartlett
    factor for Ψ. `gamma` is a gamma variate with rate 1 and the shape of λ's conditional.
    """
    root = jnp.where(occupied[:, None, None], atoms.root, 0.0)
    precision = jnp.einsum("kij,kil->jl", root, root)

    def scores(mean: Array) -> Array:
        return jnp.sum(root * (atoms.mean - mean)[:, None], axis=-1)

    if isinstance(prior.base_mean, Normal):
        center, prior_precision = prior.base_mean.mean, prior.base_mean.scale**-2
        factor = normals.cholesky(base.weight * precision + jnp.diag(prior_precision))
        gradient = base.weight * jnp.einsum("kij,ki->j", root, scores(base.mean))
        whitened = solve_triangular(
            factor, gradient + prior_precision * (center - base.mean), lower=True
        )
        step = solve_triangular(factor, whitened + noise.normal, lower=True, trans=1)
        base = base._replace(mean=base.mean + step)
    if isinstance(prior.base_weight, Gamma):
        rate = prior.base_weight.rate + jnp.sum(scores(base.mean) ** 2) / 2
        base = base._replace(weight=gamma / rate)
    if isinstance(prior.base_scale, Wishart):
        scale_root = normals.wishart_root(noise.bartlett, prior.base_scale.rate + precision)
        base = base._replace(scale=scale_root.T @ scale_root)
    return base


def start(key: Array, data: Data) -> Sites:
    """Start with 4 to 12 clusters centred on random rows, and with typical hyperparameters."""
    prior, points = data["prior"], data["y"].T
    size, width = len(prior.slots), len(points)
    uniform = open_uniform(key, (size + 2,), points.dtype)
    used = jnp.arange(size) < jnp.clip(3 + 9 * uniform[-1], 1, max(size - 1, 1))
    rows = (uniform[:size] * data["present"].sum()).astype(jnp.int32)  # padding comes last
    atoms = Normals(data["y"][rows], jnp.broadcast_to(4 * jnp.eye(width), (size, width, width)))
    log_weights = jnp.where(used, -jnp.log(used.sum()), -jnp.inf)
    labels = by_rows(lambda chunk: (log_weights[:, None] - atoms.squares(chunk)).argmax(0), points)
    sites = {name: typical(getattr(prior, name), uniform[-2]) for name in HYPERPARAMETERS}
    return sites | {"atoms": atoms, "log_weights": log_weights, "labels": labels}


def typical(prior: Gamma | Normal | Wishart | Array, uniform: Array) -> Array:
    """A starting value: the fixed value or the prior mean, times 1/4 to 1 for a gamma prior."""
    if isinstance(prior, Gamma):
        return prior.shape / prior.rate * 4 ** (uniform - 1)
    if isinstance(prior, Wishart):
        return jnp.diag(prior.df / jnp.diag(prior.rate))
    return prior.mean if isinstance(prior, Normal) else prior


def record(sites: Sites, data: Data) -> Sites:
    """Keep the weights, atoms and cluster sizes. Labels can be redrawn from weights and atoms."""
    atoms = sites["atoms"]
    kept = {name: sites[name] for name in (*HYPERPARAMETERS, "log_weights")}
    kept |= {"mean": atoms.mean, "root": atoms.root}
    stats = moments_at(sites, data)
    return kept | {
        "counts": stats.counts,
        "log_likelihood": normals.log_likelihood(atoms, stats),
        "log_evidence": normals.log_evidence(base_at(sites, data), stats),
    }


LABEL_STEPS = {"blocked": draw_labels, "neal8": draw_urn_labels, "slice": draw_sliced_labels}


def sampler(method: str) -> Sampler:
    weights = UrnWeightsBlock if method == "neal8" else SticksBlock
    # The atoms are redrawn given the labels, so they need not be permuted with the clusters.
    blocks = (
        Gibbs("labels", LABEL_STEPS[method]),
        Seldom.of(SplitMergeBlock("split_merge", ordered=method != "neal8"), SELDOM),
        weights("log_weights", "labels", "concentration"),
        Seldom.of(Gibbs("base", move_base), SELDOM),
        Gibbs("atoms", draw_atoms),
    )
    return Sampler(mixture, blocks, start, record)
