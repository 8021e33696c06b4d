"""Ordinal, count and survival BART against other libraries' results and simulated truth."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import bayesnp as bnp
from tests.helpers import ROOT, rmse, shared_table

pytestmark = pytest.mark.slow
converges = pytest.mark.filterwarnings("error::bayesnp.ConvergenceWarning")
DEFAULT = {"seed": 0, "progress_bar": False}
FIXED = DEFAULT | {"num_chains": 2, "num_warmup": 500, "num_samples": 500, "thinning": 2}
CUTS = ["Fair", "Good", "Very Good", "Premium", "Ideal"]


def folds(table):
    return (np.arange(len(table)) % 5 == fold for fold in range(5))


def brier(y, event, times, survival):
    """Weighted by the Kaplan-Meier curve of censoring, in which events come first at a tie."""
    steps = np.unique(y)[:, None]
    censored = ((y == steps) & ~event).sum(1)
    left = np.cumprod(1 - censored / ((y > steps).sum(1) + censored).clip(1)).clip(1e-9)
    at_y, at_times = (
        left[np.searchsorted(steps[:, 0], points, "right") - 1] for points in (y, times)
    )
    is_over = y[:, None] <= times
    of_events = is_over * (event / at_y)[:, None] * survival**2
    return np.mean(of_events + ~is_over * (1 - survival) ** 2 / at_times)


@pytest.mark.parametrize(("name", "best"), [("gbsg2", 0.1492), ("veteran", 0.1723)])
def test_the_brier_score_is_near_the_better_of_cox_and_the_random_survival_forest(name, best):
    X = shared_table(name)
    y, event = X.pop("time").to_numpy(), X.pop("event").to_numpy(bool)
    times, survival = np.quantile(y[event], [0.25, 0.5, 0.75]), np.empty((len(y), 3))
    for held in folds(X):
        fit = bnp.SurvivalBART().fit(X[~held], y[~held], event=event[~held], **FIXED)
        survival[held] = fit.survival(X[held], times)["mean"]
    print(f"\n{name}: Brier score {(score := brier(y, event, times, survival)):.4f}")
    assert score < 1.01 * best


@pytest.mark.parametrize("name", ["gbsg2", "veteran"])
@converges
def test_a_default_survival_fit_converges(name):
    X = shared_table(name)
    y, event = X.pop("time"), X.pop("event")
    print(f"\n{bnp.SurvivalBART().fit(X, y, event=event, **DEFAULT)}")


def test_curves_that_cross_are_found_and_their_bands_cover():
    def weibull(X):
        return np.where(X["arm"], 2.5, 0.8)[:, None], np.exp(X[["x0"]].to_numpy() - 0.5)

    covered, errors, times = [], [], np.linspace(0.2, 1.6, 8)
    for seed in range(5):
        rng = np.random.default_rng(seed)
        X = pd.DataFrame(rng.random((1100, 4))).add_prefix("x").assign(arm=np.arange(1100) % 2)
        new, X = X[:100], X[100:]
        shape, scale = weibull(X)
        true, end = (scale * rng.weibull(shape))[:, 0], rng.uniform(0, 4, len(X))
        fit = bnp.SurvivalBART().fit(X, np.minimum(true, end), event=true <= end, **FIXED)
        shape, scale = weibull(new)
        curves, exact = fit.survival(new, times), np.exp(-((times / scale) ** shape))
        covered.append(((curves["lower"] <= exact) & (exact <= curves["upper"])).mean())
        errors.append(rmse(curves["mean"], exact))
        gain = curves["mean"][1::2].mean("row") - curves["mean"][::2].mean("row")
        assert gain[0] > 0.1 > -0.03 > gain[-1]
    print(f"\ncoverage {np.mean(covered):.3f}, RMSE {np.mean(errors):.3f}")
    assert np.mean(covered) >= 0.85


def test_50_000_distinct_times_fit_in_2_gb():
    script = (
        "import resource, numpy, bayesnp\n"
        "rng = numpy.random.default_rng(0); X = rng.random((50_000, 10))\n"
        "true, end = rng.exponential(numpy.exp(X[:, 0])), rng.exponential(3, len(X))\n"
        "run = {'num_warmup': 20, 'num_samples': 100, 'seed': 0, 'progress_bar': False}\n"
        "fit = bayesnp.SurvivalBART().fit(X, numpy.minimum(true, end), event=true < end, **run)\n"
        "fit.survival(X[:1000], [1, 2])\n"
        "print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)"
    )
    peak = float(subprocess.check_output([sys.executable, "-c", script], cwd=ROOT))
    print(f"\npeak {(peak := peak * (1 if sys.platform == 'darwin' else 1024) / 1e9):.2f} GB")
    assert peak < 2


@pytest.fixture(scope="module")
def diamonds():
    X = shared_table("diamonds")[::10]
    y, held = X.pop("cut"), next(folds(X))
    return bnp.OrdinalBART(CUTS).fit(X[~held], y[~held], **DEFAULT), X[held], y[held]


def test_the_cut_of_diamonds(diamonds):
    fit, X, y = diamonds
    chances = fit.predict_proba(X)[np.arange(len(y)), y.map(CUTS.index)]
    print(f"\n{fit}\nlog loss {(loss := -np.log(chances).mean()):.3f}")
    assert loss <= 0.82


@pytest.mark.xfail(reason="it is capped at an R-hat of about 1.02", raises=AssertionError)
def test_the_cut_of_diamonds_converges_by_default(diamonds):
    assert diamonds[0].idata.posterior.attrs["stopped"] == "converged"


def test_cutpoints_mix_at_10_000_rows_also_beside_an_unused_level():
    table, true = bnp.datasets.friedman(10_000), np.array([-1.5, -0.5, 0.3, 0.3, 1.2])
    score = (table["f"] - table["f"].mean()) / 5
    y = np.searchsorted(true, score + np.random.default_rng(1).normal(size=len(table)))
    fit = bnp.OrdinalBART().fit(table.filter(like="x"), y, num_samples=1000, **DEFAULT)
    print(f"\n{(cutpoints := fit.summary().filter(like='cutpoints', axis=0))}")
    assert cutpoints["ess_bulk"].min() > 400
    assert (abs(cutpoints["mean"] - true) < 4 * cutpoints["sd"]).all()


def test_doctor_visits_beat_the_negative_binomial_regression():
    X = shared_table("nmes")
    y, total = X.pop("visits"), 0
    for held in folds(X):
        total -= (
            bnp.CountBART().fit(X[~held], y[~held], **FIXED).log_density(X[held], y[held]).sum()
        )
    print(f"\nlog loss {total / len(y):.3f}")
    assert total / len(y) < 2.763


@converges
@pytest.mark.xfail(reason="it is capped with f at one row at an R-hat of about 1.02")
def test_a_default_fit_of_doctor_visits_converges():
    X = shared_table("nmes")
    y = X.pop("visits")
    print(f"\n{bnp.CountBART().fit(X, y, **DEFAULT)}")


@pytest.mark.parametrize("model", ["ordinal", "count", "survival"])
def test_the_effects_of_groups_are_found(model):
    rng = np.random.default_rng(0)
    X, group, effects = rng.random((1200, 3)), np.arange(1200) % 30, rng.normal(0, 0.7, 30)
    score = 2 * X[:, 0] + effects[group]
    if model == "ordinal":
        y = np.searchsorted([0, 1, 2], score + rng.normal(size=1200))
        fit = bnp.OrdinalBART().fit(X, y, group=group, **FIXED)
    elif model == "count":
        fit = bnp.CountBART().fit(X, rng.poisson(np.exp(score)), group=group, **FIXED)
    else:
        fit = bnp.SurvivalBART().fit(
            X, rng.exponential(np.exp(-score)), event=X[:, 1] < 2, group=group, **FIXED
        )
    assert np.corrcoef(fit.group_effects()["mean"], effects)[0, 1] > 0.9
    assert fit.summary().filter(like="group_scale", axis=0)["ess_bulk"].min() > 100
    assert np.isfinite(fit.log_likelihood()).all()
    assert fit.plot().axes
