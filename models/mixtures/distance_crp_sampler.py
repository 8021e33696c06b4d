"""The sampler of the distance dependent Chinese restaurant process.

The links are drawn with the atoms integrated out. The base measure and the atoms are then updated
as in the Dirichlet process mixture.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from bayesnp.kernels.block import Block, Context, Data, Gibbs, Info, Sites, State
from bayesnp.kernels.clusters import links, normals
from bayesnp.kernels.clusters.normals import Normals
from bayesnp.kernels.clusters.sticks import Gamma
from bayesnp.kernels.probes import probe_rows
from bayesnp.kernels.sweep import Sampler
from bayesnp.kernels.variates.standard import open_uniform
from bayesnp.models.distributions.gamma_family import wishart_noise
from bayesnp.models.mixtures import mixture_sampler
from bayesnp.models.mixtures.atom_priors import NormalRows
from bayesnp.models.mixtures.distance_crp import distance_crp
from bayesnp.models.mixtures.mixture_sampler import HYPERPARAMETERS, base_at, moments_at


@dataclass(frozen=True)
class LinksBlock(Block):
    """Draws each row's link in turn, and then shifts clusters' first rows by Metropolis steps.

    The atoms are integrated out, so they must be drawn afresh after this block. A link that joins
    two clusters has its prior weight times the ratio of their joint marginal likelihood to the
    product of their separate ones. The statistic `changed` is the share of links that changed.
    """

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        sites, data, keys = state.sites, context.data, jax.random.split(key)
        old, near, present = sites["links"], data["near"], data["present"]
        evidence = links.Evidence.of(data["y"].T, present, data["rounding"], base_at(sites, data))
        new = links.relink(keys[0], old, near, evidence, sites["concentration"])
        new = links.shift_cluster_roots(keys[1], new, near, evidence)
        info = {"changed": jnp.sum(new != old) / present.sum()}
        return State(sites | {"links": new, "labels": near.roots(new)}, {}), info


def draw_concentration(key: Array, sites: Sites, data: Data) -> Sites:
    """Draw α given the links, if it is learned, with an auxiliary variate for each row.

    The prior is Gamma(a, b), and f(d_ij) is the weight of a link from row i to row j. Only the rows
    i that have an earlier neighbour take part::

        w_i ~ Exponential(α + Σ_j f(d_ij))
        α ~ Gamma(a + the number that link to themselves, b + Σ w_i)
    """
    if not isinstance(prior := data["prior"].concentration, Gamma):
        return {}
    given = sites["concentration"], sites["links"], data["near"].reach, prior
    return {"concentration": links.draw_concentration(key, *given)}


def start(key: Array, data: Data) -> Sites:
    """Link each row to its nearest earlier row, or at random to itself.

    About one row in 3 to 30 links to itself, at a rate that differs between chains.
    """
    prior, near, (size, width) = data["prior"], data["near"], data["y"].shape
    uniform = open_uniform(key, (size + 2,), near.reach.dtype)
    new = ((near.reach > 0) & (uniform[:-2] > 0.3 * 0.1 ** uniform[-1])).astype(jnp.int32)
    atoms = Normals(data["y"], jnp.broadcast_to(jnp.eye(width), (size, width, width)))
    sites = {k: mixture_sampler.typical(getattr(prior, k), uniform[-2]) for k in HYPERPARAMETERS}
    return sites | {"links": new, "labels": near.roots(new), "atoms": atoms}


def record(sites: Sites, data: Data) -> Sites:
    """Keep the labels, renumbered from 0, and the hyperparameters. Atoms can be redrawn later."""
    atoms, labels, stats = sites["atoms"], sites["labels"], moments_at(sites, data)
    numbers = jnp.cumsum(stats.counts > 0) - 1
    probes = probe_rows(data["present"].sum().astype(jnp.int32))
    return {name: sites[name] for name in HYPERPARAMETERS} | {
        "labels": numbers[labels].astype(jnp.int16 if len(labels) < 2**15 else jnp.int32),
        "num_clusters": numbers[-1] + 1,
        "log_likelihood": normals.log_likelihood(atoms, stats),
        "log_density": NormalRows(atoms.at(labels[probes])).log_prob(data["y"][probes]),
    }


def rows_given(key: Array, kept: Sites, data: Data) -> NormalRows:
    """Each row's distribution, under atoms that are drawn given what `record` kept."""
    sites = kept | {"labels": kept["labels"].astype(jnp.int32)}
    base = normals.posterior(base_at(sites, data), moments_at(sites, data))
    noise = wishart_noise(key, base.df, data["y"].shape[1], base.df.shape)
    return NormalRows(normals.draw(base, noise).at(sites["labels"]))


def sampler() -> Sampler:
    blocks = (
        LinksBlock("links"),
        Gibbs("concentration", draw_concentration),
        Gibbs("base", mixture_sampler.move_base),
        Gibbs("atoms", mixture_sampler.draw_atoms),
    )
    return Sampler(distance_crp, blocks, start, record, double=True)
