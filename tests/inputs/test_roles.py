"""Every registered estimator meets every case of each role that it declares.

Warnings are errors here, so a fit stops at its first, and nothing is sampled.
"""

import inspect
import re
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import bayesnp as bnp
from bayesnp.core.estimator import Estimator
from bayesnp.core.run_options import RunOptions
from bayesnp.inputs import roles
from bayesnp.inputs.labels import Label
from tests.cases import CASES
from tests.helpers import compilations

ROWS = pd.RangeIndex(120)
REFUSED, WARNED = bnp.InputError, bnp.BayesnpWarning


class Accepted(Exception):
    """The data passed every check, and sampling would begin."""


class Flaw(NamedTuple):
    """A change to an argument of one of these roles, and what the fit must then do."""

    name: str
    roles: tuple
    change: object
    outcome: type
    message: str = ""


def in_first(change):
    """Apply a change to a column, or to the first column of a table."""

    def changed(values):
        if isinstance(values, pd.Series):
            return pd.Series(change(values), ROWS, name=values.name)
        table = values.copy()
        table[table.columns[0]] = change(values.iloc[:, 0])
        return table

    return changed


def in_rows(value, rows=(7,)):
    kind = object if isinstance(value, str) else float
    return in_first(lambda column: column.astype(kind).mask(ROWS.isin(rows), value))


def cycling(labels, kind=None):
    return in_first(
        lambda _: pd.Series(np.resize(np.array(labels, object), 120).tolist(), dtype=kind)
    )


def ordered(*labels):
    return cycling(labels, pd.CategoricalDtype(labels, ordered=True))


def unordered(*labels):
    return cycling(labels, pd.CategoricalDtype(labels))


def coded_binary(column):
    return (column > column.median()).astype(float).mask(ROWS == 7, 999)


OF_X = roles.Predictors, roles.LinearPredictors
WITHOUT_TREES = roles.LinearPredictors, roles.Measurements, roles.MixedOutcomes
TABLES = *OF_X, roles.Measurements, roles.MixedOutcomes, roles.Answers
CONTINUOUS = roles.Continuous, roles.Density, roles.ContinuousOrBinary, roles.OfFamily
NUMERIC_OUTCOMES = *CONTINUOUS, roles.Counts, roles.Times
POSITIVE = roles.Weights, roles.SamplingWeights, roles.Exposure
NUMBERS = *NUMERIC_OUTCOMES, *POSITIVE, roles.Offset, roles.Entry, roles.Propensity, roles.Positions
CLASSES = roles.Binary, roles.Categorical, roles.Ordinal
LABELS = roles.Labels, roles.Factors, roles.Intercepts
COLUMNS = *NUMBERS, *CLASSES, *LABELS, roles.OrderedLabels, roles.Events, roles.Treatment
COLUMNS += (roles.Subjects,)
BESIDE_A_TABLE = roles.GroupPredictors, roles.Covariates, roles.ColumnNames
WITH_ORDER = *OF_X, roles.MixedOutcomes, roles.Ordinal, roles.OrderedLabels

