"""Checks training data by the roles that an estimator declares, before its `fit` runs.

Values that cannot be used are refused by the readers in this folder, which models also call on new
rows. The checks here add the warnings, of values that a model would accept and misread.
"""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, NamedTuple

import pandas as pd

from bayesnp.inputs import (
    arms,
    groups,
    nesting,
    orders,
    outcomes,
    outliers,
    positions,
    roles,
    treatments,
)
from bayesnp.inputs.events import read_times
from bayesnp.inputs.tables import (
    Table,
    as_column,
    as_numbers,
    as_table,
    has_no_columns,
    optional_numbers,
)


class Argument(NamedTuple):
    """One argument of `fit`. `others` has the call's other arguments, and the settings."""

    values: Any
    name: str
    table: Table
    others: dict[str, Any]

    @property
    def column(self) -> pd.Series:
        return as_column(self.values, self.name, self.table)

    @property
    def numbers(self) -> pd.Series:
        return as_numbers(self.values, self.name, self.table)


def checking_roles(fit: Callable[..., Any]) -> Callable[..., Any]:
    """Make an estimator's method check its arguments first. It gets its table as a `Table`."""

    @wraps(fit)
    def wrapper(estimator: Any, *args: Any, **kwargs: Any) -> Any:
        call = inspect.signature(fit).bind(estimator, *args, **kwargs)
        given = call.arguments
        present = {k: role for k, role in roles.declared(fit).items() if given.get(k) is not None}
        if with_rows := [name for name in present if not has_no_columns(given[name])]:
            table = as_table(given[with_rows[0]], with_rows[0])
            if with_rows[0] == list(given)[1]:
                given[with_rows[0]] = table  # so that a large table is converted only once
            for name in with_rows:
                if check := _CHECKS.get(present[name]):
                    check(Argument(given[name], name, table, vars(estimator) | given))
        return fit(*call.args, **call.kwargs)

    return wrapper


def _predictors(given: Argument) -> None:
    orders.warn_of_alphabetical_columns(given.table.frame)


def _numeric_table(given: Argument) -> None:
    _predictors(given)
    outliers.warn_of_outlying_cells(given.table.frame)


def _continuous(given: Argument, cure: str = "BinaryBART") -> None:
    y = given.numbers
    outcomes.warn_if_not_continuous(y.to_numpy(), cure)
    if given.others.get("noise") == "student":  # which outliers do not spoil
        return
    offset = optional_numbers(given.others.get("offset"), "offset", given.table)
    outliers.warn_of_outliers(y, None if offset is None else y.to_numpy() - offset)


def _density(given: Argument) -> None:
    outliers.warn_of_outliers(given.numbers)
    outcomes.warn_of_point_mass(given.numbers.to_numpy())


def _continuous_or_binary(given: Argument) -> None:
    if given.column.nunique() != 2:
        _continuous(given)


def _of_family(given: Argument) -> None:
    if given.others["family"] == "gaussian":
        _continuous(given, 'family="binomial"')


def _ordinal(given: Argument) -> None:
    if given.others.get("levels") is None:
        orders.warn_of_doubtful_scale(given.column)


def _counts(given: Argument) -> None:
    counts = outcomes.read_counts(given.values, given.table)
    exposure = optional_numbers(
        given.others.get("exposure"), "exposure", given.table, positive=True
    )
    outliers.warn_of_outlying_counts(counts, exposure)
    outcomes.warn_if_all_zero(counts)


def _times(given: Argument) -> None:
    times = read_times(given.values, given.name, given.table)
    outliers.warn_of_outlying_times(times, as_column(given.others["event"], "event", given.table))


def _treatment(given: Argument) -> None:
    control, treated = given.others.get("control"), given.others["treated"]
    if "dose" in given.others:
        read = treatments.read_treatment(
            given.values, given.table, control, treated, given.others["dose"]
        )
    else:
        read = arms.Arms.read(given.values, treated, given.table)
    arms.check_confounders(
        given.table, given.column, as_column(given.others["y"], "y", given.table)
    )
    if isinstance(read, treatments.Doses):
        outliers.warn_of_outliers(given.numbers)
    elif isinstance(read, treatments.SeveralArms) and control is None:
        read.warn_of_guessed_control(given.column)
    elif isinstance(read, arms.Arms) and control is None and treated is None:
        read.warn_of_guessed_order(given.column)


def _multipliers(given: Argument) -> None:
    """A code such as 9999 among weights or exposures would give its row a huge say."""
    numbers = optional_numbers(given.values, given.name, given.table, positive=True)
    outliers.warn_of_codes(pd.Series(numbers, given.table.frame.index, name=given.name))


def _labels(given: Argument) -> None:
    for column in groups.label_columns(given.values, given.name, given.table):
        groups.warn_of_lost_digits(column)


def _ordered_labels(given: Argument) -> None:
    orders.warn_of_alphabetical_columns(given.column.to_frame())


def _intercepts(given: Argument) -> None:
    _labels(given)
    if not given.others.get("nested"):
        columns = groups.label_columns(given.values, given.name, given.table)
        y = as_column(given.others["y"], "y", given.table)
        nesting.warn_if_nested(columns, y, given.table.frame.drop(columns=y.name, errors="ignore"))


def _group_predictors(given: Argument) -> None:
    is_by_factor = isinstance(given.values, dict)
    for values in given.values.values() if is_by_factor else [given.values]:
        if isinstance(values, pd.DataFrame | pd.Series):
            outliers.warn_of_outlying_cells(as_table(values, given.name).frame)


def _covariates(given: Argument) -> None:
    _numeric_table(given._replace(table=as_table(given.values, given.name)))


def _positions(given: Argument) -> None:
    positions.read_positions(given.values, given.table)
    positions.warn_of_doubtful_positions(as_table(given.values, given.name), given.table)


_CHECKS: dict[Any, Callable[[Argument], None]] = {
    roles.Predictors: _predictors,
    roles.LinearPredictors: _numeric_table,
    roles.Measurements: _numeric_table,
    roles.MixedOutcomes: _numeric_table,
    roles.Answers: _predictors,
    roles.Continuous: _continuous,
    roles.Density: _density,
    roles.ContinuousOrBinary: _continuous_or_binary,
    roles.OfFamily: _of_family,
    roles.Ordinal: _ordinal,
    roles.Counts: _counts,
    roles.Times: _times,
    roles.Treatment: _treatment,
    roles.Weights: _multipliers,
    roles.SamplingWeights: _multipliers,
    roles.Exposure: _multipliers,
    roles.Labels: _labels,
    roles.OrderedLabels: _ordered_labels,
    roles.Factors: _labels,
    roles.Subjects: _labels,
    roles.Intercepts: _intercepts,
    roles.GroupPredictors: _group_predictors,
    roles.Covariates: _covariates,
    roles.Positions: _positions,
}
"""The roles that are not listed need only their reader."""
