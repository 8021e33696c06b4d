"""Reversible jumps that add a probit stick anywhere in the order, or drop one.

The labels are summed out, and a new stick's kernel is drawn from its prior. In a birth the
regression is drawn from nearly its prior too, and many sticks are tried at once, as in Liu, Liang
and Wong, The multiple-try method and local optimization in Metropolis sampling. In a split the
regression is drawn near that of a parent stick. The parent then moves so that the two keep their
joint mean and variance, as in Richardson and Green, On Bayesian analysis of mixtures with an
unknown number of components.

A `stick` is an array in the layout of `probit_stick_table`.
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
    Noise,
    Rows,
    SlopeDistribution,
    Table,
    below,
    log_regression_prior,
    packed,
)


def num_uniforms(terms: int) -> int:
    """How many uniform variates a jump takes, or each try of a birth.

    The first 4 choose and accept the jump. A new stick takes 3 more, and 5 for each term.
    """
    return 7 + 5 * terms


class Proposal(NamedTuple):
    """The proposal distribution of a new stick's regression.

    The log precision and the regression's value at x = `pivot` are independent normals, with the
    given `mean` and `scale`. The slopes have the spike-and-slab distribution `slopes`.
    """

    mean: Array
    scale: Array
    slopes: SlopeDistribution
    pivot: Array

    @classmethod
    def like_prior(cls, sites: Sites, prior: Prior) -> "Proposal":
        """A birth's proposal: the prior, but with a log-normal precision in place of a gamma."""
        shape, spread = prior.noise_shape, sites["tightness"] ** -0.5
        chance = sites["included"] * sites["local_share"]
        mean = jnp.stack([jnp.log(shape / sites["noise_rate"]) - 0.5 / shape, 0.0])
        zero = jnp.zeros_like(chance)
        return cls(
            mean,
            jnp.stack([1.2 * shape**-0.5, spread]),
            SlopeDistribution(chance, zero, spread),
            zero,
        )

    @classmethod
    def near(cls, parent: Array, share: Array, pivot: Array, sites: Sites) -> "Proposal":
        """A split's proposal, which is centred near the regression of `parent`.

        `share` is the fraction of the parent's weight that the new stick takes. A larger share
        gives a narrower proposal of the log precision and of the value at `pivot`.
        """
        spread = jnp.exp(-parent[1, 0] / 2)
        chance = sites["included"] * jnp.where(parent[2, 1:] != 0, 0.8, 0.3)
        mean = jnp.stack([parent[1, 0] + 0.4, _level(parent, pivot)])
        scale = jnp.stack([0.8, spread]) * jnp.sqrt(1 - share)
        return cls(mean, scale, SlopeDistribution(chance, parent[2, 1:], 0.7 * spread), pivot)

    def draw(self, kernel: Array, uniform: Array, normal: Array) -> Array:
        """A stick with the given `kernel` and a regression drawn from this proposal."""
        log_precision, level = self.mean + self.scale * normal[5:7]
        slopes = self.slopes.draw(_by_term(uniform)[3], _by_term(normal)[4])
        firsts = jnp.stack([kernel[0, 0], log_precision, level - jnp.sum(slopes * self.pivot)])
        return packed(firsts, jnp.stack([kernel[0, 1:], kernel[1, 1:], slopes]))

    def log_weight(self, stick: Array, sites: Sites, prior: Prior) -> Array:
        """The log of the regression's prior density over its proposal density."""
        log_normals = norm.logpdf(
            jnp.stack([stick[1, 0], _level(stick, self.pivot)]), self.mean, self.scale
        )
        log_slopes = self.slopes.log_density(stick[2, 1:])
        return log_regression_prior(stick, sites, prior) - log_normals.sum() - log_slopes


def _level(stick: Array, pivot: Array) -> Array:
    """The value of the stick's regression at x = `pivot`."""
    return stick[2, 0] + jnp.sum(stick[2, 1:] * pivot)


def _by_term(numbers: Array) -> Array:
    """A jump's variates for the terms, as 5 rows with a column for each term."""
    return numbers[7:].reshape(5, -1)


