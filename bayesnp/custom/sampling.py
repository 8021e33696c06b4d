"""`sample` and `plan`."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd

from bayesnp.core.estimator import Estimator, Keepable
from bayesnp.core.run_options import RunOptions, release_of
from bayesnp.core.runner import Runner
from bayesnp.custom.bound import plain_function
from bayesnp.custom.planning import Plan, make_plan
from bayesnp.custom.result import Sampled, SampledResult
from bayesnp.kernels.block import Data, Model
from bayesnp.kernels.forest.prior import TreePrior
from bayesnp.kernels.sweep import Sampler
from bayesnp.saving import releases
from bayesnp.trees.binary_bart import BinaryBART

_SHARED_KEYWORDS = {"first_chain", "chains_per_start", "keep", "max_memory", "max_sweeps"}
"""The keywords of a run that go to the model instead, if it has an argument of that name."""


class _Runner(Runner):
    @classmethod
    def joined_training(cls, trainings: Sequence[Sampled]) -> Sampled:
        """A loaded fit lacks its model, so prefer one that has it."""
        return next((each for each in trainings if "plan" in vars(each)), trainings[0])


@dataclass(frozen=True)
class UserModel(Estimator):
    """Stands in for an estimator. A user's model has no settings."""

    _name = "user-model"
    _training_type = Sampled
    _result_type = SampledResult
    _runner_type = _Runner

    def _sampler(self, training: Sampled) -> Sampler:
        return training.plan.sampler

    def _data(self, training: Sampled) -> Data:
        return training.plan.data

    def _sweep_cost(self, training: Sampled) -> float:
        plan = training.plan
        rows = 300 + sum(map(np.size, training.observed.values()))
        cost = 0.5 * rows * len(plan.sampler.blocks)
        for name, (_, prior) in plan.data["forests"].items():
            is_conjugate = "conjugate" in training.blocks[f"{name}_trees"]
            cost += prior.num_trees * rows * (0.001 if is_conjugate else 0.07)
        return cost

    def _tree_priors(self, training: Sampled) -> dict[str, TreePrior]:
        forests = training.plan.data["forests"] if "plan" in vars(training) else {}
        return {f"{name}_trees": prior for name, (_, prior) in forests.items()}

    def _keepable(self, training: Sampled) -> Keepable:
        return {name: (name,) for name in training.sites}


def sample(model: Model, *args: Any, blocks: Mapping | None = None, **kwargs: Any) -> SampledResult:
    """Sample the posterior of your own NumPyro model.

    Forests, stick-breaking weights and cluster labels each get a Gibbs or Metropolis block, and all
    other sites are sampled by NUTS.

    Parameters
    ----------
    model : callable
        A NumPyro model, which may call `forest` and `stick_breaking`.
    *args : tuple
        The model's positional arguments.
    blocks : dict, optional
        Samplers that replace the automatic choice. A key is a site's name or a tuple of names. A
        value is "nuts", "slice" or "random_walk", a Gibbs function ``draw(key, values)``, or a
        function from a log density to a BlackJAX algorithm.
    **kwargs : dict
        The keywords of every estimator's `fit`, such as `seed` and `num_chains`, and the model's
        keyword arguments.

    Returns
    -------
    SampledResult
        The draws, with methods to predict and to summarise them.

    Examples
    --------
    >>> import numpyro
    >>> import numpyro.distributions as dist
    >>> import bayesnp as bnp
    >>> def model(X, y=None):
    ...     f = bnp.forest("f", X, scale=10.0)
    ...     numpyro.sample("y", dist.Normal(14 + f, 1.0), obs=y)
    >>> table = bnp.datasets.friedman(200)
    >>> fit = bnp.sample(model, table.filter(like="x"), y=table["y"], seed=0)
    """
    names = RunOptions.__annotations__.keys() - (
        _SHARED_KEYWORDS & set(inspect.signature(plain_function(model)).parameters)
    )
    options = {name: kwargs.pop(name) for name in names if name in kwargs}
    text_splits = releases.as_meant_in(release_of(options), BinaryBART()).text_splits
    return UserModel()._fit(Sampled.of(_plan(model, args, kwargs, blocks, text_splits)), options)


def plan(model: Model, *args: Any, blocks: Mapping | None = None, **kwargs: Any) -> pd.DataFrame:
    """Show how `sample` would update each latent site, without sampling.

    Parameters
    ----------
    model : callable
        A NumPyro model, which may call `forest` and `stick_breaking`.
    *args : tuple
        The model's positional arguments.
    blocks : dict, optional
        Samplers that replace the automatic choice. A key is a site's name or a tuple of names. A
        value is "nuts", "slice" or "random_walk", a Gibbs function ``draw(key, values)``, or a
        function from a log density to a BlackJAX algorithm.
    **kwargs : dict
        The model's keyword arguments.

    Returns
    -------
    pandas.DataFrame
        The `block` of each site, in the order of a sweep.
    """
    return _plan(model, args, kwargs, blocks).table


def _plan(
    model: Model, args: tuple, kwargs: dict, blocks: Mapping | None, text_splits: str = "sets"
) -> Plan:
    double = jax.config.values["jax_enable_x64"]
    return make_plan(model, args, kwargs, blocks, double, text_splits=text_splits)
