"""Default fits of real tables, which are in ../shared/data: do they converge, and how soon?"""

import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayesnp as bnp
from bayesnp.core.runner import runner_of
from benchmarks.harness import isolated, show

DATA = Path(__file__).parents[2] / "shared" / "data"


def _of(estimator: Any, target: str, *dropped: str) -> Callable[[pd.DataFrame], Any]:
    return lambda t: partial(estimator.fit, t.drop(columns=[target, *dropped]), t[target])


def _diamonds(table: pd.DataFrame) -> Any:
    return _of(bnp.BART(), "price")(table.assign(price=np.log(table["price"]))[::11])


def _effects(estimator: Any, table: pd.DataFrame) -> Any:
    fit = _of(estimator, "wt82_71", "qsmk")(table)
    return partial(fit, treatment=table["qsmk"])


def _schools(table: pd.DataFrame) -> Any:
    fit = _of(bnp.CoClustering(), "attain", "primary", "second")(table)
    return partial(fit, factors=table[["primary", "second"]])


JOBS: dict[str, Callable[[pd.DataFrame], Any]] = {
    "BART, friedman_1000": _of(bnp.BART(), "y", "f"),
    "BART, nhefs": _of(bnp.BART(), "wt82_71"),
    "BART, ozone": lambda t: _of(bnp.BART(), "V4")(t.dropna(subset="V4")),
    "BART, diamonds": _diamonds,
    "variance trees, mcycle": _of(bnp.BART(variance_trees=40), "accel"),
    "MeanVarianceTree, mcycle": _of(bnp.MeanVarianceTree(), "accel"),
    "BinaryBART, votes": _of(bnp.BinaryBART(), "Class"),
    "MultinomialBART, glass": _of(bnp.MultinomialBART(), "Type"),
    "MultinomialBART, detergent": _of(bnp.MultinomialBART(), "choice"),
    "DPMixture, faithful": lambda t: partial(bnp.DPMixture().fit, t),
    "DensityRegression, mcycle": _of(bnp.DensityRegression(), "accel"),
    "QuantileEffects, nhefs": partial(_effects, bnp.QuantileEffects()),
    "CausalBART, nhefs": partial(_effects, bnp.CausalBART()),
    "ScaleUsage, customer_sat": lambda t: partial(bnp.ScaleUsage().fit, t),
    "MultipleElasticNet, nhefs": _of(bnp.MultipleElasticNet(), "wt82_71"),
    "OrderedClasses, chem97": lambda t: partial(
        bnp.OrderedClasses().fit, t["gcsescore"], group=t["lea"]
    ),
    "CoClustering, scots_sec": _schools,
}


def fitter(name: str) -> Callable[..., Any]:
    return JOBS[name](pd.read_csv(DATA / f"{name.split(', ')[1]}.csv"))


def default_fit(name: str) -> dict[str, Any]:
    warnings.simplefilter("ignore", bnp.ConvergenceWarning)
    sample, began = fitter(name), time.perf_counter()
    fit = sample(seed=0, progress_bar=False)
    seconds, verdicts = time.perf_counter() - began, fit._verdicts
    return {
        "r_hat": f"{max(verdict.rhat for verdict in verdicts):.3f}",
        "ess": f"{np.nanmin([verdict.ess for verdict in verdicts]):.0f}",
        "slowest": verdicts[0].name,
        "sweeps": runner_of(fit.estimator, fit._training).driver_run(fit._chains.run).num_sweeps,
        "stopped": fit._chains.stopped,
        "seconds": seconds,
    }


def convergence() -> None:
    if not DATA.exists():
        print("The suite defaults needs the tables in ../shared/data.")
        return
    rows = [{"job": name, **isolated(default_fit, 2, name)} for name in JOBS]
    show("Default fits in a new process, with compiling, two cores", rows)
