"""Linero's Dirichlet prior on the predictors' split probabilities.

For p usable predictors, the probabilities are s ~ Dirichlet(θ/p, …, θ/p). The code works with
θ / (θ + p), which it calls the "density". A small density favours few predictors.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import betaln, logit

from bayesnp.kernels.block import Block, Context, Data, Info, State
from bayesnp.kernels.forest.backfit import sum_by_variable
from bayesnp.kernels.forest.prior import TreePrior
from bayesnp.kernels.forest.trees import Forest
from bayesnp.kernels.variates.standard import log_dirichlet

DENSITY_PRIOR = 0.5, 1.0
"""The beta prior of the density θ / (θ + p), for concentration θ and p usable predictors."""


def dirichlet_weights(trees: TreePrior, density: Array) -> Array:
    """θ / p for each usable predictor, and 0 for the others."""
    return (trees.variable_prob > 0) * density / (1 - density)


def log_evidence(weights: Array, counts: Array) -> Array:
    """The Dirichlet-multinomial log likelihood of the split counts, up to a constant.

    Beta functions stay accurate at a large concentration, where log gamma functions would cancel.
    """

    def rising(weight: Array, count: Array) -> Array:
        return jnp.where(count > 0, -betaln(weight, count.clip(1)), 0.0)

    terms = rising(jnp.append(weights, weights.sum()), jnp.append(counts, counts.sum()))
    return terms[:-1].sum() - terms[-1]


def draw_log_split_prob(key: Array, trees: TreePrior, forest: Forest, density: Array) -> Array:
    """Draw log s, for s ~ Dirichlet(θ/p + the number of splits on each predictor)."""
    (counts,) = sum_by_variable(forest.rules, len(trees.variable_prob))
    return log_dirichlet(key, dirichlet_weights(trees, density) + counts)


@dataclass(frozen=True)
class SparseBlock(Block):
    """Updates the sites `{forest}_density` and `{forest}_log_split_prob`.

    The density takes a random-walk Metropolis step on its logit, with s integrated out. Then s is
    drawn from Dirichlet(θ/p + the number of splits on each predictor).
    """

    forest: str
    trees: Callable[[Data], TreePrior]

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        from blackjax.mcmc import random_walk  # slow to import, and plain BART has no need of it

        trees, sites = self.trees(context.data), state.sites
        (counts,) = sum_by_variable(sites[self.forest].rules, len(trees.variable_prob))

        def log_density(free: Array) -> Array:
            a, b = DENSITY_PRIOR
            prior = a * jax.nn.log_sigmoid(free) + b * jax.nn.log_sigmoid(-free)
            total = prior + log_evidence(dirichlet_weights(trees, jax.nn.sigmoid(free)), counts)
            return jnp.where(jax.nn.sigmoid(free) < 1, total, -jnp.inf)

        walk_key, draw_key = jax.random.split(key)
        walk = random_walk.init(logit(sites[f"{self.forest}_density"]), log_density)
        walk, info = random_walk.build_additive_step()(
            walk_key, walk, log_density, random_walk.normal(jnp.ones(()))
        )
        density = jax.nn.sigmoid(walk.position)
        new = {
            f"{self.forest}_density": density,
            f"{self.forest}_log_split_prob": log_dirichlet(
                draw_key, dirichlet_weights(trees, density) + counts
            ),
        }
        return State(sites | new, {}), {"acceptance_rate": info.acceptance_rate}