def prior_kernel(uniform: Array, normal: Array, sites: Sites, prior: Prior) -> Array:
    """A stick whose kernel is drawn from the prior, with placeholders for its regression."""
    is_on = _by_term(uniform)[0] < sites["included"] * sites["local_share"]
    decay = is_on * jnp.maximum(prior.decay_scale * abs(_by_term(normal)[1]), 1e-12)
    center = REACH * (2 * _by_term(uniform)[2] - 1)
    height = prior.height_mean + prior.height_scale * normal[4]
    return packed(jnp.full(3, height), jnp.stack([decay, center, decay]))


class JumpPosition(NamedTuple):
    """The position in the order at which a jump adds or drops a stick.

    `adds` says which of the two it does. `fewer` is the state without that stick, and `place` is
    the stick's index in the state with it. `old` is the stick that would be dropped.
    """

    adds: Array
    fewer: Table
    place: Array
    old: Array

    @classmethod
    def draw(cls, table: Table, uniform: Array) -> "JumpPosition":
        """Choose to add or to drop with equal probability, at a uniformly random position."""
        adds = uniform[0] < 0.5
        place = below(uniform[1], table.last + 1 + adds)
        fewer, old = table.without(place)
        return cls(adds, select(adds, table, fewer), place, old)

    @property
    def slot(self) -> Array:
        """The index of the kernel that is added or dropped. The last stick has none of its own."""
        return jnp.minimum(self.place, self.fewer.last)

    def taken(self, kept: Array, passed: Array) -> tuple[Array, Array]:
        """The shares that the new kernel gives to the new regression and to the existing ones.

        If the new stick comes last, its kernel goes to the stick before it. The new regression then
        gets the share that the kernel passes on.
        """
        return select(self.place > self.fewer.last, (passed, kept), (kept, passed))

    def crossed(self, stick: Array, gain: Array, prior: Prior) -> tuple[Table, Array]:
        """The state after the jump, and the jump's log acceptance ratio.

        `gain` is the log ratio for adding `stick`, apart from the prior on the number of sticks.
        """
        last = self.fewer.last
        gain += prior.log_sizes[last + 1] - prior.log_sizes[last]
        is_possible = (last >= 0) & (last + 1 < len(prior.log_sizes))
        table = select(self.adds, self.fewer.with_stick(self.place, stick), self.fewer)
        return table, jnp.where(is_possible, jnp.where(self.adds, gain, -gain), -jnp.inf)


def log_mean(log_weights: Array) -> Array:
    """The log of the weights' mean."""
    return logsumexp(log_weights) - jnp.log(len(log_weights))


def birth(table: Table, uniform: Array, rows: Rows, sites: Sites) -> Table:
    """A multiple-try birth or death of a stick, with its Metropolis-Hastings test.

    `uniform` has a row for each try. Try t has the weight::

        W_t = likelihood with it / likelihood without it × prior / proposal density

    A birth picks a try in proportion to W_t, and its acceptance ratio is mean(W) P(H + 1) / P(H).
    Here P(H) is the prior probability of the current number of sticks. In a death the old stick is
    the first try, and the ratio is the inverse of that of the reverse birth.
    """
    jump, prior = JumpPosition.draw(table, uniform[0]), rows.data["prior"]
    proposal = Proposal.like_prior(sites, prior)

    def draw_stick(*numbers: Array) -> Array:
        return proposal.draw(prior_kernel(numbers[0], numbers[1], sites, prior), *numbers)

    tries = jax.vmap(draw_stick)(uniform, ndtri(uniform))
    tries = tries.at[0].set(jnp.where(jump.adds, tries[0], jump.old))
    (before, remaining), later = (
        rows.ahead(jump.fewer, jump.slot),
        rows.likelihood(jump.fewer, jump.slot),
    )
    kept, passed, density = rows.parts(tries, False)
    new_share, other_share = jump.taken(kept, passed)
    log_weights = rows.log_gain(
        before + remaining * (new_share * density + other_share * later), before + remaining * later
    )
    log_weights += jax.vmap(lambda stick: proposal.log_weight(stick, sites, prior))(tries)
    chosen = pick(jnp.exp(log_weights - log_weights.max()), uniform[0, 2], jnp.cumsum)
    new, log_ratio = jump.crossed(tries[chosen], log_mean(log_weights), prior)
    return select(jnp.log(uniform[0, 3]) < log_ratio, new, table)


