"""Validates the forests that are read from a file, before any code indexes by their rules."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bayesnp.kernels.forest.prior import TreePrior
from bayesnp.kernels.forest.sets import WORD_BITS
from bayesnp.kernels.forest.trees import SET_SPAN, Forest, Rules
from bayesnp.saving.kept_draws import PackedForests

Priors = Mapping[str, TreePrior]
"""The prior of each forest site, by its name."""

_MOST_SLOTS = 1 << 12


def check(sites: Mapping[str, Any], state: Mapping[str, np.ndarray], priors: Priors) -> None:
    """Raise `ValueError` unless each forest among the draws and in the chains' state is valid.

    A site without an entry in `priors`, as in a user's model loaded without its code, is checked
    only for its structure.
    """
    of_draws = dict(priors)
    for added in priors.keys() & {"group_forest", "large_forest"}:  # a draw has them in "forest"
        count = priors["forest"].num_trees + priors[added].num_trees
        of_draws["forest"] = replace(priors["forest"], num_trees=count)
    with_priors = [
        (draws, of_draws.get(name))
        for name, draws in sites.items()
        if isinstance(draws, PackedForests)
    ]
    for path in (key.removesuffix(".rules.high") for key in state if key.endswith(".rules.high")):
        site = path.removeprefix("sites.").removeprefix("private.").removesuffix(".hot")
        prior = priors.get(site if site in priors else site.removesuffix(".forest"))
        with_priors.append((_packed(state, path), prior))
    for forests, prior in with_priors:
        _check_form(forests)
        if prior is not None:
            _check_rules(forests, prior)


def _packed(state: Mapping[str, np.ndarray], path: str) -> PackedForests:
    parts: Any = [state.get(f"{path}.rules.{name}") for name in Rules._fields]
    rules, value = Rules(*parts), state[f"{path}.value"]
    _require(all(part.shape == rules.high.shape and _are_counts(part) for part in parts[:3]))
    _require(not rules.high[..., 0].any() and value.shape[-1] == rules.high.shape[-1])
    _require(rules.levels is None or rules.levels.shape[:-1] == rules.high.shape)
    return PackedForests.pack(Forest(rules, value))  # type: ignore[arg-type]


def _check_form(forests: PackedForests) -> None:
    """Check that the records form trees, whatever their prior."""
    counts, size = forests.num_leaves, forests.num_slots
    records = forests.slot, forests.variable, forests.low, forests.high
    _require(2 <= size <= _MOST_SLOTS and size.bit_count() == 1)
    _require(all(map(_are_counts, (counts, *records))) and counts.min(initial=1) > 0)
    _require(counts.max(initial=1) <= size and forests.value.dtype.kind == "f")
    _require({len(forests.value), *(field.size for field in records)} == {counts.sum(dtype=int)})
    slot = forests.slot.astype(np.int64)
    _require(slot.max(initial=0) < size and np.count_nonzero(slot == 0) == counts.size)
    _require((np.diff(forests.tree * size + slot) > 0).all())
    _require(np.array_equal(slot > 0, forests.high > 0))
    splits, parent = np.flatnonzero(slot), _parent(slot) % size
    (above,) = forests.records_at(splits, parent)
    _require(np.array_equal(slot.take(above, mode="clip"), parent[splits]))
    levels = np.zeros((0, 1), np.uint32) if forests.levels is None else forests.levels
    _require(levels.dtype == np.uint32 and levels.shape[:-1] == (forests.is_set.sum(),))


def _check_rules(forests: PackedForests, prior: Any) -> None:
    """Check that the trees' sizes, columns, cuts and sets of levels are possible under `prior`."""
    _require(forests.num_slots == prior.num_slots and forests.shape[-1] == prior.num_trees)
    _require(forests.variable.max(initial=0) < len(prior.num_cuts))
    is_split, is_set = forests.slot > 0, forests.is_set
    counts = np.asarray(prior.num_cuts)[forests.variable]
    _require((forests.high <= counts.clip(1)).all())
    in_sets = False if prior.in_sets is None else np.asarray(prior.in_sets)[forests.variable]
    _require(np.array_equal(is_set, is_split & in_sets))
    _require((forests.low[is_set] == SET_SPAN[0]).all())
    _require((0 if forests.levels is None else forests.levels.shape[1]) == prior.set_words)
    _check_paths(forests, counts.clip(1), is_split & ~np.asarray(prior.unordered)[forests.variable])
    if forests.levels is not None:
        beyond = (counts[is_set, None] + 1 - WORD_BITS * np.arange(prior.set_words)).clip(
            0, WORD_BITS
        )
        _require(not (forests.levels.astype(np.int64) >> beyond).any())
        _require(not (forests.levels[:, 0] & 1).any())


def _check_paths(forests: PackedForests, num_cuts: np.ndarray, is_cut: np.ndarray) -> None:
    """Check that each cut is among those that its ancestors leave open, if they leave any."""
    slot, cut = forests.slot.astype(np.int64), forests.high.astype(np.int64)
    first, last = np.ones_like(cut), num_cuts.astype(np.int64)
    records, node = np.flatnonzero(is_cut), slot.copy()
    while True:
        node[records] = _parent(node[records])
        if len(records := records[node[records] < forests.num_slots]) == 0:
            break
        (above,) = forests.records_at(records, node)
        is_same = forests.variable[above] == forests.variable[records]
        is_right = slot[records] > node[records]
        first[records] = np.maximum(first[records], (cut[above] + 1) * (is_same & is_right))
        upper = np.where(is_same & ~is_right, cut[above] - 1, last[records])
        last[records] = np.minimum(last[records], upper)
    _require(((first > last) | ((first <= cut) & (cut <= last)))[is_cut].all())


def _parent(node: np.ndarray) -> np.ndarray:
    """The node above. For a root, that is the number of slots."""
    reach = node & -node
    return (node - reach) | (2 * reach)


def _are_counts(values: np.ndarray) -> bool:
    return values.dtype.kind in "iu" and values.min(initial=0) >= 0


def _require(holds: Any) -> None:
    if not holds:
        raise ValueError("a forest is damaged")
