"""The elastic net's sampler against the joint distribution, and its prior against quadrature."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

from bayesnp.kernels import linear
from bayesnp.kernels.sticks import Gamma
from bayesnp.models import elastic_net, elastic_net_sampler
from bayesnp.models.elastic_prior import LogPrecision
from tests.joint import Fault, JointTest, cases


def statistics(sites, data):
    means, spreads, first = (
        elastic_net.means_at(sites),
        elastic_net.spreads_at(sites),
        sites["labels"][0],
    )
    counts, coefficient = elastic_net.counts_at(sites), sites["coefficients"][-1, 0]
    f = (
        sites["intercept"][:, None] * data["ones"]
        + (sites["coefficients"][:, None] @ data["X"])[:, 0]
    )
    found = {
        "null": counts[0],
        "clusters": jnp.sum(counts[1:] > 0),
        "null weight": sites["log_weights"][0],
        "last mean": means[sites["labels"][-1]],
        "first spread": spreads[first],
        "null precision": sites["log_precisions"][0],
        "last precision": sites["log_precisions"][-1],
        "coefficient": coefficient,
        "deviation": (coefficient - means[first]) ** 2 * sites["sharpness"][-1] / spreads[first],
        "intercept": sites["intercept"][0],
    }
    found |= dict(zip(["ridge", "null lasso", "lasso"], sites["log_penalties"], strict=True))
    if data["prior"].noise is None:
        return found | {"fit": jnp.sum(data["ones"] * jax.nn.log_sigmoid((2 * data["y"] - 1) * f))}
    return found | {
        "noise": sites["sharpness"][0],
        "fit": sites["sharpness"] @ jnp.sum((data["y"] - f) ** 2, 1),
    }


FAULTS = {
    "the thesis's constant η": Fault(
        LogPrecision, "log_normalizer", lambda right, self: 0 * right(self)
    ),
    "half the pull": Fault(linear, "log_evidence", lambda f, a, pull, *rest: f(a, pull / 2, *rest)),
}
# Tasks, predictors, rows. The logistic one has enough rows to be reduced.
SHAPES = {"multi-task": (2, 7, 5), "gaussian": (1, 7, 5), "logistic": (1, 5, 9)}
NAMES = cases(SHAPES, ["multi-task"])


@cache
def joint(name):
    (tasks, _, rows), rng = SHAPES[name], np.random.default_rng(0)
    ones = np.ones((tasks, rows))
    ones[-1, -1] = 0
    X = (rng.normal(size=SHAPES[name]) + rng.normal(size=rows)) * ones[:, None]
    noise = None if name == "logistic" else Gamma(3.0, 2.0)
    penalties = Gamma(np.array([2.0, 2, 3]), np.array([1, 0.1, 0.5]))
    prior = elastic_net.Prior(penalties, noise, 1.5, 1.2, np.zeros(4))
    data = {"X": X, "ones": ones, "rows": np.full(tasks, 1.0 * rows), "prior": prior}
    return JointTest(elastic_net_sampler.sampler, data, statistics, FAULTS, 3000, 6)


@pytest.fixture(autouse=True)
def _small_blocks(monkeypatch):
    """So that a scan crosses blocks, and a logistic outcome is not all of one class."""
    monkeypatch.setattr(linear, "_BLOCK", 3)
    for module in linear, elastic_net:
        monkeypatch.setattr(module, "WIDE", 2.0)


@pytest.mark.parametrize("name", NAMES)
def test_the_sweep_keeps_the_joint_distribution(name):
    assert joint(name).failures() == {}


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("name", NAMES)
def test_a_planted_error_is_rejected(name, fault):
    assert joint(name).failures(fault)


@jax.jit
def draws_and_density(log_ridge, log_lasso, grid):
    prior = LogPrecision(log_ridge, log_lasso)
    return prior.sample(jax.random.key(0), (20_000,)), jnp.exp(prior.log_prob(grid))


@pytest.mark.parametrize(("log_ridge", "log_lasso"), [(0.0, 0.0), (5, -3), (-9, 2), (-300, 1)])
def test_the_precisions_prior_has_mass_one_and_matches_its_draws(log_ridge, log_lasso):
    grid = np.linspace(-20, 50, 20_001)
    with jax.enable_x64(True):
        draws, density = map(np.asarray, draws_and_density(1.0 * log_ridge, 1.0 * log_lasso, grid))
    below = integrate.cumulative_trapezoid(density, grid, initial=0)
    assert below[-1] == pytest.approx(1, abs=1e-5)
    assert stats.kstest(draws, lambda x: np.interp(x, grid, below)).pvalue > 1e-4
