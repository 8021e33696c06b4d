"""The models, by the name that the command line and saved files know them by."""

from importlib import import_module
from typing import Any, NamedTuple


class Entry(NamedTuple):
    module: str
    estimator: str
    summary: str

    def resolve(self) -> Any:
        return getattr(import_module(f"bayesnp.{self.module}"), self.estimator)


MODELS = {
    "bart": Entry("bart", "BART", "regression by a sum of trees"),
}


def name_of(estimator: object) -> str:
    classes = [cls.__name__ for cls in type(estimator).__mro__]
    return next(name for name, entry in MODELS.items() if entry.estimator in classes)
