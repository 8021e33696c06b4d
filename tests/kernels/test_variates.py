"""Each variate against its exact distribution. A correct one fails with probability LEVEL."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from bayesnp.kernels import dense
from bayesnp.kernels.variates import standard, truncated
from bayesnp.kernels.variates.normal_quantile import ndtri

LEVEL, DRAWS = 1e-4, 200_000


def draw(variate, *parameters):
    arrays = (jnp.full(DRAWS, value, jnp.float32) for value in parameters)
    return np.asarray(jax.jit(variate)(jax.random.key(0), *arrays), float)


@pytest.mark.parametrize("shape", [1e-4, 0.05, 0.5, 1, 3.5, 50, 5e4])
def test_log_gamma(shape):
    draws = draw(standard.log_gamma, shape)
    assert stats.kstest(draws, stats.loggamma(shape).cdf).pvalue > LEVEL
    assert stats.kstest(draws, stats.loggamma(shape * 1.03).cdf).pvalue < LEVEL


def test_many_log_gammas_retry_each_failure_at_its_own_shape():
    shapes = np.tile(np.float32([1e-3, 0.4, 6]), (60_000, 1))
    draws = np.asarray(jax.jit(standard.many_log_gammas)(jax.random.key(0), shapes))
    for column, shape in zip(draws.T, shapes[0], strict=True):
        assert stats.kstest(column, stats.loggamma(float(shape)).cdf).pvalue > LEVEL


def test_a_nan_parameter_gives_nan_and_does_not_hang():
    assert np.isnan(draw(standard.log_gamma, np.nan)).all()


INTERVALS = [
    (-1, 2),
    (-np.inf, np.inf),
    (3, 3.01),
    (-9.5, -8.9),
    (9.1, np.inf),
    (-40.2, -40),
    (-1e5, 6),
]


@pytest.mark.parametrize(("low", "high"), INTERVALS)
def test_a_normal_between_two_bounds(low, high):
    low, high = float(np.float32(low)), float(np.float32(high))
    uniform, exact = np.float32((np.arange(1000) + 0.5) / 1000), stats.truncnorm(low, high)
    quantiles = np.sort(jax.jit(truncated.quantile)(uniform, low, high))
    np.testing.assert_allclose(exact.cdf(quantiles), uniform, atol=2e-4)
    log_mass = stats.norm.logpdf(exact.median()) - exact.logpdf(exact.median())
    assert jax.jit(truncated.log_mass)(low, high) == pytest.approx(log_mass, abs=1e-3)
    assert jax.jit(truncated.log_cdf)(high) == pytest.approx(special.log_ndtr(high), abs=1e-3)


@pytest.mark.parametrize("shape", [(3, 7, 20, 20), (2, 50, 50)])
def test_a_batch_of_matrices_in_pieces(shape):
    rows = np.random.default_rng(0).normal(size=shape).astype(np.float32)
    matrices = rows @ rows.mT + 9 * np.eye(shape[-1], dtype=np.float32)
    solution = jax.jit(lambda m: dense.solve(dense.factor(m), m))(matrices)
    np.testing.assert_allclose(solution, np.linalg.cholesky(matrices).mT, atol=1e-3)


def excess_cdf(bound):
    return lambda x: -np.expm1(special.log_ndtr(-bound - x) - special.log_ndtr(-bound))


@pytest.mark.parametrize("bound", [-40, -2, 0, 1.5, 3.99, 4.01, 6, 13, 40, 1000])
def test_truncated_normal(bound):
    draws = draw(standard.normal_excess, bound)
    assert np.isfinite(draws).all()
    assert draws.min() >= 0
    assert stats.kstest(draws, excess_cdf(bound)).pvalue > LEVEL
    assert stats.kstest(draws * 1.03, excess_cdf(bound)).pvalue < LEVEL


def polya_gamma_cdf(tilt):
    """The alternating series of inverse Gaussian distribution functions, of 4 × PG(1, tilt)."""

    def cdf(omega):
        x, z, n = 4 * omega, abs(tilt) / 2, np.arange(30)[:, None]
        a, weight = 2 * n + 1, np.logaddexp(z, -z)
        terms = sum(
            np.exp(weight - side * a * z + special.log_ndtr((side * z * x - a) / np.sqrt(x)))
            for side in (1, -1)
        )
        return ((-1.0) ** n * terms).sum(0)

    return cdf


@pytest.mark.thorough
@pytest.mark.parametrize("tilt", [0, 0.5, -3.1, 3.2, 8, -40, 500])
def test_polya_gamma(tilt):
    draws = draw(standard.polya_gamma, tilt)
    mean = np.tanh(tilt / 2) / (2 * tilt) if tilt else 0.25
    assert abs(draws.mean() - mean) < 4 * stats.sem(draws)
    assert stats.kstest(draws, polya_gamma_cdf(tilt)).pvalue > LEVEL
    assert stats.kstest(draws * 1.03, polya_gamma_cdf(tilt)).pvalue < LEVEL


def test_inverse_wishart():
    scale, direction = np.float32([[2, 0.5, 0], [0.5, 1, -0.3], [0, -0.3, 3]]), np.array([1, -2, 1])
    keys = jax.random.split(jax.random.key(0), 20_000)
    draws = jax.jit(jax.vmap(lambda key: standard.inverse_wishart(key, 5.5, scale)))(keys)
    exact = stats.invgamma((5.5 - 2) / 2, scale=direction @ scale @ direction / 2)
    assert stats.kstest(direction @ np.asarray(draws) @ direction, exact.cdf).pvalue > LEVEL


def test_the_normal_quantile_and_its_slope_are_right_to_float32():
    probs = np.float32([*np.logspace(-37, -0.31, 2000), *(1 - np.logspace(-7.2, -0.31, 500))])
    exact = stats.norm.ppf(probs.astype(float))
    np.testing.assert_allclose(ndtri(probs), exact, rtol=1e-6)
    slopes = jax.jit(jax.vmap(jax.grad(ndtri)))(probs)
    np.testing.assert_allclose(slopes, 1 / stats.norm.pdf(exact), rtol=2e-4)
    ends = ndtri(np.float32([0, 0.5, 1, -1, 2, np.nan]))
    np.testing.assert_array_equal(ends, [-np.inf, 0, np.inf, np.nan, np.nan, np.nan])
