"""Upgrades what older file formats hold to the current format. docs/files.md lists the changes."""

import re
from typing import Any

import numpy as np

from bayesnp.saving import releases
from bayesnp.saving.fingerprints import Fingerprint


def saved_fit(contents: dict[str, Any], version: int) -> dict[str, Any]:
    """The contents of a saved fit of this format, as the current format would hold them."""
    model, chains = contents["model"], contents.get("chains", {})
    if "settings" in contents:
        contents["settings"] = releases.complete_settings(version, model, contents["settings"])
    if version < 3 and model == "user-model":
        state = chains["state"]
        for name in [name for name in state if re.fullmatch(r"private\..*\.center", name)]:
            state[name.removesuffix("center") + "variance"] = np.zeros_like(state[name])
    if version < 4:
        mark_kernels(chains["stats"])
    return contents


def fingerprint(old: Fingerprint, began_in: int, new: Fingerprint) -> Fingerprint:
    """The fingerprint of a run that began in this checkpoint format, made comparable with `new`.

    Two kinds of entry in format 1 cannot be compared, and are copied from `new`. Columns named by a
    range now count as named, which changes no draw. Propensity scores now round differently, but
    the enclosing checkpoint covers the data that they come from.
    """
    old = releases.complete_fingerprint(releases.OF_CHECKPOINT[began_in], old)
    # Whether dates had a time zone was not always recorded, and it changes no draw.
    old |= {name: value for name, value in new.items() if ".encoder.zones" in name}
    if began_in > 1:
        return old
    exempt = r".*\.encoder\.named"
    if old["model"] == "quantile-effects":
        exempt += r"|data\.(scores|population|units\..*|split_sets)"
    return old | {name: value for name, value in new.items() if re.fullmatch(exempt, name)}


def mark_kernels(stats: dict[str, np.ndarray]) -> None:
    """Add the statistic `{block}_native`, as false, to draws from before the native kernel."""
    for name in [name for name in stats if name.endswith("_at_depth_limit")]:
        block = name.removesuffix("_at_depth_limit")
        stats.setdefault(f"{block}_native", np.zeros(stats[name].shape, bool))
