"""Selection of terms, in all the sticks' kernels and regressions at once, given the labels.

Albert and Chib's normal latents make each kernel a regression too, on the rows that reach it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logit

from bayesnp.kernels.block import Data, Sites
from bayesnp.kernels.linear import spike_slab
from bayesnp.kernels.linear.spike_slab import Level, Slab, Sums
from bayesnp.kernels.variates.normal_quantile import ndtri
from bayesnp.kernels.variates.standard import open_uniform
from bayesnp.kernels.variates.truncated import probit_latent
from bayesnp.models.mixtures.probit_stick import REACH, each_stick
from bayesnp.models.mixtures.probit_stick_table import wrapped

_FEWEST_TERMS, _MOST_TERMS = 4, 16
"""A sweep visits a quarter of the terms, at random, within these bounds."""


class Regressions(NamedTuple):
    """Each cluster's products of (1, x) with itself and with its residuals, times its precision."""

    gram: Array
    pull: Array

    def sums(self, place: Array) -> Sums:
        gram, pull = self
        return Sums(
            gram[:, 0, 0], gram[:, 0, place], gram[:, place, place], pull[:, 0], pull[:, place]
        )

    def moved(self, place: Array, rise: Array, change: Array) -> "Regressions":
        lost = self.gram[:, 0] * rise[:, None] + self.gram[:, place] * change[:, None]
        return Regressions(self.gram, self.pull - lost)


class Latents(NamedTuple):
    """By stick and row: 1 if the row reaches the stick, and then its latent less its score."""

    reach: Array
    residual: Array

    @classmethod
    def draw(cls, key: Array, sites: Sites, data: Data) -> "Latents":
        def of_stick(stick: Array, height: Array, decay: Array, center: Array) -> "Latents":
            scores = height - decay @ abs(data["x"] - center[:, None])
            reach = data["present"] * (stick <= sites["labels"])
            sign = jnp.where(stick == sites["labels"], 1.0, -1.0)
            latent = probit_latent(jax.random.fold_in(key, stick), scores, sign)
            return cls(reach, reach * (latent - scores))

        kernels = sites["height"], sites["decay"], sites["center"]
        return each_stick(of_stick, sites["breaks"], jnp.arange(len(kernels[0])), *kernels)

    def sums(self, values: Array, centers: Array, count: Array) -> Sums:
        """By centre and stick, for the term that is minus the distance from that centre."""

        def of_stick(reach: Array, residual: Array, centers: Array) -> Array:
            terms = -abs(values - centers[:, None])
            parts = reach.sum(), terms @ reach, terms**2 @ reach, residual.sum(), terms @ residual
            return jnp.stack(jnp.broadcast_arrays(*parts))

        found = each_stick(of_stick, count, self.reach, self.residual, centers)
        return Sums(*jnp.moveaxis(found, 0, -1))

    def less(self, change: Array) -> "Latents":
        return Latents(self.reach, self.residual - self.reach * change)


def _kernel_term(
    uniform: Array, j: Array, sites: Sites, latents: Latents, level: Level, data: Data
) -> tuple[Array, Sums, Slab]:
    """A new centre, with the decay integrated out. An unused one is drawn from its prior."""
    old, is_used = sites["center"][:, j], sites["decay"][:, j] > 0
    step = jnp.where(is_used, 30 ** -uniform[0] * ndtri(uniform[1]), 2 * REACH * uniform[1])
    centers = jnp.stack([wrapped(old + step), old])
    sums = latents.sums(data["x"][j], centers.T, sites["breaks"])
    slabs = Slab.given(sums, level, 0.0, jnp.full_like(centers, data["prior"].decay_scale ** -2))
    gains = slabs.log_gain(positive=True)
    accept = ~is_used | (jnp.log(uniform[2]) < gains[0] - gains[1])
    return jax.tree.map(lambda own: jnp.where(accept, *own), (centers, sums, slabs))


def draw_term(
    uniform: Array, j: Array, sites: Sites, latents: Latents, fits: Regressions, data: Data
) -> tuple[Sites, Latents, Regressions]:
    """All that belongs to term j, with the heights and the intercepts."""
    prior, values, old = data["prior"], data["x"][j], sites["slopes"][:, j]
    latents = latents.less(sites["decay"][:, j, None] * abs(values - sites["center"][:, j, None]))
    height = Level(sites["height"] - prior.height_mean, prior.height_scale**-2)
    center, of_kernel, decays = _kernel_term(uniform[:3], j, sites, latents, height, data)
    of_fit, intercept = fits.sums(j + 1), Level(sites["intercept"], sites["tightness"])
    slopes = Slab.given(of_fit, intercept, old, sites["tightness"])
    gains = jnp.stack([decays.log_gain(positive=True), slopes.log_gain()])
    odds = logit(sites["share"]), sites["local_share"]
    included, on = spike_slab.switch(*odds, gains, uniform[3, 0], uniform[4:6])
    decay, slope = on[0] * decays.draw(uniform[6], positive=True), on[1] * slopes.draw(uniform[7])
    lift, rise = (
        height.step(of_kernel, decay, uniform[8]),
        intercept.step(of_fit, slope - old, uniform[9]),
    )
    own = {"included": included, "center": center, "decay": decay, "slopes": slope}
    new = {
        k: jnp.where(jnp.arange(len(data["x"])) == j, v[..., None], sites[k])
        for k, v in own.items()
    }
    new |= {"height": sites["height"] + lift, "intercept": sites["intercept"] + rise}
    latents = latents.less(lift[:, None] - decay[:, None] * abs(values - center[:, None]))
    return sites | new, latents, fits.moved(j + 1, rise, slope - old)


def draw_terms(
    key: Array, sites: Sites, fits: Regressions, data: Data
) -> tuple[Sites, Regressions]:
    latent_key, key = jax.random.split(key)
    count = min(len(data["x"]), max(len(data["x"]) // 4, _FEWEST_TERMS), _MOST_TERMS)
    uniform = open_uniform(key, (count, 10, len(fits.pull)), fits.pull.dtype)
    first = (uniform[0, 3, 1] * len(data["x"])).astype(jnp.int32)  # a number that no term uses
    turns = uniform, (first + jnp.arange(count)) % len(data["x"])
    state = sites, Latents.draw(latent_key, sites, data), fits

    def visit(own: tuple, turn: tuple) -> tuple:
        return draw_term(turn[0], turn[1], own[0], own[1], own[2], data), None

    sites, _, fits = lax.scan(visit, state, turns)[0]
    return sites, fits
