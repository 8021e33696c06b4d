"""Reads how a user's model uses its stick-breaking weights, and proves which are conjugate."""

import math
from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

from bayesnp.custom.bound import is_latent, sources
from bayesnp.custom.structure import Structure
from bayesnp.errors import InputError, warn
from bayesnp.kernels.block import Block, Context, Sites
from bayesnp.kernels.target import run_model
from bayesnp.models.custom.form import Degree, Program
from bayesnp.models.custom.site_terms import unwrap
from bayesnp.models.custom.weight_blocks import (
    CollapsedBlock,
    UserDirichletBlock,
    UserSticksBlock,
    Weights,
)
from bayesnp.models.distributions.sticks import LogStickBreaking

DIRICHLET, COLLAPSED = "Dirichlet", "slice, collapsed"

_LEAST_PARAMETER = 0.05
"""Below this Dirichlet parameter, over 1% of a weight's draws underflow in float32."""

Chosen = tuple[Block, tuple[str, ...], str]


def is_sticks(site: dict[str, Any]) -> bool:
    return isinstance(unwrap(site["fn"])[0], LogStickBreaking)


class WeightsReader(Structure):
    def sticks(self, name: str, with_children: bool = False) -> UserSticksBlock | None:
        """The conjugate block, if the weights are only ever the probabilities of labels.

        If `with_children`, they may also be the mean of Dirichlet weights that are used only so.
        """
        names = self._entered(name)
        children = [child for k in names if with_children and (child := self._child(name, k))]
        labels = tuple(k for k in names if k not in dict(children))
        if not all(self._are_chances(name, other) for other in labels):
            return None
        return UserSticksBlock(name, labels, tuple(children))

    def hierarchies(self, free: list[str]) -> list[Chosen]:
        """The blocks of hierarchical Dirichlet processes among the `free` sites.

        They must run consecutively, in this order.
        """
        trace = self.trace
        if not any(isinstance(unwrap(trace[k]["fn"])[0], dist.Dirichlet) for k in free):
            return []
        candidates = (
            self.sticks(name, with_children=True) for name in free if is_sticks(trace[name])
        )
        shared = [block for block in candidates if block and block.children]
        children = tuple(child for block in shared for child in block.children)
        child_labels, labels = dict(children), {name for child in children for name in child.labels}
        taken = {*child_labels, *(block.name for block in shared)}
        others = [k for k, site in trace.items() if is_latent(site) and k not in taken]
        hyperparameters = tuple(
            k for k in others if child_labels and child_labels.keys() & self._entered(k)
        )
        is_plain = all(
            self._is_plain(k) and not labels & {*self._entered(k)} for k in hyperparameters
        )
        if not (
            is_plain
            and {*child_labels, *hyperparameters} <= set(free)
            and len(child_labels) == len(children)
        ):
            return []
        collapsed = CollapsedBlock("collapsed", hyperparameters, "slice", children=children)
        return [
            *((block, (block.name,), "sticks") for block in shared),
            *([(collapsed, hyperparameters, COLLAPSED)] if hyperparameters else []),
            *((UserDirichletBlock(*child), (child.site,), DIRICHLET) for child in children),
        ]

    def check_indices(self, blocks: list[Block]) -> None:
        """Raise an error if an index goes past the last set of weights.

        JAX clips such an index, which would silently merge two groups.
        """
        sets = [
            Weights(self._of_weights(block.name), block.names)
            for block in blocks
            if isinstance(block, UserSticksBlock | UserDirichletBlock)
            and self.trace[block.name]["like"].ndim > 1
        ]
        likes = {weights.site: self.trace[weights.site]["like"] for weights in sets}

        def count_out_of_range(_: Array, sites: Sites) -> dict[str, Array]:
            context = Context(self.bound, self.data, jnp.int32(0), jnp.int32(0))
            return {
                weights.site: weights.uncounted(likes[weights.site], sites, context)
                for weights in sets
            }

        for name, uncounted in (self.at_trials(count_out_of_range) if sets else {}).items():
            if uncounted.any():
                count = math.prod(likes[name].shape[:-1])
                raise InputError(
                    f"Site {name!r} has {count} sets of weights, and an index goes past the last. "
                    "Number the groups from 0, as pandas.factorize does, and give each a set."
                )

    def warn_of_underflow(self, by_nuts: list[str]) -> None:
        """Warn of Dirichlet weights under NUTS whose parameters vanish with unused sticks."""
        names = [k for k in by_nuts if isinstance(unwrap(self.trace[k]["fn"])[0], dist.Dirichlet)]
        sticks = [k for k, site in self.trace.items() if is_latent(site) and is_sticks(site)]
        pairs = [
            (self._of_weights(k), child)
            for child in names
            for k in sticks
            if child in self._entered(k)
        ]
        if not pairs:
            return

        def least(_: Array, sites: Sites) -> list[Array]:
            def without(shared: str, name: str) -> Array:
                given = sites | {shared: jnp.zeros_like(self.trace[shared]["like"])}
                return unwrap(run_model(self.bound, given, self.data)[name]["fn"])[0].concentration

            return [without(*pair).min() for pair in pairs]

        for (shared, name), smallest in zip(pairs, self.at_trials(least), strict=True):
            if smallest.max() < _LEAST_PARAMETER:
                warn(
                    f"Site {name!r} is left to NUTS, which cannot reach the tiny weights that "
                    f"{shared!r} gives unused clusters, so the draws may be biased. Write "
                    f"Dirichlet(a number * {shared}), with nothing added, and use its weights only "
                    "as the probabilities of Categorical labels."
                )

    def _of_weights(self, name: str) -> str:
        """The site that has the weights themselves, where `name` may have their logs."""
        return name.removesuffix("_log") if is_sticks(self.trace[name]) else name

    def _entered(self, name: str) -> tuple[str, ...]:
        """The other sites whose distributions depend on this one."""
        return tuple(other for other in self.dependents(name) if other != name)

    def _is_plain(self, name: str) -> bool:
        site = self.trace[name]
        return not (
            site["fn"].support.is_discrete or is_sticks(site) or name in sources(self.trace)
        )

    def _child(self, sticks: str, name: str) -> Weights | None:
        """The site, if it is Dirichlet(c × the weights) and only gives labels' probabilities."""
        site = self.trace[name]
        if not is_latent(site) or site["scale"] is not None or not _is_dirichlet(site["fn"]):
            return None
        (parameters,) = self._outputs(sticks, name, lambda fn, *_: [fn.concentration])
        labels = self._entered(name)
        if parameters.in_sets and all(self._are_chances(name, other) for other in labels):
            return Weights(name, labels)
        return None

    def _are_chances(self, name: str, other: str) -> bool:
        """Whether the weights of `name` enter `other` only as its categorical probabilities."""
        site, like = self.trace[other], self.trace[name]["like"]
        kind = type(unwrap(site["fn"])[0])
        by_logits = kind is dist.CategoricalLogits
        if site["scale"] is not None or not (by_logits or kind is dist.CategoricalProbs):
            return False
        probs, *rest = self._outputs(
            name, other, lambda fn, *rest: (fn.logits if by_logits else fn.probs, *rest)
        )
        if by_logits:
            if probs.operation != "log":
                return False
            (probs,) = probs.inputs
        is_whole = probs.in_sets if like.ndim > 1 else probs.is_in_order(like.size)
        is_copy = probs.degree == Degree.COPY and is_whole
        return is_copy and all(output.owners is None for output in rest)

    def _outputs(self, name: str, other: str, read: Any) -> list:
        """Trace `read(fn, mask, value)` of the site `other` as a function of `name`'s weights."""
        weights_site = self.trace[name]

        def outputs(sites: Sites) -> list:
            def parts(weights: Array) -> Any:
                given = sites | {self._of_weights(name): weights}
                site = run_model(self.bound, given, self.data)[other]
                return read(*unwrap(site["fn"]), site["value"])

            return Program(parts, weights_site["like"]).outputs

        return self.by_form(outputs)


def _is_dirichlet(fn: Any) -> bool:
    """Whether a distribution is a Dirichlet without a mask."""
    while isinstance(fn, dist.ExpandedDistribution | dist.Independent):
        fn = fn.base_dist
    return type(fn) is dist.Dirichlet
