"""The draws of a user's model."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from operator import itemgetter
from typing import TYPE_CHECKING, Any, Self

import jax
import numpy as np
import pandas as pd
import xarray as xr
from jax import Array, lax

from bayesnp.core.checks import require_finite
from bayesnp.core.result import Result
from bayesnp.custom import new_rows, warning_signs
from bayesnp.custom.bound import Bound, is_kept, is_latent, is_outcome, sources
from bayesnp.custom.planning import FREE_STICKS, Plan, make_plan
from bayesnp.custom.sites import Trees
from bayesnp.custom.weights import DIRICHLET
from bayesnp.errors import InputError, listing, warn
from bayesnp.inputs.settings import whole
from bayesnp.kernels.block import Model, Sites
from bayesnp.kernels.probes import probe_rows
from bayesnp.kernels.target import draw_sites, run_model, site_log_prob
from bayesnp.runtime.jax_settings import own_jax_settings
from bayesnp.runtime.jit import Jit
from bayesnp.runtime.keys import as_key
from bayesnp.saving import fingerprints
from bayesnp.saving.kept_draws import PackedForests
from bayesnp.saving.records import without_slashes
from bayesnp.summaries import diagnostics, replicate_checks
from bayesnp.summaries.arrays import by_draw
from bayesnp.summaries.fit_checks import Check, Cures
from bayesnp.trees.boxes import Boxes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ELEMENTS = 30
_VALUE = itemgetter("value")


@dataclass(eq=False)
class Sampled:
    """The training data of a user's model. A file holds no code, so a loaded fit has no `plan`."""

    name: str
    observed: dict[str, np.ndarray]
    blocks: dict[str, str]
    double: bool
    sites: tuple[str, ...] = ()
    fingerprint: dict[str, Any] = field(default_factory=dict)
    text_splits: str = "single"  # the rule in files from before there was a choice

    @classmethod
    def of(cls, plan: Plan) -> Self:
        name = getattr(plan.bound.model, "__name__", "model")
        blocks, observed = plan.table["block"].to_dict(), dict(plan.data["y"])
        double, text_splits = plan.sampler.double, plan.bound.text_splits
        sampled = cls(name, observed, blocks, double, plan.sites, plan.fingerprint, text_splits)
        vars(sampled)["plan"] = plan
        return sampled

    @cached_property
    def plan(self) -> Plan:
        raise InputError(
            "A file holds no code. Give the model again: fit.attach(model, *args, **kwargs)."
        )


