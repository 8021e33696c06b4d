"""The scale-usage samplers against the joint distribution, and the optimal decomposition."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

from bayesnp.kernels.linear import decomposition
from bayesnp.models.ratings import (
    common_error,
    conditionals,
    learned_conditionals,
    learned_prior,
    scale_usage,
    scale_usage_sampler,
)
from bayesnp.models.ratings.cutpoint_priors import GammaSpacings, Parabola
from tests.joint import Fault, JointTest, cases

F = np.float32
ANSWERED = np.array([[1, 1, 1], [1, 0, 1], [1, 1, 1], [0, 0, 0], [1, 1, 0], [1, 1, 1]], bool)
SPACINGS = GammaSpacings(F([1.5, 3, 0.8]))


def statistics(sites, data):
    errors = sites["latent"] - sites["mean"] - sites["location"][:, None]
    agree = scale_usage.levels(sites["latent"], sites["cutpoints"]) == data["y"]
    inside = jnp.sum(abs(sites["latent"] - sites["cutpoints"][1]) < 0.3)
    return {
        "cutpoint": sites["cutpoints"][1],
        "last spacing": sites["cutpoints"][3] - sites["cutpoints"][2],
        "free number": sites["spacing"][0],
        "near a cutpoint": inside,
        "mean": sites["mean"][1],
        "precision": sites["precision"][0, 0],
        "partial covariance": sites["precision"][0, 2],
        "location": sites["location"][0],
        "all locations": sites["location"] @ sites["location"],
        "sharpness": sites["sharpness"][1],
        "missing latent": errors[1, 1],
        "fit": jnp.sum(errors @ sites["precision"] * errors, axis=1) @ sites["sharpness"],
        "latent, if answers agree": sites["latent"][0, 0] + 100 * jnp.sum(~agree & ANSWERED),
    }


def doubled_noise(right, key, covariance, diagonal, errors, scales):
    return right(key, covariance, diagonal, errors, 2 * scales)


NO_JACOBIAN = Fault(scale_usage_sampler, "log_stretch", lambda right, *args: 0.0)
CASES = {
    "warp": (SPACINGS, NO_JACOBIAN),
    "decomposition": (SPACINGS, Fault(decomposition, "draw_shared", doubled_noise)),
    "standard": (SPACINGS, Fault(GammaSpacings, "log_linear", lambda right, *args: 0.0)),
    "standard, quadratic": (Parabola(3), Fault(Parabola, "log_linear", lambda f, *a: 30 * f(*a))),
    "warp, quadratic": (Parabola(3), NO_JACOBIAN),
}
NAMES = cases(CASES, ["warp"])


@cache
def joint(name):
    spacing, fault = CASES[name]
    matrix = F(0.6 * np.eye(3) + 0.4)
    prior = scale_usage.Prior(3 * matrix, F(7), 2 * matrix, F(0.5), F(6), spacing, F(1.5), F(1))
    sampler = scale_usage_sampler.sampler(name.split(",")[0])
    data = {"answered": ANSWERED, "prior": prior}
    return JointTest(lambda: sampler, data, statistics, {"injected": fault}, 3000, 6)


@pytest.mark.parametrize("name", NAMES)
def test_the_sweep_keeps_the_joint_distribution(name):
    assert joint(name).failures() == {}


@pytest.mark.parametrize("name", NAMES)
def test_an_injected_fault_is_rejected(name):
    assert joint(name).failures("injected")


LEARNED_FAULTS = {
    "no Jacobian of a spread": Fault(
        learned_conditionals,
        "log_half_normal",
        lambda right, x, scale: -x / scale**2 / 2 + jnp.log(x),
    ),
    "slopes drawn given τ = 0": Fault(
        conditionals,
        "draw_slopes",
        lambda right, key, sites, data: right(
            key, sites | {"location_sd": 1e-3, "stretched_variance": 0}, data
        ),
    ),
}


@cache
def learned(method="warp", is_stretched=True, fault=None):
    def all_statistics(sites, data):
        # Logs, since the prior has heavy tails.
        centred = sites | {"mean": scale_usage.center(sites, data)}
        scalars = {k: jnp.arcsinh(v) for k, v in statistics(centred, data).items() if k != "mean"}
        names = "contrast_scale", "common_variance", "scale_spread"
        names += ("stretched_variance",) * is_stretched + ("location_sd",) * (fault is None)
        given = sites["contrast_precision"], sites["common_slopes"]
        common = learned_prior.common_prior(data["prior"].learned, *given)
        return (
            scalars
            | {name: jnp.log(sites[name]) for name in names}
            | {
                "mean": sites["mean"][1],
                "slopes": jnp.sum(sites["slopes"] ** 2),
                "slopes in common": jnp.sum(sites["slopes"].sum(1) ** 2),
                "common slopes": jnp.sum(sites["common_slopes"] ** 2),
                "ω under its prior": common.log_prob(sites["common_variance"]),
            }
        )

    hyper = learned_prior.Learned(
        F([[0, 2, 1], [2, 0, 1], [1, 1, 0]]) / 8, F([0.1, 0.2]), is_stretched
    )
    prior = scale_usage.Prior(F(3 * np.eye(3)), F(7), None, None, None, SPACINGS, F(1), F(1), hyper)
    X = F(np.random.default_rng(0).normal(0, 0.6, (6, 2)))
    sampler = scale_usage_sampler.sampler(method, learned=True)
    data = {"answered": ANSWERED, "prior": prior, "X": X}
    faults = LEARNED_FAULTS if fault is None else {"injected": fault}
    return JointTest(lambda: sampler, data, all_statistics, faults, 3000, 6)


@pytest.mark.thorough
def test_the_learned_prior_with_predictors_keeps_the_joint_distribution():
    assert learned().failures() == {}


@pytest.mark.parametrize("fault", cases(LEARNED_FAULTS, [], LEARNED_FAULTS))
def test_a_fault_under_the_learned_prior_is_rejected(fault):
    assert learned().failures(fault)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["warp", "standard", "decomposition"])
def test_each_sampler_keeps_it_if_no_location_is_stretched(method):
    assert learned(method, False).failures() == {}


@pytest.mark.slow
def test_the_proposals_alone_allow_for_the_prior_of_the_common_variance(monkeypatch):
    """The steps on ω are left out, since they would mask the fault."""
    monkeypatch.setattr(learned_conditionals, "move_variances", lambda *_: {})
    always = Fault(learned_conditionals, "accepted", lambda right, key, name, new, *_: {name: new})
    test = learned(fault=always)
    assert test.failures() == {}
    assert test.failures("injected")


@pytest.mark.parametrize("lacking", [0, 1])
def test_the_draw_without_locations_alone_keeps_the_prior(lacking, monkeypatch):
    """The step runs alone, since the draw of all of Σ that follows it would mask its faults."""
    right, rng, count = common_error.log_prior, np.random.default_rng(0), 20_000
    monkeypatch.setattr(common_error, "log_prior", lambda v, df, s: right(v, df - lacking, s))
    scale, sharpness = F([[2, 0.5, -0.4], [0.5, 1, 0.3], [-0.4, 0.3, 3]]), F([0.5, 1, 2, 4])
    prior = scale_usage.Prior(None, F(6), scale, F(0.5), *[None] * 4)
    covariance = stats.invwishart.rvs(6, scale, count, rng)
    errors = rng.normal(size=(count, 4, 3)) @ np.linalg.cholesky(covariance).mT
    errors = errors / sharpness[:, None] ** 0.5 + rng.normal(0, 0.5**0.5, (count, 4, 1))

    def moved(key, precision, residuals):
        def step(number, old):
            fresh = jax.random.fold_in(key, number)
            return common_error.draw_precision(fresh, old, residuals, sharpness, prior)

        return jax.lax.fori_loop(0, 5, step, precision)

    old, keys = np.linalg.inv(covariance), jax.random.split(jax.random.key(0), count)
    change = np.asarray(jax.jit(jax.vmap(moved))(keys, F(old), F(errors))) - old
    fits = np.sum(np.sign(errors @ change * errors), axis=(1, 2))
    p_values = stats.ttest_1samp(np.c_[change.reshape(count, -1), fits], 0).pvalue
    assert (p_values.min() < 1e-4) == bool(lacking)


def exchangeable(size, b):
    return (1 - b) * np.eye(size) + b


def circular(phi, size=6):
    lags = np.arange(size)
    return linalg.circulant((phi**lags + phi ** (size - lags)) / (1 - phi**2) / (1 - phi**size))


def rate(covariance, diagonal):
    """Proposition 1's criterion, for a D that leaves R positive semidefinite."""
    values = linalg.eigvalsh(covariance, np.diag(diagonal))
    assert values[0] == pytest.approx(1, abs=1e-3)
    return values[-1]


