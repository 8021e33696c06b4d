"""The roles that a column can have in a fit, as annotations of the arguments of `fit`.

An estimator declares its roles, and the rest follows from them. `role_checks.py` checks the
training data before `fit` runs, the command line builds its options, and the tests take the
estimator through every case of its roles.
"""

import inspect
from typing import Annotated, Any

# The table, which is the first argument.
Predictors = Annotated[Any, "predictors of trees"]
LinearPredictors = Annotated[Any, "predictors in a design matrix"]
Measurements = Annotated[Any, "columns of numbers"]
MixedOutcomes = Annotated[Any, "continuous, ordered or binary outcomes"]
Answers = Annotated[Any, "answers on one scale"]

# The outcome.
Continuous = Annotated[Any, "a continuous outcome"]
Density = Annotated[Any, "an outcome whose whole density is fitted"]
ContinuousOrBinary = Annotated[Any, "a continuous outcome, or two classes"]
OfFamily = Annotated[Any, "the outcome that the setting family names"]
Binary = Annotated[Any, "two classes"]
Categorical = Annotated[Any, "unordered classes"]
Ordinal = Annotated[Any, "ordered classes"]
Counts = Annotated[Any, "counts"]
Times = Annotated[Any, "times to an event"]

# The other columns.
Events = Annotated[Any, "whether each time ends in an event, or in which"]
Subjects = Annotated[Any, "labels that tie rows to subjects"]
Entry = Annotated[Any, "times of entry"]
Treatment = Annotated[Any, "arms, or doses"]
Propensity = Annotated[Any, "probabilities of treatment"]
Weights = Annotated[Any, "precision weights"]
SamplingWeights = Annotated[Any, "the weights of a survey"]
Exposure = Annotated[Any, "the denominators of rates"]
Offset = Annotated[Any, "a known term"]
Labels = Annotated[Any, "labels of groups"]
OrderedLabels = Annotated[Any, "labels of ordered groups"]
Factors = Annotated[Any, "columns of crossed labels"]
Intercepts = Annotated[Any, "columns of labels for random intercepts"]
GroupPredictors = Annotated[Any, "columns that describe groups"]
Covariates = Annotated[Any, "columns that describe rows, in a design matrix"]
ColumnNames = Annotated[Any, "names of some of the table's columns"]
Positions = Annotated[Any, "positions in time or space"]

OF_SEVERAL_COLUMNS = Factors, Intercepts, GroupPredictors, Covariates, ColumnNames, Positions
OF_LABELS = Binary, Categorical, Treatment, Labels, Factors, Intercepts, Subjects
"""The roles whose values name things, so that a file's cells must not be rounded to floats."""


def declared(function: Any) -> dict[str, Any]:
    """The role of each of a function's arguments that has one, in order."""
    parameters = inspect.signature(function).parameters.values()
    return {p.name: p.annotation for p in parameters if hasattr(p.annotation, "__metadata__")}


def role_of(estimator: Any, argument: str) -> Any:
    """The role of this argument of the estimator's `fit`, or None if it has no such one."""
    return declared(estimator.fit).get(argument)


def required(function: Any) -> list[str]:
    """The names of a function's arguments that have no default."""
    parameters = inspect.signature(function).parameters.values()
    return [parameter.name for parameter in parameters if parameter.default is parameter.empty]
