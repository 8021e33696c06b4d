"""A Gibbs step that hands leaf values from tree to tree, and leaves the forest's output unchanged.

Strong data fix the sum of the trees, so one tree alone can take only small steps, and so can the
leaves' scale. This step needs only the leaves' normal prior, so it is valid under any likelihood.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from bayesnp.kernels.forest.level_and_scale import scale_given_squares
from bayesnp.kernels.forest.trees import Forest


def share_between_trees(
    key: Array, forest: Forest, scale: Array, spread: Array
) -> tuple[Forest, Array]:
    """Redraw how the trees share the forest's level, and the step at each root's rule.

    The m trees have leaves that are N(0, `scale`² / m), and the scale is half-normal of `spread`.
    It is updated first, with those shares integrated out. Returns the forest and the scale.
    """
    (num_trees, num_slots), keys = forest.value.shape, jax.random.split(key)
    leaves = forest.rules.is_leaf.astype(forest.value.dtype)
    right = leaves * (jnp.arange(num_slots) >= num_slots // 2)
    right_share = right.sum(-1) / leaves.sum(-1)
    roots = forest.rules.at(jnp.asarray(num_slots // 2))
    same_root = (roots.column().variable == roots.variable) & roots.column().same_cut(roots)
    # A step is centred over its tree's leaves, which makes it orthogonal to the level. Two trees'
    # steps then cancel only if their right branches have equal shares of their leaves.
    directions = jnp.stack([leaves, right - right_share[:, None] * leaves])
    alike = same_root & (right_share[:, None] == right_share)
    together = jnp.stack([jnp.ones_like(alike), alike])

    def free_part(value: Array) -> Array:
        """The projection onto the changes whose multiples of `directions` sum to 0 `together`."""
        variances = 1 / jnp.sum(directions**2, -1).clip(0.5)
        steps = variances * jnp.sum(directions * value, -1)
        totals = jnp.sum(together * jnp.stack([steps, variances])[:, :, None], -1)
        return jnp.sum((steps - variances * totals[0] / totals[1])[..., None] * directions, 0)

    fixed = forest.value - free_part(forest.value)
    num_free = num_trees - 1 + jnp.round(jnp.sum(roots.is_split * (1 - 1 / alike.sum(-1))))
    squares = num_trees * jnp.sum(fixed**2)
    scale = scale_given_squares(keys[0], scale, squares, leaves.sum() - num_free, spread)
    noise = jax.random.normal(keys[1], (2, num_trees, 1), fixed.dtype) * scale / num_trees**0.5
    units = directions / jnp.sqrt(jnp.sum(directions**2, -1, keepdims=True).clip(0.5))
    return replace(forest, value=fixed + free_part(jnp.sum(noise * units, 0))), scale
