"""The elastic net through its public interface."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import bayesnp as bnp
from bayesnp import cli
from tests.helpers import QUICK, assert_same_draws, compilations, rmse

NET, LONG = bnp.MultipleElasticNet(), QUICK | {"num_warmup": 300, "num_samples": 200}


def simulated(num_rows=40, seed=0):
    """More columns than rows, three of which matter."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.integers(0, 9, (num_rows, 70)).astype(float)).add_prefix("w")
    X["site"] = np.resize(["north", "north", "south"], num_rows)
    f = 5 + X["w0"] - 2 * X["w1"] + 6 * (X["site"] == "south")
    return X.assign(fixed=1.0), (f + rng.normal(size=num_rows)).rename("score"), f


@pytest.fixture(scope="module")
def net():
    return NET.fit(*simulated()[:2], **LONG)


@pytest.mark.thorough
def test_the_coefficients_are_found_and_named(net):
    table, true = net.coefficients(0.999), pd.Series({"w0": 1, "w1": -2, "site=south": 6})
    assert true.between(table["lower"][true.index], table["upper"][true.index]).all()
    assert set(table.index[table["nonnull"] > 0.5]) == set(true.index)
    assert (table.loc["fixed"] == 0).all()
    together = net.coclustering(["w0", "w1", "w5", "fixed"])
    assert together.loc["w0", "w1"] < 0.9 < together.loc["w5", "fixed"]
    assert len(net.summary().filter(like="coefficients", axis=0)) == 20
    assert net.plot().axes[0].get_yticklabels()[0].get_text() == "w1"


@pytest.mark.thorough
def test_predictions(net):
    X, y, f = simulated(700, seed=1)
    predicted = net.predict(X.assign(fixed=9.0))
    assert rmse(predicted, f) < 0.8
    np.testing.assert_allclose(net.predict_draws(X).mean(("chain", "draw")), predicted, atol=1e-4)
    matrix = np.column_stack([X.iloc[:, :70], X["site"] == "south", X["fixed"]])
    by_hand = net.summary().loc["intercept", "mean"] + matrix @ net.coefficients()["mean"]
    np.testing.assert_allclose(by_hand, predicted, atol=1e-3)
    bounds = net.predict_interval(X, kind="observation")
    assert 0.8 < y.between(bounds["lower"], bounds["upper"]).mean() < 0.98
    assert net.log_likelihood().mean() == pytest.approx(-1.42, abs=0.4)


@pytest.mark.thorough
def test_prior_draws_follow_the_prior_and_not_the_outcome(net):
    draws, (_, y, _) = net.prior_predictive(1000), simulated()
    prior, noise = net.idata.prior, stats.gamma(0.1, scale=1e3)
    assert stats.kstest((y.std(ddof=0) / prior["sigma"][0]) ** 2, noise.cdf).pvalue > 1e-4
    scores = (draws.sel(row=prior["probe_row"]) - prior["f"]) / prior["sigma"]
    assert stats.kstest(scores.to_numpy().ravel(), "norm").pvalue > 1e-4


@pytest.mark.thorough
def test_units_and_sparse_matrices(net):
    X, y, _ = simulated()
    with compilations() as compiled:
        moved = NET.fit(X.assign(w0=X["w0"] * 1e4 + 1e9), 1e4 * y + 1e9, **LONG)
        matrix = np.column_stack([X.iloc[:, :70], X["site"] == "south", X["fixed"]])
        counts = NET.fit(sparse.csr_array(matrix), y.to_numpy(), **LONG)
    assert compiled == []
    np.testing.assert_array_equal(counts.coefficients(), net.coefficients())
    rescaled = moved.coefficients()["mean"][["w0", "w1"]] / [1, 1e4]
    np.testing.assert_allclose(rescaled, net.coefficients()["mean"][["w0", "w1"]], atol=0.03)


