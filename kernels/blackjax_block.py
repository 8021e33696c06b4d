"""BlackJAX steps as blocks, tuned during warm-up and fixed after it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from blackjax.adaptation.mass_matrix import welford_algorithm
from blackjax.adaptation.step_size import dual_averaging_adaptation
from blackjax.mcmc import nuts, random_walk
from blackjax.mcmc import slice as slice_sampling
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from bayesnp.kernels.arrays import select
from bayesnp.kernels.block import Block, Context, Info, Sites, State
from bayesnp.kernels.target import Target, conditional_target

LogDensity = Callable[[Array], Array]

WINDOW_ENDS = (0.1, 0.2, 0.4, 0.8)
"""The fractions of warm-up at which the proposal's variances are estimated anew."""


class Tuning(NamedTuple):
    """The step size and the variances in use, beside their running estimates."""

    step_size: Array
    variance: Array
    averaging: Any
    moments: Any


def _random_walk(key: Array, state: Any, density: LogDensity, tuning: Tuning) -> tuple[Any, Info]:
    increment = random_walk.normal(tuning.step_size * jnp.sqrt(tuning.variance))
    state, info = random_walk.build_additive_step()(key, state, density, increment)
    return state, {"acceptance_rate": info.acceptance_rate}


def _slice(key: Array, state: Any, density: LogDensity, tuning: Tuning) -> tuple[Any, Info]:
    kernel = slice_sampling.build_coordinate_kernel(
        interval=slice_sampling.stepping_out,
        coordinate_order=slice_sampling.fixed_order,
        initial_widths=3 * jnp.sqrt(tuning.variance),
    )
    state, info = kernel(key, state, density)
    return state, {"acceptance_rate": info.is_accepted.astype(tuning.variance.dtype)}


def _nuts(key: Array, state: Any, density: LogDensity, tuning: Tuning) -> tuple[Any, Info]:
    state, info = nuts.build_kernel()(key, state, density, tuning.step_size, tuning.variance)
    return state, {"acceptance_rate": info.acceptance_rate, "diverging": info.is_divergent}


def walk(key: Array, start: Array, log_density: LogDensity, sizes: Array) -> Array:
    """Untuned random-walk Metropolis steps, one with each standard deviation in `sizes`."""

    def step(state: Any, inputs: tuple[Array, Array]) -> tuple[Any, None]:
        kernel = random_walk.build_additive_step()
        return kernel(inputs[0], state, log_density, random_walk.normal(inputs[1]))[0], None

    steps = jax.random.split(key, len(sizes)), sizes
    return lax.scan(step, random_walk.init(start, log_density), steps)[0].position


# For each method: its initialiser, its step, and its target acceptance rate if it has a step size.
METHODS = {
    "random_walk": (random_walk.init, _random_walk, 0.3),
    "slice": (slice_sampling.init, _slice, None),
    "nuts": (nuts.init, _nuts, 0.8),
}


@dataclass(frozen=True)
class BlackJAXBlock(Block):
    """Updates continuous `sites` by `num_steps` steps on the model's own density.

    The other blocks move the target between sweeps, so no BlackJAX state is carried over.
    """

    sites: tuple[str, ...]
    method: Literal["random_walk", "slice", "nuts"] = "nuts"
    num_steps: int = 1

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise ValueError(f"method is {self.method!r}. Choose from {', '.join(METHODS)}.")

    def target(self, sites: Sites, context: Context) -> Target:
        return conditional_target(context.model, self.sites, sites, context.data)

    def init(self, sites: Sites, context: Context) -> dict[str, Any]:
        x, _ = ravel_pytree(self.target(sites, context).position)
        return _restart(jnp.asarray(0.5, x.dtype), jnp.ones_like(x))._asdict()

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        target, tuning = self.target(state.sites, context), Tuning(**state.private)
        x, unravel = ravel_pytree(target.position)
        begin, kernel, target_rate = METHODS[self.method]

        def density(x: Array) -> Array:
            return target.log_density(unravel(x))

        def move(chain_state: Any, key: Array) -> tuple[Any, Info]:
            return kernel(key, chain_state, density, tuning)

        last, infos = lax.scan(move, begin(x, density), jax.random.split(key, self.num_steps))
        x = last.position
        info = {name: v.any() if v.dtype == bool else v.mean() for name, v in infos.items()}
        if target_rate is not None:
            info["step_size"] = tuning.step_size
        adapted = _adapt(tuning, x, info["acceptance_rate"], target_rate, context)
        tuning = select(context.sweep < context.num_warmup, adapted, tuning)
        return State(state.sites | target.constrain(unravel(x)), tuning._asdict()), info


def _restart(step_size: Array, variance: Array) -> Tuning:
    averaging = dual_averaging_adaptation(0.0)[0](step_size)
    averaging = averaging._replace(log_step_size_avg=jnp.log(step_size))
    tuning = Tuning(step_size, variance, averaging, welford_algorithm(True)[0](len(variance)))
    return jax.tree.map(lambda part: jnp.asarray(part, jnp.result_type(part)), tuning)


def _adapt(
    tuning: Tuning, x: Array, rate: Array, target_rate: float | None, context: Context
) -> Tuning:
    """One warm-up update, in the manner of Stan's expanding windows."""
    _, add_draw, moments_of = welford_algorithm(True)
    tuning = tuning._replace(moments=add_draw(tuning.moments, x))
    done = context.sweep + 1
    if target_rate is not None:
        _, add_rate, average_of = dual_averaging_adaptation(target_rate)
        averaging = add_rate(tuning.averaging, jnp.nan_to_num(rate))
        latest = jnp.exp(averaging.log_step_size)
        step_size = jnp.where(done == context.num_warmup, average_of(averaging), latest)
        tuning = tuning._replace(step_size=step_size, averaging=averaging)

    variance, count, _ = moments_of(tuning.moments)
    ends = (jnp.array(WINDOW_ENDS) * context.num_warmup).astype(done.dtype)
    # A thousandth of the old variance is added, or a window with no accepted move would give 0.
    renewed = _restart(tuning.step_size, variance + 1e-3 * tuning.variance)
    return select(jnp.any(done == ends) & (count >= 10), renewed, tuning)
