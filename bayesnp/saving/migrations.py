"""Bring what an older format holds up to the present one. docs/files.md lists the differences."""

import re
from typing import Any

import numpy as np

from bayesnp.saving.fingerprints import Fingerprint

_TREE_MODELS = "bart", "binary-bart", "multinomial-bart", "mean-variance-tree"


def saved_fit(contents: dict[str, Any], version: int) -> dict[str, Any]:
    model, settings, chains = (
        contents["model"],
        contents.get("settings", {}),
        contents.get("chains", {}),
    )
    if version < 2 and model == "multinomial-bart":
        settings["forests"] = "utility"
    if version < 3 and model == "user-model":
        state = chains["state"]
        for name in [name for name in state if re.fullmatch(r"private\..*\.center", name)]:
            state[name.removesuffix("center") + "variance"] = np.zeros_like(state[name])
    if model == "multinomial-bart":
        settings.setdefault("prior", "paper")
    if model == "mean-variance-tree":
        settings.setdefault("temperatures", 1)
    if model == "quantile-effects":
        settings.setdefault("balance", False)
    if model == "multiple-elastic-net":
        settings.setdefault("copy_chance", 0.0)
    if version < 4:
        trees = settings if model in _TREE_MODELS else settings.get("propensity")
        if isinstance(trees, dict):
            trees["text_splits"] = "single"
        mark_kernels(chains["stats"])
    return contents


def first_fingerprint(old: Fingerprint, new: Fingerprint) -> Fingerprint:
    """That of a run which began in checkpoint format 1, with what it cannot be held to from `new`.

    Columns named by a range count as named now, which changes no draw.
    Propensity scores round differently now. The checkpoint round theirs covers what they come from.
    """
    loose = r".*\.text_splits|settings\.(prior|balance|copy_chance|temperatures)|.*\.encoder\.named"
    if old["model"] == "quantile-effects":
        loose += r"|data\.(scores|population|units\..*|split_sets)"
    return old | {name: value for name, value in new.items() if re.fullmatch(loose, name)}


def mark_kernels(stats: dict[str, np.ndarray]) -> None:
    """Draws that do not say which kernel moved a forest are from before the native loop."""
    for name in [name for name in stats if name.endswith("_at_depth_limit")]:
        block = name.removesuffix("_at_depth_limit")
        stats.setdefault(f"{block}_native", np.zeros(stats[name].shape, bool))
