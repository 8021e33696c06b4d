"""The kinds of column that an estimator's `fit` takes, as annotations of its arguments.

The command line reads them to build its options, and `check-device` and the tests to simulate
suitable data. An argument that is annotated with `Any` is one column, and an outcome is then
continuous.
"""

import inspect
from typing import Annotated, Any

SeveralColumns = Annotated[Any, "one or more columns"]
Binary = Annotated[Any, "two classes"]
Categorical = Annotated[Any, "unordered classes"]
Ordinal = Annotated[Any, "ordered classes"]
Counts = Annotated[Any, "counts"]
Times = Annotated[Any, "times to an event"]


def role_of(estimator: Any, argument: str) -> Any:
    """The annotation of this argument of the estimator's `fit`, or None if it has no such one."""
    parameter = inspect.signature(estimator.fit).parameters.get(argument)
    return parameter and parameter.annotation


def required(function: Any) -> list[str]:
    """The names of a function's arguments that have no default."""
    parameters = inspect.signature(function).parameters.values()
    return [parameter.name for parameter in parameters if parameter.default is parameter.empty]
