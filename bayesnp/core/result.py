"""What every result shares."""

import html
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Self, TypeVar

import jax
import numpy as np
import pandas as pd
import xarray as xr

from bayesnp.core import predictive
from bayesnp.core.estimator import Estimator
from bayesnp.driver.chains import CAPPED, PREDICTIVE, SEED, Chains, Run
from bayesnp.errors import InputError
from bayesnp.inputs.settings import whole
from bayesnp.runtime import memory
from bayesnp.runtime.jax_settings import own_jax_settings
from bayesnp.runtime.keys import key_data
from bayesnp.saving import forests, records, storage
from bayesnp.saving.atomic import PathLike
from bayesnp.saving.kept_draws import PackedForests
from bayesnp.summaries import convergence, diagnostics
from bayesnp.summaries.arrays import by_draw
from bayesnp.version import __version__

if TYPE_CHECKING:
    from matplotlib.figure import Figure

E = TypeVar("E", bound=Estimator)
T = TypeVar("T")

_ONE_CHAIN: dict[str, Any] = {"num_chains": 1, "chains_per_start": 1, "thinning": 1}


class _Recorded(dict[str, Any]):
    """The recorded sites. Asking for one that `keep` left out is an error that says so."""

    def __init__(self, sites: dict[str, Any], keepable: dict[str, tuple[str, ...]]) -> None:
        super().__init__(sites)
        self.keepable = keepable

    def __missing__(self, site: str) -> Any:
        for name, sites in self.keepable.items():
            if site in sites:
                raise InputError(
                    f"This needs draws that were not kept. Refit with {name!r} in keep."
                )
        raise KeyError(site)

    def whole(self) -> dict[str, Any]:
        """All of them in a plain dictionary, which JAX takes."""
        large = (site for sites in self.keepable.values() for site in sites)
        return dict(self) | {site: self[site] for site in large}


