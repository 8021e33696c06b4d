"""One sweep of Bayesian backfitting: by the native C++ loop where it can run, or else in JAX.

A sweep is a sequence of passes. Each pass tries one kind of move on the trees in turn.
"""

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
    """Each row's slot in each tree, which says in what leaf it falls."""
    if forest.ndim:
        return lax.map(lambda member: find_slots(member, bins), forest)
    return lax.map(lambda rules: route(rules, bins), forest.rules)


def sum_by_variable(rules: Rules, num_variables: int, *values: Array) -> tuple[Array, ...]:
    """Count the splits on each predictor, and sum each of `values` over them."""
    # The other nodes go to spare cells, since additions to one cell wait for each other.
    spare = num_variables + jnp.arange(rules.high.shape[-1]) % 16
    cells = jnp.where(rules.is_split, rules.variable, spare).ravel()
    columns = jnp.ones(len(cells)), *(value.ravel() for value in values)
    return tuple(sums[:num_variables] for sums in histogram(columns, cells, num_variables + 16))


def shape_statistics(rules: Rules) -> Info:
    """The mean number of leaves, the mean depth, and the share of trees at the depth limit."""
    depths, limit = tree_depths(rules), rules.high.shape[-1].bit_length() - 1
    values = rules.is_leaf.sum(-1), depths, depths == limit
    return {name: by_tree.mean() for name, by_tree in zip(SHAPE_STATISTICS, values, strict=True)}


class Swept(NamedTuple):
    """The result of one sweep over a forest.

    `end` is the new state. The first row of `by_variable` counts each predictor's splits, and the
    second sums their `acceptance`. The caller must multiply the leaves' precision by `ratio`, which
    is 1 unless the native loop made its joint move.
    """

    end: Backfit
    by_variable: Array
    info: Info
    ratio: Array


@dataclass(frozen=True)
class Backfitter:
    """Makes the `passes` over one forest. `native` is only for normal leaves or count leaves.

    The native and JAX kernels target the same posterior and save the same state, so a chain that
    began under one can continue under the other.
    """

    passes: tuple[str, ...]
    native: bool = False

    @classmethod
    def of_normal_leaves(cls, passes: tuple[str, ...]) -> "Backfitter":
        return cls(passes, library.is_wanted())

    def runs_natively(self, bins: Bins) -> bool:
        """Whether the native loop is usable in this process, which may be a remote worker."""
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
        """Run the passes. `keys` has a key for each, and `rows` is the cache named `sorted`."""
        if not self.runs_natively(bins):
            return self._in_jax(keys, start, bins, conditional)

        def exported() -> Swept:
            with_slots = start._replace(slots=find_slots(start.forest, bins))
            swept = self._in_jax(keys, with_slots, bins, conditional)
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
