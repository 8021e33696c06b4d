"""The settings that all tree models share."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from bayesnp.core.estimator import Estimator, Keepable
from bayesnp.errors import InputError
from bayesnp.inputs.settings import (
    PROBABILITY,
    SWITCH,
    number,
    one_of,
    optional,
    setting,
    some_of,
    whole,
)
from bayesnp.kernels.block import Data
from bayesnp.kernels.forest.native import library
from bayesnp.kernels.forest.prior import TreePrior
from bayesnp.models.trees.forest_blocks import TREES_OF
from bayesnp.runtime.model_arrays import padded
from bayesnp.trees.binning import Binner, Binning
from bayesnp.trees.data import Rows

_PASSES = {
    "grow": ["grow_prune"],
    "prune": [],
    "informed": ["informed", "recut"],
    "change": ["change"],
    "swap": ["swap"],
}
MOVES = some_of(*_PASSES)


@dataclass(frozen=True, kw_only=True)
class TreeEstimator(Estimator):
    moves: tuple[str, ...] = setting(
        ("informed",),
        MOVES,
        "The moves that update a tree, from grow, prune, informed, change and swap.",
    )
    max_depth: int = setting(6, whole(1, 12), "Most splits from a root to a leaf.")
    num_cuts: int = setting(100, whole(1, 10_000), "Most cut points of a numeric column.")
    split_prior: str = setting(
        "polynomial",
        one_of("polynomial", "exponential"),
        "A node at depth d splits with chance α / (1 + d)^β (polynomial) or α^d (exponential).",
    )
    split_base: float | None = setting(
        None,
        optional(PROBABILITY),
        "α in the probability that a node splits. If not given, 0.95 for the polynomial prior "
        "and 0.5 for the exponential.",
    )
    split_power: float = setting(
        2.0,
        number(0, or_equal=True),
        "β in the polynomial prior. A larger β gives shallower trees.",
    )
    sparse: bool = setting(
        False,
        SWITCH,
        "Learn which columns to split on, under a Dirichlet prior. Use it when few of many "
        "columns matter.",
    )

    text_splits: str = setting(
        "sets",
        one_of("sets", "single"),
        "How a text column is split: into two sets of levels (sets), or into one level and the "
        "rest (single).",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if ("grow" in self.moves) != ("prune" in self.moves):
            raise InputError(
                "moves has only one of 'grow' and 'prune', which undo each other. Give both."
            )
        if not {"grow", "informed"} & set(self.moves):
            raise InputError("moves cannot resize a tree. Add 'informed', or 'grow' and 'prune'.")

    @abstractmethod
    def _data_at(self, training: Any, rows: Rows) -> Data:
        """The arguments of the NumPyro model for `rows`, padded, and without `y`."""

    def _data(self, training: Any) -> Data:
        y, rows = training.model_y, training.rows
        data = self._data_at(training, rows) | {"y": padded(y, y.dtype)}
        if training.grouping is not None:
            bins, spread = data["bins"][:, : len(y)], self._group_spread(training)
            data["groups"] = training.grouping.model_data(rows.groups, bins, spread, rows.slopes)
        return data

    def _for_selection(self, num_trees: int, training: Any) -> Self:
        """The small forest that `select_variables` refits.

        A sparse prior would favour a few columns even in shuffled data.
        """
        changes: Any = {"num_trees": num_trees} if hasattr(self, "num_trees") else {}
        return replace(self, sparse=False, **changes)

    def _group_spread(self, training: Any) -> float:
        """The scale of the half-normal prior of the intercepts' sd: a quarter of y's range."""
        return 0.25

    def _keepable(self, training: Any) -> Keepable:
        small = "f", "sigma", "shrinkage", "covariance", "concentration", "variance_concentration"
        names: Keepable = {"forest": tuple(TREES_OF)} | dict.fromkeys(small, ())
        if training.grouping is not None:
            names |= {"group_effect": ("group_effect",), "group_scale": ()}
        if training.slopes is not None:
            names |= dict.fromkeys(("slope_scale", "slope_correlation"), ())
            names["group_effect"] += ("group_slopes",)
        return names

    def _sweep_cost(self, training: Any) -> float:
        cost = self._cost_of_trees(self.num_trees, len(training.y))  # type: ignore[attr-defined]
        repeats = 1 + 3 * len(training.slopes.names) if training.slopes else 1
        for factor in training.grouping.factors if training.grouping else ():
            cost += (80 + 0.01 * len(factor.codes) + 0.05 * len(factor.labels)) * repeats
        return cost

    def _cost_of_trees(self, count: int, rows: int, native: bool = True) -> float:
        native = native and library.is_wanted() and not library.fault()
        return count * (0.9 + 0.0007 * rows if native else 15 + 0.015 * rows) + 0.02 * rows + 20

    def _tree_priors(self, training: Any) -> dict[str, TreePrior]:
        prior = self._data_at(training, training.rows.take(slice(1)))["prior"]
        priors = {site: getattr(prior, field, None) for site, field in TREES_OF.items()}
        return {site: trees for site, trees in priors.items() if trees is not None}

    @property
    def _binning(self) -> Binning:
        return Binning(self.num_cuts, self.text_splits == "sets")

    @property
    def _passes(self) -> tuple[str, ...]:
        """The names of the kernel's passes over the trees that make up `moves`."""
        return tuple(name for move in self.moves for name in _PASSES[move])

    def _split_prob(self, depths: np.ndarray) -> np.ndarray:
        if self.split_prior == "exponential":
            return (self.split_base or 0.5) ** depths
        return (self.split_base or 0.95) / (1.0 + depths) ** self.split_power

    def _tree_prior(self, binner: Binner, num_trees: int) -> TreePrior:
        usable = binner.num_cuts > 0
        weights = usable if usable.any() else ~usable
        arrays: dict[str, Any] = {
            "split_prob": np.float32(self._split_prob(np.arange(self.max_depth)) * usable.any()),
            "variable_prob": np.float32(weights / weights.sum()),
            "num_cuts": binner.num_cuts.astype(np.int32),
            "unordered": binner.num_levels > 0,
            "in_sets": binner.in_sets,
            "set_words": binner.set_words,
        }
        return TreePrior(
            **arrays, num_trees=num_trees, num_bins=binner.num_bins, sparse=self.sparse
        )
