"""Blocks for the weights of labels in any NumPyro model.

The weights are stick-breaking weights, or Dirichlet weights whose mean may be such sticks.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array

from bayesnp.kernels.blackjax_block import BlackJAXBlock
from bayesnp.kernels.block import Block, Context, Info, Sites, State
from bayesnp.kernels.clusters import franchise
from bayesnp.kernels.clusters.sticks import at_capacity, draw_weights
from bayesnp.kernels.target import Target, run_model
from bayesnp.kernels.variates.standard import log_dirichlet
from bayesnp.models.custom.site_terms import unwrap


class Weights(NamedTuple):
    """A `site` of weights, and the categorical sites `labels` whose probabilities they are.

    The site may hold several sets of weights. Each label's probabilities are a copy of one whole
    set.
    """

    site: str
    labels: tuple[str, ...]

    def counts(self, like: Array, sites: Sites, context: Context) -> Array:
        """How many labels choose each weight.

        It is the gradient of the sum of the chosen weights, taken where all weights are 1.
        """
        return jax.grad(self._chosen)(jnp.ones_like(like), sites, context)

    def uncounted(self, like: Array, sites: Sites, context: Context) -> Array:
        """Whether some label picks its set by an index out of bounds.

        JAX then still reads a weight, but gives it no gradient, so `counts` misses that label.
        """
        ones = jnp.ones_like(like)
        total = jax.jvp(lambda weights: self._chosen(weights, sites, context), [ones], [ones])[1]
        return total - self.counts(like, sites, context).sum() > 0.5 + 1e-6 * total

    def _chosen(self, weights: Array, sites: Sites, context: Context) -> Array:
        trace = run_model(context.model, sites | {self.site: weights}, context.data)
        return sum((_chosen(trace[name]) for name in self.labels), jnp.zeros(()))

    def parameters(self, sites: Sites, context: Context) -> Array:
        """The Dirichlet parameter of each weight, if the site is Dirichlet."""
        fn = unwrap(run_model(context.model, sites, context.data)[self.site]["fn"])[0]
        return jnp.broadcast_to(fn.concentration, sites[self.site].shape)


def _chosen(site: dict[str, Any]) -> Array:
    fn, mask = unwrap(site["fn"])
    chances = fn.logits if isinstance(fn, dist.CategoricalLogits) else fn.probs
    is_chosen = jnp.expand_dims(site["value"], -1) == jnp.arange(chances.shape[-1])
    return jnp.sum(chances * (is_chosen & mask[..., None]))


def _floored(parameters: Array) -> Array:
    return franchise.parameters(parameters, jnp.zeros(()))


@dataclass(frozen=True)
class UserSticksBlock(Block):
    """Draws the log weights `name`, which enter the categorical sites `names`::

        stick k ~ Beta(1 + nₖ, α + the sum of the later counts)

    nₖ counts the labels that choose k. The weights may also be the mean of Dirichlet `children`.
    Those are integrated out, and add their numbers of tables to nₖ, as in `franchise.py`. So the
    children must be drawn afresh before they are next used.
    """

    names: tuple[str, ...]
    children: tuple[Weights, ...] = ()

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        sites, old = state.sites, state.sites[self.name]
        counts = Weights(self.name.removesuffix("_log"), self.names).counts(old, sites, context)
        for number, child in enumerate(self.children):
            counts += self._tables(jax.random.fold_in(key, 10**6 + number), child, sites, context)
        fn = unwrap(run_model(context.model, sites, context.data)[self.name]["fn"])[0]
        sets = counts.reshape(-1, counts.shape[-1])
        if old.ndim == 1:
            new = draw_weights(key, counts, fn.concentration)
        else:
            concentrations = jnp.broadcast_to(fn.concentration, old.shape[:-1]).ravel()
            new = jax.vmap(draw_weights)(jax.random.split(key, len(sets)), sets, concentrations)
        info = {"at_capacity": jax.vmap(at_capacity)(sets).any()}
        return State(sites | {self.name: new.reshape(old.shape)}, {}), info

    def _tables(self, key: Array, child: Weights, sites: Sites, context: Context) -> Array:
        trace = run_model(context.model, sites, context.data)
        shapes = ((jnp.shape(trace[k]["value"]), trace[k]["fn"].shape()) for k in child.labels)
        length = sum(math.prod(jnp.broadcast_shapes(*pair)) for pair in shapes)
        counts = child.counts(sites[child.site], sites, context)
        queue = franchise.Queue.of(counts.reshape(1, -1), length)
        parameters = _floored(child.parameters(sites, context))
        tables = franchise.draw_tables(key, queue, parameters.ravel()).reshape(parameters.shape)

        def log_density(weights: Array) -> Array:
            given = sites | {self.name.removesuffix("_log"): weights}
            return jnp.sum(tables * jnp.log(child.parameters(given, context)))

        return jnp.round(jax.grad(log_density)(jnp.ones_like(sites[self.name])))


@dataclass(frozen=True)
class UserDirichletBlock(Block):
    """Draws the weights `name` from Dirichlet(their prior's parameters + the labels' counts).

    The weights must enter no site but the categorical sites `names`.
    """

    names: tuple[str, ...]

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        sites, weights, old = state.sites, Weights(self.name, self.names), state.sites[self.name]
        shapes = _floored(weights.parameters(sites, context)) + weights.counts(old, sites, context)
        limits = jnp.finfo(old.dtype)  # as in NumPyro's own draws
        new = jnp.exp(log_dirichlet(key, shapes)).clip(limits.tiny, 1 - limits.eps)
        return State(sites | {self.name: new}, {}), {}


@dataclass(frozen=True, kw_only=True)
class CollapsedBlock(BlackJAXBlock):
    """Updates the sites that set the concentration of Dirichlet `children`.

    The children are integrated out. Their smallest weights underflow, so a step given them would be
    wrong, as well as slow to mix.
    """

    children: tuple[Weights, ...]

    def target(self, sites: Sites, context: Context) -> Target:
        counts = {
            child.site: child.counts(sites[child.site], sites, context) for child in self.children
        }
        return super().target(sites, context._replace(model=_Collapse(context.model, counts)))


class _Collapse(numpyro.primitives.Messenger):
    def __init__(self, model: Any, counts: dict[str, Array]) -> None:
        self.counts = counts
        super().__init__(model)

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "sample" and msg["name"] in self.counts:
            msg["fn"] = _DirichletMultinomial(
                unwrap(msg["fn"])[0].concentration, self.counts[msg["name"]]
            )


class _DirichletMultinomial(dist.Distribution):
    """Stands in for a Dirichlet site. Its density is its labels' Dirichlet-multinomial one."""

    support = dist.constraints.simplex
    pytree_data_fields = ("parameters", "counts")

    def __init__(self, parameters: Array, counts: Array) -> None:
        self.parameters, self.counts = _floored(parameters), counts
        super().__init__(counts.shape[:-1], counts.shape[-1:], validate_args=False)

    def log_prob(self, value: Any) -> Array:
        return franchise.log_evidence(self.counts, self.parameters)
