"""Selection of terms, in all the sticks' kernels and regressions at once, given the labels.

Given Albert and Chib's normal latent variables, each kernel is a linear regression too. Its rows
are those whose label is its stick or a later one. The notation is that of `probit_stick`.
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
"""A sweep updates a quarter of the terms, but no fewer and no more than these numbers."""


class Regressions(NamedTuple):
    """Each stick's sufficient statistics: `gram` is τ XᵀX, and `linear_term` is τ Xᵀr.

    X holds (1, x) for the rows that have the stick's label, and r holds their residuals.
    """

    gram: Array
    linear_term: Array

    def sums(self, place: Array) -> Sums:
        """The statistics of the intercept and of column `place` of X."""
        gram, residual_products = self
        return Sums(
            gram[:, 0, 0],
            gram[:, 0, place],
            gram[:, place, place],
            residual_products[:, 0],
            residual_products[:, place],
        )

    def moved(self, place: Array, rise: Array, change: Array) -> "Regressions":
        """The statistics after intercepts move by `rise`, and slopes at `place` by `change`."""
        lost = self.gram[:, 0] * rise[:, None] + self.gram[:, place] * change[:, None]
        return Regressions(self.gram, self.linear_term - lost)


class Latents(NamedTuple):
    """The probit latents of the kernels, by stick and row.

    `reach` is 1 if the row reaches the stick, which means that its label is not an earlier stick.
    `residual` is then the latent minus the score η, and otherwise 0.
    """

    reach: Array
    residual: Array

    @classmethod
    def draw(cls, key: Array, sites: Sites, data: Data) -> "Latents":
        """Draw each latent from N(η, 1), positive at the row's own stick and negative before it."""

        def draw_for_stick(stick: Array, height: Array, decay: Array, center: Array) -> "Latents":
            scores = height - decay @ abs(data["x"] - center[:, None])
            reach = data["present"] * (stick <= sites["labels"])
            sign = jnp.where(stick == sites["labels"], 1.0, -1.0)
            latent = probit_latent(jax.random.fold_in(key, stick), scores, sign)
            return cls(reach, reach * (latent - scores))

        kernels = sites["height"], sites["decay"], sites["center"]
        return each_stick(draw_for_stick, sites["breaks"], jnp.arange(len(kernels[0])), *kernels)

    def sums(self, values: Array, centers: Array, count: Array) -> Sums:
        """The statistics of the regressor −|x − Γ|, by candidate centre Γ and by stick."""

        def stick_sums(reach: Array, residual: Array, centers: Array) -> Array:
            terms = -abs(values - centers[:, None])
            parts = reach.sum(), terms @ reach, terms**2 @ reach, residual.sum(), terms @ residual
            return jnp.stack(jnp.broadcast_arrays(*parts))

        by_stick = each_stick(stick_sums, count, self.reach, self.residual, centers)
        return Sums(*jnp.moveaxis(by_stick, 0, -1))

    def less(self, change: Array) -> "Latents":
        """The latents with `change` subtracted from their residuals."""
        return Latents(self.reach, self.residual - self.reach * change)


def _kernel_term(
    uniform: Array, j: Array, sites: Sites, latents: Latents, level: Level, data: Data
) -> tuple[Array, Sums, Slab]:
    """A Metropolis step on each stick's centre Γ for term j, with ψ and α integrated out.

    A centre whose ψ is 0 is drawn from its prior instead. It returns the centres, with the
    statistics and the conditionals of ψ that go with them.
    """
    old, is_used = sites["center"][:, j], sites["decay"][:, j] > 0
    step = jnp.where(is_used, 30 ** -uniform[0] * ndtri(uniform[1]), 2 * REACH * uniform[1])
    centers = jnp.stack([wrapped(old + step), old])
    sums = latents.sums(data["x"][j], centers.T, sites["breaks"])
    slabs = Slab.given(sums, level, 0.0, jnp.full_like(centers, data["prior"].decay_scale ** -2))
    log_bayes_factors = slabs.log_gain(positive=True)
    accept = ~is_used | (jnp.log(uniform[2]) < log_bayes_factors[0] - log_bayes_factors[1])
    return jax.tree.map(lambda pair: jnp.where(accept, *pair), (centers, sums, slabs))


def draw_term(
    uniform: Array, j: Array, sites: Sites, latents: Latents, stats: Regressions, data: Data
) -> tuple[Sites, Latents, Regressions]:
    """Update all that belongs to term j, together with the heights and the intercepts.

    After the centres move, γ_j is drawn with every stick's ψ_hj, β_hj, α_h and β_h0 integrated out.
    With B for the Bayes factor of one ψ_hj or β_hj against 0, its odds are::

        p / (1 − p) × Π (1 − q + q B)

    Then ψ_hj and β_hj are drawn from their spike-and-slab conditionals, and last α_h and β_h0 from
    their normal ones.
    """
    prior, values, old = data["prior"], data["x"][j], sites["slopes"][:, j]
    latents = latents.less(sites["decay"][:, j, None] * abs(values - sites["center"][:, j, None]))
    height = Level(sites["height"] - prior.height_mean, prior.height_scale**-2)
    center, kernel_sums, decays = _kernel_term(uniform[:3], j, sites, latents, height, data)
    regression_sums, intercept = (stats.sums(j + 1), Level(sites["intercept"], sites["tightness"]))
    slopes = Slab.given(regression_sums, intercept, old, sites["tightness"])
    log_bayes_factors = jnp.stack([decays.log_gain(positive=True), slopes.log_gain()])
    odds = logit(sites["share"]), sites["local_share"]
    included, on = spike_slab.switch(*odds, log_bayes_factors, uniform[3, 0], uniform[4:6])
    decay, slope = on[0] * decays.draw(uniform[6], positive=True), on[1] * slopes.draw(uniform[7])
    height_change, intercept_change = (
        height.step(kernel_sums, decay, uniform[8]),
        intercept.step(regression_sums, slope - old, uniform[9]),
    )
    term_sites = {"included": included, "center": center, "decay": decay, "slopes": slope}
    new = {
        name: jnp.where(jnp.arange(len(data["x"])) == j, value[..., None], sites[name])
        for name, value in term_sites.items()
    }
    new |= {
        "height": sites["height"] + height_change,
        "intercept": sites["intercept"] + intercept_change,
    }
    latents = latents.less(height_change[:, None] - decay[:, None] * abs(values - center[:, None]))
    return sites | new, latents, stats.moved(j + 1, intercept_change, slope - old)


def draw_terms(
    key: Array, sites: Sites, stats: Regressions, data: Data
) -> tuple[Sites, Regressions]:
    """Draw the latents, and apply `draw_term` to a run of terms that starts at a random one."""
    latent_key, key = jax.random.split(key)
    count = min(len(data["x"]), max(len(data["x"]) // 4, _FEWEST_TERMS), _MOST_TERMS)
    uniform = open_uniform(key, (count, 10, len(stats.linear_term)), stats.linear_term.dtype)
    first = (uniform[0, 3, 1] * len(data["x"])).astype(jnp.int32)  # unused by `draw_term`
    turns = uniform, (first + jnp.arange(count)) % len(data["x"])
    state = sites, Latents.draw(latent_key, sites, data), stats

    def visit(carry: tuple, inputs: tuple) -> tuple:
        return draw_term(inputs[0], inputs[1], carry[0], carry[1], carry[2], data), None

    sites, _, stats = lax.scan(visit, state, turns)[0]
    return sites, stats
