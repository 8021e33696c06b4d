"""Linear regression whose coefficients are normal about the means of their clusters.

Coefficient j is N(mean_j, noise × spread_j), and the intercept N(0, noise × `WIDE`). With them
integrated out, y has covariance noise × C, where C = I + WIDE 11ᵀ + X diag(spread) Xᵀ. All work
is on C, so it costs O(rows² predictors). Arrays lead with the task, and need float64.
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
    """`ones` is the intercept's column, and `gram` is XXᵀ. Rows of zeros are padding."""

    X: Float[Array, "tasks predictors rows"]
    ones: Float[Array, "tasks rows"]
    y: Float[Array, "tasks rows"]
    gram: Square

    @staticmethod
    def gram_of(X: Array) -> Square:
        """Empty if there are so many rows that `weighted` reduces them."""
        return X.mT @ X if X.shape[2] <= X.shape[1] + 2 else jnp.zeros((len(X), 0, 0))

    def weighted(self, weights: Array, y: Array) -> "System":
        """The same with unit weights, in no more rows than it needs."""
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
        """X diag(weights) Xᵀ, at the cost of the weights that are not `usual`."""
        excess, size = weights - usual, len(weights)
        width = min(_BLOCK, size)
        chosen = jnp.nonzero(excess, size=size + width, fill_value=size)[0]

        def add(block: Array, total: Square) -> Square:
            own = lax.dynamic_slice_in_dim(chosen, block * width, width)
            columns = self.X.at[:, own].get(mode="clip")
            own_excess = excess.at[own].get(mode="fill", fill_value=0)
            return total + columns.mT @ (columns * own_excess[:, None])

        return lax.fori_loop(0, -(-jnp.count_nonzero(excess) // width), add, usual * self.gram)

    def covariance(self, spreads: ByPredictor, usual: Array) -> Square:
        intercept = WIDE * self.ones[:, None] * self.ones[..., None]
        return jnp.eye(self.y.shape[1]) + intercept + self.gram_with(spreads, usual)


def log_determinant_and_squares(covariance: Square, residual: Array) -> tuple[Array, Array]:
    factor = dense.factor(covariance)
    white = dense.solve(factor, residual[..., None])[..., 0]
    return 2 * jnp.log(jnp.diagonal(factor, 0, 1, 2)).sum(1), jnp.sum(white**2, axis=1)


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
        """By cluster and predictor from `first` on, whose labels are now those of `block`."""
        if self.links is None:
            return self.log_weights[:, None]
        others = lax.dynamic_slice_in_dim(self.links.neighbours, first, len(block), axis=1)
        inside = (others >= first) & (others < first + len(block))
        theirs = jnp.where(inside, block[(others - first) * inside], labels[others])
        agree = (others >= 0) & (theirs == jnp.arange(len(self.means))[:, None, None])
        bonus = self.links.log_bonus(self.log_weights)
        return self.log_weights[:, None] + bonus[:, None] * agree.sum(1)


def log_evidence(size: Array, pull: Array, shift: Array, spread: Array, noise: Array) -> Array:
    """What a predictor adds to y's log density, if its prior is N(shift, noise × spread).

    `size` is xᵀC⁻¹x and `pull` xᵀC⁻¹ residual, both with its own spread out of C.
    """
    widening = 1 + spread * size
    squares = size * shift**2 - 2 * shift * pull - spread * pull**2
    return -(jnp.log(widening) + squares / (noise * widening)) / 2


class Change(NamedTuple):
    """What follows when one predictor's mean and spread change, by Sherman and Morrison."""

    axis: Array
    rate: Array
    step: Array

    @classmethod
    def of(cls, axis: Array, size: Array, pull: Array, shift: Array, growth: Array) -> "Change":
        """`axis` is C⁻¹x, `size` xᵀC⁻¹x and `pull` xᵀC⁻¹ residual, all from before."""
        rate = growth / (1 + growth * size[:, None])
        return cls(axis, rate, shift + rate * (pull[:, None] - shift * size[:, None]))

    def applied(self, inverse: Square, solved: Array) -> tuple[Square, Array]:
        """C⁻¹ and C⁻¹ residual afterwards."""
        axis, rate, step = self
        return inverse - (rate * axis)[:, None] * axis[..., None], solved - step * axis


class _Scan(NamedTuple):
    """`size` and `pull` are of one block of predictors, and `cursor` is a place in it."""

    cursor: Array
    labels: Array
    size: Array
    pull: Array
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
    """Draw each label in turn with the coefficients integrated out, and keep C⁻¹ current.

    Most labels stay as they are. So a block's are drawn at once, the first change is made, and
    only the labels after it are drawn again, with the same uniform numbers.
    """
    total = len(labels)
    means, spreads = clusters.means, clusters.spreads
    width = min(_BLOCK, total)

    def of_block(block: Array, carry: tuple[Array, Square, Array]) -> tuple[Array, Square, Array]:
        first = jnp.minimum(block * width, total - width)
        columns = lax.dynamic_slice_in_dim(system.X, first, width, axis=1)
        own, draws = (lax.dynamic_slice_in_dim(part, first, width) for part in (carry[0], uniform))

        def next_change(scan: _Scan) -> tuple[_Scan, Array]:
            rest = jnp.maximum(1 - spreads[scan.labels] * scan.size, 1e-300)
            size, pull = (scan.size / rest)[:, None], (scan.pull / rest)[:, None]
            shift = means[:, None] - means[scan.labels]
            logs = log_evidence(size, pull, shift, spreads[:, None], noise[:, None, None]).sum(0)
            drawn = pick_each(clusters.log_priors(carry[0], first, scan.labels) + logs, draws)
            pending = (drawn != scan.labels) & (jnp.arange(width) >= scan.cursor)
            cursor = jnp.where(pending, jnp.arange(width), width).min()
            return scan._replace(cursor=cursor), drawn[cursor.clip(max=width - 1)]

        def change(carry: tuple[_Scan, Array]) -> tuple[_Scan, Array]:
            scan, new = carry
            j, old = scan.cursor, scan.labels[scan.cursor]
            shift, growth = means[new] - means[old], spreads[new] - spreads[old]
            axis = apply(scan.inverse, columns[:, j])
            made = Change.of(axis, scan.size[:, j], scan.pull[:, j], shift, growth)
            overlap = apply(columns, axis)
            sums = scan.size - made.rate * overlap**2, scan.pull - made.step * overlap
            solutions = made.applied(scan.inverse, scan.solved)
            return next_change(_Scan(j + 1, scan.labels.at[j].set(new), *sums, *solutions))

        sums = jnp.sum(columns @ carry[1] * columns, axis=2), apply(columns, carry[2])
        start = next_change(_Scan(block * width - first, own, *sums, *carry[1:]))
        end, _ = lax.while_loop(lambda carry: carry[0].cursor < width, change, start)
        return (
            lax.dynamic_update_slice_in_dim(carry[0], end.labels, first, 0),
            end.inverse,
            end.solved,
        )

    solved = apply(inverse, system.y - system.times(means[labels]))
    return lax.fori_loop(0, -(-total // width), of_block, (labels, inverse, solved))[:2]


def condition(
    coefficients: Array, intercept: Array, spreads: Array, system: System, inverse: Square
) -> tuple[Array, Array]:
    """Move prior values by what they leave of y. Prior means become posterior means."""
    solved = apply(
        inverse, system.y - system.times(coefficients) - intercept[:, None] * system.ones
    )
    intercept += WIDE * jnp.sum(system.ones * solved, 1)
    return coefficients + spreads * apply(system.X, solved), intercept


def draw_coefficients(
    key: Array, means: Array, spreads: Array, system: System, inverse: Square, noise: Array
) -> tuple[Array, Array]:
    """Bhattacharya, Chakraborty and Mallick, Fast sampling with Gaussian scale mixture priors."""
    tasks, size, rows = system.X.shape
    normal = jax.random.normal(key, (tasks, size + rows + 1), noise.dtype)
    normal *= jnp.sqrt(noise)[:, None]
    prior = means + jnp.sqrt(spreads) * normal[:, :size], WIDE**0.5 * normal[:, -1]
    return condition(*prior, spreads, system._replace(y=system.y - normal[:, size:-1]), inverse)
