"""Geweke's joint test, on many small problems at once.

Each problem starts from an exact draw of the NumPyro model, and alternates sweeps with fresh
outcomes. A right sampler keeps the joint distribution, so each statistic has the same
distribution at the end as at the start. Paired z-tests compare the mean and the spread of
its ranks. With Bonferroni's bound, a right sampler fails with probability FALSE_ALARM at most.
"""

from contextlib import ExitStack, contextmanager
from typing import NamedTuple
from unittest.mock import patch

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from bayesnp.kernels.block import Context
from bayesnp.kernels.forest.prior import TreePrior
from bayesnp.kernels.forest.trees import tree_depths
from bayesnp.kernels.sweep import init_state, sweep
from bayesnp.kernels.target import draw_sites

FALSE_ALARM = 0.001


class Fault(NamedTuple):
    """Replace `owner.name` by `wrong(original, *args)`."""

    owner: object
    name: str
    wrong: object


@contextmanager
def planted(faults, active):
    """Plant all faults, live only where the traced `active` is their number.

    The sound sampler (-1) and its faulty twins then share one compilation.
    """

    def switched(number, original, wrong):
        def both(*args):
            choose = lambda bad, good: jnp.where(active == number, bad, good)  # noqa: E731
            return jax.tree.map(choose, wrong(original, *args), original(*args))

        return both

    with ExitStack() as stack:
        for number, (owner, name, wrong) in enumerate(faults.values()):
            both = switched(number, getattr(owner, name), wrong)
            stack.enter_context(patch.object(owner, name, both))
        yield


def cases(names, quick):
    """The names as test parameters. Those not `quick` run under `make reproduce`."""
    return [pytest.param(name, marks=[pytest.mark.slow] * (name not in quick)) for name in names]


def fault_number(faults, name):
    return -1 if name is None else list(faults).index(name)


class JointTest:
    """`statistics(sites, data)` gives named scalars; `make_sampler()` builds the sampler.

    With `refresh`, the blocks' private states are rebuilt for each new outcome.
    """

    def __init__(
        self, make_sampler, data, statistics, faults, problems=4000, sweeps=10, refresh=False
    ):
        self.faults, self.double = faults, make_sampler().double

        def one(active, key):
            with planted(faults, active):
                return _one_problem(
                    make_sampler(), jax.device_put(data), statistics, sweeps, refresh, key
                )

        keys = jax.random.split(jax.random.key(0), problems)
        self._run = jax.jit(lambda active: jax.vmap(one, (None, 0))(active, keys))

    def scores(self, fault=None):
        with jax.enable_x64(self.double):
            before, after = jax.device_get(self._run(fault_number(self.faults, fault)))
        scores = {}
        for name in before:
            pair = np.stack([before[name], after[name]])
            assert np.isfinite(pair).all(), name
            assert np.mean(pair[0] != pair[1]) > 0.05, f"{name} hardly moves"
            ranks = stats.rankdata(pair).reshape(2, -1) / pair.size - 0.5
            for label, values in [(name, ranks), (f"spread of {name}", ranks**2)]:
                change = values[1] - values[0]
                scores[label] = change.mean() / (stats.sem(change) or 1)
        return scores

    def failures(self, fault=None):
        scores = self.scores(fault)
        limit = stats.norm.isf(FALSE_ALARM / 2 / len(scores))
        return {name: round(float(z), 1) for name, z in scores.items() if abs(z) > limit}


def _one_problem(sampler, data, statistics, sweeps, refresh, key):
    unobserved = data | {"y": None}
    sites = draw_sites(sampler.model, key, unobserved)
    y = sites.pop("y")

    def step(carry, number):
        state, _ = carry
        y_key, sweep_key = jax.random.split(jax.random.fold_in(key, 1000 + number))
        y = draw_sites(sampler.model, y_key, unobserved, state.sites)["y"]
        context = Context(sampler.model, data | {"y": y}, number, jnp.int32(0))
        state = init_state(sampler, state.sites, context.data) if refresh else state
        return (sweep(sampler, sweep_key, state, context)[0], y), None

    # The kernels' own types, which may be narrower than the model's.
    like = jax.eval_shape(sampler.start, key, data | {"y": y}) if sampler.double else sites
    sites = jax.tree.map(lambda x, own: jnp.asarray(x, jnp.result_type(own)), sites, like)
    start = init_state(sampler, sites, data | {"y": y})
    (end, last_y), _ = jax.lax.scan(step, (start, y), jnp.arange(sweeps))
    return statistics(sites, data | {"y": y}), statistics(end.sites, data | {"y": last_y})


# Eight rows and one of padding: a column with gaps, a text column, and a binary one.
BINS = np.uint8(
    [[0, 1, 2, 3, 4, 2, 0, 4, 0], [1, 2, 3, 1, 2, 3, 1, 0, 0], [1, 1, 2, 2, 1, 2, 2, 1, 0]]
)
PRESENT = np.float32([1] * 8 + [0])


def small_trees(num_trees, split_prob=(0.8, 0.5, 0.3), sparse=False):
    return TreePrior(
        split_prob=np.float32(split_prob),
        variable_prob=np.float32([0.5, 0.3, 0.2]),
        sparse=sparse,
        num_cuts=np.int32([3, 3, 1]),
        unordered=np.array([False, True, False]),
        num_trees=num_trees,
        num_bins=5,
    )


def forest_statistics(sites, name="forest", output="f"):
    forest, f = sites[name], sites[output]
    rules = forest.rules
    found = {
        "splits": rules.is_split.sum(),
        "depth": tree_depths(rules).sum(),
        "splits on the first column": (rules.is_split & (rules.variable == 0)).sum(),
        "cuts": rules.high.sum(),
        "gap sides": rules.low.sum(),
        "leaf sizes": jnp.sum(forest.value**2),
        "cached output": f.ravel()[0],
        "output": forest(jnp.asarray(BINS)).ravel()[3],
    }
    return {f"{name} {label}": value for label, value in found.items()}
