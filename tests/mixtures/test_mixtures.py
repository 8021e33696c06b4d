"""Densities and density regression. Two columns of up to 128 rows share one compilation."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import bayesnp as bnp
from tests.cases import Case, fitted
from tests.helpers import (
    QUICK,
    assert_same_draws,
    compilations,
    mixed_table,
    partitions,
    rmse,
    truth,
)
from tests.mixtures.test_joint_mixture import log_posterior

LONG = QUICK | {"num_warmup": 500, "num_samples": 500}
MIXTURE = bnp.DPMixture(concentration_shape=2, concentration_rate=2)
REGRESSION = bnp.DensityRegression(concentration_shape=4)


def two_groups(num_rows=120, seed=0):
    rng = np.random.default_rng(seed)
    high = np.arange(num_rows) % 3 == 0
    values = rng.normal(size=(num_rows, 2)) + high[:, None] * [9, 5]
    return pd.DataFrame(values * [1, 10], [f"r{i}" for i in range(num_rows)], ["a", "b"]), high


@pytest.fixture(scope="module")
def Z():
    return two_groups()[0]


@pytest.fixture(scope="module")
def density(Z):
    return MIXTURE.fit(Z, **QUICK)


@pytest.fixture(scope="module")
def curve():
    return bnp.datasets.dunson(128)


@pytest.fixture(scope="module")
def regression(curve):
    return REGRESSION.fit(curve[["x"]], curve["y"], **QUICK)


def test_the_density_integrates_to_one_and_is_near_the_truth(density):
    a, b = np.linspace(-15, 25, 81), np.linspace(-150, 200, 71)
    grid = pd.MultiIndex.from_product([b, a], names=["b", "a"]).to_frame(index=False)
    band = density.density(grid)
    assert band["mean"].sum() * 0.5 * 5 == pytest.approx(1, abs=0.003)
    assert (band["lower"] <= band["upper"]).all()
    np.testing.assert_allclose(np.exp(density.log_density(grid)), band["mean"], rtol=1e-4)
    new = two_groups(1000, seed=1)[0]
    peaks = [stats.multivariate_normal(m, [1, 100]).pdf(new) for m in ([0, 0], [9, 50])]
    assert abs(np.mean(np.log(np.dot([2 / 3, 1 / 3], peaks)) - density.log_density(new))) < 0.12
    assert np.isfinite(density.log_density([[1e300, -1e300]])).all()


def test_clusters_are_found_and_named_by_row(density, Z):
    high = two_groups()[1]
    for loss in "vi", "binder":
        partition = density.partition(loss)
        assert partition.index.equals(Z.index)
        assert np.mean(partition == high) > 0.95
    together = density.coclustering()
    assert together.to_numpy()[high][:, ~high].max() < 0.1
    assert together.to_numpy()[high][:, high].mean() > 0.8
    assert list(density.coclustering([3, 0, 3]).index) == ["r3", "r0", "r3"]
    assert density.coclustering([3, 0, 3]).iloc[0, 2] == 1
    assert density.cluster_counts().sum() == pytest.approx(1)
    assert density.cluster_counts().index.min() == 2
    with pytest.raises(bnp.InputError, match="positions from 0 to 119"):
        density.coclustering(["r0"])


@pytest.mark.thorough
def test_new_rows_follow_the_density(density, Z):
    new = density.sample(5000)
    assert list(new.columns) == ["a", "b"]
    assert not new.duplicated().any()
    assert np.mean(new["a"] > 4.5) == pytest.approx(1 / 3, abs=0.04)
    assert new.loc[new["a"] > 4.5, "b"].median() == pytest.approx(Z["b"][::3].median(), abs=4)
    assert density.posterior_predictive().shape == (2, 100, 120, 2)
    assert density.prior_predictive(100).shape == (1, 100, 120, 2)
    assert density.idata.prior["concentration"].mean() == pytest.approx(1, abs=0.3)


def test_likelihoods_agree(density, regression, curve, Z):
    mean = special.logsumexp(density.log_likelihood(), axis=(0, 1)) - np.log(200)
    np.testing.assert_allclose(mean, density.log_density(Z), atol=1e-4)
    assert np.isfinite(az.loo(density.idata, pointwise=True).pareto_k).any()
    heights = regression.pdf(curve[:4], curve["y"][:4])["mean"]
    pointwise = np.exp(regression.log_likelihood()).mean(("chain", "draw"))
    np.testing.assert_allclose(np.diag(heights), pointwise[:4], rtol=1e-3)


@pytest.mark.thorough
def test_fixed_priors_are_in_the_users_units_and_give_the_exact_posterior():
    points = np.array([[-12, 1], [-8, 5.5], [3, -4], [11, 9], [14, 6]]) + np.array([100, 0])
    mean, scale = [102, 0], np.array([[100.0, 40], [40, 80]])
    fixed = {"concentration": 0.8, "base_mean": mean, "base_weight": 0.4, "base_scale": scale}
    fit = bnp.DPMixture(**fixed, base_df=5).fit(
        points, **QUICK | {"num_samples": 2000, "thinning": 3}
    )
    every = partitions(5)
    logs = np.array(
        [log_posterior(p, points, (0.8, mean, 0.4, scale, 5, 0), [0, 0]) for p in every]
    )
    expected = np.tensordot(special.softmax(logs), every[:, None] == every[..., None], 1)
    np.testing.assert_allclose(fit.coclustering(), expected, atol=0.04)
    logs += special.gammaln(0.8) - special.gammaln(5.8) - 5 * np.log(np.pi)
    drawn = fit.idata.posterior["log_partition_posterior"].to_numpy().ravel()
    assert abs(drawn[:, None] - logs).min(1).max() < 1e-3
    assert "base_mean" not in fit.idata.posterior

    tiny = bnp.DPMixture(**fixed | {"concentration": 1e-4}).fit(points, **QUICK)
    np.testing.assert_allclose(np.exp(tiny._chains.sites["log_weights"]).sum(-1), 1, rtol=1e-5)
    assert tiny.cluster_counts()[1] > 0.95


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["neal8", "slice"])
def test_the_samplers_agree(sampler, curve):
    X, y, new = curve[["x"]], curve["y"], pd.DataFrame({"x": [0.1, 0.5, 0.9]})
    fits = [
        bnp.DensityRegression(concentration_shape=4, sampler=name).fit(X, y, **LONG, thinning=4)
        for name in ("blocked", sampler)
    ]
    one, other = (fit.predict_draws(new).to_numpy() for fit in fits)
    errors = [draws.reshape(20, -1, 3).mean(1).var(0, ddof=1) / 20 for draws in (one, other)]
    assert (abs(one.mean((0, 1)) - other.mean((0, 1))) < 4.5 * np.sqrt(sum(errors))).all()
    assert_same_draws(fits[1].extend(3), fits[1].extend(1).extend(2))


def test_a_binding_capacity_is_reported(Z):
    with pytest.warns(bnp.BayesnpWarning, match="limit of 50 clusters.*max_clusters=100"):
        bnp.DPMixture(concentration_shape=400).fit(Z, **QUICK)


def test_conditional_curves_agree_with_each_other(regression, curve):
    X, grid = pd.DataFrame({"x": [0.1, 0.6]}, ["p", "q"]), np.linspace(-6, 6, 1201)
    pdf, cdf = regression.pdf(X, grid)["mean"], regression.cdf(X, grid)["mean"]
    np.testing.assert_allclose(pdf.integrate("y"), 1, atol=0.002)
    np.testing.assert_allclose(integrate.cumulative_trapezoid(pdf, grid), cdf[:, 1:], atol=0.003)
    np.testing.assert_allclose((pdf * pdf["y"]).integrate("y"), regression.predict(X), atol=0.003)
    assert rmse(regression.predict(curve), curve["f"]) < 0.07
    many = X.iloc[[1] * 64]
    draws = regression.predict_draws(many, "observation").to_numpy()
    assert np.mean(draws < 0.3) == pytest.approx(cdf.sel(row="q").interp(y=0.3).item(), abs=0.02)
    new = bnp.datasets.dunson(1000, seed=1)
    bounds = regression.predict_interval(new, kind="observation")
    assert 0.84 < new["y"].between(bounds["lower"], bounds["upper"]).mean() < 0.96
    equal, shortest = (regression.pdf(X, band=band) for band in ("equal", "hdi"))
    assert (shortest.upper - shortest.lower).sum() < (equal.upper - equal.lower).sum()


def test_quantiles_invert_the_distribution_function(curve):
    options = QUICK | {"num_chains": 1, "num_samples": 1}
    fit, probs = REGRESSION.fit(curve[["x"]], curve["y"], **options), [1e-4, 0.3, 0.5, 0.999]
    for x in 0.05, 0.5, 3.0:
        quantiles = fit.quantile([[x]], probs)["mean"]
        assert quantiles.shape == (1, 4)
        np.testing.assert_allclose(fit.cdf([[x]], quantiles[0])["mean"][0], probs, rtol=1e-3)


@pytest.mark.slow
def test_units_and_dtypes_do_not_matter(Z):
    whole = (Z * 64).round()
    with compilations() as compiled:
        fit = MIXTURE.fit(whole, **QUICK)
        compiled.clear()
        for same in whole.astype("Int64"), whole.astype("float32"):
            assert_same_draws(fit, MIXTURE.fit(same, **QUICK))
    assert compiled == []
    moved = MIXTURE.fit(whole * [1e4, 1] + [1e9, 0], **QUICK)
    rescaled = moved.log_density(whole * [1e4, 1] + [1e9, 0]) + np.log(1e4)
    assert abs(rescaled - fit.log_density(whole)).mean() < 0.05


@pytest.mark.slow
def test_one_column_with_tight_clusters_duplicates_or_one_row():
    rng = np.random.default_rng(0)
    values = rng.normal(size=120) + 20_000 * (np.arange(120) % 2)
    fit = MIXTURE.fit(values, **LONG)
    near = np.linspace(-30, 30, 601)
    mass = [np.exp(fit.log_density(near + center)).sum() / 10 for center in (0, 20_000)]
    np.testing.assert_allclose(mass, 0.5, atol=0.03)
    np.testing.assert_allclose(fit.log_density([0, 20_000]), np.log(0.2), atol=0.4)
    assert fit.plot().axes[0].get_xlabel() == "x0"
    repeated = MIXTURE.fit(np.repeat([1.0, 2, 3, 7], 30), **LONG)
    assert -3 < repeated.log_density([7]).item() < 0
    with pytest.warns(bnp.BayesnpWarning, match="one value only"):
        alone = MIXTURE.fit([5.0], **QUICK | {"num_chains": 1, "num_warmup": 0, "num_samples": 1})
    assert np.isfinite(alone.log_density([5, 6])).all()
    assert alone.partition().tolist() == [0]
    assert alone.log_likelihood().shape == (1, 1, 1)


@pytest.mark.slow
def test_a_regression_without_a_predictor_that_varies(curve):
    fit = REGRESSION.fit(curve[["x"]] * 0, curve["y"], **QUICK)
    np.testing.assert_allclose(fit.predict([0, 1, 2]), [curve["y"].mean()] * 3, atol=0.03)


@pytest.mark.slow
def test_predictors_of_every_type():
    (X, y), new = mixed_table(), mixed_table(200, seed=1)[0]
    fit = REGRESSION.fit(X.assign(fixed=1.0), y, **LONG)
    new["fixed"] = np.arange(200.0)
    predicted = fit.predict(new)
    assert rmse(predicted, truth(new)) < 0.6
    south = new["site"] == "south"
    np.testing.assert_allclose(fit.predict(new[south].iloc[:, ::-1]), predicted[south], atol=1e-4)
    with pytest.warns(bnp.BayesnpWarning, match="'site'.*'west'.*most frequent"):
        unseen = fit.predict(new.assign(site="west"))
    np.testing.assert_allclose(unseen, fit.predict(new.assign(site=X["site"].mode()[0])))
    with pytest.raises(bnp.InputError, match="'dose' is missing in row 3"):
        fit.predict(new.assign(dose=new["dose"].mask(new.index == 3)))
    assert "score" in fit.plot().axes[0].get_ylabel()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda Z: MIXTURE.fit(Z.assign(c="x")), "needs numbers.*'c'"),
        (lambda Z: MIXTURE.fit(Z.assign(a=Z["a"].shift())), "'a' is missing in row 'r0'"),
        (lambda Z: MIXTURE.fit(Z.assign(a=np.inf)), "infinite"),
        (lambda Z: MIXTURE.fit(Z[:0]), "Z has no rows"),
        (lambda Z: bnp.DPMixture(base_df=2).fit(Z), "give 3 or more"),
        (lambda Z: bnp.DPMixture(base_mean=[0]).fit(Z), "base_mean has length 1"),
        (lambda Z: bnp.DPMixture(base_scale="x"), "'data' or a symmetric"),
        (lambda Z: REGRESSION.fit(Z[["a"]], Z["b"][::-1]), "different indexes"),
    ],
)
def test_bad_input_is_refused_before_anything_compiles(Z, call, message):
    with compilations() as compiled, pytest.raises(bnp.InputError, match=message):
        call(Z)
    assert compiled == []


def test_a_point_mass_warns(curve):
    with pytest.warns(bnp.BayesnpWarning, match="exactly 0.2 in .*point mass"):
        fit = REGRESSION.fit(curve[["x"]], curve["y"].clip(0.2), **QUICK)
    assert np.isfinite(fit.log_likelihood()).all()


@pytest.mark.thorough
def test_plots_carry_the_users_names(density, regression):
    axes = density.plot(["b", "a"]).axes[0]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("b", "a")
    line = density.plot("b").axes[0].lines[0]
    assert np.trapezoid(line.get_ydata(), line.get_xdata()) == pytest.approx(1, abs=0.03)
    assert regression.plot().axes[0].get_xlabel() == "x"
    assert len(regression.plot_density([[0.1], [0.5]], cumulative=True).axes[0].lines) == 2


@pytest.mark.slow
def test_clusters_in_many_columns_are_parted():
    """A draw from the base seldom lands on a cluster here, so only a split can open one."""
    rng = np.random.default_rng(1)
    labels = rng.integers(0, 14, 1000)
    Z = rng.normal(size=(1000, 8)) + 4 * rng.normal(size=(14, 8))[labels]
    fit = bnp.DPMixture().fit(Z, num_warmup=8000, num_samples=50, seed=0, progress_bar=False)
    assert fit.idata.posterior["num_clusters"].min() >= 14


def test_draws_that_are_read_in_parts_give_the_same_answers(monkeypatch):
    fit = fitted(Case("dp-mixture"))
    whole = fit.log_likelihood(), fit.coclustering()
    monkeypatch.setattr("bayesnp.mixtures.measures._BYTES_AT_ONCE", 6000)
    assert len(fit._measures._in_parts(0)) > 1
    for expected, found in zip(whole, (fit.log_likelihood(), fit.coclustering()), strict=True):
        np.testing.assert_array_equal(found, expected)
