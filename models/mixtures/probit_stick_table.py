"""Probit sticks as one array, with their prior and their likelihood with the labels summed out.

A Metropolis step then copies or picks a whole state in one operation. The array is by slot, line
and column. A stick's lines are (α, ψ), (log precision, Γ) and (intercept, slopes).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln
from jax.scipy.stats import norm

from bayesnp.kernels.block import Data, Sites
from bayesnp.models.mixtures.probit_stick import KEEPS_ALL, REACH, Prior, Sticks, shares

_FUSED_TERMS = 3
"""So many terms are read in one pass, included or not. Those left out add 0."""


class Table(NamedTuple):
    """Slots up to `last` hold sticks. All but that one have a kernel."""

    cells: Array
    last: Array

    @classmethod
    def of(cls, sites: Sites) -> "Table":
        own = Sticks.of(sites)
        firsts = jnp.stack([own.height, jnp.log(own.precision), own.intercept], axis=1)
        return cls(
            packed(firsts, jnp.stack([own.decay, own.center, own.slopes], 1)), sites["breaks"]
        )

    def sites(self) -> Sites:
        height, log_precision, intercept = self.cells[..., 0].T
        decay, center, slopes = self.cells[..., 1:].swapaxes(0, 1)
        sticks = Sticks(height, decay, center, intercept, slopes, jnp.exp(log_precision))
        return sticks._asdict() | {"breaks": self.last}

    def reordered(self, kernels: Array, regressions: Array) -> Array:
        """The cells, with each slot's kernel and regression taken from the slots given."""
        line, column = jnp.indices(self.cells.shape[1:])
        of_kernel = (line == 0) | ((line == 1) & (column > 0))
        one, other = (self.cells.at[own].get(mode="clip") for own in (kernels, regressions))
        return jnp.where(of_kernel, one, other)

    def holding(self, slot: Array | int, stick: Array) -> "Table":
        is_own = jnp.arange(len(self.cells)) == slot
        return Table(jnp.where(is_own[:, None, None], stick, self.cells), self.last)

    def without(self, place: Array) -> tuple["Table", Array]:
        """The other sticks, and the one at `place`. The last takes the kernel before it along."""
        slot, of_kernel = jnp.arange(len(self.cells)), jnp.minimum(place, self.last - 1)
        cells = self.reordered(slot + (slot >= of_kernel), slot + (slot >= place))
        return Table(cells, self.last - 1), self.reordered(of_kernel, place)

    def with_stick(self, place: Array, stick: Array) -> "Table":
        """The inverse of `without`. It needs a spare slot."""
        slot, spare = jnp.arange(len(self.cells)), len(self.cells) - 1
        places = jnp.minimum(place, self.last), place
        sources = (jnp.where(slot == own, spare, slot - (slot > own)) for own in places)
        return Table(self.holding(spare, stick).reordered(*sources), self.last + 1)


def packed(firsts: Array, terms: Array) -> Array:
    return jnp.concatenate([firsts[..., None], terms], axis=-1)


def wrapped(center: Array) -> Array:
    return (center + REACH) % (2 * REACH) - REACH


def below(uniform: Array, count: Array | int) -> Array:
    """A whole number under `count`, or 0."""
    return jnp.minimum(uniform * count, count - 1).astype(jnp.int32).clip(0)


def log_kernel_prior(stick: Array, prior: Prior) -> Array:
    """Less a constant, which no move needs: new kernels come from the prior."""
    height = (stick[0, 0] - prior.height_mean) / prior.height_scale
    return -(height**2 + jnp.sum((stick[0, 1:] / prior.decay_scale) ** 2)) / 2


