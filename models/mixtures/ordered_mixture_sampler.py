"""The sampler of stochastically ordered mixtures, in the notation of `ordered_mixture`."""

import jax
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
from bayesnp.models.mixtures import (
    cluster_noise,
    ordered_mixture_hmc,
    ordered_mixture_jumps,
    ordered_mixture_paths,
)
from bayesnp.models.mixtures import ordered_mixture_hyperpriors as hyperpriors
from bayesnp.models.mixtures.ordered_mixture import (
    SIZE_SCALE,
    Learned,
    Mixtures,
    Prior,
    StepPrior,
    ordered_mixture,
)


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
    uniform: Array,
    k: Array,
    candidates: Array | None,
    sites: Sites,
    counts: Array,
    totals: Array,
    prior: Prior,
) -> tuple[Sites, Array]:
    """Draw every cluster's step from group k to group k + 1, together with its level.

    A learned `pattern` is chosen among the `candidates`, and the indicator in `differs` is drawn,
    both with the steps and levels integrated out. Then each cluster's step is drawn, as 0 or a
    positive truncated normal, with its level integrated out. The level comes last, from its normal
    conditional.

    `counts` and `totals` hold the number of rows and the sum of their residuals, by cluster and
    group, times the cluster's precision. It returns the new sites and the updated `totals`.
    """
    term, old = prior.direction * (jnp.arange(counts.shape[1]) > k), sites["steps"][:, k]
    parts = counts, counts * term, counts * term**2, totals, totals * term
    (mean, sd), new = prior.of_levels(sites), {}
    sums, level = Sums(*(x.sum(1) for x in parts)), Level(sites["level"] - mean, sd**-2)
    if prior.learned is None or candidates is None:
        slab = Slab.given(sums, level, old, prior.step_scale**-2)
        chance, log_gains = prior.local_chance, slab.log_gain(positive=True)
    else:
        of_all_groups = prior.learned.of_steps(candidates, prior.local_chance)
        patterns, priors = candidates[:, k], StepPrior(*(part[:, k] for part in of_all_groups))
        chosen, slab, log_gains = hyperpriors.draw_pattern(
            uniform[0, 1], patterns, priors, prior.differ[k], (sums, level, old)
        )
        chance, new["pattern"] = priors.chance[chosen], sites["pattern"].at[k].set(patterns[chosen])
    odds = logit(prior.differ[k]), chance, log_gains
    differs, on = spike_slab.switch(*odds, uniform[0, 0], uniform[1])
    step = on * slab.draw(uniform[2], positive=True)
    rise, is_updated = level.step(sums, step - old, uniform[3]), jnp.arange(len(prior.differ)) == k
    new |= {
        "level": sites["level"] + rise,
        "steps": jnp.where(is_updated, step[:, None], sites["steps"]),
        "differs": jnp.where(is_updated, differs, sites["differs"]),
    }
    return new, totals - counts * (rise[:, None] + (step - old)[:, None] * term)


def draw_means(key: Array, sites: Sites, data: Data) -> Sites:
    """Draw the levels' prior if it is learned, and apply `draw_step` to each pair of neighbours."""
    size, num_steps = sites["steps"].shape
    cells = sites["labels"] * (num_steps + 1) + data["group"]
    sums = histogram((data["present"], residuals(sites, data)), cells, size * (num_steps + 1))
    counts, totals = (sites["precision"][:, None] * part.reshape(size, -1) for part in sums)
    prior, names, shared, candidates = data["prior"], ["level", "steps", "differs"], {}, None
    if prior.learned is not None:
        level_key, pattern_key, key = jax.random.split(key, 3)
        shared = hyperpriors.draw_level_prior(
            level_key, counts.sum(1) > 0, sites, prior.learned, prior.level_scale
        )
        candidates = hyperpriors.candidates(pattern_key, sites["pattern"])
        names.append("pattern")

    def visit(state: tuple, inputs: tuple) -> tuple:
        uniform, k = inputs
        return draw_step(uniform, k, candidates, state[0] | shared, counts, state[1], prior), None

    mean_sites = {name: sites[name] for name in names}
    uniform = open_uniform(key, (num_steps, 4, size), counts.dtype)
    return shared | lax.scan(visit, (mean_sites, totals), (uniform, jnp.arange(num_steps)))[0][0]


def draw_precisions(key: Array, sites: Sites, data: Data) -> Sites:
    """Draw the clusters' precisions and their prior's rate, as `cluster_noise` describes."""
    prior, present = data["prior"], data["present"]
    squares = residuals(sites, data) ** 2 + present * data["rounding"]
    counts, squares = histogram((present, squares), sites["labels"], len(prior.slots))
    gammas = log_gamma(key, cluster_noise.shapes(counts, prior))
    return cluster_noise.draw(gammas, counts, squares, sites, prior)


def start(key: Array, data: Data) -> Sites:
    """Start with up to 8 clusters centred on random rows. The paper's model has no steps yet."""
    prior, alpha = data["prior"], data["prior"].concentration
    size = len(prior.slots)
    rows = (open_uniform(key, (size,), data["y"].dtype) * data["present"].sum()).astype(jnp.int32)
    used = jnp.arange(size) < min(8, size - 1)
    sites = {
        "concentration": alpha.shape / alpha.rate if isinstance(alpha, Gamma) else alpha,
        "noise_rate": jnp.float32(0.5),
        "differs": jnp.ones(len(prior.differ), jnp.int32),
        "log_weights": jnp.where(used, -jnp.log(used.sum()), -jnp.inf),
        "level": data["y"][rows],
        "steps": jnp.zeros((size, len(prior.differ))),
        "precision": jnp.full(size, 4.0, jnp.float32),
        "labels": jnp.zeros(len(data["y"]), jnp.int32),
    }
    return sites if prior.learned is None else sites | start_at_means(rows, data, prior.learned)


def start_at_means(rows: Array, data: Data, learned: Learned) -> Sites:
    """Start every step at the rise in the groups' means, since a learned size cannot climb far."""
    prior, present = data["prior"], data["present"]
    counts, totals = histogram((present, present * data["y"]), data["group"], len(prior.differ) + 1)
    means = totals / counts.clip(1)
    steps = (prior.direction * jnp.diff(means)).clip(0)
    level = data["y"][rows] - (means - means[0])[data["group"][rows]]
    score = jnp.log((steps / learned.size).clip(1)) / SIZE_SCALE
    precision = learned.level_precision.shape / learned.level_precision.rate
    return {
        "level": level,
        "level_mean": means[0],
        "level_precision": precision,
        "steps": jnp.tile(steps, (len(rows), 1)),
        "pattern": jnp.stack([jnp.zeros_like(score), score], axis=1),
        "precision": jnp.full(len(rows), 2 * precision),
        "noise_rate": prior.noise_shape / precision / 2,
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


def sampler(jumps: bool = True) -> Sampler:
    """The paper's model has wide clusters, and runs without `jumps`."""
    blocks = (
        MarginalHMCBlock("glide", ordered_mixture_hmc.move),
        Seldom.of(Gibbs("paths", ordered_mixture_paths.move), 2),
        *([Gibbs("jumps", ordered_mixture_jumps.move)] if jumps else []),
        Gibbs("labels", draw_labels),
        SticksBlock("log_weights", "labels", "concentration", ("level", "steps", "precision")),
        Gibbs("means", draw_means),
        Gibbs("precisions", draw_precisions),
    )
    return Sampler(ordered_mixture, blocks, start, record, quick_codegen=True)
