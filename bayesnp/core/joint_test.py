"""Geweke's joint test, on many small problems at once.

Each problem starts from an exact draw of the NumPyro model, and alternates sweeps with fresh
outcomes. A correct sampler preserves the joint distribution, so each statistic has the same
distribution at the end as at the start. Paired z-tests compare the mean and the spread of its
ranks. By Bonferroni's bound, a correct sampler fails with probability at most FALSE_ALARM.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax
from scipy import stats

from bayesnp.kernels.arrays import select
from bayesnp.kernels.block import Context, Data, Sites, State
from bayesnp.kernels.sweep import Sampler, init_state, sweep
from bayesnp.kernels.target import draw_sites
from bayesnp.runtime.jit import Jit

FALSE_ALARM = 0.001
Statistics = dict[Any, Array]


def one_problem(
    key: Array,
    sampler: Sampler,
    data: Data,
    statistics: Callable[[Sites, Data], Statistics],
    sweeps: int,
    outcome: Callable[[Sites], Any] = lambda sites: sites["y"],
    refresh: bool = False,
    num_warmup: int = 0,
) -> tuple[Statistics, Statistics]:
    """Run one problem, and return its statistics before and after the sweeps.

    With `refresh`, the blocks' private states are rebuilt for each new outcome. With `num_warmup`,
    the blocks are tuned on the first outcome as in a fit, and that outcome is never redrawn.
    """
    unobserved = data | {"y": None}
    prior_draw = draw_sites(sampler.model, key, unobserved)
    first_data = data | {"y": outcome(prior_draw)}
    shapes = jax.eval_shape(sampler.start, key, first_data)  # a kernel's types may be narrower
    sites = jax.tree.map(
        lambda x, target: jnp.asarray(x, target.dtype), {k: prior_draw[k] for k in shapes}, shapes
    )

    if num_warmup:
        moved = _tuned_sweeps(
            jax.random.fold_in(key, 999), sampler, sites, first_data, num_warmup, sweeps
        )
        return statistics(sites, first_data), statistics(moved, first_data)

    def step(carry: tuple[State, Any], number: Array) -> tuple[tuple[State, Any], None]:
        state = carry[0]
        y_key, sweep_key = jax.random.split(jax.random.fold_in(key, 1000 + number))
        y = outcome(draw_sites(sampler.model, y_key, unobserved, state.sites))
        context = Context(sampler.model, data | {"y": y}, number, jnp.int32(0))
        state = init_state(sampler, state.sites, context.data) if refresh else state
        return (sweep(sampler, sweep_key, state, context)[0], y), None

    (end, y), _ = lax.scan(
        step, (init_state(sampler, sites, first_data), first_data["y"]), jnp.arange(sweeps)
    )
    return statistics(sites, first_data), statistics(end.sites, data | {"y": y})


def all_problems(one: Callable[[Array, Data], Any], keys: Array, data: Data) -> Any:
    """Compute `one(key, data)` for each key: under `vmap`, or in turn if it calls LAPACK.

    Under `vmap`, the problems' matrices would form the large batches on which jaxlib can hang, as
    `kernels/dense.py` explains.
    """

    def in_turn(keys: Array, data: Data) -> Any:
        return lax.map(lambda key: one(key, data), keys)

    program = Jit(jax.vmap(one, (0, None))).lower(keys, data)
    return jax.device_get((Jit(in_turn) if program.calls_lapack else program)(keys, data))


def _tuned_sweeps(
    key: Array, sampler: Sampler, sites: Sites, data: Data, num_warmup: int, sweeps: int
) -> Sites:
    """Tune the blocks from the sampler's usual start, and then run `sweeps` from `sites`.

    The warm-up never sees `sites`, so the tuning does not depend on them.
    """
    fresh = init_state(sampler, sites, data).private

    def step(state: State, number: Array) -> tuple[State, None]:
        private = {
            block.name: state.private[block.name] | {k: fresh[block.name][k] for k in block.caches}
            for block in sampler.blocks
        }
        state = select(number == num_warmup, State(sites, private), state)
        context = Context(sampler.model, data, number, jnp.int32(num_warmup))
        return sweep(sampler, jax.random.fold_in(key, 1 + number), state, context)[0], None

    start = init_state(sampler, sampler.start(jax.random.fold_in(key, 0), data), data)
    return lax.scan(step, start, jnp.arange(num_warmup + sweeps))[0].sites


def compare(before: Statistics, after: Statistics, weights: Any = 1.0) -> pd.DataFrame:
    """Tabulate each statistic's z-scores for the `mean` and `spread` of its ranks.

    `fails` is the test's verdict, `moved` the share of the problems in which the statistic changed,
    and `finite` whether it was always finite. If the problems were drawn without the model's
    `factor` sites, those enter as importance `weights`.
    """
    rows = []
    for name in before:
        pair = np.stack([before[name], after[name]]).astype(float)
        ranks = stats.rankdata(np.nan_to_num(pair, nan=np.inf)).reshape(2, -1) / pair.size - 0.5
        changes = (weights * (values[1] - values[0]) for values in (ranks, ranks**2))
        scores = [change.mean() / (stats.sem(change) or 1) for change in changes]
        rows.append([*scores, np.mean(pair[0] != pair[1]), np.isfinite(pair).all()])
    table = pd.DataFrame(rows, pd.Index(list(before)), ["mean", "spread", "moved", "finite"])
    limit = stats.norm.isf(FALSE_ALARM / 4 / len(table))
    return table.assign(fails=table[["mean", "spread"]].abs().max(axis=1) > limit)
