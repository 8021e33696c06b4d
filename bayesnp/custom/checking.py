"""The joint test of a user's model and blocks."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import pandas as pd

from bayesnp.core import joint_test
from bayesnp.custom.bound import is_outcome
from bayesnp.custom.planning import Plan, make_plan
from bayesnp.custom.sites import Trees
from bayesnp.driver.chains import SEED
from bayesnp.errors import InputError, listing
from bayesnp.inputs.settings import whole
from bayesnp.kernels.block import Data, Model, Sites
from bayesnp.runtime.jax_settings import own_jax_settings
from bayesnp.runtime.keys import as_key, key_data

_LEAST_MOVED = 0.02
"""A site is stuck if it changes in less than this fraction of the problems."""


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """The outcome of `check_sampler`, which is true if the sampler passed.

    Attributes
    ----------
    table : pandas.DataFrame
        For each site and statistic, the z-scores of the change in the `mean` and in the `spread` of
        its ranks, and whether it `fails`.
    """

    table: pd.DataFrame

    @property
    def failed(self) -> list[str]:
        """The sites whose distribution changed, the worst first, and then those that never move."""
        table = self.table
        worst = (
            table.loc[table["fails"], ["mean", "spread"]]
            .abs()
            .max(axis=1)
            .sort_values(ascending=False)
        )
        return list(dict.fromkeys([*worst.index.get_level_values("site"), *self._stuck]))

    @property
    def passed(self) -> bool:
        """Whether no site failed."""
        return not self.failed

    @property
    def _stuck(self) -> list[str]:
        moved = self.table["moved"].drop("log density", level="statistic").groupby("site").max()
        return list(moved.index[moved < _LEAST_MOVED])

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        chance = f"A right sampler fails with chance {joint_test.FALSE_ALARM} at most."
        if self.passed:
            return (
                f"Passed: none of {len(self.table)} statistics changed its distribution. {chance}"
            )
        lines = [f"Failed at {listing(self.failed, 20)}. {chance}"]
        if self._stuck:
            lines.append(f"These hardly move: {listing(self._stuck, 20)}.")
        if len(wrong := self.table.loc[self.table["fails"], ["mean", "spread"]]):
            lines += [
                "An error in one block can spread to other sites. z-scores:",
                wrong.round(1).to_string(),
            ]
        return "\n".join(lines)


def check_sampler(
    model: Model,
    *args: Any,
    blocks: Mapping | None = None,
    num_problems: int = 2000,
    num_sweeps: int = 10,
    seed: int | None = 0,
    num_warmup: int = 0,
    **kwargs: Any,
) -> Report:
    """Test that the sampler of `sample` keeps the model's joint distribution.

    This is Geweke's joint test. It draws parameters and outcomes from the model, runs the sampler,
    and tests that no site's distribution has changed. The outcomes are the observed sites or,
    without any, the last site. A correct sampler fails with probability at most 0.001.

    Parameters
    ----------
    model : callable
        A NumPyro model. Its priors should give moderate draws.
    *args : tuple
        The model's positional arguments, which should hold only a few rows.
    blocks : dict, optional
        Samplers that replace the automatic choice. A key is a site's name or a tuple of names. A
        value is "nuts", "slice" or "random_walk", a Gibbs function ``draw(key, values)``, or a
        function from a log density to a BlackJAX algorithm.
    num_problems : int, default 2000
        The number of simulated data sets. A small error needs more of them to show.
    num_sweeps : int, default 10
        The number of sweeps on each data set.
    seed : int, default 0
        The seed of the simulations.
    num_warmup : int, default 0
        The number of sweeps that tune the blocks on each data set first, as a fit would.
    **kwargs : dict
        The model's keyword arguments.

    Returns
    -------
    Report
        Whether the sampler `passed`, the sites that `failed`, and a `table` of z-scores.
    """
    count = whole(50).check("num_problems", num_problems)
    sweeps = whole(1).check("num_sweeps", num_sweeps)
    warmup = whole(0).check("num_warmup", num_warmup)
    plan = make_plan(model, args, kwargs, blocks, jax.config.values["jax_enable_x64"], outcome=True)
    with own_jax_settings(plan.sampler.double):
        for name, site in plan.bound.survey(y=plan.data["y"]).items():
            if site["type"] == "sample" and (
                site["scale"] is not None or site["is_observed"] != is_outcome(site)
            ):
                raise InputError(
                    f"Site {name!r} is a factor or is scaled, and cannot be simulated. Drop that."
                )

        def one(key: Any, data: Data) -> Any:
            def outcome(sites: Sites) -> Sites:
                return {name: sites[name] for name in plan.bound.outcomes}

            return joint_test.one_problem(
                key, plan.sampler, data, partial(_statistics, plan), sweeps, outcome, False, warmup
            )

        keys = jax.random.split(as_key(key_data(SEED.check("seed", seed))), count)  # type: ignore[arg-type]
        before_and_after = joint_test.all_problems(one, keys, plan.data)
    return Report(joint_test.compare(*before_and_after).rename_axis(["site", "statistic"]))


def _statistics(plan: Plan, sites: Sites, data: Data) -> joint_test.Statistics:
    """The scalar summaries of a state whose distributions the joint test compares."""
    statistics = {
        (name, "log density"): total for name, total in plan.bound.totals(sites, data).items()
    }
    for name, value in sites.items():
        if isinstance(value, Trees):
            rules = value.forest.rules
            summaries = {
                "splits": rules.is_split.sum(),
                "cuts": rules.high.sum(),
                "columns": rules.variable.sum(),
            }
        elif value.size == 1:
            summaries = {"value": value.ravel()[0]}
        else:
            summaries = {
                "first": value.ravel()[0],
                "last": value.ravel()[-1],
                "sum": value.sum(),
                "spread": value.std(),
            }
        # Round, so that floating-point error in a constant, such as a sum of weights, does not look
        # like a change.
        statistics |= {(name, label): jnp.round(1.0 * x, 4) for label, x in summaries.items()}
    return statistics
