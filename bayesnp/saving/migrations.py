"""Upgrades what older file formats hold to the current format. docs/files.md lists the changes."""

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
    """The fingerprint of a run that began in checkpoint format 1, made comparable with `new`.

    Entries that cannot be compared across formats are copied from `new`. Besides newer settings,
    there are two kinds. Columns named by a range now count as named, which changes no draw.
    Propensity scores now round differently, but the enclosing checkpoint covers the data that they
    come from.
    """
    exempt = (
        r".*\.text_splits|settings\.(prior|balance|copy_chance|temperatures)|.*\.encoder\.named"
    )
    if old["model"] == "quantile-effects":
        exempt += r"|data\.(scores|population|units\..*|split_sets)"
    return old | {name: value for name, value in new.items() if re.fullmatch(exempt, name)}


def mark_kernels(stats: dict[str, np.ndarray]) -> None:
    """Add the statistic `{block}_native`, as false, to draws from before the native kernel."""
    for name in [name for name in stats if name.endswith("_at_depth_limit")]:
        block = name.removesuffix("_at_depth_limit")
        stats.setdefault(f"{block}_native", np.zeros(stats[name].shape, bool))
