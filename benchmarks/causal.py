"""The causal forest against stochtree's, memory of random intercepts, time of Shapley values."""

import time
import warnings
from typing import Any

import numpy as np
import pandas as pd

import bayesnp as bnp
from bayesnp.summaries import diagnostics
from bayesnp.summaries.arrays import by_draw
from benchmarks.defaults import DATA
from benchmarks.harness import isolated, seconds, show

RUN = {"seed": 0, "progress_bar": False}


def _study() -> tuple[pd.DataFrame, pd.Series, pd.Series]:
    table = bnp.datasets.nhefs()
    return table.drop(columns=["qsmk", "wt82_71"]), table["wt82_71"], table["qsmk"]


def _figures(draws: np.ndarray, took: float) -> dict[str, float]:
    row = diagnostics.summarize(by_draw(draws).to_dataset(name="effect"), 0.9).iloc[0]
    return {"effect": row["mean"], "ess": row["ess_bulk"], "seconds": took}


def ours() -> dict[str, float]:
    warnings.simplefilter("ignore")
    X, y, treated = _study()
    bnp.CausalBART().fit(X, y, treatment=treated, num_warmup=0, num_chains=1, **RUN)
    began = time.perf_counter()
    fit = bnp.CausalBART().fit(X, y, treatment=treated, num_warmup=500, num_samples=500, **RUN)
    return _figures(fit.idata.posterior["average_effect"].to_numpy(), time.perf_counter() - began)


def stochtree() -> dict[str, float]:
    from stochtree import BCFModel

    warnings.simplefilter("ignore")
    X, y, treated = _study()
    fit, began = BCFModel(), time.perf_counter()
    general = {"num_chains": 4, "random_seed": 0}
    run = {"num_gfr": 10, "num_burnin": 500, "num_mcmc": 500, "general_params": general}
    fit.sample(X, np.array(treated, float), np.array(y), **run)
    return _figures(fit.tau_hat_train.mean(0).reshape(4, 500), time.perf_counter() - began)


def beside_stochtree() -> None:
    peer, our_figures = (isolated(job, 2) for job in (stochtree, ours))
    ratio = our_figures["ess"] / our_figures["seconds"] / (peer["ess"] / peer["seconds"])
    rows = [{"library": "stochtree", **peer}, {"library": "bayesnp", **our_figures, "ratio": ratio}]
    show("The average effect on nhefs, from 4 chains of 500 + 500 sweeps on two cores", rows)


def schools() -> dict[str, Any]:
    table, began = pd.read_csv(DATA / "chem97.csv"), time.perf_counter()
    X = table[["gender", "age", "gcsescore"]]
    fit = bnp.BART().fit(X, table["score"], group=table["school"], max_sweeps=4000, **RUN)
    took, worst = time.perf_counter() - began, fit._verdicts[0]
    fit.group_effects(), fit.predict(X, group=table["school"])
    return {"seconds": took, "slowest": worst.name, "r_hat": f"{worst.rhat:.3f}", "ess": worst.ess}


def shapley() -> dict[str, float]:
    table, began = bnp.datasets.friedman(1000), time.perf_counter()
    fit = bnp.BART().fit(X := table.filter(like="x"), table["y"], **RUN)
    took = time.perf_counter() - began
    return {"fit": took, "shap_values": seconds(lambda: fit.shap_values(X))}


def groups_and_shapley() -> None:
    show("Seconds of a default fit of 1,000 rows, and of their values", [isolated(shapley, 2)])
    if DATA.exists():
        show("chem97, with a group for each school", [isolated(schools, 2)])
