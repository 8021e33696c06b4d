"""The blocks that a user gives."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from bayesnp.errors import InputError, listing
from bayesnp.kernels.blackjax_block import METHODS, BlackJAXBlock
from bayesnp.kernels.block import Block, Context, Info, State
from bayesnp.kernels.target import conditional_target, run_model


@dataclass(frozen=True)
class GivenGibbs(Block):
    """A user's Gibbs step. `draw(key, values)` gets all sites' values, and returns `sites`."""

    sites: tuple[str, ...]
    draw: Callable[..., Any]

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        trace = run_model(context.model, state.sites, context.data)
        draws = self.draw(key, {name: site["value"] for name, site in trace.items()})
        draws = draws if isinstance(draws, dict) else {self.sites[0]: draws}
        shapes, wanted = (
            {k: jnp.shape(values[k]) for k in keys}
            for values, keys in [(draws, draws), (state.sites, self.sites)]
        )
        if shapes != wanted:
            raise InputError(
                f"The block of {listing(self.sites)} gives the shapes {shapes}. Return {wanted}."
            )
        new = {name: jnp.asarray(value, state.sites[name].dtype) for name, value in draws.items()}
        return State(state.sites | new, {}), {}


@dataclass(frozen=True)
class GivenStep(Block):
    """A user's BlackJAX algorithm, `build(log_density)`, run on the unconstrained sites."""

    sites: tuple[str, ...]
    build: Callable[..., Any]

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        target = conditional_target(context.model, self.sites, state.sites, context.data)
        algorithm, keys = self.build(target.log_density), jax.random.split(key)
        moved, info = algorithm.step(keys[0], algorithm.init(target.position, keys[1]))
        rate = {"acceptance_rate": info.acceptance_rate} if hasattr(info, "acceptance_rate") else {}
        return State(state.sites | target.constrain(moved.position), {}), rate


def given_block(sites: tuple[str, ...], how: Any) -> tuple[Block, str]:
    """Return the block for an entry of `blocks=`, and its label in the plan."""
    if isinstance(how, str) and how in METHODS:
        return BlackJAXBlock(sites[0], sites, how), how  # type: ignore[arg-type]
    parameters = inspect.signature(how).parameters.values() if callable(how) else []
    count = sum(p.default is p.empty for p in parameters)
    if count == 1:
        return GivenStep(sites[0], sites, how), "your BlackJAX step"
    if count == 2:
        return GivenGibbs(sites[0], sites, how), "your Gibbs function"
    raise InputError(
        f"The block of {listing(sites)} is {how!r}. Give {listing(METHODS)}, a function "
        "draw(key, values), or a function from a log density to a BlackJAX algorithm."
    )
