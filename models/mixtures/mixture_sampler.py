"""The mixture's blocked, slice and urn samplers. Equations and appendices are BNPqte's."""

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
"""The moves that integrate the atoms out cost more than a sweep, and come once in so many."""


def base_at(sites: Sites, data: Data) -> Base:
    df = data["prior"].base_df
    return Base(sites["base_mean"], sites["base_weight"], df, sites["base_scale"])


def moments_at(sites: Sites, data: Data) -> Moments:
    size = len(data["prior"].slots)
    return normals.moments(data["y"].T, data["present"], sites["labels"], size, data["rounding"])


def draw_labels(key: Array, sites: Sites, data: Data) -> Sites:
    """Step 3 of appendix C."""
    atoms, points = sites["atoms"], data["y"].T
    log_weights = (sites["log_weights"] - atoms.blur(data["rounding"]))[:, None]

    def draw(points: Array, uniform: Array) -> Array:
        return pick_each(log_weights + atoms.log_density(points), uniform)

    return {"labels": by_rows(draw, points, open_uniform(key, points.shape[1:], points.dtype))}


def draw_sliced_labels(key: Array, sites: Sites, data: Data) -> Sites:
    """A slice under each row's weight, then its label from the clusters that rise above it."""
    atoms, points, log_weights = sites["atoms"], data["y"].T, sites["log_weights"]
    height, uniform = open_uniform(key, (2, points.shape[1]), points.dtype)
    log_slices = lookup(log_weights, sites["labels"]) + jnp.log(height)

    def draw(points: Array, log_slices: Array, uniform: Array) -> Array:
        fits = atoms.log_fit(points, data["rounding"])
        return pick_each(jnp.where(log_weights[:, None] >= log_slices, fits, -jnp.inf), uniform)

    return {"labels": by_rows(draw, points, log_slices, uniform)}


def draw_urn_labels(key: Array, sites: Sites, data: Data) -> Sites:
    """Algorithm 1, with the weights integrated out."""
    present = data["present"]
    offer_key, key = jax.random.split(key)
    offers = NormalInverseWishart(base_at(sites, data)).sample(offer_key, present.shape)
    uniform = open_uniform(key, present.shape, present.dtype)
    rows = data["y"].T, present, uniform
    labels, atoms = urn.reseat(
        sites["labels"], sites["atoms"], offers, *rows, sites["concentration"], data["rounding"]
    )
    return {"labels": labels, "atoms": atoms}


