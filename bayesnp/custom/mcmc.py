"""The sweep as a kernel of `numpyro.infer.MCMC`."""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.infer.mcmc import MCMCKernel

from bayesnp.custom.planning import Plan, make_plan
from bayesnp.errors import InputError
from bayesnp.kernels.block import Context, Info, Model, Sites, State
from bayesnp.kernels.sweep import init_state, sweep
from bayesnp.runtime.jax_settings import full_precision
from bayesnp.runtime.native_loop import warn_if_native_is_missing


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Tables:
    """Digests of the forests' tables. A state's trees and caches are valid only for those."""

    digests: tuple[str, ...]

    @classmethod
    def of(cls, plan: Plan) -> "_Tables":
        of_forests = (digests for k, digests in plan.fingerprint.items() if k.startswith("forest "))
        return cls(tuple(digest for digests in of_forests for digest in digests))


class SweepState(NamedTuple):
    z: Sites
    stats: Info
    state: State
    i: Array
    num_warmup: Array
    rng_key: Array
    tables: _Tables


class Sweep(MCMCKernel):
    """The sampler of `sample`, as a kernel for `numpyro.infer.MCMC`.

    Its diagnostics are in the extra field `stats`.

    Parameters
    ----------
    model : callable
        A NumPyro model, which may call `forest` and `stick_breaking`.
    blocks : dict, optional
        Samplers that replace the automatic choice, as in `sample`.
    """

    sample_field = "z"

    def __init__(self, model: Model, blocks: Mapping | None = None) -> None:
        self.model, self._blocks = model, blocks
        self._plan: Plan | None = None

    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: Any,
        model_args: tuple,
        model_kwargs: dict,
    ) -> SweepState:
        """Choose the blocks, and draw a starting state. NumPyro calls this.

        Parameters
        ----------
        rng_key : jax.Array
            A random key, or one for each vectorized chain.
        num_warmup : int
            The number of sweeps in which the blocks are tuned.
        init_params : None
            It must be None, since the sampler draws its own start.
        model_args : tuple
            The model's positional arguments.
        model_kwargs : dict
            The model's keyword arguments.

        Returns
        -------
        SweepState
            The starting state.
        """
        if init_params is not None:
            raise ValueError("Sweep finds its own start. Leave out init_params.")
        # A new thread is outside any pmap that NumPyro may be tracing.
        with ThreadPoolExecutor(1) as pool:
            double = jax.config.values["jax_enable_x64"]
            given = self.model, model_args, model_kwargs, self._blocks, double
            plan = pool.submit(make_plan, *given).result()
        # A plan holds the data, and under jit_model_args NumPyro would reuse the previous plan's
        # compiled program.
        if self._plan is not None and self._plan.fingerprint != plan.fingerprint:
            jax.clear_caches()
        self._plan = plan
        warn_if_native_is_missing(plan.sampler)

        def one(key: Array) -> SweepState:
            key, start_key = jax.random.split(key)
            state = init_state(plan.sampler, plan.sampler.start(start_key, plan.data), plan.data)
            first = SweepState(
                {}, {}, state, jnp.int32(0), jnp.int32(num_warmup), key, _Tables.of(plan)
            )
            blank = jax.tree.map(
                lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(self._step, first)
            )
            return first._replace(z=blank.z, stats=blank.stats)

        is_typed = jnp.issubdtype(rng_key.dtype, jax.dtypes.prng_key)
        with full_precision():
            return jax.jit(jax.vmap(one) if rng_key.ndim > (not is_typed) else one)(rng_key)

    def sample(self, state: SweepState, model_args: tuple, model_kwargs: dict) -> SweepState:
        """Update every block once. NumPyro calls this.

        Parameters
        ----------
        state : SweepState
            The current state.
        model_args : tuple
            Not used, since `init` has bound the model to its arguments.
        model_kwargs : dict
            Not used, for the same reason.

        Returns
        -------
        SweepState
            The next state.
        """
        with full_precision():
            return jax.vmap(self._step)(state) if state.i.ndim else self._step(state)

    def _step(self, old: SweepState) -> SweepState:
        assert self._plan is not None
        if old.tables != _Tables.of(self._plan):
            raise InputError(
                "The state is of a forest on another table. Set post_warmup_state to None."
            )
        sampler = self._plan.sampler
        data = jax.tree.map(jnp.asarray, self._plan.data)
        key, sweep_key = jax.random.split(old.rng_key)
        state, stats = sweep(
            sampler, sweep_key, old.state, Context(sampler.model, data, old.i, old.num_warmup)
        )
        trees = {
            name: state.sites[name].completed(jax.random.fold_in(old.rng_key, 2))
            for name in self._plan.schemes
        }
        z = sampler.record(state.sites, data) | trees
        # A kernel cannot raise an error, so if labels turn out to be coupled, every draw becomes
        # NaN instead.
        exact = jnp.all(
            jnp.array([value for name, value in stats.items() if name.endswith("_exact")], bool)
        )
        z = jax.tree.map(lambda x: jnp.where(exact, x, jnp.nan) if x.dtype.kind == "f" else x, z)
        return SweepState(z, stats, state, old.i + 1, old.num_warmup, key, old.tables)
