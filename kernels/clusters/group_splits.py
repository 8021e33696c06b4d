"""A split-merge move on the classes of groups, given the rows' labels.

A class is a cluster of groups that share their weights. All weights are integrated out. As in
`split_merge.py`, two random groups pick the classes, and a few steps of EM propose the split.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from bayesnp.kernels.clusters.franchise import Counts, log_evidence
from bayesnp.kernels.clusters.split_merge import log_assignment_prob
from bayesnp.kernels.variates.standard import open_uniform

_EM_STEPS = 2


def propose(
    key: Array,
    classes: Array,
    sizes: Array,
    counts: Counts,
    parameters: Array,
    concentration: Array,
) -> tuple[Array, Array]:
    """Propose new classes, and return them with the log Metropolis-Hastings ratio.

    Under Ewens's formula for the partition, a split into classes of n₁ and n₂ groups has the
    ratio::

        `concentration` × Γ(n₁) Γ(n₂) / Γ(n₁ + n₂) × m₁ m₂ / m₁₂ / q

    m is the Dirichlet-multinomial probability of a class's labels under the Dirichlet `parameters`,
    and q is the probability of proposing this split. A merge has the reciprocal. `sizes` counts the
    groups in each class, and `counts` the rows in each group and cluster.
    """
    anchor_key, key = jax.random.split(key)
    anchors = jax.random.randint(anchor_key, (2,), 0, len(classes))
    (first, second), is_anchor = classes[anchors], jnp.arange(len(classes)) == anchors[:, None]
    inside, splits = (classes == first) | (classes == second), first == second
    free = inside & ~is_anchor.any(0)

    log_odds = _log_odds_of_second(counts, parameters, is_anchor, free)
    drawn_second = free & (open_uniform(key, free.shape, counts.dtype) < jax.nn.sigmoid(log_odds))
    in_second = jnp.where(splits, is_anchor[1] | drawn_second, classes == second)
    parts = jnp.stack([inside & ~in_second, in_second, inside]).astype(counts.dtype)
    terms = log_evidence(parts @ counts, parameters) + gammaln(parts.sum(1).clip(1))
    log_split_ratio = jnp.log(concentration) + terms[0] + terms[1] - terms[2]
    log_split_ratio -= log_assignment_prob(log_odds, in_second, free)

    possible = (anchors[0] != anchors[1]) & (~splits | (sizes == 0).any())
    target = jnp.where(splits, sizes.argmin(), first).astype(classes.dtype)
    log_ratio = jnp.where(possible, jnp.where(splits, log_split_ratio, -log_split_ratio), -jnp.inf)
    return jnp.where(in_second & possible, target, classes), log_ratio


def _log_odds_of_second(counts: Counts, parameters: Array, is_anchor: Array, free: Array) -> Array:
    """Each group's log odds of joining the second class, with its own rows left out of the fit.

    They depend only on the union of the two classes, so a merge can compute them too.
    """
    shares = is_anchor.astype(counts.dtype)
    for _ in range(_EM_STEPS):
        others = ((shares @ counts)[:, None] - shares[..., None] * counts).clip(0)
        others += parameters + 1 / len(parameters)
        scores = jnp.sum(counts * jnp.log(others / others.sum(-1, keepdims=True)), axis=-1)
        log_odds = scores[1] - scores[0]
        shares = is_anchor + free * jax.nn.sigmoid(jnp.stack([-log_odds, log_odds]))
    return log_odds
