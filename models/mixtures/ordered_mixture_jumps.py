"""Metropolis jumps between equal and unequal groups, with the labels summed out.

The rows of narrow clusters pin their steps, so given the labels `differs` seldom changes.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logit, logsumexp

from bayesnp.kernels.block import Data, Sites
from bayesnp.kernels.variates import truncated
from bayesnp.kernels.variates.standard import open_uniform
from bayesnp.models.mixtures.ordered_mixture import Mixtures, StepPrior

_MOST_JUMPS, _HEAVY = 3, 0.02


def draw_steps(uniform: Array, prior: StepPrior) -> Array:
    """Every cluster's step into one group, from the prior."""
    least = -prior.location / prior.spread
    steps = prior.spread * (truncated.quantile(uniform[0], least, jnp.inf) - least)
    return (uniform[1] < prior.chance) * jnp.maximum(steps, 1e-12)  # since 0 means off


def move(key: Array, sites: Sites, data: Data) -> Sites:
    """Propose to flip `differs` for a few consecutive groups. The labels must be drawn next.

    The group's steps become 0, or are drawn from their prior, which cancels from the Metropolis
    ratio. The heavy clusters' levels move against them, to keep their means over all rows.
    """
    prior, present = data["prior"], data["present"]
    size, num_steps = sites["steps"].shape
    uniform = open_uniform(key, (min(num_steps, _MOST_JUMPS), 3, size), data["y"].dtype)
    groups = ((uniform[0, 2, 1] * num_steps).astype(int) + jnp.arange(len(uniform))) % num_steps
    mean, sd = prior.of_levels(sites)
    is_heavy = sites["log_weights"] > jnp.log(_HEAVY)

    def log_terms(moved: Sites) -> Array:
        fits = Mixtures.of(sites | moved, prior).log_fits(
            data["y"], data["group"], data["rounding"]
        )
        return jnp.append(present * logsumexp(fits, 0), -(((moved["level"] - mean) / sd) ** 2) / 2)

    def jump(state: tuple, inputs: tuple) -> tuple:
        (old, old_terms), (uniform, k) = state, inputs
        differs = old["differs"].at[k].set(1 - old["differs"][k])
        step_priors = prior.of_steps(sites | {"differs": differs})
        step = draw_steps(uniform, StepPrior(*(part[k] for part in step_priors)))
        later_share = jnp.sum(present * (data["group"] > k)) / present.sum()
        fall = is_heavy * prior.direction * later_share * (step - old["steps"][:, k])
        steps = old["steps"].at[:, k].set(step)
        new = {"level": old["level"] - fall, "steps": steps, "differs": differs}
        terms, log_odds = log_terms(new), (2 * differs[k] - 1) * logit(prior.differ[k])
        accept = jnp.log(uniform[2, 0]) < log_odds + jnp.sum(terms - old_terms)
        kept = {name: jnp.where(accept, new[name], old[name]) for name in old}
        return (kept, jnp.where(accept, terms, old_terms)), None

    start = {name: sites[name] for name in ("level", "steps", "differs")}
    return lax.scan(jump, (start, log_terms(start)), (uniform, groups))[0][0]
