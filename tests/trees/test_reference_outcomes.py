"""Ordinal and count BART against other libraries' results and simulated truth."""

import numpy as np
import pytest

import bayesnp as bnp
from tests.helpers import shared_table

pytestmark = pytest.mark.slow
converges = pytest.mark.filterwarnings("error::bayesnp.ConvergenceWarning")
DEFAULT = {"seed": 0, "progress_bar": False}
FIXED = DEFAULT | {"num_chains": 2, "num_warmup": 500, "num_samples": 500, "thinning": 2}
CUTS = ["Fair", "Good", "Very Good", "Premium", "Ideal"]


def folds(table):
    return (np.arange(len(table)) % 5 == fold for fold in range(5))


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
