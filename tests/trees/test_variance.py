"""Models whose noise changes from row to row."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayesnp as bnp
from bayesnp import cli
from bayesnp.kernels.forest.variance_leaves import InverseGamma
from bayesnp.trees import scaling
from tests.helpers import QUICK, assert_same_draws, rmse
from tests.joint import cases

MODELS = {
    "bart --num-trees 20 --variance-trees 5": bnp.BART(20, variance_trees=5),
    "mean-variance-tree": bnp.MeanVarianceTree(),
}


@pytest.mark.parametrize("command", cases(MODELS, [], thorough=list(MODELS)[:1]))
def test_it_finds_the_mean_and_the_noise(command, tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.integers(0, 10, (500, 2)), columns=["a", "b"])
    mean, scale = 100 + 4.0 * (X["a"] > 4), np.where(X["b"] > 4, 3.0, 1.0)
    y = (mean + scale * rng.normal(size=500)).round(3).rename("y")
    fit = MODELS[command].fit(X, y, **QUICK)
    assert rmse(fit.predict(X), mean) < 0.6
    assert rmse(np.log(fit.predict_scale(X)), np.log(scale)) < 0.2
    bounds = fit.predict_interval(X, kind="observation")
    covered = y.between(bounds["lower"], bounds["upper"]).groupby(scale).mean()
    np.testing.assert_allclose(covered, 0.9, atol=0.07)

    sigma, f = fit.idata.posterior["sigma"], fit.idata.posterior["f"]
    rows = sigma["probe_row"].to_numpy()
    expected = stats.norm.logpdf(y[rows], f, sigma)
    np.testing.assert_allclose(fit.log_likelihood().sel(row=rows), expected, atol=1e-3)
    fit.plot().canvas.draw()

    monkeypatch.chdir(tmp_path)
    X.join(y).to_csv("data.csv", index=False)
    run = "--num-chains 2 --num-warmup 100 --num-samples 60 --seed 1"
    assert cli.main(f"fit {command} data.csv --target y --out fit.nc {run}".split()) == 0
    assert_same_draws(bnp.load("fit.nc").extend(40), fit)


@pytest.mark.parametrize("count", [1, 40, 200])
def test_the_factors_multiply_to_the_prior_of_one_variance(count):
    shape, rate = scaling.variance_factor(1.5, 0.02, count)
    factor, whole = stats.loggamma(shape, -np.log(rate)), stats.loggamma(1.5, -np.log(0.02))
    np.testing.assert_allclose(count * np.array(factor.stats()), whole.stats())


@pytest.mark.parametrize("count", [0, 1, 30, 100_000])
def test_the_marginal_of_a_variance_keeps_its_digits(count):
    shape, rate, log_variance, squares = 1.5, 0.3, -0.7, 1.01 * count
    total = shape + count / 2
    exact = special.gammaln(total) - special.gammaln(shape) + shape * np.log(rate)
    exact -= total * np.log(rate + squares * np.exp(log_variance) / 2)
    exact += (count * log_variance + squares) / 2
    prior = InverseGamma(*np.float32([shape, rate]))
    actual = jax.jit(InverseGamma.log_marginal)(prior, *np.float32([count, squares, log_variance]))
    assert actual == pytest.approx(exact, abs=1e-5 + 1e-7 * count)


@pytest.mark.slow
@pytest.mark.parametrize("command", MODELS)
def test_rows_that_share_one_outcome(command):
    rng = np.random.default_rng(0)
    X = rng.integers(0, 2, (500, 2))
    y = X[:, 0] * rng.normal(10, 2, 500)
    scale = MODELS[command].fit(X, y, **QUICK).predict_scale([[0, 0], [1, 0]])
    assert 0 < scale[0] < 0.5
    assert scale[1] == pytest.approx(2, rel=0.3)
