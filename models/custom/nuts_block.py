"""NUTS on the continuous sites of a user's model."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from bayesnp.kernels.blackjax_block import BlackJAXBlock, LogDensity
from bayesnp.kernels.block import Context, Sites
from bayesnp.kernels.target import Target, run_model
from bayesnp.models.custom.site_terms import unwrap

_HALF_WIDTH = 0.01


@dataclass(frozen=True)
class UserNutsBlock(BlackJAXBlock):
    """`obs_mask` leaves a latent entry, which nothing reads, beside each observed one.

    Those have no density and would drift without end, so they get a standard normal one.
    """

    def target(self, sites: Sites, context: Context) -> Target:
        target = super().target(sites, context)
        if context.data["owners"]:
            target = _with_mended_slopes(target)
        if not (names := [name for name in self.sites if name.endswith("_unobserved")]):
            return target
        trace = run_model(context.model, sites, context.data)
        used = {name: unwrap(trace[name]["fn"])[1] for name in names}

        def log_density(position: Sites) -> Array:
            unused = (jnp.where(mask, 0, position[name]) for name, mask in used.items())
            return target.log_density(position) - sum(jnp.sum(own**2) for own in unused) / 2

        return target._replace(log_density=log_density)


def _with_mended_slopes(target: Target) -> Target:
    """A label of 0 may leave the density finite and its slope NaN, as in `Poisson(label * rate)`.

    Differences stand in for such slopes. NUTS is exact under any force that the position fixes.
    """
    unravel = ravel_pytree(target.position)[1]

    def plain(x: Array) -> Array:
        return target.log_density(unravel(x))

    def tangent(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        value, slope = jax.value_and_grad(plain)(*primals)
        return value, _mended(plain, *primals, jnp.where(jnp.isfinite(value), slope, 0)) @ tangents[
            0
        ]

    density = jax.custom_jvp(plain)
    density.defjvp(tangent)
    return target._replace(log_density=lambda position: density(ravel_pytree(position)[0]))


def _mended(density: LogDensity, x: Array, slope: Array) -> Array:
    def mend_one(slope: Array) -> Array:
        place = jnp.argmax(jnp.isnan(slope))
        step = jnp.zeros_like(x).at[place].set(_HALF_WIDTH)
        up, down = jax.vmap(density)(jnp.stack([x + step, x - step]))
        found = (up - down) / (2 * _HALF_WIDTH)
        return slope.at[place].set(jnp.where(jnp.isfinite(found), found, 0))

    return lax.while_loop(lambda slope: jnp.isnan(slope).any(), mend_one, slope)
