"""BART with Student's noise, and the priors' scales under outliers and distant groups."""

import jax
import numpy as np
import pytest
from scipy import stats

import bayesnp as bnp
from bayesnp import cli
from bayesnp.models.trees.student import QuickStudent, log_density
from tests.helpers import QUICK, mixed_table, rmse, shared_table, truth

X, Y = mixed_table()
LONGER = QUICK | {"num_warmup": 400, "num_samples": 200}


@pytest.mark.parametrize("df", [1.01, 3.0, 200.0])
def test_the_density_and_the_draws_are_students(df):
    z = np.float32([0, 0.5, 3, 1e4])
    actual = jax.jit(log_density)(z**2, np.float32(df))
    np.testing.assert_allclose(actual, stats.t(df).logpdf(z), rtol=1e-5)
    draw = jax.jit(lambda df: QuickStudent(df, 1.0, 2.0).sample(jax.random.key(0), (20_000,)))
    assert stats.kstest(draw(df), stats.t(df, 1, 2).cdf).pvalue > 1e-4


@pytest.mark.parametrize("outlier", [30.0, 1e4, 1e12])
def test_outliers_of_any_size_leave_the_fit_alone(outlier):
    y = Y.mask(Y.index % 30 == 0, outlier)
    fit = bnp.BART(20, noise="student").fit(X, y, **LONGER)
    assert rmse(fit.predict(X), truth(X)) < 0.4
    assert fit.summary().loc["df", "upper"] < 4
    new, later = mixed_table(400, seed=1)
    interval = fit.predict_interval(new, 0.5, "observation")
    assert 0.4 < later.between(interval["lower"], interval["upper"]).mean() < 0.7


@pytest.mark.thorough
def test_it_takes_groups_from_the_shell_and_extends(tmp_path):
    ward = np.arange(120) % 6
    X.assign(y=Y + ward, ward=ward).to_csv(data := tmp_path / "a.csv", index=False)
    words = f"fit bart {data} --target y --noise student --group ward --out {tmp_path}/fit.nc"
    assert cli.main([*words.split(), "--num-trees", "20", "--num-samples", "100"]) == 0
    fit = bnp.load(tmp_path / "fit.nc").extend(5)
    assert fit.estimator.noise == "student"
    assert fit.summary().loc["df", "mean"] > 8
    np.testing.assert_allclose(np.diff(fit.group_effects()["mean"]), 1, atol=0.5)


@pytest.mark.slow
def test_heavy_tails_cost_it_little_and_so_do_normal_ones():
    errors = []
    for seed in range(10):
        table, new = bnp.datasets.friedman(1000, seed=seed), bnp.datasets.friedman(1000, seed=99)
        heavy = table["f"] + np.random.default_rng(seed).standard_t(2, 1000)
        run = QUICK | {"num_warmup": 1000, "num_samples": 250, "thinning": 4}
        fits = (
            bnp.BART(noise=noise).fit(table.filter(like="x"), y, **run)
            for y in (table["y"], heavy)
            for noise in ("normal", "student")
        )
        errors.append([rmse(fit.predict(new.filter(like="x")), new["f"]) for fit in fits])
    print(errors := np.mean(errors, 0), errors / errors[0])
    assert errors[1] < 1.03 * errors[0]
    assert errors[3] < 1.4 * errors[0]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "target"), [("nhefs", "wt82_71"), ("ozone", "V4")])
def test_it_predicts_real_tables_at_least_as_well_as_normal_noise(name, target):
    table = shared_table(name).dropna(subset=target)
    x, y, scores = table.drop(columns=target), table[target], []
    for held in np.random.default_rng(0).integers(0, 3, len(y)) == np.arange(3)[:, None]:
        run = QUICK | {"num_warmup": 1000, "num_samples": 500}
        fits = (bnp.BART(noise=n).fit(x[~held], y[~held], **run) for n in ("normal", "student"))
        scores += list(np.transpose([fit.log_density(x[held], y[held]) for fit in fits]))
    gain = np.diff(scores).ravel()
    print(name, np.mean(scores, 0), gain.mean(), stats.sem(gain))
    assert gain.mean() > -2 * stats.sem(gain)
