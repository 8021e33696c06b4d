"""The hierarchical mixture's sampler, with moves of the groups between classes."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from bayesnp.kernels.arrays import lookup, sum_rows
from bayesnp.kernels.block import Context, Data, Gibbs, Info, Seldom, Sites, State
from bayesnp.kernels.clusters import franchise, group_splits, sticks
from bayesnp.kernels.clusters.labels import by_rows, pick_each
from bayesnp.kernels.clusters.sticks import Gamma, SticksBlock
from bayesnp.kernels.sweep import Sampler
from bayesnp.kernels.variates.standard import open_uniform
from bayesnp.models.mixtures import hierarchical_sampler, mixture_sampler
from bayesnp.models.mixtures.hierarchical_sampler import SharedWeightsBlock
from bayesnp.models.mixtures.nested import nested

CLASSES_EVERY = 4
"""The classes are drawn once in this many sweeps.

Their draw costs as much as the rest of a sweep, and they mix faster than the clusters.
"""


def class_sizes(classes: Array, data: Data) -> Array:
    """The number of groups in each class."""
    return sticks.count(classes, jnp.ones_like(data["groups"].slots), len(data["prior"].slots))


def group_log_likelihoods(sites: Sites, data: Data) -> Array:
    """Each group's log likelihood in each class, with the rows' labels summed out.

    The result is by class and group, and is right up to a constant for each group.
    """
    atoms, groups, weights = sites["atoms"], data["groups"], jnp.exp(sites["own_log_weights"])

    def row_log_likelihoods(points: Array, present: Array) -> Array:
        log_densities = atoms.log_fit(points, data["rounding"])
        densities = weights @ jnp.exp(log_densities - log_densities.max(0))
        return present * jnp.log(densities.clip(jnp.finfo(log_densities.dtype).tiny))

    by_row = by_rows(row_log_likelihoods, data["y"].T, data["present"])
    return sum_rows(by_row.T, groups.codes, len(groups.slots)).T


def draw_classes(key: Array, sites: Sites, data: Data) -> Sites:
    """Draw each group's class with its rows' labels summed out, so those must be drawn next.

    Given the labels, a large group could never change its class. With f_k for the density of atom
    k::

        P(c_g = c) ∝ ω_c Π_{i in group g} Σ_k π_ck f_k(y_i)
    """
    logits = sites["class_log_weights"][:, None] + group_log_likelihoods(sites, data)
    return {"classes": pick_each(logits, open_uniform(key, logits.shape[1:], logits.dtype))}


def split_or_merge_classes(key: Array, sites: Sites, data: Data) -> Sites:
    """One Metropolis-Hastings attempt to split a class or merge two, with a new order of classes.

    ω and each π_c are integrated out, so they must be drawn afresh.
    """
    keys, old, groups = jax.random.split(key, 3), sites["classes"], data["groups"]
    shape, concentration = (len(old), len(data["prior"].slots)), sites["group_concentration"]
    counts = franchise.count(groups.codes, sites["labels"], data["present"], shape)
    parameters = franchise.parameters(sites["similarity"], sites["log_weights"])
    sizes = class_sizes(old, data)
    new, log_ratio = group_splits.propose(keys[0], old, sizes, counts, parameters, concentration)
    new_index, log_weight = sticks.reorder(keys[1], class_sizes(new, data), concentration)
    log_ratio += log_weight - sticks.log_truncation(sizes[-1], concentration)
    accept = jnp.log(open_uniform(keys[2], (), sizes.dtype)) < log_ratio
    return {"classes": jnp.where(accept, lookup(new_index, new), old)}


@dataclass(frozen=True)
class ClassSticksBlock(SticksBlock):
    """Draws ω, κ and the classes' order, given the number of groups in each class."""

    def prior(self, data: Data) -> Gamma | Array:
        return data["group_concentration"]

    def counts(self, sites: Sites, data: Data) -> Array:
        return class_sizes(sites["classes"], data)


@dataclass(frozen=True)
class JointCapacityBlock(SharedWeightsBlock):
    """`SharedWeightsBlock`, whose `at_capacity` also reports on the classes.

    Classes and clusters have one truncation level, so one statistic says whether it binds either.
    """

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        is_full = sticks.at_capacity(class_sizes(state.sites["classes"], context.data))
        state, info = super().step(key, state, context)
        return state, {"at_capacity": info["at_capacity"] | is_full}


def start(key: Array, data: Data) -> Sites:
    """Start as the hierarchical mixture does, with the groups in one to eight random classes."""
    sites, size = hierarchical_sampler.start(key, data), len(data["prior"].slots)
    shape, dtype = (len(data["groups"].slots) + 2,), data["present"].dtype
    uniform = open_uniform(jax.random.fold_in(key, 2), shape, dtype)
    used = jnp.ceil(min(8, size) * uniform[-1])
    return sites | {
        "classes": (used * uniform[:-2]).astype(jnp.int32).clip(max=size - 1),
        "class_log_weights": jnp.where(jnp.arange(size) < used, -jnp.log(used), -jnp.inf),
        "own_log_weights": jnp.tile(sites["log_weights"], (size, 1)),
        "group_concentration": mixture_sampler.typical(data["group_concentration"], uniform[-2]),
    }


def record(sites: Sites, data: Data) -> Sites:
    extra = {name: sites[name] for name in ("classes", "class_log_weights", "group_concentration")}
    return hierarchical_sampler.record(sites, data) | extra


def sampler() -> Sampler:
    # Each π_c is redrawn given the labels, so it need not be permuted with classes or clusters.
    blocks = (
        Seldom.of(Gibbs("classes", draw_classes), CLASSES_EVERY),
        *hierarchical_sampler.LABEL_BLOCKS,
        Gibbs("class_split_merge", split_or_merge_classes),
        ClassSticksBlock("class_log_weights", "classes", "group_concentration"),
        JointCapacityBlock("log_weights", "labels", "concentration"),
        *hierarchical_sampler.GIVEN_LABELS,
    )
    return Sampler(nested, blocks, start, record, quick_codegen=True)
