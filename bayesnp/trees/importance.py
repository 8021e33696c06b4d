"""The importance measures in section 2.2 of Luo and Daniels, BNPqte."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from bayesnp.driver.chains import Chains
from bayesnp.errors import warn
from bayesnp.inputs.settings import one_of
from bayesnp.saving.kept_draws import PackedForests
from bayesnp.trees.binning import Binner


class Splits(NamedTuple):
    """A fit's `chains`, the `binner` of its columns, and the `forests` whose splits count."""

    chains: Chains
    binner: Binner
    forests: Sequence[PackedForests]


def measure(kind: str, splits: Splits) -> np.ndarray:
    """One number for each predictor."""
    return _MEASURES[kind](splits)


def interacting(forests: PackedForests, first: int) -> PackedForests:
    """The forests, marked for counting only the splits above or below one on a late predictor.

    The late predictors are those from the position `first` on. Their own splits are not counted.
    """
    nodes = pd.DataFrame({"tree": forests.tree, "slot": forests.slot.astype(int)})
    is_split, is_late = forests.slot > 0, forests.variable >= first
    pairs = nodes[is_split & ~is_late].reset_index().merge(nodes[is_split & is_late], on="tree")
    own, other = pairs["slot_x"], pairs["slot_y"]
    records = pairs["index"][abs(own - other) < np.maximum(own & -own, other & -other)]
    return replace(forests, slot=forests.slot * nodes.index.isin(records))


def _split_counts(splits: Splits) -> sparse.csr_array:
    """The number of splits on each predictor, with a row for each draw."""
    num_draws = splits.chains.run.num_chains * splits.chains.run.num_samples

    def counts_of(forests: PackedForests) -> sparse.csr_array:
        is_split = forests.slot > 0
        draw = forests.tree[is_split] // (forests.num_leaves.size // num_draws)
        entries = np.ones(len(draw)), (draw, forests.variable[is_split])
        return sparse.csr_array(entries, shape=(num_draws, len(splits.binner.num_cuts)))

    return sum(map(counts_of, splits.forests))


def _mean_share(counts: sparse.csr_array) -> np.ndarray:
    """Each column's share of a row, averaged over the rows that have any."""
    totals = counts.sum(axis=1)
    return (1 / totals.clip(1)) @ counts / max(np.count_nonzero(totals), 1)


def _inclusion_proportion(splits: Splits) -> np.ndarray:
    return _mean_share(_split_counts(splits))


def _within_type(splits: Splits) -> np.ndarray:
    binner = splits.binner
    two_valued = (binner.num_levels == 2) | (np.isfinite(binner.cuts).sum(axis=1) == 1)
    types = np.select([two_valued, binner.num_levels > 0], ["two-valued", "text"], "other")
    counts, shares = _split_counts(splits), np.zeros(len(types))
    for name in set(types):
        shares[types == name] = _mean_share(counts[:, types == name])
    return shares


def _by_column(values: np.ndarray) -> np.ndarray:
    """A table with a row for each chain, draw or forest."""
    return values.reshape(-1, values.shape[-1])


def _metropolis(splits: Splits) -> np.ndarray:
    totals = _by_column(splits.chains.state["private.forest.importance"]).sum(axis=0, dtype=float)
    return totals / (totals.sum() or 1)


def _inclusion_probability(splits: Splits) -> np.ndarray:
    counts = _split_counts(splits)
    return (counts > 0).sum(axis=0) / counts.shape[0]


def _split_probability(splits: Splits) -> np.ndarray:
    if isinstance(draws := splits.chains.sites.get("forest_split_prob"), np.ndarray):
        return _by_column(draws).mean(axis=0, dtype=float)
    warn("This fit holds the split probabilities fixed and equal. Learn them with sparse=True.")
    usable = splits.binner.num_cuts > 0
    return usable / max(usable.sum(), 1)


_MEASURES = {
    "inclusion_proportion": _inclusion_proportion,
    "within_type": _within_type,
    "metropolis": _metropolis,
    "inclusion_probability": _inclusion_probability,
    "split_probability": _split_probability,
}
OF_COUNTS = "inclusion_proportion", "within_type", "inclusion_probability"
KINDS = one_of(*_MEASURES, "shap")
