"""Selection of terms, in all the sticks' kernels and regressions at once, given the labels.

Albert and Chib's normal latents make each kernel a regression too, on the rows that reach it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logit, ndtri

from bayesnp.kernels.arrays import select
from bayesnp.kernels.block import Data, Sites
from bayesnp.kernels.linear import spike_slab
from bayesnp.kernels.linear.spike_slab import Level, Slab, Sums
from bayesnp.kernels.variates.standard import open_uniform
from bayesnp.kernels.variates.truncated import probit_latent
from bayesnp.models.mixtures.probit_stick import REACH, Sticks
from bayesnp.models.mixtures.probit_stick_moves import wrapped

MOST_TERMS = 8
"""A sweep visits so many terms, at random."""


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
        scores, labels = Sticks.of(sites).scores(data["x"]), sites["labels"]
        stick = jnp.arange(len(scores))[:, None]
        reach = data["present"] * ((stick <= labels) & (stick < len(scores) - 1))
        latent = probit_latent(key, scores, jnp.where(stick == labels, 1.0, -1.0))
        return cls(reach, reach * (latent - scores))

    def sums(self, term: Array) -> Sums:
        own = self.reach * term
        parts = self.reach, own, own * term, self.residual, self.residual * term
        return Sums(*(part.sum(1) for part in parts))

    def less(self, change: Array) -> "Latents":
        return Latents(self.reach, self.residual - self.reach * change)


def _kernel_term(
    uniform: Array, j: Array, sites: Sites, latents: Latents, level: Level, data: Data
) -> tuple[Array, Sums, Slab]:
    """A new centre, with the decay integrated out. An unused one is drawn from its prior."""
    old, is_used = sites["center"][:, j], sites["decay"][:, j] > 0
    step = jnp.where(is_used, 30 ** -uniform[0] * ndtri(uniform[1]), 2 * REACH * uniform[1])
    found = []
    for center in wrapped(old + step), old:
        sums = latents.sums(-abs(data["x"][j] - center[:, None]))
        found.append((center, sums, Slab.given(sums, level, 0.0, data["prior"].decay_scale ** -2)))
    gain = found[0][2].log_gain(positive=True) - found[1][2].log_gain(positive=True)
    return select(~is_used | (jnp.log(uniform[2]) < gain), *found)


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
    odds = logit(sites["share"]), prior.local_chance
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
    count = min(len(data["x"]), MOST_TERMS)
    uniform = open_uniform(key, (count, 10, len(fits.pull)), fits.pull.dtype)
    first = (uniform[0, 3, 1] * len(data["x"])).astype(jnp.int32)  # a number that no term uses
    turns = uniform, (first + jnp.arange(count)) % len(data["x"])
    state = sites, Latents.draw(latent_key, sites, data), fits

    def visit(own: tuple, turn: tuple) -> tuple:
        return draw_term(turn[0], turn[1], own[0], own[1], own[2], data), None

    sites, _, fits = lax.scan(visit, state, turns)[0]
    return sites, fits
