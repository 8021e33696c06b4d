"""Inputs that have broken other libraries."""

import datetime
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest

import bayesnp as bnp
from bayesnp.trees.binning import Binning
from bayesnp.trees.regression import RegressionTraining
from tests.helpers import QUICK, assert_same_draws, compilations, numbers, quick_fit, rmse


@pytest.mark.thorough
@pytest.mark.parametrize("num_columns", [14, 15, 60])
def test_more_columns_than_rows_can_pin_down(num_columns):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(15, num_columns)), rng.normal(size=15)
    training = RegressionTraining.read(X, y, None, None, Binning(100))
    assert training.rough_noise * training.scale == pytest.approx(y.std(ddof=1))
    assert 0.2 < quick_fit(X, y).summary().loc["sigma", "mean"] / y.std() < 2


def test_a_column_that_is_constant_in_training(table):
    X, y = table
    fit = quick_fit(X.assign(dose=7.0), y)
    np.testing.assert_array_equal(fit.predict(X), fit.predict(X.assign(dose=7.0)))
    importance = fit.importance()
    assert list(importance.index) == list(X.columns)
    assert importance["dose"] == 0 < importance["site"]


def test_new_rows_get_the_values_of_the_full_table(fit, table):
    X = table[0]
    full, south = fit.predict(X), (X["site"] == "south").to_numpy()
    np.testing.assert_array_equal(fit.predict(X[south]), full[south])
    np.testing.assert_array_equal(fit.predict(X[X.columns[::-1]]), full)
    np.testing.assert_array_equal(fit.predict(X.assign(extra=[[]] * len(X))), full)
    np.testing.assert_array_equal(fit.predict(X.astype({"site": "category"})), full)
    np.testing.assert_array_equal(fit.predict(X.to_numpy()), full)
    with pytest.raises(bnp.InputError, match="lacks the column 'site'"):
        fit.predict(X.drop(columns="site"))
    with pytest.raises(bnp.InputError, match="4 columns, and the fit has 5"):
        fit.predict(np.zeros((3, 4)))
    with pytest.raises(bnp.InputError, match=r"'dose' is not a number in row 0: 'high'"):
        fit.predict(X[:1].assign(dose="high"))


def test_an_unseen_level_is_a_missing_value_and_warns_once(fit, table):
    X = table[0]
    with pytest.warns(bnp.BayesnpWarning, match="'site'.*'west'") as caught:
        unseen = fit.predict_interval(X.assign(site="west"))
    assert len(caught) == 1
    pd.testing.assert_frame_equal(unseen, fit.predict_interval(X.assign(site=None)))


@pytest.mark.parametrize("column", ["dose", "site", "flag"])
def test_trees_learn_from_missing_values(table, column):
    X = table[0].drop(columns="noise").assign(flag=1.0)
    missing = np.arange(len(X)) % 3 == 0
    X[column] = X[column].mask(missing)
    y = 5.0 * missing + np.random.default_rng(0).normal(0, 0.2, len(X))
    assert rmse(quick_fit(X, y).predict(X), 5.0 * missing) < 0.2


def test_missing_values_only_in_new_rows_widen_the_interval(fit, table):
    X = table[0]
    known, unknown = fit.predict_interval(X), fit.predict_interval(X.assign(dose=np.nan))
    assert (unknown["upper"] - unknown["lower"] > known["upper"] - known["lower"]).all()
    nothing = pd.DataFrame(None, range(2), X.columns)
    assert table[1].min() < fit.predict(nothing)[0] < table[1].max()


def spoil(values, value):
    return values.astype(object).mask(values.index == 7, value)


BAD = {
    "missing y": (
        lambda X, y: (X, y.mask(y.index == 7)),
        r"y \('score'\) is missing in row 7\. Drop",
    ),
    "infinite y": (lambda X, y: (X, spoil(y, np.inf)), "infinite in row 7"),
    "word in y": (lambda X, y: (X, spoil(y, "high")), "not a number in row 7: 'high'"),
    "dates as y": (lambda X, y: (X, X["seen"]), "not a number"),
    "name as y": (lambda X, y: (X, "score"), "the column itself"),
    "two outcomes": (lambda X, y: (X, np.c_[y, y]), "y has 2 columns"),
    "no rows": (lambda X, y: (X[:0], y[:0]), "X has no rows"),
    "no columns": (lambda X, y: (X[[]], y), "X has no columns"),
    "lengths": (lambda X, y: (X, y[1:]), "120 rows and y has 119"),
    "indexes": (lambda X, y: (X, y[::-1]), r"different indexes.*y\.loc"),
    "names": (lambda X, y: (X.rename(columns={"noise": "dose"}), y), "repeats .* 'dose'"),
    "three axes": (lambda X, y: (np.zeros((120, 2, 2)), y), "3 dimensions"),
    "infinite X": (lambda X, y: (X.assign(dose=spoil(X.dose, np.inf)), y), "'dose' is infinite"),
    "a word": (
        lambda X, y: (X.assign(dose=spoil(X.dose, "oops").astype(str)), y),
        "'dose' holds numbers, but text in row 7: 'oops'",
    ),
    "a word among few numbers": (
        lambda X, y: (X.assign(dose=spoil(X.dose % 3, "?")), y),
        "'dose' holds numbers, but text in row 7",
    ),
    "identifier": (lambda X, y: (X.assign(id=[f"p{i}" for i in y.index]), y), "'id' has 120 diff"),
    "lists": (lambda X, y: (X.assign(tags=[[1]] * len(y)), y), "'tags' holds list"),
    "complex": (lambda X, y: (X.assign(z=1j), y), "'z' holds complex"),
}


