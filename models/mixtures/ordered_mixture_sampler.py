"""The sampler of stochastically ordered mixtures, in the notation of `ordered_mixture`."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logit

from bayesnp.kernels.arrays import histogram
from bayesnp.kernels.block import Data, Gibbs, Seldom, Sites
from bayesnp.kernels.clusters.labels import by_rows, pick_each
from bayesnp.kernels.clusters.marginal_hmc import MarginalHMCBlock
from bayesnp.kernels.clusters.sticks import Gamma, SticksBlock, count
from bayesnp.kernels.linear import spike_slab
from bayesnp.kernels.linear.spike_slab import Level, Slab, Sums
from bayesnp.kernels.sweep import Sampler
from bayesnp.kernels.variates.standard import log_gamma, open_uniform
from bayesnp.models.mixtures import cluster_noise, ordered_mixture_hmc, ordered_mixture_paths
from bayesnp.models.mixtures.ordered_mixture import Mixtures, Prior, ordered_mixture


def draw_labels(key: Array, sites: Sites, data: Data) -> Sites:
    """Draw all labels at once: P(z_i = k) ∝ w_k N(y_i | μ_{k, g_i}, 1 / τ_k)."""
    mixtures = Mixtures.of(sites, data["prior"])

    def draw(y: Array, group: Array, uniform: Array) -> Array:
        return pick_each(mixtures.log_fits(y, group, data["rounding"]), uniform)

    uniform = open_uniform(key, data["y"].shape, mixtures.log_weights.dtype)
    return {"labels": by_rows(draw, data["y"], data["group"], uniform)}


def residuals(sites: Sites, data: Data) -> Array:
    means = Mixtures.of(sites, data["prior"]).means
    return data["present"] * (data["y"] - means[sites["labels"], data["group"]])


def draw_step(
    uniform: Array, k: Array, sites: Sites, counts: Array, totals: Array, prior: Prior
) -> tuple[Sites, Array]:
    """Draw every cluster's step from group k to group k + 1, together with its level.

    The indicator in `differs` is drawn first, with the steps and levels integrated out. Then each
    cluster's step is drawn, as 0 or a positive truncated normal, with its level integrated out. The
    level comes last, from its normal conditional.

    `counts` and `totals` hold the number of rows and the sum of their residuals, by cluster and
    group, times the cluster's precision. It returns the new sites and the updated `totals`.
    """
    term, old = prior.direction * (jnp.arange(counts.shape[1]) > k), sites["steps"][:, k]
    parts = counts, counts * term, counts * term**2, totals, totals * term
    sums, level = (Sums(*(x.sum(1) for x in parts)), Level(sites["level"], prior.level_scale**-2))
    slab = Slab.given(sums, level, old, prior.step_scale**-2)
    odds = logit(prior.differ[k]), prior.local_chance, slab.log_gain(positive=True)
    differs, on = spike_slab.switch(*odds, uniform[0, 0], uniform[1])
    step = on * slab.draw(uniform[2], positive=True)
    rise, is_updated = level.step(sums, step - old, uniform[3]), jnp.arange(len(prior.differ)) == k
    new = {
        "level": sites["level"] + rise,
        "steps": jnp.where(is_updated, step[:, None], sites["steps"]),
        "differs": jnp.where(is_updated, differs, sites["differs"]),
    }
    return new, totals - counts * (rise[:, None] + (step - old)[:, None] * term)


def draw_means(key: Array, sites: Sites, data: Data) -> Sites:
    """Apply `draw_step` to each pair of neighbouring groups in turn."""
    size, num_steps = sites["steps"].shape
    cells = sites["labels"] * (num_steps + 1) + data["group"]
    sums = histogram((data["present"], residuals(sites, data)), cells, size * (num_steps + 1))
    counts, totals = (sites["precision"][:, None] * part.reshape(size, -1) for part in sums)

    def visit(state: tuple, inputs: tuple) -> tuple:
        return draw_step(inputs[0], inputs[1], state[0], counts, state[1], data["prior"]), None

    mean_sites = {name: sites[name] for name in ("level", "steps", "differs")}
    uniform = open_uniform(key, (num_steps, 4, size), counts.dtype)
    return lax.scan(visit, (mean_sites, totals), (uniform, jnp.arange(num_steps)))[0][0]


def draw_precisions(key: Array, sites: Sites, data: Data) -> Sites:
    """Draw the clusters' precisions and their prior's rate, as `cluster_noise` describes."""
    prior, present = data["prior"], data["present"]
    squares = residuals(sites, data) ** 2 + present * data["rounding"]
    counts, squares = histogram((present, squares), sites["labels"], len(prior.slots))
    gammas = log_gamma(key, cluster_noise.shapes(counts, prior))
    return cluster_noise.draw(gammas, counts, squares, sites, prior)


def start(key: Array, data: Data) -> Sites:
    """Start with up to 8 clusters centred on random rows, and with no difference between groups."""
    prior, alpha = data["prior"], data["prior"].concentration
    size = len(prior.slots)
    uniform = open_uniform(key, (size,), data["y"].dtype)
    used = jnp.arange(size) < min(8, size - 1)
    return {
        "concentration": alpha.shape / alpha.rate if isinstance(alpha, Gamma) else alpha,
        "noise_rate": jnp.float32(0.5),
        "differs": jnp.ones(len(prior.differ), jnp.int32),
        "log_weights": jnp.where(used, -jnp.log(used.sum()), -jnp.inf),
        "level": data["y"][(uniform * data["present"].sum()).astype(jnp.int32)],
        "steps": jnp.zeros((size, len(prior.differ))),
        "precision": jnp.full(size, 4.0, jnp.float32),
        "labels": jnp.zeros(len(data["y"]), jnp.int32),
    }


def record(sites: Sites, data: Data) -> Sites:
    """Keep the mixtures, and two summaries of each pair of neighbouring groups.

    `moved` is the total weight of the clusters whose mean changes, and `shift` is the change in the
    mean of y.
    """
    prior, weights = data["prior"], jnp.exp(sites["log_weights"])[:, None]
    return Mixtures.of(sites, prior)._asdict() | {
        "concentration": sites["concentration"],
        "num_clusters": jnp.sum(count(sites["labels"], data["present"], len(weights)) > 0),
        "moved": jnp.sum(weights * (sites["steps"] > 0), axis=0),
        "shift": prior.direction * jnp.sum(weights * sites["steps"], axis=0),
    }


def sampler() -> Sampler:
    blocks = (
        MarginalHMCBlock("glide", ordered_mixture_hmc.move),
        Seldom.of(Gibbs("paths", ordered_mixture_paths.move), 2),
        Gibbs("labels", draw_labels),
        SticksBlock("log_weights", "labels", "concentration", ("level", "steps", "precision")),
        Gibbs("means", draw_means),
        Gibbs("precisions", draw_precisions),
    )
    return Sampler(ordered_mixture, blocks, start, record, quick_codegen=True)