@pytest.mark.thorough
def test_the_point_estimate(net, tmp_path):
    (X, y, _), (new, _, f) = simulated(), simulated(700, seed=1)
    estimate = NET.fit_map(X, y, seed=1)
    assert estimate.converged
    values = estimate.coefficients()
    assert {"w0", "w1", "site=south"} <= set(values.index[values != 0])
    assert np.count_nonzero(values) < 10
    assert rmse(estimate.predict(new), f) < 1
    assert estimate.predict(X).mean() == pytest.approx(y.mean())
    estimate.save(tmp_path / "map.nc")
    loaded = bnp.load(tmp_path / "map.nc")
    assert (repr(loaded), loaded.history.to_dict()) == (repr(estimate), estimate.history.to_dict())
    np.testing.assert_array_equal(loaded.predict(new), estimate.predict(new))
    with pytest.warns(bnp.ConvergenceWarning, match="after 2 iterations"):
        assert not NET.fit_map(X, y, seed=1, max_iterations=2, tolerance=1e-12).converged


@pytest.mark.slow
def test_tasks_from_the_shell_with_more_rows_than_columns(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rng, task = np.random.default_rng(0), np.repeat([100, 7], [300, 5])
    X = pd.DataFrame(rng.normal(size=(305, 6))).add_prefix("w")
    y = (3 * X["w0"] + task + rng.normal(0, 2, 305)).rename("y")
    X.assign(y=y, lab=task).to_csv("data.csv", index=False)
    options = (
        "--target y --task lab --no-standardize --ridge-prior 0.01,0.01 --null-prior 0.01,0.01"
    )
    options += " --num-chains 2 --num-warmup 200 --num-samples 300 --seed 1 --no-progress-bar"
    assert cli.main(f"fit multiple-elastic-net data.csv --out fit.nc {options}".split()) == 0
    fit = bnp.load("fit.nc")
    design = np.column_stack([X[:300], np.ones(300)])
    least, (misfit,), *_ = np.linalg.lstsq(design, y[:300])
    assert fit.summary().loc["sigma[100]", "mean"] == pytest.approx((misfit / 293) ** 0.5, rel=0.02)
    assert fit.coefficients().loc[(100, "w0"), "mean"] == pytest.approx(least[0], abs=0.05)
    assert fit.coefficients().loc[(7, "w0"), "mean"] == pytest.approx(3, abs=1.5)
    capsys.readouterr()
    assert cli.main(["predict", "fit.nc", "data.csv"]) == 0
    printed = pd.read_csv(io.StringIO(capsys.readouterr().out))["mean"]
    np.testing.assert_allclose(printed, fit.predict(X, task=task))
    assert_same_draws(fit.extend(3), fit.extend(1).extend(2))
    for given, message in [(None, "Pass task"), (8, "task is new.*7, 100")]:
        with pytest.raises(bnp.InputError, match=message):
            fit.predict(X, task=given)


@pytest.mark.slow
def test_a_binary_outcome_even_if_separated():
    (X, _, f), (new, _, truth) = simulated(90), simulated(700, seed=1)
    net, labels = bnp.MultipleElasticNet("binomial"), np.where(f > 3, "no", "yes")
    for fit in net.fit(X, labels, **LONG), net.fit_map(X, labels, seed=1, tolerance=0.05):
        chances = fit.predict_proba(new)
        np.testing.assert_allclose(chances.sum(1), 1)
        assert np.mean(fit.predict(new) == np.where(truth > 3, "no", "yes")) > 0.85
        assert np.mean((chances[:, 0] > 0.5) == (truth > 3)) > 0.85


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda X, y: NET.fit(X.assign(w3=X["w3"].shift()), y), "'w3' is missing in row 0"),
        (lambda X, y: NET.fit(X.iloc[:, :9].assign(w3=np.inf), y), "'w3' is infinite"),
        (lambda X, y: NET.fit(X[["fixed"]], y), "No column of X varies"),
        (lambda X, y: NET.fit(X, y, task=[1] * 39), "39"),
        (lambda X, y: bnp.MultipleElasticNet("binomial").fit(X, np.arange(40) % 3), "into two"),
        (lambda X, y: bnp.MultipleElasticNet(ridge_prior=1), "a shape and a rate"),
    ],
)
def test_bad_input_is_refused_before_anything_compiles(call, message):
    with compilations() as compiled, pytest.raises(bnp.InputError, match=message):
        call(*simulated()[:2])
    assert compiled == []
