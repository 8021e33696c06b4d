"""Survival BART."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayesnp as bnp
from bayesnp.core import predictive
from bayesnp.inputs.events import read_causes, read_events, tied
from bayesnp.inputs.outliers import warn_of_outlying_times
from bayesnp.inputs.spells import warn_of_small_risk_set
from bayesnp.inputs.tables import as_table
from bayesnp.runtime.model_arrays import padded
from bayesnp.trees.follow_up import Cells, Clock, risk_table
from tests.cases import Case, fitted
from tests.helpers import QUICK

CASE = Case("survival-bart")
DATA = CASE.data()
X = DATA["X"]
PROBIT = pytest.param(Case("survival-bart", unusual=True), marks=pytest.mark.thorough)
each_link = pytest.mark.parametrize("case", [CASE, PROBIT], ids=["log", "probit"])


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


@each_link
def test_the_curves_agree_with_each_other(case):
    fit, new, times = fitted(case), X[:3], np.arange(DATA["y"].max() + 1)
    curves = fit.survival(new, times, prob=1e-6)
    assert curves["mean"].dims == ("row", "time")
    assert (curves["mean"].diff("time") <= 0).all()
    area = curves["mean"][:, :20].sum("time")
    np.testing.assert_allclose(fit.restricted_mean(new, 20)["mean"], area)
    np.testing.assert_allclose(
        fit.incidence(new, times)["mean"][:, 0], 1 - curves["mean"], atol=1e-12
    )

    # Times are whole numbers, and of 20 draws the first quartile's median lies between two.
    quartile = fit.quantile(new, 0.25, prob=1e-6)["lower"][:, 0]
    assert abs(quartile - (curves["lower"] <= 0.75).argmax("time")).max() <= 1
    ends = fit.survival(new)["time"].to_numpy()
    left = fit.survival(new, ends[:1], prob=1e-6)["lower"]
    rate = fit.hazard(new, ends[:1], prob=1e-6)["lower"]
    # Under the log link, the events at time 0 have the step before it.
    span = ends[0] + (fit.estimator.link == "log" and DATA["event"][DATA["y"] == 0].any())
    np.testing.assert_allclose(np.exp(-rate * span), left, atol=2e-3)
    with pytest.warns(bnp.BayesnpWarning, match="Follow-up ends at"):
        np.testing.assert_array_equal(fit.survival(new, 1e6)["mean"][:, 0], curves["mean"][:, -1])


def test_shapley_values_add_up_to_the_mean_score_over_the_intervals():
    fit = fitted(CASE)
    scores = fit._grid_values(fit._training.rows).mean((0, 1, 2))
    values = fit.shap_values(X)
    assert list(values) == list(X) == list(fit.importance().index)
    np.testing.assert_allclose(values.sum(axis=1), scores - scores.mean(), atol=1e-5)
    assert fit.partial_dependence("dose", [0, 49])["mean"].diff().iloc[1] > 0


@pytest.mark.slow
def test_without_predictors_the_probit_matches_kaplan_meier_however_few_the_intervals():
    y, event, entry = followed(3000, True)
    fit = bnp.SurvivalBART(2, 3, link="probit").fit(None, y, event=event, entry=entry, **QUICK)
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
@pytest.mark.parametrize("link", ["log", "probit"])
@pytest.mark.parametrize("step", [1e-9, 0.1, 1])
def test_tied_times_match_kaplan_meier_and_greenwoods_error(step, link):
    y, event, _ = followed(2000, False)
    y = np.floor(y / step) * step
    fit = bnp.SurvivalBART(link=link).fit(None, y, event=event, seed=0, progress_bar=False)
    times = fit.survival()["time"].to_numpy()[:-1]
    curve, exact = fit.survival(None, times).isel(row=0), kaplan_meier(y, event, times)
    steps, counts, at_risk = risk_table(y, event, None)
    terms = np.cumsum(counts / at_risk / (at_risk - counts).clip(1))
    error = exact * terms[np.searchsorted(steps, times)] ** 0.5
    # The log link smooths the hazard, which moves and narrows the band where few are at risk.
    most, least = (0.3, 0.8) if link == "probit" else (1.0, 0.7)
    assert (abs(curve["mean"] - exact) < most * error).all()
    width = (curve["upper"] - curve["lower"]) / (2 * special.ndtri(0.95))
    assert ((least * error < width) & (width < 1.2 * error)).all()
    assert np.isfinite(fit.hazard(None, [0, 1]).to_dataarray()).all()


@pytest.mark.slow
@pytest.mark.parametrize("link", ["log", "probit"])
def test_simulated_follow_up_is_like_the_observed(link):
    y, event, entry = followed(1500, True)
    fit = bnp.SurvivalBART(link=link).fit(None, y, event=event, entry=entry, **QUICK)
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
        ({"event": X.index % 3}, "values 0, 1, 2. Pass the one that means no event as censored"),
        ({"event": ["alive", "Alive ", "dead"] * 40, "censored": "alive"}, "in several ways"),
        ({"event": X.index % 3, "censored": "alive"}, "censored is 'alive', but event has only 0"),
        ({"event": X.index % 3, "censored": X.index == 7}, "must be the one label"),
        ({"event": X.index % 30, "censored": 0}, "29 causes"),
        ({"event": np.zeros(120), "censored": 0}, "no events"),
        ({"subject": np.maximum(X.index, 1) + 10}, "rows of subject 11 overlap"),
        ({"event": np.where(DATA["event"], "dead", "alive")}, "do not say what is the event"),
        ({"event": np.zeros(120)}, "no events"),
        ({"entry": DATA["y"] * (X.index == 7)}, "entry.* is not before y in row 7"),
    ],
)
def test_bad_follow_up_is_named(change, message):
    with pytest.raises(bnp.InputError, match=message):
        bnp.SurvivalBART().fit(**DATA | change)


@pytest.mark.parametrize(
    ("labels", "censored"),
    [((0, 2, 1), "0"), ((0.0, 2.0, 1.0), 0), (("alive", "relapse", "death"), "alive")],
)
def test_causes_are_the_sorted_labels_but_the_censored_one(labels, censored):
    causes = read_causes(labels, censored, as_table(X[:3]))
    assert (causes.labels, causes.codes.tolist()) == ((labels[2], labels[1]), [-1, 1, 0])


@pytest.mark.parametrize("name", ["censored", "is_censored", "Censor", "CNSR"])
def test_an_event_column_that_is_named_for_censoring_is_doubted(name):
    column, table = pd.Series([True, False, True], name=name), as_table(X[:3])
    with pytest.warns(bnp.BayesnpWarning, match="Does it mark the censored times"):
        read_events(column, table)
    assert read_causes(column, 1, table).codes.tolist() == [-1, 0, -1]
    assert read_causes([0, 0, 0], 1, table).codes.tolist() == [0, 0, 0]
    assert read_events(column.rename("uncensored"), table).tolist() == column.tolist()


def test_times_that_differ_by_rounding_error_are_tied():
    rng = np.random.default_rng(0)
    age, tenths = rng.integers(400, 900, 400), rng.geometric(0.3, 400)
    times = tied((age + tenths) / 10 - age / 10)
    assert len(set(times)) == len(set(tenths))
    np.testing.assert_allclose(times, tenths / 10, rtol=1e-12)
    for distinct in rng.weibull(0.3, 400), 1.7e9 + np.arange(400):
        np.testing.assert_array_equal(tied(distinct), distinct)


def test_the_end_of_a_long_follow_up_is_no_outlier_but_a_code_is():
    times = pd.Series(np.random.default_rng(0).exponential(1, 400))
    warn_of_outlying_times(times.where(times < 2, 100), times < 2)
    with pytest.warns(bnp.BayesnpWarning, match="is 999"):
        warn_of_outlying_times(times.where(times < 2, 999), times < 2)


def test_a_tiny_early_risk_set_warns_and_ordinary_late_entry_does_not():
    rng = np.random.default_rng(0)
    entry, event = rng.uniform(60, 70, 400), np.ones(400, bool)
    warn_of_small_risk_set(y := entry + rng.exponential(10, 400), event, entry)
    entry[0], y[0] = 50, 52
    with pytest.warns(bnp.BayesnpWarning, match="risk set is tiny before time 60"):
        warn_of_small_risk_set(y, event, entry)
    y[0], event[0] = 100, False
    with pytest.warns(bnp.BayesnpWarning, match="it falls to 1,"):
        warn_of_small_risk_set(y, event, entry)
    entry = np.repeat([0.0, 20.0], [300, 100])
    with pytest.warns(bnp.BayesnpWarning, match="tiny before time 20: it falls to 0"):
        warn_of_small_risk_set(entry + rng.uniform(4, 5, 400), event, entry)


def test_durations_are_refused_in_times_and_horizon():
    for method in fitted(CASE).survival, fitted(CASE).restricted_mean:
        for duration in np.timedelta64(3, "D"), pd.Timedelta(days=3), [np.timedelta64(3, "ns")]:
            with pytest.raises(bnp.InputError, match="has dates or durations"):
                method(X[:2], duration)


def test_an_entry_outside_follow_up_warns():
    with pytest.warns(bnp.BayesnpWarning, match="say nothing of an entry at 1000"):
        fitted(CASE).survival(X[:2], 5, entry=1000)


def test_moves_that_the_log_link_lacks_select_the_probit():
    estimator = bnp.SurvivalBART(moves=("grow", "prune"))
    assert (bnp.SurvivalBART().link, estimator.link) == ("log", "probit")
    with pytest.raises(bnp.InputError, match="Competing causes need the log link"):
        estimator.fit(**DATA | {"event": X.index % 3}, censored=0)
