"""Linear regression whose coefficients are normal about the means of their clusters::

    y ~ N(intercept + X β, noise × I)
    β_j ~ N(mean_j, noise × spread_j)       with the mean and spread of predictor j's cluster
    intercept ~ N(0, noise × `WIDE`)

So `noise` is a variance, and a "spread" is a variance relative to it. With β and the intercept
integrated out::

    y ~ N(X mean, noise × C),    C = I + WIDE 11ᵀ + X diag(spread) Xᵀ

All work is on C, so it costs O(rows² predictors). The first axis of an array is the task: one of
several regressions that share the labels. The arrays need float64.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from bayesnp.kernels import dense
from bayesnp.kernels.clusters.labels import pick_each
from bayesnp.kernels.linear.links import Links

WIDE = 100.0
_BLOCK = 64

Square = Float[Array, "tasks rows rows"]
ByPredictor = Float[Array, " predictors"]


class System(NamedTuple):
    """The data of a regression.

    `ones` is the intercept's column, and `gram` is XXᵀ. Rows of zeros are padding.
    """

    X: Float[Array, "tasks predictors rows"]
    ones: Float[Array, "tasks rows"]
    y: Float[Array, "tasks rows"]
    gram: Square

    @staticmethod
    def gram_of(X: Array) -> Square:
        """XXᵀ, or an empty array if there are so many rows that `weighted` reduces them by QR."""
        return X.mT @ X if X.shape[2] <= X.shape[1] + 2 else jnp.zeros((len(X), 0, 0))

    def weighted(self, weights: Array, y: Array) -> "System":
        """An equivalent system with unit weights, reduced by QR if it has surplus rows."""
        root = jnp.sqrt(weights)
        X, ones = self.X * root[:, None], self.ones * root
        if self.gram.size:
            return System(X, ones, y * root, self.gram * root[:, None] * root[..., None])
        whole = jnp.concatenate([X, ones[:, None], (y * root)[:, None]], axis=1)
        small = dense.in_pieces(partial(jnp.linalg.qr, mode="r"), whole.mT).mT
        return System(small[:, :-2], small[:, -2], small[:, -1], small[:, :-2].mT @ small[:, :-2])

    def times(self, coefficients: Array) -> Array:
        return (coefficients[..., None, :] @ self.X)[:, 0]

    def gram_with(self, weights: ByPredictor, usual: Array) -> Square:
        """X diag(weights) Xᵀ, at a cost that grows with the number of weights not `usual`."""
        excess, size = weights - usual, len(weights)
        width = min(_BLOCK, size)
        chosen = jnp.nonzero(excess, size=size + width, fill_value=size)[0]

        def add(block: Array, total: Square) -> Square:
            indices = lax.dynamic_slice_in_dim(chosen, block * width, width)
            columns = self.X.at[:, indices].get(mode="clip")
            block_excess = excess.at[indices].get(mode="fill", fill_value=0)
            return total + columns.mT @ (columns * block_excess[:, None])

        return lax.fori_loop(0, -(-jnp.count_nonzero(excess) // width), add, usual * self.gram)

    def covariance(self, spreads: ByPredictor, usual: Array) -> Square:
        intercept = WIDE * self.ones[:, None] * self.ones[..., None]
        return jnp.eye(self.y.shape[1]) + intercept + self.gram_with(spreads, usual)


def log_determinant_and_squares(covariance: Square, residual: Array) -> tuple[Array, Array]:
    """log |C| and residualᵀ C⁻¹ residual, for each task."""
    factor = dense.factor(covariance)
    whitened = dense.solve(factor, residual[..., None])[..., 0]
    return 2 * jnp.log(jnp.diagonal(factor, 0, 1, 2)).sum(1), jnp.sum(whitened**2, axis=1)


def invert(covariance: Square) -> Square:
    factor = dense.factor(covariance)
    root = dense.solve(factor, jnp.broadcast_to(jnp.eye(factor.shape[1]), factor.shape))
    return root.mT @ root


def apply(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]


class Clusters(NamedTuple):
    log_weights: Array
    means: Array
    spreads: Array
    links: Links | None = None

    def log_priors(self, labels: Array, first: Array, block: Array) -> Array:
        """The conditional log prior of each label in a block, as clusters by predictors.

        The block starts at predictor `first`, and `block` has its present labels.
        """
        if self.links is None:
            return self.log_weights[:, None]
        neighbours = lax.dynamic_slice_in_dim(self.links.neighbours, first, len(block), axis=1)
        inside = (neighbours >= first) & (neighbours < first + len(block))
        neighbour_labels = jnp.where(
            inside, block[(neighbours - first) * inside], labels[neighbours]
        )
        agree = (neighbours >= 0) & (neighbour_labels == jnp.arange(len(self.means))[:, None, None])
        bonus = self.links.log_bonus(self.log_weights)
        return self.log_weights[:, None] + bonus[:, None] * agree.sum(1)


def log_evidence(
    information: Array, score: Array, shift: Array, spread: Array, noise: Array
) -> Array:
    """What a predictor adds to y's log density, if its prior is N(shift, noise × spread).

    For its column x, `information` is xᵀC⁻¹x and `score` is xᵀC⁻¹ residual. In both, C leaves out
    this predictor's spread.
    """
    widening = 1 + spread * information
    squares = information * shift**2 - 2 * shift * score - spread * score**2
    return -(jnp.log(widening) + squares / (noise * widening)) / 2


class Change(NamedTuple):
    """The Sherman-Morrison update for a change in one predictor's mean and spread."""

    axis: Array
    rate: Array
    step: Array

    @classmethod
    def of(
        cls, axis: Array, information: Array, score: Array, shift: Array, growth: Array
    ) -> "Change":
        """The update when the mean rises by `shift` and the spread by `growth`.

        For the predictor's column x, `axis` is C⁻¹x, `information` is xᵀC⁻¹x, and `score` is xᵀC⁻¹
        residual. All are from before the change.
        """
        rate = growth / (1 + growth * information[:, None])
        return cls(axis, rate, shift + rate * (score[:, None] - shift * information[:, None]))

    def applied(self, inverse: Square, solved: Array) -> tuple[Square, Array]:
        """C⁻¹ and C⁻¹ residual after the change."""
        axis, rate, step = self
        return inverse - (rate * axis)[:, None] * axis[..., None], solved - step * axis


