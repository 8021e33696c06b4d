"""Each variate against its exact distribution. A right one fails a case with chance LEVEL."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from bayesnp.kernels import variates

LEVEL, DRAWS = 1e-4, 200_000


def draw(variate, *parameters):
    arrays = (jnp.full(DRAWS, value, jnp.float32) for value in parameters)
    return np.asarray(jax.jit(variate)(jax.random.key(0), *arrays), float)


@pytest.mark.parametrize("shape", [1e-4, 0.05, 0.5, 1, 3.5, 50, 5e4])
def test_log_gamma(shape):
    draws = draw(variates.log_gamma, shape)
    assert stats.kstest(draws, stats.loggamma(shape).cdf).pvalue > LEVEL
    assert stats.kstest(draws, stats.loggamma(shape * 1.03).cdf).pvalue < LEVEL


def test_a_nan_parameter_gives_nan_and_does_not_hang():
    assert np.isnan(draw(variates.log_gamma, np.nan)).all()
