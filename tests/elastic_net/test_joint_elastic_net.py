"""The elastic net's sampler against the joint distribution, and its prior against quadrature."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

from bayesnp.kernels.clusters.sticks import Gamma
from bayesnp.kernels.linear import clustered, near_copies
from bayesnp.kernels.linear.links import Links
from bayesnp.models.elastic_net import elastic_net, elastic_net_sampler
from bayesnp.models.elastic_net.precision_priors import LogPrecision
from bayesnp.models.elastic_net.start_and_record import counts_at
from tests.joint import Fault, JointTest, cases


def statistics(sites, data):
    means, spreads, first = (
        elastic_net.means_at(sites),
        elastic_net.spreads_at(sites),
        sites["labels"][0],
    )
    counts, coefficient = counts_at(sites), sites["coefficients"][-1, 0]
    f = (
        sites["intercept"][:, None] * data["ones"]
        + (sites["coefficients"][:, None] @ data["X"])[:, 0]
    )
    scalars = {
        "null": counts[0],
        "clusters": jnp.sum(counts[1:] > 0),
        "agreeing": jnp.sum(
            sites["labels"][jnp.array([0, 1, 5])] == sites["labels"][jnp.array([4, 3, 6])]
        ),
        "null weight": sites["log_weights"][0],
        "last mean": means[sites["labels"][-1]],
        "first spread": spreads[first],
        "null precision": sites["log_precisions"][0],
        "last precision": sites["log_precisions"][-1],
        "coefficient": coefficient,
        "deviation": (coefficient - means[first]) ** 2 * sites["sharpness"][-1] / spreads[first],
        "intercept": sites["intercept"][0],
    }
    scalars |= dict(zip(["ridge", "null lasso", "lasso"], sites["log_penalties"], strict=True))
    if data["prior"].noise is None:
        return scalars | {
            "fit": jnp.sum(data["ones"] * jax.nn.log_sigmoid((2 * data["y"] - 1) * f))
        }
    return scalars | {
        "noise": sites["sharpness"][0],
        "fit": sites["sharpness"] @ jnp.sum((data["y"] - f) ** 2, 1),
    }


FAULTS = {
    "the thesis's constant η": Fault(
        LogPrecision, "log_normalizer", lambda right, self: 0 * right(self)
    ),
    "half the linear term": Fault(
        clustered, "log_evidence", lambda f, a, score, *rest: f(a, score / 2, *rest)
    ),
}
OF_LINKS = {"weak links": Fault(Links, "log_bonus", lambda right, *args: right(*args) / 2)}
# Tasks, predictors, rows. The logistic one has enough rows to be reduced.
SHAPES = {"multi-task": (2, 7, 5), "gaussian": (1, 7, 5), "logistic": (1, 5, 9)}
LINKS = Links(np.array([[-1, 4, -1, 1, 0, -1, 5], [4, 3, -1, -1, 1, 6, -1]]), 0.6)
NAMES = cases(SHAPES, ["multi-task"])


@cache
def joint(name):
    (tasks, _, rows), rng = SHAPES[name], np.random.default_rng(0)
    ones = np.ones((tasks, rows))
    ones[-1, -1] = 0
    X = (rng.normal(size=SHAPES[name]) + rng.normal(size=rows)) * ones[:, None]
    noise = None if name == "logistic" else Gamma(3.0, 2.0)
    penalties = Gamma(np.array([2.0, 2, 3]), np.array([1, 0.1, 0.5]))
    prior = elastic_net.Prior(penalties, noise, 1.5, 1.2, np.zeros(4), LINKS if tasks > 1 else None)
    prior = prior._replace(least_spread=0.1 if tasks > 1 else None)
    data = {"X": X, "ones": ones, "rows": rows + np.array([1.5, -1])[:tasks], "prior": prior}
    return JointTest(elastic_net_sampler.sampler, data, statistics, FAULTS | OF_LINKS, 3000, 6)


@pytest.fixture(autouse=True)
def _small_blocks(monkeypatch):
    """So that a scan crosses blocks, and a logistic outcome is not all of one class."""
    monkeypatch.setattr(clustered, "_BLOCK", 3)
    for module in clustered, elastic_net:
        monkeypatch.setattr(module, "WIDE", 2.0)


@pytest.mark.parametrize("name", NAMES)
def test_the_sweep_keeps_the_joint_distribution(name):
    assert joint(name).failures() == {}


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("name", NAMES)
def test_an_injected_fault_is_rejected(name, fault):
    assert joint(name).failures(fault)


def test_an_error_in_the_links_is_rejected():
    assert joint("multi-task").failures("weak links")


def test_the_noise_feels_the_rows_that_a_rotation_left_out():
    assert joint("multi-task").failures(factors=False)


@pytest.mark.thorough
@pytest.mark.parametrize("wrong", [False, True])
def test_the_moves_among_near_copies_alone_keep_the_posterior(wrong, monkeypatch):
    """Start from the labels' enumerated posterior, with no other move to mask a fault."""
    rng, spreads, log_weights = np.random.default_rng(0), np.array([0.01, 0.1]), np.log([0.6, 0.4])
    X = rng.normal(size=(2, 4))[[0, 0, 0, 1, 1, 1]] + 0.5 * rng.normal(size=(6, 4))
    y, every = X.sum(0) / 2 + rng.normal(size=4), np.array(list(np.ndindex(*[2] * 6)), np.int32)
    plain = np.eye(4) + (X.T * spreads[every][:, None]) @ X
    sums, inverses = every @ X, np.linalg.inv(plain)
    logs = [
        stats.multivariate_normal.logpdf(y, cov=c + np.outer(z, z))
        for c, z in zip(plain, sums, strict=True)
    ]
    links = Links(np.array([[-1, 0, -1, -1, 3, -1], [1, -1, -1, 4, -1, -1]]), 0.3)
    priors = np.exp(log_weights)[every]
    priors[:, [1, 4]] = 0.7 * priors[:, [1, 4]] + 0.3 * (every[:, [1, 4]] == every[:, [0, 3]])
    chances = special.softmax(logs + np.log(priors).sum(1))
    drawn = rng.choice(64, 40_000, p=chances)
    weighted_sums = np.einsum("ki,kij->kj", sums, inverses)
    precision = 1 + np.sum(weighted_sums * sums, axis=1)
    means = rng.normal((weighted_sums @ y / precision)[drawn], precision[drawn] ** -0.5)
    if wrong:
        monkeypatch.setattr(near_copies, "log_proposal_ratio", lambda m, k, a, b: jnp.log(a / b))

    def moved(key, labels, mean, inverse):
        clusters = clustered.Clusters(
            jnp.array(log_weights), jnp.append(0, mean), jnp.array(spreads), links
        )
        system = clustered.System(jnp.array(X[None]), jnp.zeros((1, 4)), jnp.array(y[None]), None)

        def step(number, state):
            labels, clusters, inverse = state
            key_now = jax.random.fold_in(key, number)
            return near_copies.move(key_now, labels, clusters, system, inverse, jnp.ones(1), 1.0)[
                :3
            ]

        return jax.lax.fori_loop(0, 2, step, (labels, clusters, inverse[None]))[0]

    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(0), len(drawn))
        labels = np.asarray(jax.jit(jax.vmap(moved))(keys, every[drawn], means, inverses[drawn]))
    assert np.mean(labels.sum(1) != every[drawn].sum(1)) > 0.2
    counts = np.bincount(labels @ 2 ** np.arange(6)[::-1], minlength=64)
    assert (stats.chisquare(counts, chances * len(drawn)).pvalue < 1e-4) == wrong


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