class _Scan(NamedTuple):
    """The state of `relabel` within one block of predictors, in which `cursor` is a position.

    For each column x of the block, `size` is xᵀC⁻¹x and `linear_term` is xᵀC⁻¹ residual. `inverse`
    is C⁻¹, and `solved` is C⁻¹ residual.
    """

    cursor: Array
    labels: Array
    size: Array
    linear_term: Array
    inverse: Square
    solved: Array


def relabel(
    uniform: ByPredictor,
    labels: Array,
    clusters: Clusters,
    system: System,
    inverse: Square,
    noise: Array,
) -> tuple[Array, Square]:
    """Draw each label in turn with the coefficients integrated out, and keep C⁻¹ current::

        P(label j = k | the others, y) ∝ exp(`Clusters.log_priors` + `log_evidence` under cluster k)

    Most labels stay as they are. So all labels of a block are drawn at once, the first change is
    made, and only the labels after it are drawn again, with the same uniform numbers.
    """
    total = len(labels)
    means, spreads = clusters.means, clusters.spreads
    width = min(_BLOCK, total)

    def relabel_block(
        block: Array, carry: tuple[Array, Square, Array]
    ) -> tuple[Array, Square, Array]:
        first = jnp.minimum(block * width, total - width)
        columns = lax.dynamic_slice_in_dim(system.X, first, width, axis=1)
        block_labels, block_uniform = (
            lax.dynamic_slice_in_dim(part, first, width) for part in (carry[0], uniform)
        )

        def next_change(scan: _Scan) -> tuple[_Scan, Array]:
            rest = jnp.maximum(1 - spreads[scan.labels] * scan.size, 1e-300)
            information, score = (scan.size / rest)[:, None], (scan.linear_term / rest)[:, None]
            shift = means[:, None] - means[scan.labels]
            log_evidences = log_evidence(
                information, score, shift, spreads[:, None], noise[:, None, None]
            ).sum(0)
            drawn = pick_each(
                clusters.log_priors(carry[0], first, scan.labels) + log_evidences, block_uniform
            )
            pending = (drawn != scan.labels) & (jnp.arange(width) >= scan.cursor)
            cursor = jnp.where(pending, jnp.arange(width), width).min()
            return scan._replace(cursor=cursor), drawn[cursor.clip(max=width - 1)]

        def change(carry: tuple[_Scan, Array]) -> tuple[_Scan, Array]:
            scan, new = carry
            j, old = scan.cursor, scan.labels[scan.cursor]
            shift, growth = means[new] - means[old], spreads[new] - spreads[old]
            axis = apply(scan.inverse, columns[:, j])
            update = Change.of(axis, scan.size[:, j], scan.linear_term[:, j], shift, growth)
            overlap = apply(columns, axis)
            sums = scan.size - update.rate * overlap**2, scan.linear_term - update.step * overlap
            solutions = update.applied(scan.inverse, scan.solved)
            return next_change(_Scan(j + 1, scan.labels.at[j].set(new), *sums, *solutions))

        sums = jnp.sum(columns @ carry[1] * columns, axis=2), apply(columns, carry[2])
        start = next_change(_Scan(block * width - first, block_labels, *sums, *carry[1:]))
        end, _ = lax.while_loop(lambda carry: carry[0].cursor < width, change, start)
        return (
            lax.dynamic_update_slice_in_dim(carry[0], end.labels, first, 0),
            end.inverse,
            end.solved,
        )

    solved = apply(inverse, system.y - system.times(means[labels]))
    return lax.fori_loop(0, -(-total // width), relabel_block, (labels, inverse, solved))[:2]


def condition(
    coefficients: Array, intercept: Array, spreads: Array, system: System, inverse: Square
) -> tuple[Array, Array]:
    """Correct the coefficients and the intercept by their residual r::

        β → β + diag(spreads) Xᵀ C⁻¹ r,    intercept → intercept + WIDE 1ᵀ C⁻¹ r

    This turns prior means into posterior means.
    """
    solved = apply(
        inverse, system.y - system.times(coefficients) - intercept[:, None] * system.ones
    )
    intercept += WIDE * jnp.sum(system.ones * solved, 1)
    return coefficients + spreads * apply(system.X, solved), intercept


def draw_coefficients(
    key: Array, means: Array, spreads: Array, system: System, inverse: Square, noise: Array
) -> tuple[Array, Array]:
    """Draw the coefficients and the intercept from their joint normal conditional.

    A draw from the prior is corrected by `condition`, against y less simulated noise, as in
    Bhattacharya, Chakraborty and Mallick, Fast sampling with Gaussian scale mixture priors.
    """
    tasks, size, rows = system.X.shape
    normal = jax.random.normal(key, (tasks, size + rows + 1), noise.dtype)
    normal *= jnp.sqrt(noise)[:, None]
    prior = means + jnp.sqrt(spreads) * normal[:, :size], WIDE**0.5 * normal[:, -1]
    return condition(*prior, spreads, system._replace(y=system.y - normal[:, size:-1]), inverse)