@dataclass(frozen=True)
class SplitMergeBlock(Block):
    """One try. The weights and the atoms must be drawn afresh after it.

    If the slots are `ordered` as sticks, the new partition also gets a new order.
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
            place, log_weight = sticks.reorder(
                keys[1], sticks.count(new, rows.present, len(counts)), alpha
            )
            new = lookup(place, new)
            log_ratio += log_weight - sticks.log_truncation(counts[-1], alpha)
        return jnp.where(jnp.log(open_uniform(keys[2], (), counts.dtype)) < log_ratio, new, old)


def move_base(key: Array, sites: Sites, data: Data) -> Sites:
    """With the atoms integrated out, so those must be drawn next."""
    if len(data["y"]) > base_moves.MOST_ROWS:
        return {}
    stats = moments_at(sites, data)
    return _base_sites(base_moves.move(key, base_at(sites, data), stats, data["prior"]))


def _base_sites(base: Base) -> Sites:
    return {"base_mean": base.mean, "base_weight": base.weight, "base_scale": base.scale}


def draw_atoms(key: Array, sites: Sites, data: Data) -> Sites:
    """The occupied atoms, then the base given those alone, then the empty atoms.

    Empty atoms say nothing about the base, and would only hold it back.
    """
    prior = data["prior"]
    stats = moments_at(sites, data)
    base = base_at(sites, data)
    occupied, size = stats.counts > 0, len(base.mean)
    # All the gamma variates in one call: a row for each atom, then Ψ, then λ.
    scale_df = getattr(prior.base_scale, "df", base.df) + base.df * occupied.sum()
    shapes = bartlett_shapes(jnp.append(base.df + stats.counts, scale_df), size)
    own = prior.base_weight.shape if isinstance(prior.base_weight, Gamma) else 1.0
    weight_shape = jnp.full((1, size), own + size * occupied.sum() / 2)
    gamma_key, normal_key = jax.random.split(key)
    gammas = log_gamma(gamma_key, jnp.concatenate([shapes, weight_shape]))
    noise = Noise.of(normal_key, gammas[:-1])
    of_atoms, of_base = (Noise(*(part[rows] for part in noise)) for rows in (slice(-1), -1))

    atoms = normals.draw(normals.posterior(base, stats), of_atoms)
    base = draw_base(base, prior, atoms, occupied, of_base, jnp.exp(gammas[-1, 0]))
    atoms = jax.tree.map(
        lambda old, new: jnp.where(occupied, old.T, new.T).T, atoms, normals.draw(base, of_atoms)
    )
    return {"atoms": atoms} | _base_sites(base)


def draw_base(
    base: Base, prior: Prior, atoms: Normals, occupied: Array, noise: Noise, gamma: Array
) -> Base:
    """Equations 31 to 33, for the hyperparameters that are learned."""
    root = jnp.where(occupied[:, None, None], atoms.root, 0.0)
    precision = jnp.einsum("kij,kil->jl", root, root)

    def scores(mean: Array) -> Array:
        return jnp.sum(root * (atoms.mean - mean)[:, None], axis=-1)

    if isinstance(prior.base_mean, Normal):
        center, own = prior.base_mean.mean, prior.base_mean.scale**-2
        factor = normals.cholesky(base.weight * precision + jnp.diag(own))
        slope = base.weight * jnp.einsum("kij,ki->j", root, scores(base.mean))
        white = solve_triangular(factor, slope + own * (center - base.mean), lower=True)
        step = solve_triangular(factor, white + noise.normal, lower=True, trans=1)
        base = base._replace(mean=base.mean + step)
    if isinstance(prior.base_weight, Gamma):
        rate = prior.base_weight.rate + jnp.sum(scores(base.mean) ** 2) / 2
        base = base._replace(weight=gamma / rate)
    if isinstance(prior.base_scale, Wishart):
        half = normals.wishart_root(noise.bartlett, prior.base_scale.rate + precision)
        base = base._replace(scale=half.T @ half)
    return base


def start(key: Array, data: Data) -> Sites:
    """From 4 to 12 clusters about random rows, with the hyperparameters at typical values."""
    prior, points = data["prior"], data["y"].T
    size, width = len(prior.slots), len(points)
    uniform = open_uniform(key, (size + 2,), points.dtype)
    used = jnp.arange(size) < jnp.clip(3 + 9 * uniform[-1], 1, max(size - 1, 1))
    rows = (uniform[:size] * data["present"].sum()).astype(jnp.int32)  # padding comes last
    atoms = Normals(data["y"][rows], jnp.broadcast_to(4 * jnp.eye(width), (size, width, width)))
    log_weights = jnp.where(used, -jnp.log(used.sum()), -jnp.inf)
    labels = by_rows(lambda own: (log_weights[:, None] - atoms.squares(own)).argmax(0), points)
    sites = {name: typical(getattr(prior, name), uniform[-2]) for name in HYPERPARAMETERS}
    return sites | {"atoms": atoms, "log_weights": log_weights, "labels": labels}


def typical(prior: Gamma | Normal | Wishart | Array, uniform: Array) -> Array:
    if isinstance(prior, Gamma):
        return prior.shape / prior.rate * 4 ** (uniform - 1)
    if isinstance(prior, Wishart):
        return jnp.diag(prior.df / jnp.diag(prior.rate))
    return prior.mean if isinstance(prior, Normal) else prior


def record(sites: Sites, data: Data) -> Sites:
    """The mixing measure and the clusters' sizes. Labels can be drawn again from those."""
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
    # The atoms are drawn afresh given the labels, so they need not follow a new order.
    blocks = (
        Gibbs("labels", LABEL_STEPS[method]),
        Seldom.of(SplitMergeBlock("split_merge", ordered=method != "neal8"), SELDOM),
        weights("log_weights", "labels", "concentration"),
        Seldom.of(Gibbs("base", move_base), SELDOM),
        Gibbs("atoms", draw_atoms),
    )
    return Sampler(mixture, blocks, start, record)
