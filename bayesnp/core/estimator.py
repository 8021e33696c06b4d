"""What every estimator shares."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import wraps
from typing import Any, ClassVar

from bayesnp.core.checks import checked
from bayesnp.core.lengthening import sample_until_converged
from bayesnp.core.run_options import has_lengths, read_run, release_of
from bayesnp.core.runner import Runner, runner_of
from bayesnp.core.truncation import Truncation
from bayesnp.inputs.role_checks import checking_roles
from bayesnp.inputs.settings import Settings
from bayesnp.kernels.block import Model
from bayesnp.kernels.forest.prior import TreePrior
from bayesnp.kernels.sweep import Sampler
from bayesnp.runtime.placement import warn_if_cpu_is_faster
from bayesnp.saving import releases

Keepable = dict[str, tuple[str, ...]]


@dataclass(frozen=True)
class Estimator(Settings, ABC):
    """An immutable set of prior settings.

    A model's `fit` declares the role of each argument, by which it is checked. It turns them into
    training data, and passes those to `_fit`. The training data are a dataclass of arrays and plain
    values, which is saved with the draws. A subclass names its classes, and defines the three
    abstract methods.
    """

    _name: ClassVar[str]
    """The model's key in the registry, which saved files hold."""
    _training_type: ClassVar[type]
    _result_type: ClassVar[type]
    _runner_type: ClassVar[type[Runner]] = Runner

    @abstractmethod
    def _sampler(self, training: Any) -> Sampler:
        """The NumPyro model and the blocks that update it. `training` may be None."""

    @abstractmethod
    def _data(self, training: Any) -> Any:
        """The arguments of the NumPyro model, or a list of them for each chain."""

    @abstractmethod
    def _sweep_cost(self, training: Any) -> float:
        """Roughly the microseconds of one chain's sweep on one core, from sizes alone."""

    def _keepable(self, training: Any) -> Keepable:
        """The names that `keep` takes, each with the large recorded sites that it needs."""
        return {}

    def _tree_priors(self, training: Any) -> dict[str, TreePrior]:
        """The prior of each forest site, against which a saved forest is checked."""
        return {}

    @property
    def _truncation(self) -> Truncation | None:
        """The limit on the number of clusters, if a default fit may raise it."""
        return None

    @property
    def model(self) -> Model:
        """The NumPyro function that defines the model.

        A result's `model_arguments` gives the keywords with which to call it.
        """
        return self._sampler(None).model

    def _fit(self, training: Any, options: Mapping[str, Any]) -> Any:
        """Sample the posterior, with the keywords that the user gave to `fit`."""
        runner = runner_of(self, training)
        run = read_run(options, runner.run_defaults)
        if run.executor is None:
            warn_if_cpu_is_faster(self._sweep_cost(training), run.num_chains)
        if has_lengths(options):
            return checked(self._result_type(self, training, runner.sample(run)))
        return checked(sample_until_converged(self, training, run))

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "fit" in vars(cls):
            cls.fit = _under_its_release(checking_roles(vars(cls)["fit"]))  # type: ignore[attr-defined]


def _under_its_release(fit: Callable[..., Any]) -> Callable[..., Any]:
    """Make a call that resumes an older release's checkpoint use that release's defaults."""

    @wraps(fit)
    def wrapper(self: Estimator, *args: Any, **kwargs: Any) -> Any:
        release = release_of({"checkpoint": kwargs.get("checkpoint")})
        return fit(releases.as_meant_in(release, self), *args, **kwargs)

    return wrapper
