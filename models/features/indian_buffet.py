"""Rows as sums of latent binary features, under normal noise: section 1.5.2 of Yang's thesis."""

from typing import NamedTuple

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array

from bayesnp.kernels.arrays import prepend
from bayesnp.kernels.clusters.sticks import Gamma
from bayesnp.models.distributions.gamma_family import QuickGamma
from bayesnp.models.distributions.sticks import gamma_or_fixed
from bayesnp.models.features.buffet_prior import Buffet


class Prior(NamedTuple):
    """The hyperparameters of `indian_buffet`.

    `tightness` is κ or its prior: a weight's prior precision, over its column's noise precision.
    `baseline` is κ₀, the same ratio for the baseline. It is small, so that it hardly matters which
    side of a feature counts as having it. The length of `slots` is the truncation level.
    """

    concentration: Gamma | Array
    tightness: Gamma | Array
    precision: Gamma
    baseline: Array
    slots: Array


def with_baseline(assignments: Array, present: Array) -> Array:
    """The assignments with the baseline as a first feature, which all rows have."""
    return jnp.concatenate([present[None], assignments])


def by_slot(ridge: Array, prior: Prior) -> Array:
    """The precision ratios (κ₀, κ, …, κ) of the baseline and of each feature."""
    return prepend(prior.baseline, jnp.full(len(prior.slots), ridge))


def indian_buffet(
    present: Array, seen: Array | None, rounding: Array, prior: Prior, y: Array | None = None
) -> None:
    """The linear-normal latent feature model, with at most K features.

    For features k, rows i and columns d::

        α ~ Gamma, or fixed                           `concentration`
        κ ~ Gamma, or fixed                           `tightness`
        τ_d ~ Gamma                                   `precision`
        Z ~ IndianBuffet(α), given at most K features `assignments`
        A_0d ~ N(0, 1 / (κ₀ τ_d))                     `weights`, whose first row is the baseline
        A_kd ~ N(0, 1 / (κ τ_d))
        y_id ~ N(A_0d + Σ_k Z_ki A_kd, 1 / τ_d)       `y`

    `present` is 0 for a row of padding. `seen` is 0 at each missing value, or None if none is.

    `rounding` is the variance of each column's rounding error, summed over its cells. A cell's log
    density is averaged over that error, so that ties cannot shrink the noise to 0.
    """
    size = len(prior.slots)
    concentration = gamma_or_fixed("concentration", prior.concentration)
    ridge = gamma_or_fixed("tightness", prior.tightness)
    precision = numpyro.sample("precision", QuickGamma(*prior.precision).expand(rounding.shape))
    assignments = numpyro.sample("assignments", Buffet(concentration, present, size))
    weight_prior = dist.Normal(0, (by_slot(ridge, prior)[:, None] * precision) ** -0.5)
    mean = with_baseline(assignments, present).T @ numpyro.sample("weights", weight_prior)
    counted = present[:, None] if seen is None else seen
    numpyro.sample("y", dist.Normal(mean, precision**-0.5).mask(counted > 0), obs=y)
    numpyro.factor("rounding", -precision @ rounding / 2)
