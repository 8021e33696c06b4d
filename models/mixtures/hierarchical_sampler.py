"""A blocked Gibbs sampler of the hierarchical mixture, in the notation of `hierarchical`.

The nested mixture reuses these blocks, with its classes in the place of groups. The tables are the
auxiliary variables of the Chinese restaurant franchise. A cell is the set of rows of one group in
one cluster.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln

from bayesnp.kernels.arrays import lookup, select, sum_rows
from bayesnp.kernels.block import Context, Data, Gibbs, Info, Seldom, Sites, State
from bayesnp.kernels.clusters import franchise, split_merge, sticks
from bayesnp.kernels.clusters.franchise import Queue
from bayesnp.kernels.clusters.labels import by_rows, pick_each
from bayesnp.kernels.clusters.marginal_hmc import MarginalHMCBlock
from bayesnp.kernels.clusters.sticks import Gamma, SticksBlock
from bayesnp.kernels.sweep import Sampler
from bayesnp.kernels.variates.standard import log_dirichlet, many_log_gammas, open_uniform
from bayesnp.models.mixtures import hierarchical_hmc, mixture_sampler
from bayesnp.models.mixtures.hierarchical import hierarchical
from bayesnp.models.mixtures.mixture_sampler import SELDOM

CELLS_EVERY = 4
"""`move_cells` runs once in this many sweeps."""


def owners(sites: Sites, data: Data) -> Array:
    """Each row's index into `own_log_weights`: its group, or its group's class if there is one."""
    codes = data["groups"].codes
    return lookup(sites["classes"], codes) if "classes" in sites else codes


def counts_at(sites: Sites, data: Data) -> franchise.Counts:
    """The number of rows n_gk in each group g and cluster k."""
    shape = sites["own_log_weights"].shape
    return franchise.count(owners(sites, data), sites["labels"], data["present"], shape)


def draw_labels(key: Array, sites: Sites, data: Data) -> Sites:
    """Draw all labels at once: P(z_i = k) ∝ π_{g_i, k} N(y_i | μ_k, Σ_k)."""
    atoms, points = sites["atoms"], data["y"].T
    log_weights = (sites["own_log_weights"] - atoms.rounding_penalty(data["rounding"])).T

    def draw(points: Array, owner: Array, uniform: Array) -> Array:
        return pick_each(lookup(log_weights, owner) + atoms.log_density(points), uniform)

    uniform = open_uniform(key, points.shape[1:], points.dtype)
    return {"labels": by_rows(draw, points, owners(sites, data), uniform)}


def move_without_labels(key: Array, sites: Sites, data: Data, num_steps: int) -> Sites:
    """Run one marginal HMC trajectory, unless the rows have too many columns for it."""
    if data["y"].shape[1] > hierarchical_hmc.MOST_COLUMNS:
        return {}
    return hierarchical_hmc.move(key, sites, owners(sites, data), data, num_steps)


def move_cells(key: Array, sites: Sites, data: Data) -> Sites:
    """In each group, redraw one cell's cluster among its own and those unused by the group.

    If each group keeps to few clusters, no single row could make such a move. The cell is picked in
    proportion to its size n. With the group's weights integrated out, its new cluster is drawn
    from::

        P(k) ∝ Γ(α β_k + n) / Γ(α β_k) × Π_{i in the cell} N(y_i | μ_k, Σ_k)
    """
    atoms, labels, owner = sites["atoms"], sites["labels"], owners(sites, data)
    counts = counts_at(sites, data).T
    uniform = open_uniform(key, (2, counts.shape[1]), counts.dtype)
    old = pick_each(jnp.log(counts), uniform[0])
    is_old, moves = jnp.arange(len(counts))[:, None] == old, labels == lookup(old, owner)

    def log_densities(points: Array, present: Array) -> Array:
        return present * atoms.log_fit(points, data["rounding"])

    row_log_densities = by_rows(log_densities, data["y"].T, data["present"] * moves)
    log_probs = sum_rows(row_log_densities.T, owner, counts.shape[1]).T
    parameters = franchise.parameters(sites["similarity"], sites["log_weights"])[:, None]
    log_probs += franchise.log_rising(parameters, jnp.sum(is_old * counts, axis=0))
    new = pick_each(jnp.where(is_old | (counts == 0), log_probs, -jnp.inf), uniform[1])
    return {"labels": jnp.where(moves, lookup(new, owner), labels)}


@dataclass(frozen=True)
class SharedWeightsBlock(SticksBlock):
    """Updates α, γ and the shared weights β, with the groups' weights integrated out.

    α takes Metropolis steps given the labels. Each cluster's number of tables is drawn next, and
    once in `SELDOM` sweeps a split or merge is tried. `SticksBlock` then draws γ, the clusters'
    order and β, with tables in the place of rows. The groups' weights must be drawn next.
    """

    def counts(self, sites: Sites, data: Data) -> Array:
        return sites["tables"]

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        sites, data, keys = dict(state.sites), context.data, jax.random.split(key, 4)
        queue = Queue.of(counts_at(sites, data), len(data["present"]))
        if isinstance(prior := data["groups"].similarity, Gamma):
            old = sites["similarity"], queue, sites[self.name]
            sites["similarity"] = franchise.move_similarity(keys[0], *old, prior)
        parameters = franchise.parameters(sites["similarity"], sites[self.name])
        sites["tables"] = franchise.draw_tables(keys[1], queue, parameters)
        sites["labels"], sites["tables"] = lax.cond(
            context.sweep % SELDOM == 0,
            lambda: split_or_merge(keys[2], sites, data),
            lambda: (sites["labels"], sites["tables"]),
        )
        (sites, _), info = super().step(keys[3], State(sites, {}), context)
        return State({name: sites[name] for name in state.sites}, {}), info


def split_or_merge(key: Array, sites: Sites, data: Data) -> tuple[Array, Array]:
    """Try to split or merge clusters, with weights and atoms integrated out.

    It returns the labels and each cluster's number of tables. The proposal draws the occupied
    clusters' shared weights, makes a reversible jump, and then draws tables and an order of the
    clusters given the result. Those draws are exact conditionals of the untruncated process, so
    truncation adds only its own correction to the jump's acceptance ratio.
    """
    keys, tables, concentration = jax.random.split(key, 5), sites["tables"], sites["concentration"]
    log_weights = log_dirichlet(keys[0], jnp.append(tables, concentration))[:-1]
    parameters = franchise.parameters(sites["similarity"], log_weights)
    labels, counts, parameters, log_ratio = _jump(keys[1], sites, data, parameters)
    new_tables = franchise.draw_tables(keys[2], Queue.of(counts, len(labels)), parameters)
    new_index, log_weight = sticks.reorder(keys[3], new_tables, concentration)
    log_ratio += log_weight - sticks.log_truncation(tables[-1], concentration)
    accept = jnp.log(open_uniform(keys[4], (), tables.dtype)) < log_ratio
    proposed = lookup(new_index, labels), sticks.count(new_index, new_tables, len(new_tables))
    return select(accept, proposed, (sites["labels"], tables))


def _jump(key: Array, sites: Sites, data: Data, parameters: Array) -> tuple[Array, ...]:
    """Propose a split or merge as the plain mixture does, but under the groups' prior.

    The prior of the groups' labels replaces Ewens's formula in the acceptance ratio. It returns the
    new labels, their counts, the new Dirichlet parameters α β, and the log ratio.
    """
    keys, old, before = jax.random.split(key), sites["labels"], counts_at(sites, data)
    rows = split_merge.Rows(data["y"].T, data["present"], data["rounding"])
    given = before.sum(0), rows, mixture_sampler.base_at(sites, data), sites["concentration"]
    new, log_ratio = split_merge.propose(keys[0], old, *given)
    after, moved = counts_at(sites | {"labels": new}, data), jnp.argmax(new != old)
    pair, splits = jnp.stack([old[moved], new[moved]]), before[:, new[moved]].sum() == 0
    pair_counts, pair_parameters = jnp.where(splits, after, before)[:, pair], parameters[pair]
    log_odds, log_split_ratio = franchise.weigh_split(
        keys[1],
        pair_counts,
        pair_parameters.sum(),
        jnp.log(pair_parameters[0] / pair_parameters[1]),
        splits,
    )
    log_split_ratio -= gammaln(pair_counts.sum(0)).sum() - gammaln(pair_counts.sum())
    shares = jnp.where(splits, jax.nn.sigmoid(jnp.stack([log_odds, -log_odds])), 1)
    parameters = parameters.at[pair].set(pair_parameters.sum() * shares)
    return new, after, parameters, log_ratio + jnp.where(splits, log_split_ratio, -log_split_ratio)


def draw_group_weights(key: Array, sites: Sites, data: Data) -> Sites:
    """Draw each group's weights: π_g ~ Dirichlet(α β + n_g), for its counts n_g by cluster."""
    parameters = franchise.parameters(sites["similarity"], sites["log_weights"])
    gammas = many_log_gammas(key, parameters + counts_at(sites, data))
    return {"own_log_weights": jax.nn.log_softmax(gammas)}