search = jax.jit(decomposition.optimal, static_argnums=2)


@pytest.mark.parametrize(
    ("matrix", "best"),
    [
        (np.eye(6), [1] * 6),
        (exchangeable(6, 0.6), [0.4] * 6),
        (exchangeable(6, -0.15), [0.25] * 6),
        (circular(0.5), [1 / 1.5**2] * 6),
        (circular(-0.4), [1 / 1.4**2] * 6),
        (linalg.block_diag(exchangeable(4, 0.5), exchangeable(2, -0.3)), [0.5] * 4 + [0.7] * 2),
        (linalg.block_diag(exchangeable(4, 0.7), exchangeable(2, 0.85)), [0.3] * 4 + [0.15] * 2),
    ],
)
def test_the_search_finds_appendix_cs_decompositions(matrix, best):
    scales = np.exp(np.linspace(-1, 1, 6))
    covariance, best = F(matrix * np.outer(scales, scales)), best * scales**2
    searched = np.asarray(search(covariance, np.ones(6, F), 1000))
    assert rate(covariance, searched) == pytest.approx(rate(covariance, best), rel=0.002)
    if matrix[0, -1]:  # between blocks, the optimum is not unique
        np.testing.assert_allclose(searched, best, rtol=0.02)
    assert rate(covariance, search(covariance, None, 40)) < 1.03 * rate(covariance, best)
