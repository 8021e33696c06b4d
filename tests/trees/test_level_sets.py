"""Splits on sets of a text column's levels."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.infer import MCMC, Predictive

import bayesnp as bnp
from bayesnp.inputs.tables import as_table
from bayesnp.kernels.forest.native.library import SWITCH
from bayesnp.trees.binning import MOST_LEVELS, Binning
from bayesnp.trees.data import Predictors
from tests.helpers import QUICK, rmse


def many_levels(effects, num_rows, seed=0):
    rng = np.random.default_rng(seed)
    level = rng.permutation(np.arange(num_rows) % len(effects))
    X = pd.DataFrame(rng.normal(size=(num_rows, 5))).add_prefix("noise")
    f = effects[level]
    return X.assign(shop=[f"s{k}" for k in level]), f + rng.normal(0, 0.3, num_rows), f


def signs(count):
    return np.random.default_rng(0).choice([-1.0, 1.0], count)


def assert_finds(fit, X, f):
    bands = fit.predict_interval(X)
    assert rmse(fit.predict(X), f) <= 0.2
    assert np.mean((bands["lower"] <= f) & (f <= bands["upper"])) >= 0.85


@pytest.fixture(scope="module")
def sixty():
    X, y, f = many_levels(signs(60), 500)
    return bnp.BART().fit(X, y, seed=0, num_samples=1000, progress_bar=False), X, f


@pytest.mark.slow
def test_a_default_fit_finds_sixty_levels(sixty):
    assert_finds(*sixty)


@pytest.mark.thorough
def test_a_new_level_has_the_mean_and_the_spread_of_the_known_ones(sixty):
    fit, X, f = sixty
    with pytest.warns(bnp.BayesnpWarning, match="'shop'.*'new'.*one level of training"):
        draws = fit.predict_draws(X[:1].assign(shop="new"))
    known = fit.predict(X.iloc[[0] * 60].assign(shop=X["shop"].unique()))
    assert float(draws.mean()) == pytest.approx(known.mean(), abs=0.02)
    assert float(draws.std()) == pytest.approx(f.std(), rel=0.1)
    assert draws.equals(fit.predict_draws(X[:1].assign(shop=None)))


@pytest.mark.thorough
def test_sets_are_saved_whole(sixty, tmp_path):
    fit, X, _ = sixty
    fit.save(tmp_path / "fit.nc")
    loaded = bnp.load(tmp_path / "fit.nc")
    assert loaded.extend(3).predict_draws(X[:60]).equals(fit.extend(3).predict_draws(X[:60]))


def test_missing_values_in_training_are_a_level_apart_from_new_ones():
    X, y, _ = many_levels(np.r_[5.0, np.zeros(9)], 120)
    fit = bnp.BART(num_trees=20).fit(X.replace({"shop": {"s0": None}}), y, **QUICK)
    assert fit.predict(X[:1].assign(shop=None)) == pytest.approx(5, abs=0.7)
    with pytest.warns(bnp.BayesnpWarning, match="not in training"):
        assert fit.predict(X[:1].assign(shop="new")) == pytest.approx(0, abs=0.4)


@pytest.mark.thorough
def test_a_new_level_is_like_a_known_one_in_a_users_model():
    def model(X, y=None):
        numpyro.sample("y", dist.Normal(bnp.forest("f", X, num_trees=20, scale=4.0), 0.3), obs=y)

    X, y, _ = many_levels(np.r_[10.0, np.zeros(9)], 120)
    mcmc = MCMC(bnp.Sweep(model), num_warmup=200, num_samples=1000, progress_bar=False)
    mcmc.run(jax.random.key(0), X, y)
    for draws in mcmc.get_samples(), bnp.sample(model, X, y, **QUICK).get_samples():
        predictive = Predictive(model, {"f_trees": draws["f_trees"]}, return_sites=["f"])
        with pytest.warns(bnp.BayesnpWarning, match="not in training"):
            f = predictive(jax.random.key(1), X[:1].assign(shop="new"))["f"]
        assert np.mean(abs(f - 10) < 1) == pytest.approx(0.1, abs=0.04)
        assert np.mean(abs(f) < 1) == pytest.approx(0.9, abs=0.04)


@pytest.mark.slow
def test_five_hundred_levels():
    X, y, f = many_levels(signs(500), 4000)
    fit = bnp.BART().fit(X, y, **QUICK | {"num_warmup": 500, "num_samples": 300})
    assert_finds(fit, X[:500], f[:500])


@pytest.mark.slow
def test_the_kernel_in_jax_finds_sixty_levels(monkeypatch):
    monkeypatch.setenv(SWITCH, "1")
    X, y, f = many_levels(signs(60), 500)
    assert_finds(
        bnp.BART().fit(X, y, seed=0, num_chains=2, num_samples=300, progress_bar=False), X, f
    )


def test_a_column_beyond_the_limit_keeps_single_levels_and_warns():
    codes = np.arange(3 * (MOST_LEVELS + 1))
    X = pd.DataFrame({"at": codes % MOST_LEVELS, "over": codes % (MOST_LEVELS + 1)})
    with pytest.warns(bnp.BayesnpWarning, match="'over' has 1,001 levels.*at most 1,000") as caught:
        predictors, _ = Predictors.learn(as_table(X.astype("category")), Binning(100))
    assert len(caught) == 1
    assert predictors.binner.in_sets.tolist() == [True, False]
