"""Users' forests against quadrature, under many likelihoods and in many units."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy.stats import norm

import bayesnp as bnp
from tests.custom import quadrature
from tests.custom.quadrature import LIMIT, NUM_TREES, X

pytestmark = pytest.mark.optimised

UNITS = 0.01, 1.0, 1000.0
SMOOTHER = (abs(np.arange(200) - np.arange(200)[:, None]) < 40) / 79

# Each takes the forest's values and their unit, and gives the distribution of each outcome.
LIKELIHOODS = {
    "normal": lambda f, u: [dist.Normal(f, u * (1 + X))],
    "logit": lambda f, u: [dist.Bernoulli(logits=f / u - 1)],
    "probit": lambda f, u: [dist.Bernoulli(norm.cdf(f / u))],
    "Poisson": lambda f, u: [dist.Poisson(jnp.exp(2 + f / u))],
    "Poisson, all zeros in a group": lambda f, u: [dist.Poisson(jnp.exp(8 * f / u - 5))],
    "binomial": lambda f, u: [dist.Binomial(20, logits=f / u)],
    "negative binomial": lambda f, u: [dist.NegativeBinomial2(jnp.exp(1 + f / u), 2.0)],
    "Student": lambda f, u: [dist.StudentT(3, f, u)],
    "Cauchy": lambda f, u: [dist.Cauchy(f, 0.3 * u)],
    "Laplace": lambda f, u: [dist.Laplace(f, u)],
    "Gumbel": lambda f, u: [dist.Gumbel(f, u)],
    "gamma": lambda f, u: [dist.Gamma(2.0, jnp.exp(-f / u) / u)],
    "beta": lambda f, u: [dist.Beta(5 * jax.nn.sigmoid(f / u), 5 * jax.nn.sigmoid(-f / u))],
    "variance": lambda f, u: [dist.Normal(0, u * jnp.exp(f / u))],
    "step": lambda f, u: [dist.Normal(jnp.where(f > 0.6 * u, 3, 0), 1)],
    "centred": lambda f, u: [dist.Normal(f - f.mean(), u)],
    "loose mean": lambda f, u: [dist.Normal(f, u), dist.Normal(f.mean(), 0.025 * u)],
    "tight total": lambda f, u: [dist.Normal(f, u), dist.Normal(f.sum(), 0.2 * u)],
    "smoother": lambda f, u: [dist.Normal(SMOOTHER @ f, u)],
}
IN_CI = "normal", "logit", "probit", "tight total", "Poisson, all zeros in a group"


def cases():
    """CI runs some likelihoods, each in one of the units."""
    for number, name in enumerate(LIKELIHOODS):
        for place, unit in enumerate(UNITS):
            in_ci = place == number % 3 and name in IN_CI
            yield pytest.param(name, unit, marks=[pytest.mark.slow] * (not in_ci))


def check(likelihood, outcomes, scale, unit=1.0, seed=0):
    def model(unit, outcomes):
        f = bnp.forest("f", X, num_trees=NUM_TREES, scale=scale * unit)
        for k, (fn, y) in enumerate(zip(likelihood(f, unit), outcomes, strict=True)):
            numpyro.sample(f"y{k}", fn, obs=y)

    def log_likelihood(f):
        pairs = zip(likelihood(f, unit), outcomes, strict=True)
        return sum(fn.log_prob(np.asarray(y)).sum() for fn, y in pairs)

    fit = bnp.sample(
        model, jnp.float32(unit), outcomes, num_samples=1000, seed=seed, progress_bar=False
    )
    exact = quadrature.posterior(log_likelihood, scale * unit)
    comparison = quadrature.compare(fit.idata.posterior["f"], *exact)
    assert comparison[["mean", "variance"]].abs().max(axis=None) < LIMIT, comparison
    assert comparison["ess"].min() > 200, comparison
    return comparison


@pytest.mark.thorough
@pytest.mark.parametrize(("name", "unit"), list(cases()))
def test_the_posterior_is_that_of_quadrature(name, unit):
    truth = jnp.asarray(unit * np.array([-0.7, 0.8])[X])
    given = LIKELIHOODS[name](truth, unit)
    outcomes = [fn.sample(jax.random.key(k)) for k, fn in enumerate(given)]
    assert "zeros" not in name or not outcomes[0][:100].any()
    print(check(LIKELIHOODS[name], outcomes, 1.0, unit))


NOISE = np.random.default_rng(0).normal(size=200)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("likelihood", "outcomes", "scale", "place", "sd"),
    [
        (lambda f, _: [dist.Normal(jnp.where(f > 8, 3, 0), 1)], [3 * X + NOISE], 10.0, 1, 4.7),
        (
            lambda f, _: [dist.Normal(f, 1000), dist.Normal(f.mean(), 25)],
            [NOISE, 0.0],
            400.0,
            2,
            137,
        ),
        (
            lambda f, _: [dist.Normal(f, 1), dist.Normal(f.mean(), 0.02)],
            [X + NOISE, 0.0],
            1,
            2,
            0.141,
        ),
    ],
)
def test_the_answers_that_trial_values_got_wrong(likelihood, outcomes, scale, place, sd):
    assert check(likelihood, outcomes, scale)["sd"].iloc[place] == pytest.approx(sd, rel=0.02)


def test_the_comparison_rejects_a_spread_that_is_a_tenth_too_small():
    points, weights = quadrature.posterior(lambda f: dist.Normal(f).log_prob(NOISE).sum(), 1.0)
    draws = np.random.default_rng(0).choice(points, (4, 1000), p=weights)
    right, wrong = (
        quadrature.compare(weights @ points + k * (draws - weights @ points), points, weights)
        for k in (1, 0.9)
    )
    assert right["sd"].iloc[2] == pytest.approx((2 / 101) ** 0.5, rel=0.01)
    assert right["variance"].abs().max() < LIMIT < wrong["variance"].abs().min()
