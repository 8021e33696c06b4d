"""Probit sticks as one array, with their prior and their likelihood with the labels summed out.

A Metropolis step can then copy or select a whole state in one operation. Each stick is a matrix of
three lines. Its first column holds the stick's scalars, and each later column belongs to one term.
In the notation of `probit_stick`::

    α       ψ_1  ψ_2  …
    log τ   Γ_1  Γ_2  …
    β_0     β_1  β_2  …
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln
from jax.scipy.stats import norm

from bayesnp.kernels.block import Data, Sites
from bayesnp.models.mixtures.probit_stick import KEEPS_ALL, REACH, Prior, Sticks, shares

_FUSED_TERMS = 3
"""This many leading terms are evaluated in one fused pass. An excluded one among them adds 0."""


class Table(NamedTuple):
    """All the sticks, with one matrix in `cells` for each.

    Entries 0 to `last` are in use. The kernel of entry `last` is ignored, since that stick keeps
    all the weight that reaches it.
    """

    cells: Array
    last: Array

    @classmethod
    def of(cls, sites: Sites) -> "Table":
        sticks = Sticks.of(sites)
        firsts = jnp.stack([sticks.height, jnp.log(sticks.precision), sticks.intercept], axis=1)
        return cls(
            packed(firsts, jnp.stack([sticks.decay, sticks.center, sticks.slopes], 1)),
            sites["breaks"],
        )

    def sites(self) -> Sites:
        height, log_precision, intercept = self.cells[..., 0].T
        decay, center, slopes = self.cells[..., 1:].swapaxes(0, 1)
        sticks = Sticks(height, decay, center, intercept, slopes, jnp.exp(log_precision))
        return sticks._asdict() | {"breaks": self.last}

    def reordered(self, kernels: Array, regressions: Array) -> Array:
        """The cells, with each stick's kernel and regression taken from the indices given."""
        line, column = jnp.indices(self.cells.shape[1:])
        is_kernel = (line == 0) | ((line == 1) & (column > 0))
        from_kernels, from_regressions = (
            self.cells.at[indices].get(mode="clip") for indices in (kernels, regressions)
        )
        return jnp.where(is_kernel, from_kernels, from_regressions)

    def holding(self, slot: Array | int, stick: Array) -> "Table":
        """The table with `stick` in place of entry `slot`."""
        is_replaced = jnp.arange(len(self.cells)) == slot
        return Table(jnp.where(is_replaced[:, None, None], stick, self.cells), self.last)

    def without(self, place: Array) -> tuple["Table", Array]:
        """Remove the stick at `place`, and return the other sticks and that one.

        The last stick has no kernel, so it is removed with the kernel of the stick before it.
        """
        slot, kernel_index = jnp.arange(len(self.cells)), jnp.minimum(place, self.last - 1)
        cells = self.reordered(slot + (slot >= kernel_index), slot + (slot >= place))
        return Table(cells, self.last - 1), self.reordered(kernel_index, place)

    def with_stick(self, place: Array, stick: Array) -> "Table":
        """The inverse of `without`. The last entry of `cells` must be unused."""
        slot, spare = jnp.arange(len(self.cells)), len(self.cells) - 1
        places = jnp.minimum(place, self.last), place
        sources = (jnp.where(slot == index, spare, slot - (slot > index)) for index in places)
        return Table(self.holding(spare, stick).reordered(*sources), self.last + 1)


def packed(firsts: Array, terms: Array) -> Array:
    """Assemble sticks from their first column and their columns for the terms."""
    return jnp.concatenate([firsts[..., None], terms], axis=-1)


def wrapped(center: Array) -> Array:
    """A centre Γ wrapped around into its prior's range."""
    return (center + REACH) % (2 * REACH) - REACH


def below(uniform: Array, count: Array | int) -> Array:
    """A uniformly random integer from 0 to `count` − 1, or 0 if `count` is 0."""
    return jnp.minimum(uniform * count, count - 1).astype(jnp.int32).clip(0)


def log_kernel_prior(stick: Array, prior: Prior) -> Array:
    """The log prior density of a kernel's α and nonzero ψs, without its normalising constants.

    Those cancel unless a ψ is turned on or off, and `log_switch` then supplies them.
    """
    height = (stick[0, 0] - prior.height_mean) / prior.height_scale
    return -(height**2 + jnp.sum((stick[0, 1:] / prior.decay_scale) ** 2)) / 2


class SlopeDistribution(NamedTuple):
    """A spike-and-slab distribution of slopes: each is normal with probability `chance`, else 0."""

    chance: Array
    mean: Array
    scale: Array

    def draw(self, uniform: Array, normal: Array) -> Array:
        return jnp.where(uniform < self.chance, self.mean + self.scale * normal, 0.0)

    def log_density(self, slopes: Array) -> Array:
        on = jnp.log(self.chance) + norm.logpdf(slopes, self.mean, self.scale)
        return jnp.sum(jnp.where(slopes != 0, on, jnp.log1p(-self.chance)), axis=-1)