FLAWS = [
    Flaw("clean", (*TABLES, *COLUMNS, *BESIDE_A_TABLE), lambda x: x, Accepted),
    Flaw("a repeated name", TABLES, lambda x: x.iloc[:, [0, 0]], REFUSED, "repeats the column"),
    Flaw("an identifier", TABLES, lambda x: x.assign(id="p" + ROWS.astype(str)), REFUSED, "'id'"),
    Flaw("no rows", (*TABLES, *COLUMNS), lambda x: x[:0], REFUSED, "no rows"),
    Flaw("a row too few", COLUMNS, lambda x: x[1:], REFUSED, "119"),
    Flaw("another index", COLUMNS, lambda x: x[::-1], REFUSED, "different indexes"),
    Flaw(
        "a missing value", COLUMNS, lambda x: x.drop(7).reindex(ROWS), REFUSED, "missing in row 7"
    ),
    Flaw("infinity", (*TABLES, *NUMBERS), in_rows(np.inf), REFUSED, "in row 7"),
    Flaw("a word", (*TABLES, *NUMBERS), in_rows("oops"), REFUSED, "oops"),
    Flaw("a negative", (*POSITIVE, roles.Counts, roles.Times), in_rows(-1), REFUSED, "in row 7"),
    Flaw("a fraction", (roles.Counts, roles.Answers), in_rows(2.5), REFUSED, "whole number in row"),
    Flaw("one class", CLASSES, cycling(["yes"]), REFUSED, "one class"),
    Flaw("doses as arms", (roles.Treatment,), in_first(lambda _: ROWS / 7), REFUSED, "dose=True"),
    Flaw(
        "a code for missing",
        (*WITHOUT_TREES, *NUMERIC_OUTCOMES, *POSITIVE),
        in_rows(99_999, (7, 8, 9)),
        WARNED,
        "is 99999 in row 7, 8, 9",
    ),
    Flaw("a code among 0 and 1", WITHOUT_TREES, in_first(coded_binary), WARNED, "999 in row 7"),
    Flaw("a code, which trees isolate", (roles.Predictors,), in_rows(99_999), Accepted),
    Flaw("0 and 1", (*CONTINUOUS[:2], roles.OfFamily), cycling([0, 1]), WARNED, "two values only"),
    Flaw("999 beyond steps of 25", CLASSES[2:], cycling([0, 25, 50, 999]), WARNED, "50 to 999"),
    Flaw("-99 before doses", CLASSES[2:], cycling([-99, 1, 2.5, 10]), WARNED, "-99 to 1"),
    Flaw("uneven doses", CLASSES[2:], cycling([0, 5, 10, 20, 50, 100]), Accepted),
    Flaw("digits by alphabet", WITH_ORDER, ordered("1", "10", "2", "20"), WARNED, "alphabetical"),
    Flaw("ages by alphabet", WITH_ORDER, ordered("0-4", "10-19", "5-9"), WARNED, "alphabetical"),
    Flaw("words by alphabet", WITH_ORDER, ordered("high", "low", "mid"), WARNED, "alphabetical"),
    Flaw("grades by alphabet", WITH_ORDER, ordered("mild", "moderate", "severe"), Accepted),
    Flaw("intervals", (*OF_X, *CLASSES[1:]), in_first(lambda _: pd.cut(ROWS, 3)), Accepted),
    Flaw(
        "rounding error",
        (roles.Counts, roles.Answers, roles.Binary, roles.Treatment),
        in_first(lambda x: (ROWS % 2 + 3.0) * np.where(ROWS % 3, 1, 1 + 2e-16)),
        Accepted,
    ),
    Flaw("long ids as floats", LABELS, cycling([1e17, 2e17, 3e17]), WARNED, "last digits"),
    Flaw("long ids", LABELS, cycling([10**17 + k for k in range(3)]), Accepted),
    *(
        Flaw(f"arms {labels}", (roles.Treatment,), unordered(*labels), WARNED, "counts as treated")
        for labels in [("treated", "control"), ("B", "A"), (1, 0), ("treated", "untreated")]
    ),
    Flaw("arms ordered", (roles.Treatment,), ordered("yes", "no"), WARNED, "counts as treated"),
    Flaw("plain arms", (roles.Treatment,), unordered("placebo", "drug"), Accepted),
    Flaw("events 1 and 2", (roles.Events,), cycling([1, 2]), WARNED, "2 is read as the event"),
    Flaw("weekends", (roles.Positions,), lambda x: x + 50 * (ROWS // 20), WARNED, "holes in the"),
    Flaw(
        "dates as numbers",
        (roles.Positions,),
        in_first(lambda _: pd.date_range("2023-10-01", periods=120).strftime("%Y%m%d").astype(int)),
        WARNED,
        "look like dates",
    ),
]


def clean_arguments(case, name):
    """The case's data, with a value for the optional argument `name` too."""
    data = case.data()
    if "treatment" in data:
        data["treatment"] = data["treatment"] == "drug"
    if roles.role_of(case.estimator, "y") is roles.Times:
        data["y"] = data["y"] + 1
    optional = {
        roles.Entry: 0.5 * (ROWS % 2),
        roles.Propensity: 0.3 + ROWS % 5 / 10,
        roles.GroupPredictors: ROWS % 3 * 1.5,
        roles.Labels: ROWS % 3,
        roles.Intercepts: ROWS % 3,
        roles.Subjects: ROWS,
    }
    if roles.role_of(case.estimator, name) is roles.ColumnNames:
        grouped = {"group": ROWS % 3} if name == "slopes" else {}
        return grouped | data | {name: list(data[case.roles[0]])[:1]}
    values = optional.get(roles.role_of(case.estimator, name), 1.0 + ROWS % 5)
    data.setdefault(name, pd.Series(values, name=f"its {name}"))
    return data


def each_case_of_each_role():
    for case in CASES:
        for place, (name, role) in enumerate(roles.declared(case.estimator.fit).items()):
            for flaw in FLAWS:
                has_rows_to_match = place or flaw.name not in ("a row too few", "another index")
                if role in flaw.roles and has_rows_to_match:
                    yield pytest.param(case, name, flaw, id=f"{case.name}-{name}-{flaw.name}")


@pytest.fixture
def _unsampled(monkeypatch):
    def accept(*_, **__):
        raise Accepted

    monkeypatch.setattr(Estimator, "_fit", accept)


@pytest.mark.usefixtures("_unsampled")
@pytest.mark.filterwarnings("ignore:'dose' piles up against an edge")  # it is uniform
@pytest.mark.parametrize(("case", "name", "flaw"), list(each_case_of_each_role()))
def test_a_flaw_is_named_before_anything_compiles(case, name, flaw):
    data = clean_arguments(case, name)
    data[name] = flaw.change(data[name])
    with compilations() as compiled, pytest.raises(flaw.outcome) as caught:
        case.estimator.fit(**data)
    assert re.search(flaw.message, str(caught.value))
    assert compiled == []


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_every_argument_of_fit_has_a_role_that_has_cases(case):
    declared = roles.declared(case.estimator.fit)
    parameters = inspect.signature(case.estimator.fit).parameters
    others = parameters.keys() - declared.keys() - RunOptions.__annotations__.keys()
    assert all(parameters[name].annotation in (bool, Label | None) for name in others)
    assert set(declared.values()) <= set(FLAWS[0].roles)


@pytest.mark.usefixtures("_unsampled")
@pytest.mark.parametrize(
    "case",
    [c for c in CASES if roles.role_of(c.estimator, c.roles[0]) in WITHOUT_TREES[:2]],
    ids=lambda case: case.name,
)
def test_a_column_of_very_many_levels_is_refused_before_it_is_expanded(case, monkeypatch):
    monkeypatch.setattr("bayesnp.runtime.memory.limit", lambda *_: 16e9)
    data = {
        k: v.loc[np.resize(ROWS, 40_000)].reset_index(drop=True) for k, v in case.data().items()
    }
    table = data[case.roles[0]]
    table["town"] = "t" + (table.index % 16_000).astype(str)
    with pytest.raises(bnp.InputError, match=r"'town'|Merge levels"):
        case.estimator.fit(**data)
