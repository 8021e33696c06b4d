"""Runs a design's replicates, and judges its intervals by the standard of docs/coverage.md."""

import re
import warnings
import zlib
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import bayesnp as bnp

PROB, LEAST_COVERAGE, MOST_WIDTH = 0.9, 0.85, 2.0
REPLICATES, IF_IN_DOUBT = 40, 200
SHORT = {"num_chains": 2, "num_warmup": 400, "num_samples": 150, "thinning": 2}
MISFIT = "^The model does not fit|piles up against an edge|plainly (falls|rises) from group"

DESIGNS: dict[str, dict[str, Callable]] = {}
"""By model and by name, functions of a random generator and the keywords of `fit`."""


class Intervals(NamedTuple):
    """One replicate's true values, and each method's bounds. One value is a single number."""

    truth: Any
    ours: Any
    classical: Any = None


def designs(model, study, **by_name):
    """Register `study(rng, run, **arguments)`, which gives `Intervals` by quantity."""
    named = {name.replace("_", " "): partial(study, **given) for name, given in by_name.items()}
    DESIGNS.setdefault(model, {}).update(named)


def replicate(model, name, number, run):
    """A row for each quantity. The data depend on the names and the number alone."""
    rng = np.random.default_rng([zlib.crc32(f"{model} {name}".encode()), number])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", bnp.BayesnpWarning)
        warnings.simplefilter("ignore", bnp.ConvergenceWarning)
        found = DESIGNS[model][name](rng, run | {"seed": number, "progress_bar": False})
    warned = any(re.search(MISFIT, str(warning.message)) for warning in caught)
    return [
        {"quantity": quantity, "warned": warned, "is_single": np.size(truth) == 1}
        | _scored("", truth, ours)
        | _scored("classical_", truth, classical)
        for quantity, (truth, ours, classical) in found.items()
    ]


def _scored(prefix, truth, bounds):
    if bounds is None:
        return {f"{prefix}coverage": np.nan, f"{prefix}width": np.nan}
    pair = bounds if isinstance(bounds, tuple) else (bounds["lower"], bounds["upper"])
    lower, upper, truth = (np.ravel(np.asarray(part, float)) for part in (*pair, truth))
    covered = (lower <= truth) & (truth <= upper)
    return {f"{prefix}coverage": covered.mean(), f"{prefix}width": np.mean(upper - lower)}


def study(model, name, replicates=REPLICATES, if_in_doubt=IF_IN_DOUBT, run=SHORT):
    """The design's table, with a row for each quantity."""
    rows = []
    for numbers in range(replicates), range(replicates, if_in_doubt):
        rows += [row for number in numbers for row in replicate(model, name, number, run)]
        table = judged(pd.DataFrame(rows))
        if not table["in_doubt"].any():
            break
    return table.assign(model=model, design=name)


def judged(rows):
    # A replicate that warns of its misfit has not misled, whatever its interval.
    rows = rows.assign(honest=rows["coverage"].mask(rows["warned"], 1.0))
    by_quantity = rows.groupby("quantity", sort=False)
    table = by_quantity[["coverage", "classical_coverage", "warned", "honest"]].mean()
    table["replicates"] = by_quantity.size()
    table["width"] = by_quantity["width"].median() / by_quantity["classical_width"].median()
    is_compared = by_quantity["is_single"].all() & (table["classical_coverage"] >= LEAST_COVERAGE)
    is_wide = is_compared & (table["width"] > MOST_WIDTH) & (table["warned"] < LEAST_COVERAGE)
    cases = is_wide, table["coverage"] >= LEAST_COVERAGE, table["honest"] >= LEAST_COVERAGE
    table["result"] = np.select(cases, ["too wide", "covers", "warns"], "misses")
    distance = (table["honest"] - LEAST_COVERAGE) / by_quantity["honest"].sem()
    return table.assign(in_doubt=distance.between(-2, 1)).reset_index()


def meets_the_standard(table):
    return table["result"].isin(["covers", "warns"]).all()
