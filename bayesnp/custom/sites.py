"""The sites that a user's model can declare."""

import math
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from bayesnp.errors import InputError
from bayesnp.inputs.encoder import Encoder
from bayesnp.inputs.settings import number, whole
from bayesnp.inputs.tables import Table, as_table
from bayesnp.kernels.forest import sets
from bayesnp.kernels.forest.prior import TreePrior
from bayesnp.kernels.forest.trees import Forest, Rules
from bayesnp.models.distributions.forests import ForestPrior
from bayesnp.models.distributions.sticks import LogStickBreaking
from bayesnp.trees.binary_bart import BinaryBART
from bayesnp.trees.binning import Binner


@dataclass(frozen=True, eq=False)
class Scheme:
    """How a forest bins a table. It is a static part of the forest, so it compares by content."""

    encoder: Encoder
    binner: Binner

    def bin(self, table: Table) -> Any:
        return self.binner.bin_table(table, self.encoder)

    def __hash__(self) -> int:
        return hash((self.encoder, self.binner.cuts.tobytes(), self.binner.set_words))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Scheme) and hash(self) == hash(other)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Trees:
    """The value of a forest's site: the trees, and the scheme by which they bin new rows."""

    forest: Forest
    scheme: Scheme = field(metadata={"static": True})

    @property
    def shape(self) -> tuple[int, ...]:
        return self.forest.shape

    @property
    def ndim(self) -> int:
        return self.forest.ndim

    def completed(self, key: Array) -> "Trees":
        """For one draw, make unseen levels follow a randomly chosen known level of each column."""
        rules, num_levels = self.forest.rules, self.scheme.binner.num_levels
        if rules.levels is None:
            return self
        bins = 1 + jax.random.randint(key, num_levels.shape, 0, num_levels)
        rules = rules._replace(levels=sets.with_stand_ins(rules.levels, bins[rules.variable]))
        return Trees(Forest(rules, self.forest.value), self.scheme)


@dataclass(frozen=True, eq=False)
class Source:
    """The arguments of `forest`. Only a draw from the prior needs cuts learned from this table."""

    name: str
    table: Table
    settings: BinaryBART

    @cached_property
    def scheme(self) -> Scheme:
        encoder = Encoder.learn(self.table)
        return Scheme(
            encoder, Binner.learn(encoder.encode(self.table), encoder, self.settings._binning)
        )

    def prior(self, scheme: Scheme) -> TreePrior:
        return self.settings._tree_prior(scheme.binner, self.settings.num_trees)

    def stumps(self, scheme: Scheme) -> Trees:
        shape = self.settings.num_trees, 2**self.settings.max_depth
        return Trees(Forest(Rules.blank(shape, scheme.binner.set_words), jnp.zeros(shape)), scheme)


class TreesPrior(dist.Distribution):
    """BART's prior, under which the sum at any row has the standard deviation `scale`."""

    support = ForestPrior.support
    pytree_data_fields = ("scale",)
    pytree_aux_fields = ("source",)

    def __init__(self, source: Source, scale: Any) -> None:
        self.source, self.scale = source, scale
        super().__init__(validate_args=False)

    def expand(self, batch_shape: tuple[int, ...]) -> "TreesPrior":
        if math.prod(batch_shape) > 1:
            raise InputError(
                f"The forest {self.source.name!r} is inside a plate. Declare it outside."
            )
        return self

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        scheme = self.source.scheme
        return Trees(
            ForestPrior(self.source.prior(scheme), self._leaf).sample(key, sample_shape), scheme
        )

    def log_prob(self, value: Any) -> Array:
        return ForestPrior(self.source.prior(value.scheme), self._leaf).log_prob(value.forest)

    def log_prob_of_parameters(self, value: Trees) -> Array:
        """The part of `log_prob` that involves `scale`, without the costly part of the rules."""
        return jnp.sum(value.forest.rules.is_leaf * self._leaf.log_prob(value.forest.value))

    @property
    def _leaf(self) -> dist.Normal:
        return dist.Normal(0.0, self.scale / self.source.settings.num_trees**0.5)


def forest(
    name: str,
    X: Any,
    *,
    num_trees: int = 50,
    scale: Any = None,
    max_depth: int = 6,
    split_base: float = 0.95,
    split_power: float = 2.0,
) -> Array:
    """Declare a sum of trees in a NumPyro model, outside any plate.

    The sum has prior mean 0, so centre the outcome or add an intercept.

    Parameters
    ----------
    name : str
        The name of the deterministic site that holds the sum. The trees are the site
        ``{name}_trees``.
    X : DataFrame or array-like
        The predictors. They must be data that no site affects, built with NumPy or pandas.
    num_trees : int, default 50
        The number of trees.
    scale : float or jax.Array, optional
        The prior standard deviation of the sum at any row. If not given, it is learned, as the
        half-Cauchy site ``{name}_scale``.
    max_depth : int, default 6
        The most splits from a tree's root to a leaf.
    split_base : float, default 0.95
        α in the prior probability α / (1 + d)^β that a node at depth d splits.
    split_power : float, default 2.0
        β in that probability. A larger β gives shallower trees.

    Returns
    -------
    jax.Array
        The sum of the trees at each row of `X`.
    """
    if isinstance(X, jax.core.Tracer):
        raise InputError(
            f"The table of the forest {name!r} is traced by JAX. Pass data that no site affects, "
            "and build it with NumPy or pandas."
        )
    if scale is None:
        scale = numpyro.sample(f"{name}_scale", dist.HalfCauchy(1.0))
    elif not isinstance(scale, Array):
        scale = number(0).check("scale", scale)
    elif scale.ndim:
        raise InputError(f"The scale of the forest {name!r} is an array. Give one number.")
    settings = BinaryBART(
        num_trees, max_depth=max_depth, split_base=split_base, split_power=split_power
    )
    source = Source(name, as_table(X), settings)
    trees = numpyro.sample(f"{name}_trees", TreesPrior(source, scale))
    return numpyro.deterministic(name, trees.forest(jnp.asarray(trees.scheme.bin(source.table))))


def stick_breaking(name: str, concentration: Any, max_clusters: int = 20) -> Array:
    """Declare the weights of a truncated Dirichlet process in a NumPyro model.

    In a plate, or with an array of concentrations, there is a set of weights for each element.

    Parameters
    ----------
    name : str
        The name of the deterministic site that holds the weights. Their logs are the site
        ``{name}_log``.
    concentration : float or array-like
        The concentration α, which may be a site. A larger α spreads the weight over more clusters.
    max_clusters : int, default 20
        The truncation level. The last cluster takes all the weight that is left.

    Returns
    -------
    jax.Array
        The weights, with the clusters on the last axis, as `Categorical` takes them.
    """
    size = whole(2).check("max_clusters", max_clusters)
    if not isinstance(concentration, Array):
        check = partial(number(0).check, "concentration")
        concentration = (
            np.vectorize(check)(concentration) if np.ndim(concentration) else check(concentration)
        )
    logs = numpyro.sample(f"{name}_log", LogStickBreaking(concentration, size))
    return numpyro.deterministic(name, jnp.exp(logs))
