"""A forest in any NumPyro model, whose conditional is read from the model's own density."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from bayesnp.kernels.block import Block, Context, Info, Sites, State
from bayesnp.kernels.forest import local, newton, recut
from bayesnp.kernels.forest.backfit import CACHES, Backfitter, Conditional, shape_statistics
from bayesnp.kernels.forest.leaves import NormalLeaves
from bayesnp.kernels.forest.trees import Backfit
from bayesnp.kernels.target import run_model
from bayesnp.models.custom.likelihood import KINDS, Likelihood

NEWTON_TREES = 10
"""How many trees the Newton moves visit in a sweep. If rows are coupled, they visit all."""


class _WeightedLeaves(NormalLeaves):
    """Normal leaves whose `residual` is already multiplied by the precision, which may be 0."""

    def row_stats(self, change: Array) -> tuple[Array, ...]:
        return self.residual - self.precision * change, self.precision

    def row_log_likelihood(self, change: Array) -> Array:
        return change * (self.residual - self.precision * change / 2)


@dataclass(frozen=True)
class UserForestBlock(Block):
    """Updates the forest at `site`, whose values are the site `name` and enter the terms `names`.

    If the likelihood's `kind` is conjugate, the forest is backfitted exactly. Otherwise each tree's
    move is proposed under a normal approximation L̃ to the likelihood L, and accepted with
    probability::

        min(1, L(f′) L̃(f) / (L(f) L̃(f′)))

    L̃ is expanded about the forest's average over warm-up, and that point is fixed afterwards. It
    treats the rows as independent, and is good only near that average. So the moves of `newton.py`
    follow, whose proposals have neither limitation.
    """

    site: str
    kind: str
    names: tuple[str, ...]
    backfit: Backfitter
    caches: ClassVar = CACHES

    @classmethod
    def of(cls, name: str, site: str, kind: str, names: tuple[str, ...]) -> "UserForestBlock":
        backfitter = Backfitter.of_normal_leaves if kind in KINDS else Backfitter
        return cls(name, site, kind, names, backfitter(("informed", "recut")))

    def init(self, sites: Sites, context: Context) -> dict[str, Any]:
        caches = self.backfit.caches(sites[self.site].forest, *context.data["forests"][self.name])
        zero = jnp.zeros_like(sites[self.name])
        return caches | {"center": zero, "variance": zero}

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        sites, private = state
        keys = jax.random.split(key, 3)
        bins, prior = context.data["forests"][self.name]
        forest = sites[self.site].forest
        f = sites[self.name]
        likelihood = Likelihood(context.model, self.name, self.names, sites, context.data)
        scale = run_model(context.model, sites, context.data)[self.site]["fn"].scale
        start = Backfit(forest, private["slots"], forest.value, jnp.zeros_like(f))
        if self.kind in KINDS:
            leaves = _WeightedLeaves(
                *likelihood.conjugate(self.kind, keys[0]), prior.num_trees / scale**2
            )
            conditional = Conditional(prior, leaves)
            end, _, stats, _ = self.backfit(keys[1:], start, bins, private["sorted"], conditional)
            info = {name: value for name, value in stats.items() if not name.endswith("_rate")}
        else:
            private = _tracked(private, f, context)
            searching = context.sweep < context.num_warmup // 4
            inverse_step_limit = searching / scale
            expansion = likelihood.expanded(
                private["center"], jnp.sqrt(private["variance"]), inverse_step_limit
            )
            leaves = _WeightedLeaves(*expansion, prior.num_trees / scale**2)
            log_weight = _log_weight(likelihood, leaves, f)
            end, rate = local.local_pass(
                local.informed, keys[1], start, bins, prior, leaves, log_weight
            )
            end, _ = recut.recut_pass(keys[2], end, bins, prior, leaves, log_weight)

            def log_terms(change: Array) -> Array:
                return ravel_pytree(likelihood.terms(f + change))[0]

            count = min(
                prior.num_trees, prior.num_trees if self.kind == "coupled" else NEWTON_TREES
            )
            given = bins, prior, leaves.leaf_precision, log_terms, count, searching
            end = newton.newton_pass(keys[0], end, *given)
            info = {"acceptance_rate": rate, "native": jnp.bool(False)}
            info |= shape_statistics(end.forest.rules)
        new = {self.site: replace(sites[self.site], forest=end.forest), self.name: f + end.change}
        return State(sites | new, private | {"slots": end.slots}), info


def _log_weight(likelihood: Likelihood, leaves: NormalLeaves, f: Array) -> Callable[[Array], Array]:
    """For a change of `f`, the log of the exact likelihood over its approximation."""
    before = likelihood.terms(f)

    def log_weight(change: Array) -> Array:
        after = likelihood.terms(f + change)
        return sum(jnp.sum(after[k] - before[k]) for k in after) - approximate(leaves, change)

    return log_weight


def _tracked(private: dict[str, Any], f: Array, context: Context) -> dict[str, Any]:
    """Update the running mean and variance of `f`, over the second half of warm-up.

    The variance leaves out any shift that all rows share.
    """
    late = context.sweep - context.num_warmup // 2
    share = (context.sweep < context.num_warmup) / jnp.maximum(late, 1)
    deviation = f - private["center"]
    variance = (1 - share) * (private["variance"] + share * (deviation - deviation.mean()) ** 2)
    return private | {"center": private["center"] + share * deviation, "variance": variance}


def approximate(leaves: NormalLeaves, change: Array) -> Array:
    return leaves.row_log_likelihood(change).sum()
