"""Reversible jumps that add a probit stick anywhere in the order, or drop one.

A new kernel comes from the prior. In a birth the regression nearly does too, and many sticks are
tried at once, as in Liu, Liang and Wong, The multiple-try method and local optimization in
Metropolis sampling. In a split it is drawn near a parent's, which then moves so that the two keep
their joint mean and variance, as in Richardson and Green, On Bayesian analysis of mixtures with an
unknown number of components.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp
from jax.scipy.stats import norm

from bayesnp.kernels.arrays import pick, select
from bayesnp.kernels.block import Sites
from bayesnp.kernels.variates.normal_quantile import ndtri
from bayesnp.models.mixtures.probit_stick import KEEPS_ALL, REACH, Prior, shares, weights_of
from bayesnp.models.mixtures.probit_stick_table import (
    Law,
    Noise,
    Rows,
    Table,
    below,
    log_regression_prior,
    packed,
)


def num_uniforms(terms: int) -> int:
    """Of a jump, or of each try of a birth: 4 to choose and judge it, and those of a new stick."""
    return 7 + 5 * terms


class Proposal(NamedTuple):
    """Of a new regression: its slopes, and normals for its log precision and mean at `pivot`."""

    mean: Array
    scale: Array
    slopes: Law
    pivot: Array

    @classmethod
    def like_prior(cls, sites: Sites, prior: Prior) -> "Proposal":
        shape, spread = prior.noise_shape, sites["tightness"] ** -0.5
        chance = sites["included"] * sites["local_share"]
        mean = jnp.stack([jnp.log(shape / sites["noise_rate"]) - 0.5 / shape, 0.0])
        zero = jnp.zeros_like(chance)
        return cls(mean, jnp.stack([1.2 * shape**-0.5, spread]), Law(chance, zero, spread), zero)

    @classmethod
    def near(cls, parent: Array, share: Array, pivot: Array, sites: Sites) -> "Proposal":
        spread = jnp.exp(-parent[1, 0] / 2)
        chance = sites["included"] * jnp.where(parent[2, 1:] != 0, 0.8, 0.3)
        mean = jnp.stack([parent[1, 0] + 0.4, _level(parent, pivot)])
        scale = jnp.stack([0.8, spread]) * jnp.sqrt(1 - share)
        return cls(mean, scale, Law(chance, parent[2, 1:], 0.7 * spread), pivot)

    def draw(self, kernel: Array, uniform: Array, normal: Array) -> Array:
        log_precision, level = self.mean + self.scale * normal[5:7]
        slopes = self.slopes.draw(_by_term(uniform)[3], _by_term(normal)[4])
        firsts = jnp.stack([kernel[0, 0], log_precision, level - jnp.sum(slopes * self.pivot)])
        return packed(firsts, jnp.stack([kernel[0, 1:], kernel[1, 1:], slopes]))

    def log_weight(self, stick: Array, sites: Sites, prior: Prior) -> Array:
        """The prior's density over this one."""
        own = norm.logpdf(
            jnp.stack([stick[1, 0], _level(stick, self.pivot)]), self.mean, self.scale
        )
        slopes = self.slopes.log_density(stick[2, 1:])
        return log_regression_prior(stick, sites, prior) - own.sum() - slopes


def _level(stick: Array, pivot: Array) -> Array:
    return stick[2, 0] + jnp.sum(stick[2, 1:] * pivot)


def _by_term(numbers: Array) -> Array:
    return numbers[7:].reshape(5, -1)


def prior_kernel(uniform: Array, normal: Array, sites: Sites, prior: Prior) -> Array:
    """A stick whose regression is yet to be drawn."""
    is_on = _by_term(uniform)[0] < sites["included"] * sites["local_share"]
    decay = is_on * jnp.maximum(prior.decay_scale * abs(_by_term(normal)[1]), 1e-12)
    center = REACH * (2 * _by_term(uniform)[2] - 1)
    height = prior.height_mean + prior.height_scale * normal[4]
    return packed(jnp.full(3, height), jnp.stack([decay, center, decay]))


class Gap(NamedTuple):
    """The `place` among `fewer` sticks at which a jump `adds` one, or else drops the `old` one."""

    adds: Array
    fewer: Table
    place: Array
    old: Array

    @classmethod
    def draw(cls, table: Table, uniform: Array) -> "Gap":
        adds = uniform[0] < 0.5
        place = below(uniform[1], table.last + 1 + adds)
        fewer, old = table.without(place)
        return cls(adds, select(adds, table, fewer), place, old)

    @property
    def slot(self) -> Array:
        """That of the kernel which comes or goes."""
        return jnp.minimum(self.place, self.fewer.last)

    def taken(self, kept: Array, passed: Array) -> tuple[Array, Array]:
        """The shares of the new regression and the later ones. A new last stick gets the rest."""
        return select(self.place > self.fewer.last, (passed, kept), (kept, passed))

    def crossed(self, stick: Array, gain: Array, prior: Prior) -> tuple[Table, Array]:
        """The table on the other side, and the log ratio, given the `gain` of adding `stick`."""
        last = self.fewer.last
        gain += prior.log_sizes[last + 1] - prior.log_sizes[last]
        fits = (last >= 0) & (last + 1 < len(prior.log_sizes))
        table = select(self.adds, self.fewer.with_stick(self.place, stick), self.fewer)
        return table, jnp.where(fits, jnp.where(self.adds, gain, -gain), -jnp.inf)


