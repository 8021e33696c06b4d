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
    """NUTS, adapted to two things that users' models may have: `obs_mask`, and discrete labels.

    NumPyro's `obs_mask` leaves an unused latent entry beside each observed one. Those entries have
    no density and would drift without end, so they are given a standard normal one. For labels, see
    `_with_finite_gradient`.
    """

    def target(self, sites: Sites, context: Context) -> Target:
        target = super().target(sites, context)
        if context.data["owners"]:
            target = _with_finite_gradient(target)
        if not (names := [name for name in self.sites if name.endswith("_unobserved")]):
            return target
        trace = run_model(context.model, sites, context.data)
        used = {name: unwrap(trace[name]["fn"])[1] for name in names}

        def log_density(position: Sites) -> Array:
            unused = (jnp.where(mask, 0, position[name]) for name, mask in used.items())
            return target.log_density(position) - sum(jnp.sum(entries**2) for entries in unused) / 2

        return target._replace(log_density=log_density)


def _with_finite_gradient(target: Target) -> Target:
    """The target, with finite differences in place of any NaN in its gradient.

    A label of 0 may leave the density finite and its gradient NaN, as in `Poisson(label * rate)`.
    NUTS stays exact if the gradient is replaced by any function of the position.
    """
    unravel = ravel_pytree(target.position)[1]

    def plain(x: Array) -> Array:
        return target.log_density(unravel(x))

    def tangent(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        value, slope = jax.value_and_grad(plain)(*primals)
        return (
            value,
            _fill_nans(plain, *primals, jnp.where(jnp.isfinite(value), slope, 0)) @ tangents[0],
        )

    density = jax.custom_jvp(plain)
    density.defjvp(tangent)
    return target._replace(log_density=lambda position: density(ravel_pytree(position)[0]))


def _fill_nans(density: LogDensity, x: Array, slope: Array) -> Array:
    def fill_one(slope: Array) -> Array:
        place = jnp.argmax(jnp.isnan(slope))
        step = jnp.zeros_like(x).at[place].set(_HALF_WIDTH)
        up, down = jax.vmap(density)(jnp.stack([x + step, x - step]))
        difference = (up - down) / (2 * _HALF_WIDTH)
        return slope.at[place].set(jnp.where(jnp.isfinite(difference), difference, 0))

    return lax.while_loop(lambda slope: jnp.isnan(slope).any(), fill_one, slope)