def start(key: Array, data: Data) -> Sites:
    """Start as the Dirichlet process mixture does, with the same weights in every group."""
    sites, groups = mixture_sampler.start(key, data), data["groups"]
    uniform = open_uniform(jax.random.fold_in(key, 1), (), data["present"].dtype)
    return sites | {
        "similarity": mixture_sampler.typical(groups.similarity, uniform),
        "own_log_weights": jnp.tile(sites["log_weights"], (len(groups.slots), 1)),
    }


def record(sites: Sites, data: Data) -> Sites:
    kept = mixture_sampler.record(sites, data)
    del kept["log_evidence"]
    return kept | {name: sites[name] for name in ("similarity", "own_log_weights")}


LABEL_BLOCKS = (
    MarginalHMCBlock("glide", move_without_labels),
    Gibbs("labels", draw_labels),
    Seldom.of(Gibbs("cells", move_cells), CELLS_EVERY),
)
"""The blocks that move the labels or sum them out."""

GIVEN_LABELS = (
    Gibbs("own_weights", draw_group_weights),
    Seldom.of(Gibbs("base", mixture_sampler.move_base), SELDOM),
    Gibbs("atoms", mixture_sampler.draw_atoms),
)
"""The blocks that condition on the labels and on the shared weights."""


def sampler() -> Sampler:
    shared = SharedWeightsBlock("log_weights", "labels", "concentration")
    return Sampler(
        hierarchical, (*LABEL_BLOCKS, shared, *GIVEN_LABELS), start, record, quick_codegen=True
    )