class Law(NamedTuple):
    """Of slopes: each is in use with the `chance`, and then normal."""

    chance: Array
    mean: Array
    scale: Array

    def draw(self, uniform: Array, normal: Array) -> Array:
        return jnp.where(uniform < self.chance, self.mean + self.scale * normal, 0.0)

    def log_density(self, slopes: Array) -> Array:
        on = jnp.log(self.chance) + norm.logpdf(slopes, self.mean, self.scale)
        return jnp.sum(jnp.where(slopes != 0, on, jnp.log1p(-self.chance)), axis=-1)


def log_regression_prior(stick: Array, sites: Sites, prior: Prior) -> Array:
    scale = sites["tightness"] ** -0.5
    slopes = Law(sites["included"] * sites["local_share"], jnp.zeros(()), scale)
    log_gamma = stick[..., 1, 0] + jnp.log(sites["noise_rate"])
    noise = prior.noise_shape * log_gamma - jnp.exp(log_gamma) - gammaln(prior.noise_shape)
    return noise + norm.logpdf(stick[..., 2, 0], 0.0, scale) + slopes.log_density(stick[..., 2, 1:])


class Terms(NamedTuple):
    """All terms in an `order` that begins with the included ones, of which there are `used`."""

    order: Array
    used: Array

    @classmethod
    def of(cls, included: Array) -> "Terms":
        return cls(jnp.argsort(-included), included.sum())

    def read(self, sticks: Array, x: Array) -> tuple[Array, Array]:
        """The scores and the means of one stick or many, at each row."""

        def add(turn: Array | int, both: tuple) -> tuple:
            term = self.order[turn]
            values, own = x[term], sticks[..., term + 1, None]
            decay, center, slope = (own[..., line, :] for line in range(3))
            return both[0] - decay * abs(values - center), both[1] + slope * values

        both = sticks[..., 0, :1], sticks[..., 2, :1]
        for turn in range(min(len(x), _FUSED_TERMS)):
            both = add(turn, both)
        return lax.fori_loop(_FUSED_TERMS, self.used, add, both) if len(x) > _FUSED_TERMS else both


class Noise(NamedTuple):
    """A move's random numbers, some random rows of x, and the included terms."""

    uniform: Array
    normal: Array
    x: Array
    terms: Terms


class Rows(NamedTuple):
    """The data. Each row's density has a unit of its own, which keeps it within float32."""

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
        score, mean = self.terms.read(stick, self.data["x"])
        squares = (self.data["y"] - mean) ** 2 + self.data["rounding"]
        return score, (stick[..., 1, :1] - jnp.exp(stick[..., 1, :1]) * squares) / 2

    def parts(self, stick: Array, is_last: Array | bool) -> tuple[Array, Array, Array]:
        """By row: the share that a stick keeps, that which it passes on, and its density."""
        score, log_fit = self._read(stick)
        kept, passed = shares(jnp.where(is_last, KEEPS_ALL, score))
        return kept, passed, jnp.exp(jnp.minimum(log_fit - self.log_unit, 60))

    def likelihood(self, table: Table, first: Array | int = 0) -> Array:
        """Of each row, given that it reaches the stick `first`."""

        def prepended(turn: Array, later: Array) -> Array:
            kept, passed, fit = self.parts(table.cells[table.last - turn], turn == 0)
            return kept * fit + passed * later

        return lax.fori_loop(0, table.last + 1 - first, prepended, jnp.zeros_like(self.log_unit))

    def ahead(self, table: Table, stop: Array) -> tuple[Array, Array]:
        """What the sticks before `stop` add to each row's likelihood, and the weight they leave."""

        def appended(slot: Array, sums: tuple) -> tuple:
            kept, passed, fit = self.parts(table.cells[slot], False)
            return sums[0] + sums[1] * kept * fit, sums[1] * passed

        zero = jnp.zeros_like(self.log_unit)
        return lax.fori_loop(0, stop, appended, (zero, zero + 1))

    def log_gain(self, new: Array, old: Array) -> Array:
        logs = jnp.log((new + 1e-35) / (old + 1e-35))
        return jnp.matmul(logs, self.data["present"], precision="highest")
