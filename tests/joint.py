"""The joint-distribution (Geweke) test of `bayesnp.core.joint_test`, with injected faults."""

from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import NamedTuple
from unittest.mock import patch

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.distributions import Unit

from bayesnp.core.joint_test import compare, one_problem
from bayesnp.kernels.forest import sets
from bayesnp.kernels.forest.joint import ScaledForestBlock
from bayesnp.kernels.forest.prior import TreePrior
from bayesnp.kernels.forest.trees import tree_depths
from bayesnp.kernels.target import run_model
from bayesnp.runtime.jit import Jit
from tests.helpers import OPTIMISED


class Fault(NamedTuple):
    """Replace `owner.name` by `wrong(original, *args)`."""

    owner: object
    name: str
    wrong: object


@contextmanager
def injected(faults, active):
    """Inject all faults. Each takes effect only where the traced `active` equals its number.

    The correct sampler (-1) and its faulty versions then share one compilation.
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


def no_slope(right, value):
    """A fault for `marginal_hmc.from_variance_stabilised`."""
    return right(value)[0], 0 * value


def cases(names, quick, thorough=()):
    """The names as test parameters. Those in neither list run under `make reproduce`."""
    marks = dict.fromkeys(quick, ()) | dict.fromkeys(thorough, pytest.mark.thorough)
    return [pytest.param(name, marks=marks.get(name, pytest.mark.slow)) for name in names]


def fault_number(faults, name):
    return -1 if name is None else list(faults).index(name)


class JointTest:
    """`statistics(sites, data)` gives named scalars; `make_sampler()` builds the sampler.

    `how` goes to `one_problem`. The model's `factor` sites, which must not involve the outcome,
    weigh the problems.
    """

    def __init__(self, make_sampler, data, statistics, faults, problems=4000, sweeps=10, **how):
        self.faults, self.double = faults, make_sampler().double

        def with_factors(sites, data):
            trace = run_model(make_sampler().model, sites, data).values()
            logs = (
                site["fn"].log_factor.sum() for site in trace if isinstance(site.get("fn"), Unit)
            )
            return statistics(sites, data) | {"factors": sum(logs, jnp.zeros(()))}

        def one(active, key):
            with injected(faults, active):
                on_device = jax.device_put(data)
                return one_problem(key, make_sampler(), on_device, with_factors, sweeps, **how)

        keys = jax.random.split(jax.random.key(0), problems)
        self._run = Jit(lambda active: jax.vmap(one, (None, 0))(active, keys), options=OPTIMISED)

    def failures(self, fault=None, factors=True):
        with jax.enable_x64(self.double):
            before, after = jax.device_get(self._run(np.int32(fault_number(self.faults, fault))))
        table = compare(before, after, np.exp(factors * before.pop("factors")))
        assert table["finite"].all(), table
        assert table["moved"].min() > 0.05, table
        return table.loc[table["fails"], ["mean", "spread"]].round(1).to_dict("index")


# Eight rows and one of padding: a column with missing values, a text one, and a binary one.
BINS = np.uint8(
    [[0, 1, 2, 3, 4, 2, 0, 4, 0], [1, 2, 3, 1, 2, 3, 1, 0, 0], [1, 1, 2, 2, 1, 2, 2, 1, 0]]
)
PRESENT = np.float32([1] * 8 + [0])


def always_jointly(sampler):
    """With the joint move of leaves and scale in every sweep, though the table is short."""
    blocks = (
        replace(block, least_rows=0, share=np.inf)
        if isinstance(block, ScaledForestBlock)
        else block
        for block in sampler.blocks
    )
    return replace(sampler, blocks=tuple(blocks))


def small_trees(num_trees, split_prob=(0.8, 0.5, 0.3), sparse=False, in_sets=False):
    return TreePrior(
        split_prob=np.float32(split_prob),
        variable_prob=np.float32([0.5, 0.3, 0.2]),
        sparse=sparse,
        num_cuts=np.int32([3, 3, 1]),
        unordered=np.array([False, True, False]),
        num_trees=num_trees,
        num_bins=5,
        in_sets=np.array([False, True, False]) if in_sets else None,
        set_words=int(in_sets),
    )


def forest_statistics(sites, name="forest", output="f", bins=BINS):
    forest, f = sites[name], sites[output]
    rules = forest.rules
    scalars = {
        "splits": rules.is_split.sum(),
        "depth": tree_depths(rules).sum(),
        "splits on the first column": (rules.is_split & (rules.variable == 0)).sum(),
        "cuts": rules.high.sum(),
        "missing values' sides": rules.low.sum(),
        "leaf sizes": jnp.sum(forest.value**2),
        "cached output": f.ravel()[0],
        "output": forest(jnp.asarray(bins)).ravel()[3],
    }
    if rules.levels is not None:
        scalars |= {
            "set sizes": sets.size(rules.levels).sum(),
            "first levels": (rules.levels[..., 0] & 2).sum(),
        }
    return {f"{name} {label}": value for label, value in scalars.items()}