def log_mean(log_weights: Array) -> Array:
    return logsumexp(log_weights) - jnp.log(len(log_weights))


def birth(table: Table, uniform: Array, rows: Rows, sites: Sites) -> Table:
    """Or a death, in which the old stick is the first try. `uniform` has a row for each try."""
    gap, prior = Gap.draw(table, uniform[0]), rows.data["prior"]
    proposal = Proposal.like_prior(sites, prior)

    def drawn(*numbers: Array) -> Array:
        return proposal.draw(prior_kernel(numbers[0], numbers[1], sites, prior), *numbers)

    tries = jax.vmap(drawn)(uniform, ndtri(uniform))
    tries = tries.at[0].set(jnp.where(gap.adds, tries[0], gap.old))
    (before, left), later = rows.ahead(gap.fewer, gap.slot), rows.likelihood(gap.fewer, gap.slot)
    kept, passed, fit = rows.parts(tries, False)
    own, rest = gap.taken(kept, passed)
    logs = rows.log_gain(before + left * (own * fit + rest * later), before + left * later)
    logs += jax.vmap(lambda stick: proposal.log_weight(stick, sites, prior))(tries)
    chosen = pick(jnp.exp(logs - logs.max()), uniform[0, 2], jnp.cumsum)
    new, gain = gap.crossed(tries[chosen], log_mean(logs), prior)
    return select(jnp.log(uniform[0, 3]) < gain, new, table)


def choose_parent(gap: Gap, kernel: Array, noise: Noise) -> tuple[Array, Array, Array]:
    """A slot in proportion to the weight it loses, the share lost, and the middle of those rows.

    Only the kernels count, which a split and its reverse have in common, so the choice cancels.
    """
    cells, last = gap.fewer
    slot = jnp.arange(len(cells))[:, None]
    scores = noise.terms.read(jnp.concatenate([cells, kernel[None]]), noise.x)[0]
    weights = weights_of(*shares(jnp.where(slot < last, scores[:-1], KEEPS_ALL))) + 1e-6
    lost = (
        (slot >= gap.slot) * (slot <= last) * weights * (gap.taken(*shares(scores[-1]))[0] + 1e-6)
    )
    parent = jnp.minimum(pick(lost.sum(1), noise.uniform[2], jnp.cumsum), last)
    own = lost[parent]
    return parent, jnp.minimum(own.sum() / weights[parent].sum(), 0.9), noise.x @ own / own.sum()


def blended(parent: Array, new: Array, share: Array, pivot: Array) -> Array:
    """The parent with the moments of a mixture. The share s / (s - 1) undoes the share s."""
    step = _level(new, pivot) - _level(parent, pivot)
    variance = (1 - share) * (jnp.exp(-parent[1, 0]) + share * step**2) + share * jnp.exp(
        -new[1, 0]
    )
    firsts = jnp.stack([parent[0, 0], -jnp.log(variance), parent[2, 0] + share * step])
    return packed(firsts, parent[:, 1:])


def log_jacobian(whole: Array, part: Array, share: Array) -> Array:
    """Of the parent's intercept and log precision after a split, by those before."""
    return part[1, 0] - whole[1, 0] - 2 * jnp.log1p(-share)


def split(table: Table, noise: Noise, sites: Sites, prior: Prior) -> tuple[Table, Array]:
    """Or a merger. A negative variance gives a ratio of NaN, which is never accepted."""
    gap, numbers = Gap.draw(table, noise.uniform), (noise.uniform, noise.normal)
    kernel = jnp.where(gap.adds, prior_kernel(*numbers, sites, prior), gap.old)
    slot, share, pivot = choose_parent(gap, kernel, noise)
    parent = gap.fewer.cells[slot]
    whole = jnp.where(gap.adds, parent, blended(parent, gap.old, share, pivot))
    proposal = Proposal.near(whole, share, pivot, sites)
    new = jnp.where(gap.adds, proposal.draw(kernel, *numbers), gap.old)
    part = jnp.where(gap.adds, blended(parent, new, share / (share - 1), pivot), parent)
    priors = log_regression_prior(jnp.stack([part, whole]), sites, prior)
    gain = proposal.log_weight(new, sites, prior) + priors[0] - priors[1]
    gap = gap._replace(fewer=gap.fewer.holding(slot, jnp.where(gap.adds, part, whole)))
    return gap.crossed(new, gain + log_jacobian(whole, part, share), prior)
