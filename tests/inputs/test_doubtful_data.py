"""Warnings about data that a model would accept but misread. Similar good data gets none."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import bayesnp as bnp
from bayesnp.inputs.arms import Arms
from bayesnp.inputs.encoder import Encoder
from bayesnp.inputs.outliers import warn_of_outliers, warn_of_outlying_counts
from bayesnp.inputs.ratings import Ratings
from bayesnp.inputs.tables import as_table
from tests.cases import CASES, fitted
from tests.helpers import numbers, quick_fit

RNG = np.random.default_rng(0)


@pytest.mark.parametrize("names", [range(2019, 2024), range(5)])
def test_columns_named_by_a_range_are_matched_by_name(names):
    table = pd.DataFrame(numbers()[0], columns=names)
    encoder = Encoder.learn(as_table(table))
    np.testing.assert_array_equal(encoder.encode(as_table(table.iloc[:, ::-1])), table)


def test_an_ordered_arrow_dictionary_keeps_its_order():
    sizes = pd.Categorical(["mid", "low", "high"], ["low", "mid", "high", "top"], True)
    table = pa.table(pd.DataFrame({"size": sizes}))
    forms = (
        table,
        table["size"],
        table["size"].chunk(0),
        table.to_pandas(types_mapper=pd.ArrowDtype),
    )
    for form in forms:
        (column,) = Encoder.learn(as_table(form)).columns
        assert (column.kind, column.levels) == ("ordered", tuple(sizes.categories))


def test_the_wrappers_take_an_arrow_table_with_weights(table):
    (X, y), weights = table, np.arange(120) % 3
    regressor = bnp.sklearn.BARTRegressor(
        20, num_chains=2, num_warmup=5, num_samples=5, random_state=0
    )
    predictions = [regressor.fit(form, y, weights).predict(form) for form in (X, pa.table(X))]
    np.testing.assert_array_equal(*predictions)


@pytest.mark.parametrize(("top", "code"), [(5, 8), (5, 7), (7, 9), (7, 10)])
def test_a_code_just_beyond_a_scale_is_named(top, code):
    answers = RNG.integers(1, top + 1, (200, 4))
    Ratings.read(np.where(answers == 2, 1, answers), None)
    answers[::20] = code
    with pytest.warns(bnp.BayesnpWarning, match=f"If {code} is a code.* as levels"):
        Ratings.read(answers, None)
    assert len(Ratings.read(answers, tuple(range(1, code + 1))).levels) == code


@pytest.mark.parametrize("codes", [[999999], [-999] * 60, [99, 98]])
def test_an_outlying_outcome_is_named(codes):
    for values in RNG.uniform(0, 4, 500), RNG.integers(0, 5, 500):
        values[7 : 7 + len(codes)] = codes
        with pytest.warns(bnp.BayesnpWarning, match=f"'y' is {codes[0]}.* in row 7"):
            warn_of_outliers(pd.Series(values, name="y"))


@pytest.mark.parametrize("size", [30, 500, 20_000])
def test_a_skewed_outcome_has_no_outliers(size, recwarn):
    for _ in range(20):
        heavy = RNG.lognormal(0, 2, size), RNG.pareto(2, size), RNG.standard_t(3, size)
        for values in *heavy, RNG.exponential(size=size) * (RNG.random(size) < 0.1):
            warn_of_outliers(pd.Series(values))
    assert len(recwarn) <= 1


@pytest.mark.parametrize("case", [c for c in CASES if c.predicts], ids=lambda case: case.name)
@pytest.mark.thorough
def test_every_model_warns_of_new_rows_in_other_units(case):
    X = case.data()["X"]
    case.predict(fitted(case), X.assign(noise=2 * X["noise"]))
    with pytest.warns(bnp.BayesnpWarning, match="values of 'dose' lie far outside"):
        case.predict(fitted(case), X.assign(dose=1000 * X["dose"]))


def test_weights_on_another_scale_warn():
    X, y = numbers()
    fit = quick_fit(X, y, weights=np.linspace(5e3, 2e4, 100))
    fit.predict_interval(X)
    for weights in 1, 1e4:
        fit.predict_interval(X, kind="observation", weights=weights)
    for weights, message in (None, "these rows have none"), (0.5, "in one unit"):
        with pytest.warns(bnp.BayesnpWarning, match=message):
            fit.predict_interval(X, kind="observation", weights=weights)


def test_the_grid_of_a_column_of_mostly_zeros_spans_it():
    spent = np.append(np.zeros(1960), np.linspace(1, 100, 40))
    predictors = (
        bnp.BART()._training_type.read(spent, spent, None, None, bnp.BART()._binning).predictors
    )
    _, grid, bins = predictors.grid(0, None)
    assert grid[0] == 0
    assert len(set(bins)) > 15
    assert grid[-1] > 95


def test_an_arm_that_is_treated_by_the_alphabet_is_named():
    def read(labels):
        given, table = np.resize(labels, 8), as_table(np.arange(8))
        Arms.read(given, None, table).warn_of_guessed_order(pd.Series(given))

    with pytest.warns(bnp.BayesnpWarning, match="are treatment 'untreated' less 'treated'"):
        read(["treated", "untreated"])
    for plain in [0, 1], [True, False], ["yes", "no"], ["treated", "control"]:
        read(plain)


@pytest.mark.parametrize("spread", [0.3, 1.0])
def test_a_code_among_counts_is_named_unless_its_exposure_explains_it(spread):
    rng = np.random.default_rng(0)
    exposure = rng.lognormal(0, spread, 400)
    counts = pd.Series(rng.poisson(2.7 * exposure), name="y", dtype=float)
    warn_of_outlying_counts(counts, exposure)
    counts[7:10] = 999
    with pytest.warns(bnp.BayesnpWarning, match="'y' is 999 in row 7, 8, 9"):
        warn_of_outlying_counts(counts, exposure)
    exposure[7:10] = 370
    warn_of_outlying_counts(counts, exposure)


@pytest.mark.parametrize("zones", [("Asia/Tokyo", None), (None, "Asia/Tokyo")])
def test_dates_that_gain_or_lose_their_zone_warn(zones):
    old, new = (pd.DataFrame({"at": pd.date_range("2024", periods=9, tz=zone)}) for zone in zones)
    encoder = Encoder.learn(as_table(old))
    encoder.encode(as_table(old.astype(str)))
    for form in new, new.astype(str), new.astype(object):
        with pytest.warns(bnp.BayesnpWarning, match="'at' has a time zone in .* and none in"):
            encoder.encode(as_table(form))
