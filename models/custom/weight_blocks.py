"""The weights of labels in any NumPyro model: sets of sticks, and Dirichlet weights about them."""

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
    """A `site` whose sets of weights are the probabilities of the `labels`, in whole copies."""

    site: str
    labels: tuple[str, ...]

    def counts(self, like: Array, sites: Sites, context: Context) -> Array:
        """How often each weight is chosen: the slope of the chosen ones' sum, where all are 1."""
        return jax.grad(self._chosen)(jnp.ones_like(like), sites, context)

    def uncounted(self, like: Array, sites: Sites, context: Context) -> Array:
        """Whether a label's set is out of bounds. It then has a weight, and that has no slope."""
        ones = jnp.ones_like(like)
        total = jax.jvp(lambda own: self._chosen(own, sites, context), [ones], [ones])[1]
        return total - self.counts(like, sites, context).sum() > 0.5 + 1e-6 * total

    def _chosen(self, weights: Array, sites: Sites, context: Context) -> Array:
        trace = run_model(context.model, sites | {self.site: weights}, context.data)
        return sum((_chosen(trace[name]) for name in self.labels), jnp.zeros(()))

    def parameters(self, sites: Sites, context: Context) -> Array:
        """Those of a Dirichlet site, for each weight."""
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
    """Draws the log weights `name`, which enter the categorical sites `names`.

    They may also be the means of Dirichlet `children`. Those are integrated out, and count by
    their tables, so they must be drawn afresh before they are next used.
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
            each = jnp.broadcast_to(fn.concentration, old.shape[:-1]).ravel()
            new = jax.vmap(draw_weights)(jax.random.split(key, len(sets)), sets, each)
        info = {"at_capacity": jax.vmap(at_capacity)(sets).any()}
        return State(sites | {self.name: new.reshape(old.shape)}, {}), info

    def _tables(self, key: Array, child: Weights, sites: Sites, context: Context) -> Array:
        trace = run_model(context.model, sites, context.data)
        shapes = ((jnp.shape(trace[k]["value"]), trace[k]["fn"].shape()) for k in child.labels)
        length = sum(math.prod(jnp.broadcast_shapes(*own)) for own in shapes)
        counts = child.counts(sites[child.site], sites, context)
        queue = franchise.Queue.of(counts.reshape(1, -1), length)
        own = _floored(child.parameters(sites, context))
        tables = franchise.draw_tables(key, queue, own.ravel()).reshape(own.shape)

        def log_density(weights: Array) -> Array:
            given = sites | {self.name.removesuffix("_log"): weights}
            return jnp.sum(tables * jnp.log(child.parameters(given, context)))

        return jnp.round(jax.grad(log_density)(jnp.ones_like(sites[self.name])))


@dataclass(frozen=True)
class UserDirichletBlock(Block):
    """Draws the Dirichlet weights `name`, which enter the categorical sites `names` only."""

    names: tuple[str, ...]

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        sites, own, old = state.sites, Weights(self.name, self.names), state.sites[self.name]
        shapes = _floored(own.parameters(sites, context)) + own.counts(old, sites, context)
        limits = jnp.finfo(old.dtype)  # as in NumPyro's own draws
        new = jnp.exp(log_dirichlet(key, shapes)).clip(limits.tiny, 1 - limits.eps)
        return State(sites | {self.name: new}, {}), {}


@dataclass(frozen=True, kw_only=True)
class CollapsedBlock(BlackJAXBlock):
    """Moves what sets the concentration of Dirichlet `children`, with those integrated out.

    Their smallest weights underflow, so given them the step would be wrong, as well as slow.
    """

    children: tuple[Weights, ...]

    def target(self, sites: Sites, context: Context) -> Target:
        counts = {own.site: own.counts(sites[own.site], sites, context) for own in self.children}
        return super().target(sites, context._replace(model=_Collapse(context.model, counts)))


class _Collapse(numpyro.primitives.Messenger):
    def __init__(self, model: Any, counts: dict[str, Array]) -> None:
        self.counts = counts
        super().__init__(model)

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "sample" and msg["name"] in self.counts:
            msg["fn"] = _OfLabels(unwrap(msg["fn"])[0].concentration, self.counts[msg["name"]])


class _OfLabels(dist.Distribution):
    """Stands in for a Dirichlet distribution, with the chance of its labels as the density."""

    support = dist.constraints.simplex
    pytree_data_fields = ("parameters", "counts")

    def __init__(self, parameters: Array, counts: Array) -> None:
        self.parameters, self.counts = _floored(parameters), counts
        super().__init__(counts.shape[:-1], counts.shape[-1:], validate_args=False)

    def log_prob(self, value: Any) -> Array:
        return franchise.log_evidence(self.counts, self.parameters)
