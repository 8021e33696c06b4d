import warnings
from dataclasses import FrozenInstanceError, replace

import arviz as az
import jax
import numpy as np
import pytest
from numpyro.infer import Predictive
from numpyro.infer.util import log_density
from scipy import stats

import bayesnp as bnp
from bayesnp.models.trees.bart import bart
from tests.helpers import QUICK, mixed_table, numbers, quick_fit, rmse, truth


def test_it_recovers_a_function_of_mixed_columns(fit):
    new, y = mixed_table(400, seed=1)
    fit = fit.extend(1500)  # a hundred draws of so few trees understate the intervals
    assert rmse(fit.predict(new), truth(new)) < 0.45
    assert fit.summary().loc["sigma", "mean"] == pytest.approx(0.5, abs=0.15)
    for kind, target in [("mean", truth(new)), ("observation", y)]:
        bounds = fit.predict_interval(new, kind=kind)
        assert 0.8 < target.between(bounds["lower"], bounds["upper"]).mean() < 0.995


def test_the_three_predictions_agree(fit, table):
    X = table[0].set_index(table[0].index + 500)
    draws, bounds = fit.predict_draws(X), fit.predict_interval(X, prob=0.5)
    assert draws.dims == ("chain", "draw", "row")
    assert list(draws["row"]) == list(bounds.index) == list(X.index)
    np.testing.assert_allclose(draws.mean(("chain", "draw")), fit.predict(X), atol=1e-4)
    np.testing.assert_allclose(bounds.T, np.quantile(draws, [0.25, 0.75], axis=(0, 1)))


def test_observations_add_the_noise_of_each_draw(fit, table, monkeypatch):
    monkeypatch.setattr("bayesnp.trees.result.VALUES_AT_ONCE", 1)
    X = table[0].iloc[np.arange(256) % 2]
    noise = fit.predict_draws(X, "observation", weights=4) - fit.predict_draws(X)
    scores = (2 * noise / fit.idata.posterior["sigma"]).to_numpy()
    assert stats.kstest(scores.ravel(), "norm").pvalue > 1e-4
    assert abs(np.corrcoef(scores[..., :128].ravel(), scores[..., 128:].ravel())[0, 1]) < 0.03
    first, again, other = (fit.predict_draws(X, "observation", seed=s) for s in (1, 1, 2))
    assert first.equals(again)
    assert not first.equals(other)


@pytest.mark.filterwarnings("ignore:.*shape parameter")
def test_arviz_runs_on_it(table):
    X, y = table
    weights, offset = np.linspace(1, 3, len(y)), np.linspace(-1, 1, len(y))
    fit = quick_fit(X, y, weights=weights, offset=offset)
    idata = fit.idata
    assert idata.posterior["f"].dims == ("chain", "draw", "probe_row")
    assert idata.sample_stats["forest_depth"].shape == (2, 100)
    np.testing.assert_array_equal(idata.observed_data["y"], y)
    theirs = az.summary(idata, round_to="none").loc["sigma", ["mean", "ess_bulk", "r_hat"]]
    np.testing.assert_allclose(fit.summary().loc["sigma", theirs.index], theirs.astype(float))
    np.testing.assert_allclose(fit.summary()["r_hat"][1:11], az.rhat(idata)["f"])
    az.plot_trace(idata)

    scale = idata.posterior["sigma"].to_numpy()[..., None] / np.sqrt(weights)
    expected = stats.norm.logpdf(y, fit.predict_draws(X, offset=offset), scale)
    np.testing.assert_allclose(fit.log_likelihood(), expected, atol=1e-3)
    assert az.loo(idata, pointwise=True).pareto_k.shape == (len(y),)

    replicas = fit.posterior_predictive()
    assert rmse(replicas.mean(("chain", "draw")), fit.predict(X, offset=offset)) < 0.1
    assert idata.posterior_predictive["y"].shape == (2, 100, len(y))


@pytest.mark.slow
def test_the_prior_is_scaled_to_the_data(fit, table):
    X, y = table
    outcomes = fit.prior_predictive(4000)
    prior = fit.idata.prior
    assert outcomes.shape == fit.idata.prior_predictive["y"].shape == (1, 4000, len(y))
    assert float(prior["f"].mean()) == pytest.approx((y.min() + y.max()) / 2, abs=0.15)
    assert float(((prior["f"] - prior["f"].mean()) * prior["shrinkage"]).std()) == pytest.approx(
        np.ptp(y) / 2, rel=0.04
    )
    assert float((prior["shrinkage"] ** 2 / 4 - 1).mean()) == pytest.approx(1, rel=0.06)

    days = (X["seen"] - X["seen"].min()).dt.days
    sites = [X["site"] == name for name in X["site"].unique()]
    design = np.column_stack([X["dose"], X["smoker"], X["noise"], days, *sites]).astype(float)
    linear = np.sqrt(np.linalg.lstsq(design, y)[1][0] / (len(y) - design.shape[1]))
    assert float((prior["sigma"] < linear).mean()) == pytest.approx(0.9, abs=0.02)