def choose_parent(jump: JumpPosition, kernel: Array, noise: Noise) -> tuple[Array, Array, Array]:
    """Pick a split's parent, in proportion to the weight that each stick loses to the new one.

    It returns the parent's index, the share of its weight that it loses, and the mean of x over the
    rows that it loses. All are estimated on the random rows in `noise`. They depend only on the
    kernels, which a split and its reverse have in common, so the choice cancels from the ratio.
    """
    cells, last = jump.fewer
    slot = jnp.arange(len(cells))[:, None]
    scores = noise.terms.read(jnp.concatenate([cells, kernel[None]]), noise.x)[0]
    weights = weights_of(*shares(jnp.where(slot < last, scores[:-1], KEEPS_ALL))) + 1e-6
    lost = (
        (slot >= jump.slot) * (slot <= last) * weights * (jump.taken(*shares(scores[-1]))[0] + 1e-6)
    )
    parent = jnp.minimum(pick(lost.sum(1), noise.uniform[2], jnp.cumsum), last)
    parent_loss = lost[parent]
    return (
        parent,
        jnp.minimum(parent_loss.sum() / weights[parent].sum(), 0.9),
        noise.x @ parent_loss / parent_loss.sum(),
    )


def blended(parent: Array, new: Array, share: Array, pivot: Array) -> Array:
    """The parent, changed to have the mean and variance at `pivot` of its mixture with `new`.

    `new` has the weight `share` in that mixture. A blend with the share s is a merge. A blend with
    the share s / (s − 1) is its inverse, which a split uses.
    """
    step = _level(new, pivot) - _level(parent, pivot)
    variance = (1 - share) * (jnp.exp(-parent[1, 0]) + share * step**2) + share * jnp.exp(
        -new[1, 0]
    )
    firsts = jnp.stack([parent[0, 0], -jnp.log(variance), parent[2, 0] + share * step])
    return packed(firsts, parent[:, 1:])


def log_jacobian(whole: Array, part: Array, share: Array) -> Array:
    """The log Jacobian of a split's map of the parent's intercept and log precision.

    `whole` is the parent before the split, and `part` is the parent after it.
    """
    return part[1, 0] - whole[1, 0] - 2 * jnp.log1p(-share)


def split(table: Table, noise: Noise, sites: Sites, prior: Prior) -> tuple[Table, Array]:
    """Propose a split or a merge, and give its log acceptance ratio without the likelihood.

    A negative variance gives a ratio of NaN, which is never accepted.
    """
    jump, numbers = JumpPosition.draw(table, noise.uniform), (noise.uniform, noise.normal)
    kernel = jnp.where(jump.adds, prior_kernel(*numbers, sites, prior), jump.old)
    slot, share, pivot = choose_parent(jump, kernel, noise)
    parent = jump.fewer.cells[slot]
    whole = jnp.where(jump.adds, parent, blended(parent, jump.old, share, pivot))
    proposal = Proposal.near(whole, share, pivot, sites)
    new = jnp.where(jump.adds, proposal.draw(kernel, *numbers), jump.old)
    part = jnp.where(jump.adds, blended(parent, new, share / (share - 1), pivot), parent)
    priors = log_regression_prior(jnp.stack([part, whole]), sites, prior)
    log_ratio = proposal.log_weight(new, sites, prior) + priors[0] - priors[1]
    jump = jump._replace(fewer=jump.fewer.holding(slot, jnp.where(jump.adds, part, whole)))
    return jump.crossed(new, log_ratio + log_jacobian(whole, part, share), prior)
