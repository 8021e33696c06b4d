"""What every estimator shares."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, ClassVar, TypedDict, TypeVar

from bayesnp import chains
from bayesnp.chains import Chains, Run
from bayesnp.errors import InputError
from bayesnp.kernels.block import Model
from bayesnp.kernels.sweep import Sampler
from bayesnp.settings import Settings

E = TypeVar("E", bound="Estimator")

_NOT_YET = ("checkpoint", "executor")


class RunOptions(TypedDict, total=False):
    """The keywords of every `fit`, as `Run` describes them."""

    num_chains: int
    num_warmup: int
    num_samples: int
    thinning: int
    seed: int | None
    progress_bar: bool
    chain_method: str
    checkpoint: None
    executor: None


@dataclass(frozen=True)
class Estimator(Settings, ABC):
    """An immutable set of prior settings.

    A model's `fit` turns the user's tables into a `_training_type`: a dataclass of arrays
    and plain values that is saved with the draws. All else is derived from that.
    """

    _training_type: ClassVar[type]
    _result_type: ClassVar[type]
    _run_defaults: ClassVar[dict[str, int]] = {}
    _table_roles: ClassVar[tuple[str, ...]] = ()
    """The arguments of `fit` that take several columns on the command line."""

    @abstractmethod
    def _sampler(self, training: Any) -> Sampler: ...

    @abstractmethod
    def _data(self, training: Any) -> Any:
        """The arguments of the NumPyro model, or a list with each chain's own."""

    @property
    def model(self) -> Model:
        """The NumPyro function that defines the model. A result has its `model_arguments`."""
        return self._sampler(None).model

    def _fit(self, training: Any, options: Mapping[str, Any]) -> Any:
        drawn = self._sample(training, read_run({**self._run_defaults, **options}))
        return self._result_type(self, training, drawn)._checked()

    def _sample(self, training: Any, run: Run) -> Chains:
        return chains.sample(self._sampler(training), self._data(training), run)

    def _extend(self, training: Any, drawn: Chains, total: Run) -> Chains:
        return chains.extend(self._sampler(training), self._data(training), drawn, total)


def read_run(options: Mapping[str, Any]) -> Run:
    keywords = dict(options)
    for name in _NOT_YET:
        if keywords.pop(name, None) is not None:
            raise InputError(f"This version has no {name}. Run in parts with save and extend.")
    if unknown := keywords.keys() - {spec.name for spec in fields(Run)}:
        raise TypeError(f"fit() got an unexpected keyword argument {min(unknown)!r}")
    return Run(**keywords)


def documented(cls: type[E]) -> type[E]:
    """Spell out the settings and the keywords of `fit`, for `help` and for completion."""
    fit = vars(cls)["fit"]
    cls.__doc__ = f"{inspect.getdoc(cls)}\n\n{cls._describe()}"
    fit.__doc__ = f"{inspect.getdoc(fit)}\n\n{Run._describe(**cls._run_defaults)}"
    defaults = Run._defaults() | cls._run_defaults | dict.fromkeys(_NOT_YET)
    signature = inspect.signature(fit)
    *own, _ = signature.parameters.values()
    keyword = inspect.Parameter.KEYWORD_ONLY
    shared = [inspect.Parameter(name, keyword, default=value) for name, value in defaults.items()]
    fit.__signature__ = signature.replace(parameters=[*own, *shared])
    return cls
