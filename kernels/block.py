"""The block: one update of some of a model's sites, written for one chain."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bayesnp.kernels.arrays import select

Sites = dict[str, Any]
"""Values by site name: every latent site, and the deterministic ones worth caching."""

Data = dict[str, Any]
"""The keyword arguments of a NumPyro model, each a pytree of arrays."""

Info = dict[str, Array]
Model = Callable[..., Any]


class State(NamedTuple):
    """The sites that all blocks share, beside what one block keeps to itself."""

    sites: Sites
    private: dict[str, Any]


class Context(NamedTuple):
    """What a block may read but not change. `sweep` counts from 0, warm-up included."""

    model: Model
    data: Data
    sweep: Array
    num_warmup: Array


@dataclass(frozen=True)
class Block(ABC):
    """An update that leaves the model's posterior invariant once warm-up is over.

    A block is a static argument of `jit`, so equal blocks share compiled code. Numbers
    that change from fit to fit belong in the data.
    """

    name: str

    caches: ClassVar[tuple[str, ...]] = ()
    """The entries of the private state that `init` rebuilds exactly. They are not saved."""

    def init(self, sites: Sites, context: Context) -> dict[str, Any]:
        """Return the private state that goes with `sites`."""
        return {}

    @abstractmethod
    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        """Update the block's sites, and any cached site that depends on them."""


@dataclass(frozen=True)
class Gibbs(Block):
    """A step with no state of its own: `draw(key, sites, data)` returns the new values.

    It draws from a full conditional, or makes a Metropolis move that leaves one invariant.
    """

    draw: Callable[[Array, Sites, Data], Sites]

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        return State(state.sites | self.draw(key, state.sites, context.data), {}), {}


@dataclass(frozen=True)
class Late(Block):
    """Runs `block` only from the middle of warm-up, and treats the second half as its warm-up.

    It is for sites that, if updated early, would adapt to the other sites' poor starting values and
    then hold the chain there.
    """

    block: Block

    @classmethod
    def of(cls, block: Block) -> "Late":
        return cls(block.name, block)

    @property
    def caches(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.block.caches

    def init(self, sites: Sites, context: Context) -> dict[str, Any]:
        return self.block.init(sites, context)

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        wait = context.num_warmup // 2
        late_context = context._replace(
            sweep=context.sweep - wait, num_warmup=context.num_warmup - wait
        )
        moved, info = self.block.step(key, state, late_context)
        return select(late_context.sweep >= 0, moved, state), info


@dataclass(frozen=True)
class Seldom(Block):
    """Runs a costly `block` once in `every` sweeps, and repeats its last statistics in between."""

    block: Block
    every: int

    @classmethod
    def of(cls, block: Block, every: int) -> "Seldom":
        return cls(block.name, block, every)

    def init(self, sites: Sites, context: Context) -> dict[str, Any]:
        private = self.block.init(sites, context)
        shapes = jax.eval_shape(
            lambda key: self.block.step(key, State(sites, private), context)[1], jax.random.key(0)
        )
        return {"own": private, "info": jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)}

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        turn, turns = context.sweep // self.every, context.num_warmup // self.every
        block_context = context._replace(sweep=turn, num_warmup=turns)

        def run() -> State:
            (sites, private), info = self.block.step(
                key, State(state.sites, state.private["own"]), block_context
            )
            return State(sites, {"own": private, "info": info})

        new = lax.cond(context.sweep % self.every == 0, run, lambda: state)
        return new, new.private["info"]
