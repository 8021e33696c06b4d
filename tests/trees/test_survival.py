"""Survival BART."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayesnp as bnp
from bayesnp.core import predictive
from bayesnp.inputs.events import read_events
from bayesnp.inputs.tables import as_table
from bayesnp.runtime.model_arrays import padded
from bayesnp.trees.follow_up import Cells, Clock, risk_table
from tests.cases import Case, fitted
from tests.helpers import QUICK

CASE = Case("survival-bart")
DATA = CASE.data()
X = DATA["X"]


def kaplan_meier(y, event, times, entry=-1):
    steps = np.unique(y[event])[:, None]
    left = np.cumprod(1 - ((y == steps) & event).sum(1) / ((entry < steps) & (steps <= y)).sum(1))
    return np.append(1, left)[np.searchsorted(steps[:, 0], times, "right")]


def followed(count, is_late, seed=0):
    """Weibull times, with heavy censoring and maybe late entry."""
    rng = np.random.default_rng(seed)
    times, entry = rng.weibull(0.7, count), is_late * rng.uniform(-0.3, 1, count).clip(0)
    end = entry + rng.exponential(1, count)
    seen = times > entry
    return np.minimum(times, end)[seen], (times <= end)[seen], entry[seen]


def test_the_clock_and_the_cells_of_a_small_table():
    y, event = np.array([1, 2, 2, 3, 4, 0.5]), np.array([1, 1, 0, 1, 1, 0], bool)
    entry = np.array([0, 0, 0, 1, 3, 0])
    table = risk_table(y, event, entry)
    assert np.array(table).tolist() == [[1, 2, 3, 4], [1, 1, 1, 1], [3, 3, 1, 1]]
    clock = Clock.learn(*table, 2)
    assert clock.ends.tolist() == [2, 4]
    np.testing.assert_allclose(clock.places, [7 / 12, 1, 1.75, 2])
    cells = Cells.between(clock(entry), clock(y), event)
    expected = [
        [3, 4, 0, 1, 2, 3],
        [0, 1, 0, 0, 0, 1],
        [7 / 12, 0.75, 0, 0, 0, 0],
        [0] * 6,
        [0, 1, 1, 1, 0, 1],
    ]
    np.testing.assert_allclose(np.array(cells, float), expected)
    assert Cells.between(np.zeros(1), np.array([1.25]), np.array([False])).after.tolist() == [
        0,
        0.75,
    ]


def test_the_curves_agree_with_each_other():
    fit, new, times = fitted(CASE), X[:3], np.arange(DATA["y"].max() + 1)
    curves = fit.survival(new, times, prob=1e-6)
    assert curves["mean"].dims == ("row", "time")
    assert (curves["mean"].diff("time") <= 0).all()
    area = curves["mean"][:, :20].sum("time")
    np.testing.assert_allclose(fit.restricted_mean(new, 20)["mean"], area)

    # Times are whole numbers, and of 20 draws the first quartile's median lies between two.
    quartile = fit.quantile(new, 0.25, prob=1e-6)["lower"][:, 0]
    assert abs(quartile - (curves["lower"] <= 0.75).argmax("time")).max() <= 1
    ends = fit.survival(new)["time"].to_numpy()
    left = fit.survival(new, ends[:1], prob=1e-6)["lower"]
    rate = fit.hazard(new, ends[:1], prob=1e-6)["lower"]
    np.testing.assert_allclose(np.exp(-rate * ends[0]), left, atol=2e-3)
    with pytest.warns(bnp.BayesnpWarning, match="Follow-up ends at"):
        np.testing.assert_array_equal(fit.survival(new, 1e6)["mean"][:, 0], curves["mean"][:, -1])


def test_shapley_values_add_up_to_the_mean_score_over_the_intervals():
    fit = fitted(CASE)
    scores = fit._grid_scores(fit._training.rows).mean((0, 1, 2))
    values = fit.shap_values(X)
    assert list(values) == list(X) == list(fit.importance().index)
    np.testing.assert_allclose(values.sum(axis=1), scores - scores.mean(), atol=1e-5)
    assert fit.partial_dependence("dose", [0, 49])["mean"].diff().iloc[1] > 0


@pytest.mark.slow
def test_without_predictors_it_matches_kaplan_meier_however_few_the_intervals():
    y, event, entry = followed(3000, True)
    fit = bnp.SurvivalBART(2, 3).fit(None, y, event=event, entry=entry, **QUICK)
    times = np.quantile(y[event], np.linspace(0.02, 0.98, 25))
    curve = fit.survival(None, times)["mean"][0]
    np.testing.assert_allclose(curve, kaplan_meier(y, event, times, entry), atol=0.01)
    assert fit.plot().axes

    # The result works out a subject's likelihood by itself, and must agree with the model.
    training, data = fit._training, fit.estimator._data(fit._training)
    rows = training.rows.take(training.cells.subject)
    f = padded(
        fit._forests["forest"].boxes(training.with_intervals(rows.bins, training.cells.interval))
    )
    sites = {"f": f, "baseline": fit._recorded["baseline"]}
    by_cell = predictive.log_likelihood(fit.estimator.model, sites, data).sum(-1)
    assert np.ptp(fit.log_likelihood().sum("row").to_numpy() - by_cell) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("step", [1e-9, 0.1, 1])
def test_tied_times_match_kaplan_meier_and_greenwoods_error(step):
    y, event, _ = followed(2000, False)
    y = np.floor(y / step) * step
    fit = bnp.SurvivalBART().fit(None, y, event=event, seed=0, progress_bar=False)
    times = fit.survival()["time"].to_numpy()[:-1]
    curve, exact = fit.survival(None, times).isel(row=0), kaplan_meier(y, event, times)
    steps, counts, at_risk = risk_table(y, event, None)
    terms = np.cumsum(counts / at_risk / (at_risk - counts).clip(1))
    error = exact * terms[np.searchsorted(steps, times)] ** 0.5
    assert (abs(curve["mean"] - exact) < 0.3 * error).all()
    width = (curve["upper"] - curve["lower"]) / (2 * special.ndtri(0.95))
    np.testing.assert_allclose(width, error, rtol=0.2)
    assert np.isfinite(fit.hazard(None, [0, 1]).to_dataarray()).all()


@pytest.mark.slow
def test_simulated_follow_up_is_like_the_observed():
    y, event, entry = followed(1500, True)
    fit = bnp.SurvivalBART().fit(None, y, event=event, entry=entry, **QUICK)
    draws = fit.posterior_predictive().to_numpy()
    assert stats.ks_2samp(draws.ravel(), y).statistic < 0.03
    assert (draws > entry).all()
    assert (fit.prior_predictive(20) > entry).all()


@pytest.mark.parametrize("codes", [(0, 1), (0.0, 1.0), (False, True), ("no", "Yes"), ("0", "1")])
def test_codes_of_events(codes):
    assert read_events([*codes, codes[0]], as_table(X[:3])).tolist() == [False, True, False]


def test_the_codes_1_and_2_are_read_as_in_r_with_a_warning():
    with pytest.warns(bnp.BayesnpWarning, match="2 is read as the event"):
        assert read_events([1, 2, 1], as_table(X[:3])).tolist() == [False, True, False]
    assert read_events([1, 1, 1], as_table(X[:3])).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": DATA["y"].mask(X.index == 7, -1)}, "is negative in row 7"),
        ({"y": pd.to_timedelta(DATA["y"], "D")}, "dates or durations"),
        ({"event": X.index % 3}, "values 0, 1, 2, and must be two-valued"),
        ({"event": np.where(DATA["event"], "dead", "alive")}, "do not say what is the event"),
        ({"event": np.zeros(120)}, "no events"),
        ({"entry": DATA["y"] * (X.index == 7)}, "entry.* is not before y in row 7"),
    ],
)
def test_bad_follow_up_is_named(change, message):
    with pytest.raises(bnp.InputError, match=message):
        bnp.SurvivalBART().fit(**DATA | change)