class Result(ABC, Generic[E, T]):
    """The draws of a fit, in the user's units and names."""

    _tables: ClassVar[tuple[str, ...]] = ()
    """The methods that `bayesnp table` prints."""

    def __init__(self, estimator: E, training: T, drawn: Chains) -> None:
        self.estimator, self._training, self._chains = estimator, training, drawn

    @abstractmethod
    def _variables(self) -> dict[str, xr.DataArray]:
        """What ArviZ is shown of the recorded sites."""

    @abstractmethod
    def _simulated(self, seed: int | None) -> xr.DataArray:
        """New data like `_observed`, from each draw."""

    @abstractmethod
    def _observed(self) -> xr.DataArray: ...

    @abstractmethod
    def _log_likelihood(self) -> xr.DataArray: ...

    @abstractmethod
    def plot(self) -> "Figure":
        """Draw the fit and its chains."""

    @cached_property
    def idata(self) -> Any:
        """The fit for ArviZ: `posterior`, `sample_stats` and `observed_data`."""
        return diagnostics.to_idata(self._groups)

    def summary(self, prob: float = 0.9) -> pd.DataFrame:
        """Means, equal-tailed intervals, effective sample sizes and R-hat."""
        return diagnostics.summarize(self._groups["posterior"], prob)

    def log_likelihood(self) -> xr.DataArray:
        """The log likelihood of each training row in each draw. Adds it to `idata` for `az.loo`."""
        self._check_room(8 * len(self._observed()), "The log likelihood")
        return self._publish("log_likelihood", self._log_likelihood())

    def posterior_predictive(self, *, seed: int | None = None) -> xr.DataArray:
        """New outcomes of the training rows, from each draw. Adds them to `idata`."""
        self._check_room(self._outcome_bytes, "The predictive draws")
        return self._publish("posterior_predictive", self._simulated(seed))

    def prior_predictive(self, num_samples: int = 500, *, seed: int | None = None) -> xr.DataArray:
        """Outcomes of the training rows under the prior. Adds them and `prior` to `idata`."""
        run = replace(self._chains.run, **_ONE_CHAIN, num_samples=num_samples)
        self._check_room(self._outcome_bytes, "The predictive draws", run)
        prior = self._under_prior(run, self._key(seed))
        self._add_group("prior", xr.Dataset(prior._prior_variables()))
        return self._publish("prior_predictive", prior._prior_outcomes(seed))

    def extend(
        self,
        num_samples: int,
        *,
        progress_bar: bool | None = None,
        checkpoint: PathLike | None = None,
        executor: Any = None,
        max_memory: float | None = None,
    ) -> Self:
        """Return the fit with `num_samples` more draws a chain, as one longer run would give."""
        run = self._chains.run
        changes: dict[str, Any] = {
            "num_samples": run.num_samples + whole(1).check("num_samples", num_samples),
            "progress_bar": progress_bar,
            "checkpoint": checkpoint,
            "executor": executor,
            "max_memory": max_memory,
        }
        total = replace(run, **{name: v for name, v in changes.items() if v is not None})
        longer = self.estimator._sample(self._training, total, self._chains)
        return type(self)(self.estimator, self._training, longer)._checked()

    def model_arguments(self) -> dict[str, Any]:
        """The keywords with which the estimator's `model` describes the training data."""
        data = self.estimator._data(self._training)
        with own_jax_settings(self.estimator._sampler(self._training).double):
            return jax.device_put(data[0] if isinstance(data, list) else data)

    def save(self, path: PathLike) -> None:
        """Write one netCDF file, which `bayesnp.load` opens. A failure leaves any old file."""
        contents = {
            "model": self.estimator._name,
            "settings": self.estimator,
            "training": self._training,
            "chains": self._chains,
        }
        storage.write(path, self._groups, contents)

    @classmethod
    def _restored(cls, kind: type[E], saved: Mapping[str, Any]) -> Self:
        """The inverse of `save`, from the file's contents and the estimator's class."""
        estimator = records.build(kind, saved["settings"])
        training = records.build(kind._training_type, saved["training"])
        drawn = records.build(Chains, saved["chains"])
        forests.check(drawn.sites, drawn.state, estimator._tree_priors(training))
        return cls(estimator, training, drawn)

    @cached_property
    def _groups(self) -> dict[str, xr.Dataset]:
        seen: Any = self._observed()
        attrs = {
            "inference_library": "bayesnp",
            "inference_library_version": __version__,
            "seed": str(self._chains.run.seed),
            "chains_per_start": self._chains.run.chains_per_start,
            "num_warmup": self._chains.run.num_warmup,
            "thinning": self._chains.run.thinning,
            "stopped": self._chains.stopped or "reached the given length",
        }
        return {
            "posterior": xr.Dataset(self._variables(), attrs=attrs),
            "sample_stats": xr.Dataset(self._stats()),
            "observed_data": seen if isinstance(seen, xr.Dataset) else self._for_arviz(seen),
        }

    @cached_property
    def _recorded(self) -> _Recorded:
        return _Recorded(self._chains.sites, self.estimator._keepable_in(self._training))

    def _under_prior(self, run: Run, key: np.ndarray) -> Self:
        """A result like this one, whose draws are from the prior and include the site `y`."""
        estimator, training = self.estimator, self._training
        sampler, data = estimator._sampler(training), estimator._data(training)
        sites = predictive.prior(sampler, key, run.num_samples, data)
        return type(self)(estimator, training, Chains(run, sites, {}, {}))

    def _prior_variables(self) -> dict[str, xr.DataArray]:
        return self._variables()

    def _prior_outcomes(self, seed: int | None) -> xr.DataArray:
        return self._simulated(seed)

    @property
    def _outcome_bytes(self) -> int:
        """Those of one predictive draw."""
        return self._observed().nbytes

    def _check_room(self, draw_bytes: int, what: str, run: Run | None = None) -> None:
        run = run or self._chains.run
        needed = run.num_chains * run.num_samples * draw_bytes
        memory.check(needed, what, "Use fewer draws, or fewer rows")

    def _stats(self) -> dict[str, xr.DataArray]:
        return {name: by_draw(values) for name, values in self._chains.stats.items()}

    def _add_group(self, name: str, group: xr.Dataset) -> None:
        diagnostics.add_group(self.idata, name, group)

    def _publish(self, group: str, outcome: xr.DataArray) -> xr.DataArray:
        self._add_group(group, self._for_arviz(outcome))
        return outcome.rename("y")

    def _for_arviz(self, outcome: xr.DataArray) -> xr.Dataset:
        """Its plots take numbers only, so labels become their places in `classes`."""
        if outcome.dtype.kind in "bOU":
            classes = pd.Index(self.classes)  # type: ignore[attr-defined]
            places = classes.get_indexer(outcome.to_numpy().ravel()).astype(np.int16)
            outcome = outcome.copy(data=places.reshape(outcome.shape))
        return outcome.to_dataset(name="y")

    def _key(self, seed: int | None, *stream: int) -> np.ndarray:
        """A key for predictive draws, from the fit's own seed unless given another."""
        seed = SEED.check("seed", seed)
        return key_data(self._chains.run.seed if seed is None else seed, PREDICTIVE, *stream)

    def _stop(self, why: str) -> None:
        self._chains = replace(self._chains, stopped=why)
        self._groups["posterior"].attrs["stopped"] = why

    def _checked(self) -> Self:
        self._check_finite()
        self._warn()
        return self

    def _check_finite(self) -> None:
        for name, draws in self._must_be_finite.items():
            if not np.isfinite(draws.value if isinstance(draws, PackedForests) else draws).all():
                raise FloatingPointError(
                    f"The draws of {name} are not finite. {self._likely_cause}"
                )

    @property
    def _must_be_finite(self) -> dict[str, Any]:
        return self._recorded

    @property
    def _likely_cause(self) -> str:
        return (
            "Look for extreme weights or prior settings; if there are none, report this as a bug."
        )

    @property
    def _judged(self) -> xr.Dataset:
        """The variables that must converge."""
        return self._groups["posterior"]

    @property
    def _fixed(self) -> set[str]:
        """The variables that the model may hold still."""
        return {name for name, value in vars(self.estimator).items() if value is not None}

    @cached_property
    def _verdicts(self) -> list[convergence.Verdict]:
        return convergence.judge(self._judged, self._fixed)

    def _warn(self) -> None:
        run, is_capped = self._chains.run, self._chains.stopped == CAPPED
        reached = self.estimator._of_driver(run).num_sweeps if is_capped else None
        convergence.warn_if_short(self._verdicts, run.num_samples, reached)

    def __repr__(self) -> str:
        estimator = self.estimator
        changed = ", ".join(
            f"{spec.name}={getattr(estimator, spec.name)!r}"
            for spec in fields(estimator)
            if getattr(estimator, spec.name) != spec.default
        )
        return (
            f"{type(estimator).__name__}({changed}) fit of {self._observed().name} on "
            f"{len(self._observed())} rows: {self._chains.describe()}"
        )

    def _repr_html_(self) -> str:
        table = self.summary().to_html(float_format="{:.4g}".format)
        return f"<p>{html.escape(repr(self))}</p>{table}"
