"""Parallel-tempering swaps between two copies of a tree, against their enumerated posteriors."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bayesnp.kernels.forest import tempering
from bayesnp.kernels.forest.leaves import NormalLeaves
from tests.joint import Fault, fault_number, injected
from tests.kernels.test_tree_moves import (
    BINS,
    DRAWS,
    LEAF_SCALE,
    LEVEL,
    PRECISION,
    Y,
    enumeration,
    fit_of_counts,
)

RUNGS = tempering.Rung(np.float32([1, 0.2]), np.float32([[0.3, 0.7, 1, 1, 1], [0.6, 0.4, 1, 1, 1]]))
FAULTS = {
    f"one {field} for both": Fault(
        tempering,
        "log_density",
        lambda right, copy, rung, leaves, field=field: right(
            copy, rung._replace(**{field: jnp.asarray(getattr(RUNGS, field)[0])}), leaves
        ),
    )
    for field in RUNGS._fields
}


def posterior(exact, power, variable_prob):
    """Up to a constant, tempering a normal likelihood is the same as lowering its precisions."""
    forests = exact.forests(np.arange(len(exact.prior)), exact.mean)
    slots = np.asarray(jax.vmap(tempering.find_slots, (0, None))(forests, jnp.asarray(BINS)))[:, 0]
    members = slots[:, None] == np.arange(exact.mean.shape[1])[:, None]
    total, weight = power * members @ (PRECISION * Y), power * members @ PRECISION + LEAF_SCALE**-2
    evidence = np.exp((total**2 / weight - np.log(weight * LEAF_SCALE**2)).sum(1) / 2)
    variable, _, high, _ = exact.rules.swapaxes(0, 1)
    odds = variable_prob[:2] / exact.tree_prior.variable_prob[:2]
    unnormalised = exact.prior * evidence * np.where(high > 0, odds[variable], 1).prod(1)
    return unnormalised / unnormalised.sum()


@cache
def compiled():
    def run(active, key, forests):
        leaves = NormalLeaves(Y, PRECISION, jnp.float32(LEAF_SCALE**-2))
        describe = jax.vmap(tempering.describe, (0, 0, None, None, None))
        copies = describe(forests, forests.value, 0.0, jnp.asarray(BINS), leaves)
        with injected(FAULTS, active):
            return tempering.trade(key, copies, jax.device_put(RUNGS), leaves, 0)[0].tree.forest

    return jax.jit(jax.vmap(run, (None, 0, 0)))


@pytest.mark.parametrize("fault", [None, *FAULTS])
def test_trades_keep_both_posteriors(fault):
    exact, rng = enumeration("mixed"), np.random.default_rng(0)
    targets = [posterior(exact, *rung) for rung in zip(*RUNGS, strict=True)]
    starts = [rng.choice(len(probs), DRAWS, p=probs) for probs in targets]
    forests = (
        exact.forests(start, rng.normal(exact.mean[start], exact.sd[start])) for start in starts
    )
    pairs = jax.tree.map(lambda *x: np.stack(x, 1), *forests)
    keys = jax.random.split(jax.random.key(0), DRAWS)
    traded = compiled()(fault_number(FAULTS, fault), keys, pairs)
    ends = [exact.identify(jax.tree.map(lambda x, k=k: x[:, k], traded)) for k in (0, 1)]
    assert np.mean(ends[0] != starts[0]) > 0.1
    assert (min(map(fit_of_counts, ends, targets)) > LEVEL) == (fault is None)
