"""One sweep of Bayesian backfitting, by the native loop where it can run and else in JAX."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from bayesnp.kernels.arrays import histogram
from bayesnp.kernels.block import Info
from bayesnp.kernels.forest import counts, local, recut, reroute
from bayesnp.kernels.forest.counts import CountLeaves
from bayesnp.kernels.forest.leaves import Leaves, NormalLeaves
from bayesnp.kernels.forest.native import calls, library
from bayesnp.kernels.forest.prior import TreePrior
from bayesnp.kernels.forest.trees import Backfit, Bins, Forest, Rules, route, tree_depths

CACHES = "slots", "sorted"
SHAPE_STATISTICS = "leaves", "depth", "at_depth_limit"

PASSES: dict[str, Callable[..., tuple[Backfit, Array]]] = {
    "grow_prune": partial(local.local_pass, local.grow_or_prune),
    "informed": partial(local.local_pass, local.informed),
    "recut": recut.recut_pass,
    "change": partial(reroute.reroute_pass, reroute.change),
    "swap": partial(reroute.reroute_pass, reroute.swap),
}


class Conditional(NamedTuple):
    """A forest's full conditional, given the other sites."""

    prior: TreePrior
    leaves: Leaves


def find_slots(forest: Forest, bins: Bins) -> Array:
    """Each row's slot in each tree."""
    if forest.ndim:
        return lax.map(lambda one: find_slots(one, bins), forest)
    return lax.map(lambda rules: route(rules, bins), forest.rules)


def sum_by_variable(rules: Rules, num_variables: int, *values: Array) -> tuple[Array, ...]:
    """Count the splits on each predictor, and sum each of `values` over them."""
    # The other nodes go to spare cells, since additions to one cell wait for each other.
    spare = num_variables + jnp.arange(rules.high.shape[-1]) % 16
    cells = jnp.where(rules.is_split, rules.variable, spare).ravel()
    columns = jnp.ones(len(cells)), *(value.ravel() for value in values)
    return tuple(sums[:num_variables] for sums in histogram(columns, cells, num_variables + 16))


def shape_statistics(rules: Rules) -> Info:
    depths, limit = tree_depths(rules), rules.high.shape[-1].bit_length() - 1
    values = rules.is_leaf.sum(-1), depths, depths == limit
    return {name: own.mean() for name, own in zip(SHAPE_STATISTICS, values, strict=True)}


class Swept(NamedTuple):
    """`by_variable` counts each predictor's splits, and then sums their `acceptance`.

    The leaves' precision is to be multiplied by `ratio`, which only the joint move changes.
    """

    end: Backfit
    by_variable: Array
    info: Info
    ratio: Array


@dataclass(frozen=True)
class Backfitter:
    """Makes the `passes` over one forest. If `native`, its leaves are normal or of counts.

    Both kernels have one posterior and one saved state, so a chain can go on under either.
    """

    passes: tuple[str, ...]
    native: bool = False

    @classmethod
    def of_normal_leaves(cls, passes: tuple[str, ...]) -> "Backfitter":
        return cls(passes, library.is_wanted())

    def runs_natively(self, bins: Bins) -> bool:
        """In the process that traces the sweep, which may be a worker on another machine."""
        return self.native and bins.dtype.itemsize <= 2 and library.is_usable()

    def caches(self, forest: Forest, bins: Bins, prior: TreePrior) -> dict[str, Any]:
        if self.runs_natively(bins):
            return {"slots": None, "sorted": calls.sort_rows(bins, prior.num_bins)}
        return {"slots": find_slots(forest, bins), "sorted": None}

    def __call__(
        self,
        keys: Array,
        start: Backfit,
        bins: Bins,
        rows: Any,
        conditional: Conditional,
        joint: calls.Joint | None = None,
    ) -> Swept:
        """`keys` has one for each pass, and `rows` is the cache `sorted`."""
        if not self.runs_natively(bins):
            return self._in_jax(keys, start, bins, conditional)

        def exported() -> Swept:
            own = start._replace(slots=find_slots(start.forest, bins))
            swept = self._in_jax(keys, own, bins, conditional)
            return swept._replace(end=swept.end._replace(slots=None))

        native = partial(self._natively, keys[0], start, bins, rows, conditional, joint)
        return library.on_cpu(native, exported)

    def _natively(
        self,
        key: Array,
        start: Backfit,
        bins: Bins,
        rows: Any,
        conditional: Conditional,
        joint: calls.Joint | None,
    ) -> Swept:
        prior, leaves = conditional
        assert isinstance(leaves, NormalLeaves | CountLeaves)
        numbers = tuple(map(list(PASSES).index, self.passes))
        end, by_variable, values = calls.sweep(
            key, start, bins, rows, prior, leaves, numbers, joint
        )
        names = *(f"{name}_rate" for name in self.passes), *SHAPE_STATISTICS
        info = dict(zip(names, values[: len(names)], strict=True))
        ratio = values[-1] if joint else jnp.float32(1)
        return Swept(end, by_variable, info | {"native": jnp.bool(True)}, ratio)

    def _in_jax(self, keys: Array, state: Backfit, bins: Bins, conditional: Conditional) -> Swept:
        info = {}
        passes = counts.PASSES if isinstance(conditional.leaves, CountLeaves) else PASSES
        for name, key in zip(self.passes, keys, strict=True):
            state, info[f"{name}_rate"] = passes[name](key, state, bins, *conditional)
        rules = state.forest.rules
        by_variable = jnp.stack(sum_by_variable(rules, len(bins), state.acceptance))
        info = {k: v.astype(jnp.float32) for k, v in (info | shape_statistics(rules)).items()}
        info["native"] = jnp.bool(False)
        return Swept(state, by_variable.astype(jnp.float32), info, jnp.float32(1))