def log_regression_prior(stick: Array, sites: Sites, prior: Prior) -> Array:
    """The log prior density of a stick's log precision, intercept and slopes."""
    scale = sites["tightness"] ** -0.5
    slopes = SlopeDistribution(sites["included"] * sites["local_share"], jnp.zeros(()), scale)
    log_gamma = stick[..., 1, 0] + jnp.log(sites["noise_rate"])
    noise = prior.noise_shape * log_gamma - jnp.exp(log_gamma) - gammaln(prior.noise_shape)
    return noise + norm.logpdf(stick[..., 2, 0], 0.0, scale) + slopes.log_density(stick[..., 2, 1:])


class Terms(NamedTuple):
    """The terms' indices in `order`, with the included terms first. `used` counts those."""

    order: Array
    used: Array

    @classmethod
    def of(cls, included: Array) -> "Terms":
        return cls(jnp.argsort(-included), included.sum())

    def read(self, sticks: Array, x: Array) -> tuple[Array, Array]:
        """The scores η and the regression means of one stick or many, at each row."""

        def add(position: Array | int, both: tuple) -> tuple:
            term = self.order[position]
            values, parameters = x[term], sticks[..., term + 1, None]
            decay, center, slope = (parameters[..., line, :] for line in range(3))
            return both[0] - decay * abs(values - center), both[1] + slope * values

        both = sticks[..., 0, :1], sticks[..., 2, :1]
        for position in range(min(len(x), _FUSED_TERMS)):
            both = add(position, both)
        return lax.fori_loop(_FUSED_TERMS, self.used, add, both) if len(x) > _FUSED_TERMS else both


class Noise(NamedTuple):
    """What a proposal takes: its random variates, some random rows of x, and the included terms."""

    uniform: Array
    normal: Array
    x: Array
    terms: Terms


class Rows(NamedTuple):
    """The data, with the rows' likelihoods as methods.

    Row i's densities are divided by exp(`log_unit[i]`), the largest that a stick gave it when this
    was built. That keeps them within the range of float32.
    """

    data: Data
    terms: Terms
    log_unit: Array

    @classmethod
    def of(cls, table: Table, included: Array, data: Data) -> "Rows":
        rows = cls(data, Terms.of(included), jnp.full_like(data["y"], -jnp.inf))

        def higher(slot: Array, best: Array) -> Array:
            return jnp.maximum(best, rows._read(table.cells[slot])[1])

        return rows._replace(log_unit=lax.fori_loop(0, table.last + 1, higher, rows.log_unit))

    def _read(self, stick: Array) -> tuple[Array, Array]:
        """Each row's score η, and its log density under the regression up to a constant."""
        score, mean = self.terms.read(stick, self.data["x"])
        squares = (self.data["y"] - mean) ** 2 + self.data["rounding"]
        return score, (stick[..., 1, :1] - jnp.exp(stick[..., 1, :1]) * squares) / 2

    def parts(self, stick: Array, is_last: Array | bool) -> tuple[Array, Array, Array]:
        """For each row: the shares that a stick keeps and passes on, and its density of y."""
        score, log_density = self._read(stick)
        kept, passed = shares(jnp.where(is_last, KEEPS_ALL, score))
        return kept, passed, jnp.exp(jnp.minimum(log_density - self.log_unit, 60))

    def likelihood(self, table: Table, first: Array | int = 0) -> Array:
        """Each row's likelihood with its label summed out, given that it reaches stick `first`."""

        def prepended(turn: Array, later: Array) -> Array:
            kept, passed, density = self.parts(table.cells[table.last - turn], turn == 0)
            return kept * density + passed * later

        return lax.fori_loop(0, table.last + 1 - first, prepended, jnp.zeros_like(self.log_unit))

    def ahead(self, table: Table, stop: Array) -> tuple[Array, Array]:
        """Each row's likelihood term from the sticks before `stop`, and the weight they leave."""

        def appended(slot: Array, sums: tuple) -> tuple:
            kept, passed, density = self.parts(table.cells[slot], False)
            return sums[0] + sums[1] * kept * density, sums[1] * passed

        zero = jnp.zeros_like(self.log_unit)
        return lax.fori_loop(0, stop, appended, (zero, zero + 1))

    def log_gain(self, new: Array, old: Array) -> Array:
        """The log likelihood ratio of all the data, from each row's `new` and `old` likelihood."""
        log_ratios = jnp.log((new + 1e-35) / (old + 1e-35))
        return jnp.matmul(log_ratios, self.data["present"], precision="highest")