@pytest.mark.parametrize("case", BAD)
def test_bad_data_is_refused_before_anything_compiles(table, case):
    change, message = BAD[case]
    with compilations() as compiled, pytest.raises(bnp.InputError, match=message):
        bnp.BART(num_trees=3).fit(*change(*table))
    assert compiled == []


@pytest.mark.parametrize(
    ("keyword", "value", "message"),
    [
        ("weights", 0, "not above 0"),
        ("weights", np.nan, "is missing"),
        ("offset", np.inf, "infinite"),
    ],
)
def test_bad_weights_and_offsets_are_refused(table, keyword, value, message):
    values = np.where(np.arange(120) == 7, value, 1.0)
    with pytest.raises(bnp.InputError, match=f"{keyword} .*{message} in row 7"):
        quick_fit(*table, **{keyword: values})


def test_one_of_everything_keeps_every_axis():
    options = {"num_chains": 1, "num_samples": 1, "num_warmup": 0}
    with pytest.warns(bnp.BayesnpWarning, match="No column of X varies|one value only"):
        lone = quick_fit([[1.0]], [2.0], **options)
    for fit in lone, quick_fit(np.arange(9.0), np.arange(9.0), **options):
        assert fit.predict([[3.0]]).shape == (1,)
        assert fit.predict_interval([[3.0]]).shape == (1, 2)
        assert fit.predict_draws([[3.0]]).shape == (1, 1, 1)
        assert fit.idata.posterior["sigma"].shape == (1, 1)
        assert np.isfinite(fit.summary()["mean"]).all()
    assert lone.log_likelihood().shape == (1, 1, 1)


FORMS = {
    "float32": lambda a: a.astype(np.float32),
    "float64": lambda a: a.astype(float),
    "nullable": lambda a: pd.DataFrame(a).astype("Int64"),
    "objects": lambda a: a.astype(object),
    "lists": lambda a: a.tolist(),
    "strided": lambda a: np.asfortranarray(a.repeat(2, axis=0))[::2],
    "polars": lambda a: pl.DataFrame(a),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_same_numbers_give_the_same_draws(form):
    X, y = numbers()
    assert_same_draws(quick_fit(FORMS[form](X), FORMS[form](y)), quick_fit(X, y))


def test_the_same_table_gives_the_same_draws(table):
    X, y = table
    X = X.assign(
        site=X["site"].mask(X.index == 3), smoker=X["smoker"].astype(object).mask(X.index == 4)
    )
    fit = quick_fit(X, y)
    columns = {name: [None if pd.isna(v) else v for v in values] for name, values in X.items()}
    columns["seen"] = [datetime.date(*day.timetuple()[:3]) for day in X["seen"]]
    polars = pl.DataFrame(columns)
    renamed = X.assign(site=X["site"].map({"north": 100, "south": 7, "east": 3}).astype("category"))
    for other in (
        polars,
        polars.cast({"site": pl.Categorical}).lazy(),
        renamed,
        pd.DataFrame(columns),
    ):
        assert_same_draws(quick_fit(other, pl.Series("score", y.to_numpy())), fit)
    np.testing.assert_array_equal(fit.predict(polars), fit.predict(X))


def test_other_units_give_the_same_fit():
    X, y = numbers()
    fit, new = quick_fit(X, y), X + 0.5
    moved = quick_fit(X * 1e4 + 1e9, y * 1e4 + 1e9)
    np.testing.assert_allclose((moved.predict(new * 1e4 + 1e9) - 1e9) / 1e4, fit.predict(new))
    np.testing.assert_allclose(
        moved.log_likelihood() + np.log(1e4), fit.log_likelihood(), atol=1e-6
    )


def test_column_order_does_not_matter(table):
    X, y = table
    one, other = (
        quick_fit(X[order], y, num_samples=2000) for order in (X.columns, X.columns[::-1])
    )
    spread = one.predict_draws(X).std(("chain", "draw")).mean()
    assert rmse(one.predict(X), other.predict(X)) < 0.25 * spread


def test_tight_distant_clusters_and_duplicate_rows():
    X, _ = numbers(60)
    far = X[:, 0] > 15
    y = 20_000.0 * far + np.random.default_rng(0).normal(0, 0.01, 60)
    fit = quick_fit(np.tile(X, (2, 1)), np.tile(y, 2))
    assert rmse(fit.predict(X), y) < 0.01 * 20_000
    assert np.isfinite(fit.log_likelihood()).all()


def test_a_binary_outcome_warns_and_names_the_right_model(table):
    with pytest.warns(bnp.BayesnpWarning, match="BinaryBART"):
        quick_fit(table[0], table[1] > 2)


def test_more_levels_than_fit_in_a_byte():
    levels = np.arange(600) % 300
    X, y = pd.DataFrame({"shop": [f"s{i}" for i in levels]}), 10.0 * (levels == 299)
    y += np.random.default_rng(0).normal(0, 0.1, 600)
    fit = bnp.BART(num_trees=20).fit(X, y, **QUICK)
    assert abs(fit.predict(X) - y).max() < 1


@pytest.mark.thorough
def test_the_mean_of_many_rows_needs_little_memory(table):
    fit = quick_fit(*numbers(), num_chains=4, num_samples=1000)
    new = numbers(200_000)[0]
    tracemalloc.start()
    mean = fit.predict(new)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200e6  # all the draws would take 6,400 MB
    np.testing.assert_array_equal(mean[-7:], fit.predict(new[-7:]))


def test_a_fit_does_not_follow_later_changes_to_its_inputs():
    X, y = (a.astype(float) for a in numbers())
    fit = quick_fit(X, y, weights=(weights := np.ones(100)))
    expected = fit.extend(3)
    X[:], y[:], weights[::2] = 0, 0, 5
    assert_same_draws(fit.extend(3), expected)
