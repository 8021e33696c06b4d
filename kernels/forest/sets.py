"""Sets of a categorical predictor's levels, stored as the bits of 32-bit words.

The levels are the bins 1 to `count`. Under the prior, a set's size is uniform from 1 to `count` -
1, and all sets of one size are equally likely. Equivalently::

    q ~ Uniform(0, 1),  and each level goes left with probability q,  given that no side is empty

Deshpande's flexBART fixes q at 1/2. A uniform q gives far more prior probability to splitting off
one unusual level among hundreds.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import betaln
from jaxtyping import Bool, Float, UInt

from bayesnp.kernels.variates.standard import log_gamma

WORD_BITS = 32
Set = UInt[Array, "*sets words"]


def holds(levels: Set, bins: Array) -> Bool[Array, "..."]:
    """Whether each bin is in its set. The sets broadcast against the bins."""
    if levels.shape[-1] == 1:
        words = levels[..., 0]
    else:
        levels = levels[(None,) * (bins.ndim + 1 - levels.ndim)]
        places = (bins // WORD_BITS).astype(jnp.int32)[..., None]
        words = jnp.take_along_axis(levels, places, -1, mode="clip")[..., 0]
    return (words >> (bins % WORD_BITS).astype(jnp.uint32)) & 1 == 1


def size(levels: Set) -> Array:
    return lax.population_count(levels).sum(-1, dtype=jnp.int32)


def log_prob(levels: Set, count: Array) -> Array:
    """The log prior probability of a set."""
    num_left = size(levels) - holds(levels, jnp.int32(0))  # a prediction may have put bin 0 in
    log_prob = betaln(num_left + 1.0, count - num_left + 1.0) + jnp.log((count + 1) / (count - 1))
    return jnp.where((num_left > 0) & (num_left < count), log_prob, -jnp.inf)


def draw(key: Array, count: Array, num_words: int) -> Set:
    """A set from the prior: the levels that rank below a random one, which is not the highest."""
    bins = jnp.arange(WORD_BITS * num_words)
    uniform = jax.random.uniform(key, bins.shape)
    is_level = (bins >= 1) & (bins <= count)
    highest = jnp.argmax(jnp.where(is_level, uniform, -1))
    pivot = 1 + (uniform[0] * (count - 1)).astype(jnp.int32)
    return _pack(is_level & (bins != highest) & (uniform <= uniform[pivot + (pivot >= highest)]))


def side_noise(key: Array, levels: Set, count: Array) -> Float[Array, "*sets bits"]:
    """The random input of `redraw`: logit q, drawn given the set, plus logistic noise by level."""
    odds_key, noise_key = jax.random.split(key)
    num_left = size(levels)
    left, right = log_gamma(odds_key, 1.0 + jnp.stack([num_left, count - num_left]))
    noise = jax.random.logistic(noise_key, (*num_left.shape, WORD_BITS * levels.shape[-1]))
    return (left - right)[..., None] + noise


def redraw(levels: Set, count: Array, gains: Float[Array, " bins"], noise: Array) -> Set:
    """Draw every level's side given q. A draw that leaves one side empty is rejected.

    `gains` is each level's log likelihood on the left less that on the right.
    """
    bins = jnp.arange(len(noise))
    drawn = _pack((bins >= 1) & (bins <= count) & (gains.at[bins].get(mode="clip") + noise > 0))
    return jnp.where((size(drawn) > 0) & (size(drawn) < count), drawn, levels)


def with_stand_ins(levels: Set, bins: Array) -> Set:
    """Add bin 0, which stands for unseen levels, to each set that holds its entry of `bins`."""
    return levels.at[..., 0].add(holds(levels, bins).astype(levels.dtype))


def _pack(members: Bool[Array, " bits"]) -> Set:
    bits = members.reshape(-1, WORD_BITS).astype(jnp.uint32)
    return jnp.sum(bits << jnp.arange(WORD_BITS, dtype=jnp.uint32), -1, dtype=jnp.uint32)
