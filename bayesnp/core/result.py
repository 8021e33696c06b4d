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
        """The fit for ArviZ, with the groups `posterior`, `sample_stats` and `observed_data`.

        It is an `InferenceData` under ArviZ 0.23, and a `DataTree` under ArviZ 1. The outcome is
        called `y`.
        """
        return diagnostics.to_idata(self._groups)

    def summary(self, prob: float = 0.9) -> pd.DataFrame:
        """Summarise each variable of the posterior, with its convergence diagnostics.

        Parameters
        ----------
        prob : float, default 0.9
            The posterior probability that each equal-tailed interval holds.

        Returns
        -------
        pandas.DataFrame
            A row for each scalar, with `mean`, `sd`, `lower`, `upper`, `mcse_mean`, `ess_bulk`,
            `ess_tail` and `r_hat`. If chains share starting points, it adds `nested_r_hat`.
        """
        return diagnostics.summarize(self._groups["posterior"], prob)

    def log_likelihood(self) -> xr.DataArray:
        """Give the log likelihood of each training row in each draw.

        It is also added to `idata`, where `arviz.loo` finds it.

        Returns
        -------
        xarray.DataArray
            The log likelihoods, with dimensions (chain, draw, row).
        """
        self._check_room(8 * len(self._observed()), "The log likelihood")
        return self._publish("log_likelihood", self._log_likelihood())

    def posterior_predictive(self, *, seed: int | None = None) -> xr.DataArray:
        """Simulate new outcomes of the training rows, one set from each draw.

        They are also added to `idata`.

        Parameters
        ----------
        seed : int, optional
            The seed of the random draws. If not given, the fit's own seed is used.

        Returns
        -------
        xarray.DataArray
            The outcomes, with dimensions (chain, draw) and then those of the observed outcome.
        """
        self._check_room(self._outcome_bytes, "The predictive draws")
        return self._publish("posterior_predictive", self._simulated(seed))

    def prior_predictive(self, num_samples: int = 500, *, seed: int | None = None) -> xr.DataArray:
        """Simulate outcomes of the training rows under the prior.

        They are also added to `idata`, along with the group `prior`. Priors are scaled to the data,
        so the outcomes are in the data's units.

        Parameters
        ----------
        num_samples : int, default 500
            The number of draws.
        seed : int, optional
            The seed of the random draws. If not given, the fit's own seed is used.

        Returns
        -------
        xarray.DataArray
            The outcomes, as one chain, with dimensions (chain, draw) and then those of the observed
            outcome.
        """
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
        """Run every chain for longer.

        The new draws are those that one longer run would have given. This result is left as it is.

        Parameters
        ----------
        num_samples : int
            The number of draws to add to each chain, at the fit's thinning.
        progress_bar : bool, optional
            Whether to show progress. If not given, as in the fit.
        checkpoint : str or path-like, optional
            A folder that keeps the run as it goes, so that the same call resumes it.
        executor : distributed.Client, optional
            A Dask client, whose workers run the chains.
        max_memory : float, optional
            The memory for the chains and their draws, in GB.

        Returns
        -------
        Result
            A result of the same class, with the old draws and the new.
        """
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
        """Give the keywords with which the estimator's `model` describes the training data.

        They are in the model's standardised units, and their form may change between releases.

        Returns
        -------
        dict
            The keywords, as JAX arrays and tuples of them.
        """
        data = self.estimator._data(self._training)
        with own_jax_settings(self.estimator._sampler(self._training).double):
            return jax.device_put(data[0] if isinstance(data, list) else data)

    def save(self, path: PathLike) -> None:
        """Write the fit to one netCDF file, which `bayesnp.load` opens.

        If writing fails, any file that was at the path is left as it was.

        Parameters
        ----------
        path : str or path-like
            The file to write. The usual suffix is ``.nc``.
        """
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
