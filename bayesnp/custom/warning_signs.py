"""Warnings about the draws of a user's model."""

import numpy as np

from bayesnp.custom.planning import FREE_STICKS
from bayesnp.custom.reading import coupled_labels
from bayesnp.driver.chains import Chains
from bayesnp.errors import ConvergenceWarning, listing, warn
from bayesnp.summaries.capacity import warn_if_full

_LEAST_DRAWS = 20
_LEAST_ACCEPTANCE, _MOST_LAST_WEIGHT = 0.02, 0.01


def check(blocks: dict[str, str], chains: Chains) -> bool:
    """Warn of problems. Return whether a site is stuck, in which case R-hat means nothing."""
    stats = chains.stats
    for name, block in blocks.items():
        if block == "labels" and not stats[f"{name}_exact"].all():
            raise coupled_labels(name)
        if block == "sticks":
            warn_if_full(stats[f"{name}_at_capacity"], chains.state[f"sites.{name}"].shape[-1])
        if block == FREE_STICKS and isinstance(logs := chains.sites.get(name), np.ndarray):
            warn_if_full(np.exp(logs[..., -1]) > _MOST_LAST_WEIGHT, logs.shape[-1])
    if diverged := sum(int(flags.sum()) for k, flags in stats.items() if k.endswith("_diverging")):
        warn(
            f"NUTS diverged in {diverged} draws, which may bias them. "
            "Try a form of the model that is not centred.",
            ConvergenceWarning,
        )
    if stuck := [name for name, block in blocks.items() if _is_stuck(name, block, chains)]:
        warn(
            f"Site {listing(stuck)} never moves in a chain, so its draws are not the posterior. "
            "Look for a term that allows it next to no room, or whose slope is not finite.",
            ConvergenceWarning,
        )
    return bool(stuck)


def _is_stuck(name: str, block: str, chains: Chains) -> bool:
    """Whether a site never moves in some chain. Labels may well be certain, so are exempt."""
    if chains.run.num_samples < _LEAST_DRAWS or block in ("labels", "your Gibbs function"):
        return False
    if block == "forest, Metropolis":
        output = name.removesuffix("_trees")
        refused = chains.stats[f"{output}_acceptance_rate"].mean(1) < _LEAST_ACCEPTANCE
        still = _is_still(chains.stats[f"{output}_leaves"])
        return bool((refused & still).any()) or _is_stuck(output, "", chains)
    draws = chains.sites.get(name)
    return isinstance(draws, np.ndarray) and draws.size > 0 and bool(_is_still(draws).any())


def _is_still(draws: np.ndarray) -> np.ndarray:
    """Whether the draws of each chain are constant."""
    return np.ptp(draws, axis=1).reshape(len(draws), -1).max(1) == 0
