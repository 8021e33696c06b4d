"""The end of follow-up under hazards that are constant on bins of time, with competing causes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jaxtyping import Float


class FollowUp(dist.Distribution):
    """The first event of each row, which is followed for a time `exposure` in each bin.

    A value is (cause, bin, time). Causes count from 1, and the time is that at risk in the event's
    bin. A censored row has the cause 0, and a bin after the last.

    With a `resolution` δ, times are rounded up to its multiples. An event recorded at t then has
    the probability of the span from t − δ to t, which is divided by δ to make a density.
    """

    support = dist.constraints.real_vector
    pytree_data_fields = ("rates", "exposure", "resolution")

    def __init__(
        self,
        rates: Float[Array, "causes rows bins"],
        exposure: Float[Array, "rows bins"],
        resolution: Float[Array, "rows bins"] | None,
    ) -> None:
        self.rates, self.exposure, self.resolution = rates, exposure, resolution
        super().__init__(exposure.shape[:1], (3,), validate_args=False)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        keys, total = jax.random.split(key), self.rates.sum(0)
        spans = total * self.exposure
        budget = jax.random.exponential(keys[0], (*self.shape(sample_shape)[:-1], 1), total.dtype)
        is_passed = jnp.cumsum(spans, -1) <= budget
        place, left = is_passed.sum(-1), budget[..., 0] - jnp.sum(is_passed * spans, -1)
        time = left / in_bin(total, place).clip(1e-30)
        if self.resolution is not None:
            step = in_bin(self.resolution, place).clip(1e-30)
            time = step * (jnp.floor(time / step) + 1)
        rates = jnp.stack([in_bin(rates, place) for rates in self.rates], -1)
        cause = jnp.where(
            is_passed[..., -1], 0, 1 + jax.random.categorical(keys[1], jnp.log(rates))
        )
        return jnp.stack([cause, place, jnp.minimum(time, in_bin(self.exposure, place))], -1)

    def log_prob(self, value: Any) -> Array:
        cause, place, time = jnp.moveaxis(value, -1, 0)
        total = self.rates.sum(0)
        window = 0 if self.resolution is None else jnp.minimum(in_bin(self.resolution, place), time)
        rate = sum((cause == c + 1) * in_bin(rates, place) for c, rates in enumerate(self.rates))
        span = (in_bin(total, place) * window).clip(1e-20)
        of_event = jnp.log(jnp.where(cause > 0, rate * -jnp.expm1(-span) / span, 1))
        return of_event - jnp.sum(total * at_risk(self.exposure, place, time - window), -1)


def in_bin(values: Float[Array, "rows bins"], place: Array) -> Array:
    """Each row's value in its bin `place`, or 0 if that is after the last."""
    return jnp.where(jnp.arange(values.shape[-1]) == place[..., None], values, 0).sum(-1)


def at_risk(exposure: Float[Array, "rows bins"], place: Array, time: Array) -> Array:
    """The time at risk in each bin, for rows that leave after `time` in the bin `place`."""
    after = jnp.arange(exposure.shape[-1]) - place[..., None]
    return jnp.where(after < 0, exposure, jnp.where(after == 0, time[..., None], 0))