def test_numpyro_runs_the_model(fit):
    data = jax.device_put(fit.estimator._data(fit._training))
    draws = jax.jit(Predictive(bart, num_samples=3))(jax.random.key(0), **data | {"y": None})
    assert draws["forest"].shape == (3,)
    first = jax.tree.map(
        lambda x: x[0], {name: draws[name] for name in ("forest", "variance", "tightness")}
    )
    assert np.isfinite(jax.jit(lambda sites: log_density(bart, (), data, sites)[0])(first))


def test_weights_are_precisions():
    rng = np.random.default_rng(0)
    X, weights = rng.random((128, 5)), np.tile([100.0, 1.0], 64)
    y = 4 * (X[:, 0] > 0.5) + 3 * rng.normal(size=128) / np.sqrt(weights)
    weighted, plain = quick_fit(X, y, weights=weights), quick_fit(X, y)
    f = 4 * (X[:, 0] > 0.5)
    assert rmse(weighted.predict(X), f) < 0.6 * rmse(plain.predict(X), f)
    assert weighted.summary().loc["sigma", "mean"] == pytest.approx(3, rel=0.3)
    np.testing.assert_allclose(
        quick_fit(X, y, weights=weights * 2**40).predict(X), weighted.predict(X)
    )


def test_an_offset_is_applied_once():
    X, y = numbers()
    offset = np.arange(len(y)) * 10.0
    shifted, plain = quick_fit(X, y + offset, offset=offset), quick_fit(X, y)
    np.testing.assert_allclose(shifted.predict(X, offset=offset), plain.predict(X) + offset)
    with pytest.warns(bnp.BayesnpWarning, match="had an offset"):
        np.testing.assert_allclose(shifted.predict(X), plain.predict(X))


def test_chains_that_disagree_give_one_warning_at_the_callers_line(table):
    with pytest.warns(bnp.ConvergenceWarning, match=r"R-hat of .* fit\.extend\(\d+\)") as caught:
        bnp.BART(num_trees=20).fit(*table, **QUICK | {"num_warmup": 0, "num_samples": 10})
    assert [warning.filename for warning in caught] == [__file__]
    with warnings.catch_warnings(action="error"):
        bnp.BART(num_trees=20).fit(*table, seed=0, progress_bar=False)


def test_draws_that_are_not_finite_are_an_error(table):
    with pytest.raises(FloatingPointError, match="not finite"):
        bnp.BART(num_trees=20, shrinkage=1e-30).fit(*table, **QUICK)


@pytest.mark.thorough
def test_pressing_on_the_depth_limit_warns_and_raising_it_helps():
    X = np.random.default_rng(0).integers(0, 2, (128, 5))
    y = 10.0 * X[:, 0] * X[:, 1] + np.linspace(0, 0.1, 128)
    with pytest.warns(bnp.BayesnpWarning, match="depth limit of 1.*max_depth=3"):
        shallow = bnp.BART(num_trees=20, max_depth=1).fit(X, y, **QUICK)
    deep = bnp.BART(num_trees=20, max_depth=9).fit(X, y, **QUICK)
    assert rmse(deep.predict(X), y) < 0.1 < 2 < rmse(shallow.predict(X), y)


def test_it_shows_itself_with_labels_as_text(table):
    X, y = table
    labels = [f"<i>{i}" for i in X.index]
    fit = quick_fit(X.set_axis(labels), y.set_axis(labels).rename("<b>$_$"))
    assert "BART(num_trees=20)" in repr(fit)
    view = fit._repr_html_()
    assert "&lt;b&gt;" in view
    assert "<b>" not in view
    assert "<i>" not in view
    figure = fit.plot()
    figure.canvas.draw()
    assert "<b>" in figure.axes[0].get_ylabel()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"num_trees": 0}, "num_trees is 0. Give a whole number of at least 1"),
        ({"num_trees": 2.5}, "whole number"),
        ({"max_depth": 40}, "from 1 to 12"),
        ({"split_base": 1}, "below 1"),
        ({"shrinkage": float("nan")}, "above 0"),
        ({"moves": ["jump"]}, "'grow', 'prune'"),
        ({"moves": ["grow"]}, "Give both"),
        ({"moves": ["change", "swap"]}, "cannot resize"),
    ],
)
def test_settings_are_checked_at_construction(settings, message):
    with pytest.raises(bnp.InputError, match=message):
        bnp.BART(**settings)


def test_an_estimator_is_an_immutable_value():
    estimator = bnp.BART(np.int64(5), moves=["prune", "grow"])
    assert estimator == replace(bnp.BART(5), moves=("grow", "prune"))
    with pytest.raises(FrozenInstanceError):
        estimator.num_trees = 6


def test_bad_keywords_are_named(fit, table):
    with pytest.raises(TypeError, match="'chains'"):
        quick_fit(*table, chains=2)
    with pytest.raises(bnp.InputError, match="chain_method is 'pmap'"):
        quick_fit(*table, chain_method="pmap")
    with pytest.raises(bnp.InputError, match="prob is 90"):
        fit.predict_interval(table[0], prob=90)
    with pytest.raises(bnp.InputError, match="'mean', 'observation'"):
        fit.predict_draws(table[0], kind="obs")
