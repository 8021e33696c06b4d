"""The steps of KD, P1 and P2 against the equations in section 2.4 of Xu and others.

A correct step fails each comparison of distributions with probability LEVEL.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from bayesnp.kernels.block import Context, State
from bayesnp.kernels.forest.trees import Forest, Rules
from bayesnp.models.trees import multinomial, multinomial_expanded_sampler, multinomial_sampler
from bayesnp.models.trees.covariance_prior import to_factor, to_free
from tests.joint import BINS, PRESENT, small_trees

LEVEL, COUNT = 1e-4, 20_000
F, RNG = np.float32, np.random.default_rng(0)
DF, PSI, SIGMA = 4, np.array([[1, 0.3], [0.3, 2]]), np.array([[0.6, -0.4], [-0.4, 1.4]])
MEAN, UTILITY = RNG.normal(size=(2, 2, 9))
ERRORS, ALPHA, LEAF_SCALE = (UTILITY - MEAN)[:, :8], 1.5, 0.6

PRIOR = multinomial.Prior(small_trees(2), F(LEAF_SCALE), F([0, 0]), F(DF), F(PSI), F(np.eye(2)))
DATA = {"bins": BINS, "weights": PRESENT, "prior": PRIOR, "y": multinomial.choice(UTILITY.T)}


def sites():
    return {
        "forest": Forest(Rules.blank((2, 2, 8), 0), jnp.ones((2, 2, 8))),
        "f": jnp.asarray(F(MEAN)),
        "utility": jnp.asarray(F(UTILITY.T)),
        "covariance": to_free(jnp.asarray(F(SIGMA))),
        "expansion": jnp.float32(ALPHA**2),
    }


def blocks(algorithm):
    steps = multinomial_expanded_sampler.sampler(algorithm, ("informed",), False).blocks
    return {block.name: block for block in steps}


def draws(algorithm, step):
    def one(key):
        context = Context(None, jax.device_put(DATA), 0, 0)
        return blocks(algorithm)[step].step(key, State(sites(), {}), context)[0].sites

    return jax.device_get(jax.jit(jax.vmap(one))(jax.random.split(jax.random.key(0), COUNT)))


@pytest.mark.parametrize("algorithm", ["kd", "p1", "p2"])
def test_the_steps_are_in_the_papers_order(algorithm):
    steps = blocks(algorithm)
    assert list(steps) == ["utility", "expansion", "forest", "covariance"]
    assert steps["utility"].draw is multinomial_sampler.draw_utilities  # the joint test covers it
    assert steps["covariance"] == blocks("p1")["covariance"]


@pytest.mark.parametrize("algorithm", ["kd", "p1"])
def test_step_1_draws_the_expansion_from_its_prior(algorithm):
    new = draws(algorithm, "expansion")
    squares = np.trace(PSI @ np.linalg.inv(SIGMA)) / new["expansion"]
    assert stats.kstest(squares, stats.chi2(2 * DF).cdf).pvalue > LEVEL
    assert stats.kstest(squares, stats.chi2(2 * DF + 1).cdf).pvalue < LEVEL
    # KD holds the expanded trees as they were, and P1 the plain ones.
    factor = np.sqrt(new["expansion"]) / ALPHA if algorithm == "kd" else np.ones(COUNT)
    np.testing.assert_allclose(factor[:, None, None] * new["f"] / MEAN, 1, rtol=1e-5)
    np.testing.assert_allclose(factor * new["forest"].value[:, 1, 1, 0], 1, rtol=1e-5)


def test_p2_has_no_expansion():
    assert (draws("p2", "expansion")["expansion"] == 1).all()


@pytest.mark.parametrize(("algorithm", "alpha"), [("kd", ALPHA), ("p1", 1), ("p2", 1)])
def test_step_2_fits_the_trees_on_the_papers_scale(algorithm, alpha):
    """The posterior of one leaf that holds every row, of the second utility given the first."""
    errors, matrix = alpha * ERRORS, alpha**2 * SIGMA
    residual = errors[1] - matrix[0, 1] / matrix[0, 0] * errors[0]
    variance = matrix[1, 1] - matrix[0, 1] ** 2 / matrix[0, 0]
    precision = 8 / variance + LEAF_SCALE**-2
    expected = residual.sum() / variance / precision / alpha, precision**-0.5 / alpha

    leaves = blocks(algorithm)["forest"].conditional(1, sites(), jax.device_put(DATA)).leaves
    sums = tuple(part.sum() for part in leaves.row_stats(0))
    mean, above = leaves.draw(jnp.array([0.0, 1]), sums, 0)
    np.testing.assert_allclose([mean, above - mean], expected, rtol=1e-4)


def test_step_3_draws_an_inverse_wishart_and_rescales():
    new = draws("p1", "covariance")
    factors = np.asarray(jax.vmap(lambda free: to_factor(free, 2))(new["covariance"]))
    ratios = (new["utility"].mT - MEAN)[..., :8] / (ALPHA * ERRORS)
    over_alpha_3 = np.median(ratios, axis=(1, 2))
    np.testing.assert_allclose(ratios / over_alpha_3[:, None, None], 1, rtol=1e-3)
    covariances = factors @ factors.mT
    np.testing.assert_allclose(np.trace(covariances, axis1=1, axis2=2), 2, rtol=1e-5)
    expanded = covariances / over_alpha_3[:, None, None] ** 2

    def least_p_value(df):
        scale = PSI + ALPHA**2 * ERRORS @ ERRORS.T
        exact = stats.invwishart(df, scale).rvs(COUNT, random_state=0)
        return stats.ks_2samp(expanded.reshape(-1, 4), exact.reshape(-1, 4)).pvalue.min()

    assert least_p_value(8 + DF + 1) < LEVEL < least_p_value(8 + DF)