class SampledResult(Result[Any, Sampled]):
    """A fit of your own model, from `sample`.

    Its posterior has every latent and deterministic site, except the forests' trees.
    """

    @property
    def plan(self) -> pd.DataFrame:
        """A table of the `block` that updated each latent site, in the order of a sweep."""
        return pd.Series(self._training.blocks, name="block").rename_axis("site").to_frame()

    def attach(
        self, model: Model, *args: Any, blocks: Mapping | None = None, **kwargs: Any
    ) -> Self:
        """Give a loaded fit its model again, so that it can predict and be extended.

        A saved file holds no code. The arguments must be those that `sample` was given.

        Parameters
        ----------
        model : callable
            A NumPyro model, which may call `forest` and `stick_breaking`.
        *args : tuple
            The model's positional arguments.
        blocks : dict, optional
            Samplers that replace the automatic choice. A key is a site's name or a tuple of names.
            A value is "nuts", "slice" or "random_walk", a Gibbs function ``draw(key, values)``, or
            a function from a log density to a BlackJAX algorithm.
        **kwargs : dict
            The model's keyword arguments.

        Returns
        -------
        SampledResult
            The same draws, with the model.
        """
        fitted = self._training
        as_fitted = fitted.text_splits, DIRICHLET in fitted.blocks.values()
        plan = make_plan(model, args, kwargs, blocks, fitted.double, False, *as_fitted)
        attached = Sampled.of(plan)
        # A later release may choose another block for a forest, and the forest's state is valid for
        # any of them.
        if _kinds(attached.blocks) != _kinds(fitted.blocks) or not all(
            np.array_equal(attached.observed.get(k, ()), v) for k, v in fitted.observed.items()
        ):
            raise InputError(
                "The model's sites or data are not those of the fit. Give the same as to sample."
            )
        # The arguments may come in another container, so compare only the forests and densities
        # that they lead to.
        old, new = (
            {f"data.{k}": v for k, v in each.fingerprint.items() if not k.startswith("argument")}
            for each in (fitted, attached)
        )
        if old and (changed := fingerprints.difference(old, new)):
            warn(f"The model may not be that of the fit: {changed}. Give the same as to sample.")
        return type(self)(self.estimator, attached, self._chains)

    def get_samples(self) -> dict[str, Any]:
        """Give the draws in the form that NumPyro's `Predictive` and `log_likelihood` take.

        Returns
        -------
        dict
            The draws of each latent site, with the chains joined along the first axis.
        """
        schemes, samples = self._training.plan.schemes, {}
        for name in self._training.blocks:
            draws = (
                Trees(schemes[name].binner.completed(self._recorded[name]).unpack(), schemes[name])
                if name in schemes
                else self._recorded[name]
            )
            samples[name] = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), draws)
        return samples

    def posterior_predictive(  # type: ignore[override]
        self, *args: Any, seed: int | None = None, **kwargs: Any
    ) -> xr.Dataset:
        """Simulate the outcomes and the deterministic sites, once from each draw.

        New rows get new values of the latent sites that each row has, such as cluster labels. An
        observed site that feeds another keeps the value that it is given.

        Parameters
        ----------
        *args : tuple
            New positional arguments of the model. With no arguments at all, the training ones are
            used, and the outcomes are added to `idata`.
        seed : int, optional
            The seed of the random draws. If not given, the fit's own seed is used.
        **kwargs : dict
            New keyword arguments of the model.

        Returns
        -------
        xarray.Dataset
            A variable for each site, with dimensions (chain, draw) and then the site's.
        """
        bound = self._training.plan.bound
        if args or kwargs:
            return self._predicted(replace(bound, args=args, kwargs=kwargs), seed)
        simulated = self._simulated(seed)
        diagnostics.add_group(
            self.idata,
            "posterior_predictive",
            simulated[list(map(without_slashes, bound.outcomes))],
        )
        return simulated

    def prior_predictive(self, num_samples: int = 500, *, seed: int | None = None) -> Any:
        """Simulate the outcomes under the prior.

        They are also added to `idata`, with every other site in the group `prior`.

        Parameters
        ----------
        num_samples : int, default 500
            The number of draws.
        seed : int, optional
            The seed of the random draws. If not given, the fit's own seed is used.

        Returns
        -------
        xarray.Dataset
            A variable for each outcome, as one chain, with dimensions (chain, draw) and then the
            site's.
        """
        plan = self._training.plan
        count = whole(1).check("num_samples", num_samples)

        def one(key: Array) -> Sites:
            sites = draw_sites(plan.bound, key, {"y": None})
            return {name: v for name, v in sites.items() if not isinstance(v, Trees)}

        with own_jax_settings(self._training.double):
            keys = jax.random.split(as_key(self._key(seed)), count)
            try:
                prior_draws = Jit(lambda keys: lax.map(one, keys))(keys)
            except NotImplementedError as error:
                raise InputError("A site's prior gives no draws. Make each proper.") from error
        sites = {name: np.asarray(draws)[None] for name, draws in prior_draws.items()}
        outcomes = xr.Dataset(_by_site({name: sites.pop(name) for name in plan.bound.outcomes}))
        diagnostics.add_group(self.idata, "prior", xr.Dataset(self._shown(sites)))
        diagnostics.add_group(self.idata, "prior_predictive", outcomes)
        return outcomes

    def log_likelihood(self) -> Any:
        """Give the log density of each observed value in each draw, and add it to `idata`.

        Returns
        -------
        xarray.DataArray or xarray.Dataset
            The log densities, with dimensions (chain, draw) and then the site's. With several
            observed sites, a Dataset has a variable for each.
        """
        log_densities = self._log_likelihood()
        diagnostics.add_group(self.idata, "log_likelihood", log_densities)
        return (
            log_densities if len(log_densities) != 1 else log_densities[next(iter(log_densities))]
        )

    def summary(self, prob: float = 0.9) -> pd.DataFrame:
        """Summarise each site, with its convergence diagnostics.

        An axis of more than 30 elements is shown by ten of them.

        Parameters
        ----------
        prob : float, default 0.9
            The posterior probability that each interval holds.

        Returns
        -------
        pandas.DataFrame
            A row for each scalar, with `mean`, `sd`, `lower`, `upper`, `mcse_mean`, `ess_bulk`,
            `ess_tail` and `r_hat`.
        """
        return diagnostics.summarize(self._brief, prob)

    def plot(self) -> "Figure":
        """Draw the posterior and the chains of the first element of up to eight sites.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        from bayesnp.custom import plots

        return plots.traces(self._brief[list(self._brief)[:8]])

    @property
    def _brief(self) -> xr.Dataset:
        """The posterior, with each long axis reduced to ten of its elements."""
        posterior = self._groups["posterior"]
        long = (
            dim
            for dim in set(posterior.dims) - {"chain", "draw"}
            if posterior.sizes[dim] > _MOST_ELEMENTS
        )
        return posterior.isel({dim: probe_rows(posterior.sizes[dim]) for dim in long})

    def _predicted(self, bound: Bound, seed: int | None) -> xr.Dataset:
        plan = self._training.plan
        with own_jax_settings(self._training.double):
            fresh = set() if bound is plan.bound else new_rows.sites_of_other_rows(plan, bound)
            bound = replace(bound, outcomes=new_rows.final_outcomes(plan))
        return self._each_draw(bound, None, _VALUE, seed, fresh)

    def _each_draw(
        self,
        bound: Bound,
        y: Any,
        read: Callable[[dict], Array],
        seed: int | None,
        fresh: Collection[str] = (),
    ) -> xr.Dataset:
        """Run the model on each draw, and `read` its sites. The `fresh` ones are drawn anew."""
        schemes = self._training.plan.schemes
        with own_jax_settings(self._training.double):
            trace = bound.survey(schemes, y)
            forests, given = sources(trace), self._kept_latents(trace, fresh)
            for site, source in forests.items():
                boxes = Boxes.of(schemes[site].binner.completed(self._recorded[site]))
                given[source.name] = boxes(schemes[site].bin(source.table))
            held = {name for name in (*given, *forests) if is_latent(trace[name])}
            shown = [k for k, site in trace.items() if is_kept(site) or is_outcome(site)]
            names = bound.outcomes if y is not None else [k for k in shown if k not in held]

            def one(draw: tuple[Array, Sites]) -> Sites:
                stumps = {site: source.stumps(schemes[site]) for site, source in forests.items()}
                sites = run_model(bound, draw[1] | stumps, {"y": y}, draw[0])
                return {name: read(sites[name]) for name in names}

            run = self._chains.run
            keys = jax.random.split(as_key(self._key(seed)), (run.num_chains, run.num_samples))
            draws = Jit(lambda inputs: lax.map(lambda chain: lax.map(one, chain), inputs))(
                (keys, given)
            )
        return xr.Dataset(_by_site({name: np.asarray(draws[name]) for name in names}))

    def _kept_latents(self, trace: dict[str, Any], fresh: Collection[str]) -> Sites:
        """The draws of the latent sites that remain valid for the rows of `trace`."""
        latent = (k for k in self._training.blocks if k in trace and is_latent(trace[k]))
        kept = {name: self._recorded[name] for name in latent}
        kept = {k: v for k, v in kept.items() if isinstance(v, np.ndarray)}
        redrawn = [
            k for k, v in kept.items() if k in fresh or v.shape[2:] != trace[k]["like"].shape
        ]
        if continuous := [name for name in redrawn if kept[name].dtype.kind == "f"]:
            warn(
                f"Site {listing(continuous)} is of other rows or has a new shape, so it is drawn "
                "from its prior."
            )
        return {name: draws for name, draws in kept.items() if name not in redrawn}

    def _simulated(self, seed: int | None) -> Any:
        return self._predicted(self._training.plan.bound, seed)

    def _variables(self) -> dict[str, xr.DataArray]:
        return self._shown(self._recorded)

    def _shown(self, sites: dict[str, Any]) -> dict[str, xr.DataArray]:
        hidden = [name for name, block in self._training.blocks.items() if "sticks" in block]
        shown = {
            k: v for k, v in sites.items() if not isinstance(v, PackedForests) and k not in hidden
        }
        return _by_site(shown)

    def _stats(self) -> dict[str, xr.DataArray]:
        return _by_site(self._chains.stats)

    def _observed(self) -> Any:
        observed = _by_site({name: v[None, None] for name, v in self._training.observed.items()})
        return xr.Dataset({k: v.isel(chain=0, draw=0, drop=True) for k, v in observed.items()})

    def _log_likelihood(self) -> Any:
        plan = self._training.plan
        return self._each_draw(plan.bound, plan.data["y"], site_log_prob, None)

    def _checks(self) -> Iterable[Check]:
        simulated, rng = self._thinned(replicate_checks.NUM_DRAWS)._simulated(None), self._rng()
        for name, observed in self._observed().items():
            yield from replicate_checks.of_replicates(
                observed, simulated[name], pd.DataFrame(), rng
            )

    @property
    def _cures(self) -> Cures:
        names = "ties", "range", "distribution", "correlation"
        return dict.fromkeys(names, "Give that site a distribution that allows for this.")

    def _check_finite(self) -> None:
        last = {name: self._chains.state.get(f"sites.{name}", 0) for name in self._training.blocks}
        latent = last | {name: draws for name, draws in self._recorded.items() if name in last}
        require_finite(latent, "Look for an improper posterior, or a fault in a block of your own.")

    @property
    def _judged(self) -> xr.Dataset:
        """Labels and arrays by cluster are left out, as chains number clusters differently."""
        posterior, blocks = self._groups["posterior"], self._training.blocks
        if not (counts := self._cluster_counts):
            return posterior
        forests = {
            without_slashes(site.removesuffix("_trees"))
            for site in blocks
            if site.endswith("_trees")
        }
        lengths = counts | {count - 1 for count in counts}  # sticks have one break fewer
        labels = {without_slashes(site) for site, block in blocks.items() if block == "labels"}

        def is_comparable(name: Any, draws: xr.DataArray) -> bool:
            if name in labels:
                return False
            is_by_cluster = draws.dtype.kind != "f" or lengths & set(draws.shape[2:])
            return name in forests or draws.ndim == 2 or not is_by_cluster

        return posterior[[name for name, draws in posterior.items() if is_comparable(name, draws)]]

    @property
    def _cluster_counts(self) -> set[int]:
        """The number of sticks of each process, and of values that each site of labels takes."""
        counts = set()
        for site, block in self._training.blocks.items():
            if block in ("sticks", FREE_STICKS):
                counts.add(self._chains.state[f"sites.{site}"].shape[-1])
            elif block == "labels":
                draws = self._recorded.get(site, self._chains.state[f"sites.{site}"])
                counts.add(int(draws.max()) + 1)
        return counts

    @property
    def _fixed(self) -> set[str]:
        """Any deterministic site may be a constant."""
        latent = set(map(without_slashes, self._training.blocks))
        return set(map(str, self._groups["posterior"])) - latent

    def _warn(self) -> None:
        if not warning_signs.check(self._training.blocks, self._chains):
            super()._warn()

    def __repr__(self) -> str:
        training = self._training
        return (
            f"{training.name}, sampled at {len(training.blocks)} sites: {self._chains.describe()}"
        )


def _kinds(blocks: dict[str, str]) -> dict[str, str]:
    return {site: "forest" if how.startswith("forest") else how for site, how in blocks.items()}


def _by_site(sites: dict[str, np.ndarray]) -> dict[str, xr.DataArray]:
    named = {without_slashes(name): draws for name, draws in sites.items()}
    return {name: _labelled(name, draws) for name, draws in named.items()}


def _labelled(name: str, draws: np.ndarray) -> xr.DataArray:
    return by_draw(
        draws,
        **{f"{name}_dim_{axis}": np.arange(size) for axis, size in enumerate(draws.shape[2:])},
    )
