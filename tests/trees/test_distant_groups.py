"""BART with groups that lie far apart: its priors, and the trees of the groups' own predictors."""

import numpy as np
import pandas as pd
import pytest

import bayesnp as bnp
from bayesnp.trees.binning import Binning
from bayesnp.trees.regression import RegressionTraining

SUBJECT = np.arange(200) // 2


def trial(kind=float):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"dose": rng.random(200), "arm": (SUBJECT % 2).astype(kind)})
    y = 100 * (SUBJECT % 2) + X["dose"] + rng.normal(0, 30, 100)[SUBJECT] + rng.normal(size=200)
    return X, y


def read(X, y, group=SUBJECT):
    return RegressionTraining.read(X, y, None, None, Binning(100), group)


@pytest.mark.parametrize("spread", [10, 100, 10_000])
@pytest.mark.parametrize("crossed", [False, True])
def test_the_noise_prior_follows_the_spread_within_groups(spread, crossed):
    rng, row = np.random.default_rng(0), np.arange(400)
    group = pd.DataFrame({"subject": row // 2, "rater": rng.integers(0, 7, 400)}).iloc[
        :, : 1 + crossed
    ]
    x = rng.normal(size=(400, 2))
    y = 20 * x[:, 0] + rng.normal(size=400)
    y += sum(rng.normal(0, spread, 200)[codes] for _, codes in group.items())
    given = x, y, None, None, Binning(100), group
    now, released = RegressionTraining.read(*given), RegressionTraining.read(*given, release=4)
    assert now.rough_noise * now.scale == pytest.approx(1, rel=0.2)
    assert released.rough_noise * released.scale > 0.8 * spread
    assert released.within is None


@pytest.mark.parametrize("kind", [float, str])
def test_a_predictor_of_whole_groups_gets_wide_trees_and_no_more_splits_than_another(kind):
    training = read(*trial(kind))
    prior = bnp.BART()._data(training)["prior"]
    rest, own = prior.trees, prior.group_trees
    assert training.within * training.scale < 10
    assert own.variable_prob.tolist() == [0, 1]
    roots = rest.num_trees * rest.variable_prob + own.num_trees * own.variable_prob
    assert roots == pytest.approx([100, 100])
    assert prior.group_leaf_scale * own.num_trees**0.5 * training.scale > 30


def test_a_predictor_that_could_explain_the_groups_keeps_the_prior_wide():
    X, y = trial()
    slipped = X.assign(arm=X["arm"] + 1e-3 * X["dose"])
    assert read(slipped, y).within is None
    assert read(X, y, pd.DataFrame({"subject": SUBJECT, "day": np.arange(200) % 2})).within is None


def test_a_given_shrinkage_keeps_one_forest():
    assert bnp.BART(shrinkage=2)._data(read(*trial()))["prior"].group_trees is None


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::bayesnp.ConvergenceWarning")
@pytest.mark.parametrize(
    "settings", [{}, {"sparse": True, "noise": "student", "variance_trees": 5}]
)
def test_a_fit_finds_the_noise_and_the_effect_and_goes_on_from_its_file(settings, tmp_path):
    X, y = trial(str)
    run = {"num_chains": 2, "num_warmup": 300, "num_samples": 100, "progress_bar": False}
    bnp.BART(**settings).fit(X, y, group=SUBJECT, seed=0, **run).save(tmp_path / "fit.nc")
    fit = bnp.load(tmp_path / "fit.nc").extend(100, progress_bar=False)
    posterior = fit.idata.posterior
    assert 0.75 < posterior["sigma"].mean() < 1.25
    means = y.groupby(X["arm"]).mean()
    curve = fit.partial_dependence("arm")["mean"]
    assert curve.diff().iloc[1] == pytest.approx(means.diff().iloc[1], abs=4)
    rows = posterior["probe_row"].values
    effects = fit._recorded["group_effect"][..., SUBJECT[rows]] * fit._training.scale
    draws = fit.predict_draws(X.loc[rows], group=SUBJECT[rows]).values
    assert draws == pytest.approx(posterior["f"].values + effects, abs=0.05)
    bounds = fit.predict_interval(X, kind="observation", group=SUBJECT)
    assert (bounds["upper"] - bounds["lower"]).mean() < 6
    assert fit.log_likelihood().mean() > -2
