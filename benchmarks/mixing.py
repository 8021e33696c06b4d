"""The slowest variable's effective sample size per second, against the release in git."""

import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import bayesnp as bnp
from benchmarks.harness import ROOT, checked_out, isolated, show

RELEASE = "ecf444b"
THINNING = {"multinomial": 6, "mixture": 15, "density regression": 15, "elastic net": 16}


def _job(name: str, data: Path) -> tuple[Any, ...]:
    if name == "multinomial":
        table = pd.read_csv(data / "glass.csv")
        return bnp.MultinomialBART(), table.drop(columns="Type"), table["Type"]
    if name == "mixture":
        return bnp.DPMixture(), pd.read_csv(data / "faithful.csv")
    if name == "density regression":
        table = pd.read_csv(data / "mcycle.csv")
        return bnp.DensityRegression(), table[["times"]], table["accel"]
    rng, places = np.random.default_rng(0), np.arange(60)
    X = rng.normal(size=(208, 60)) @ np.linalg.cholesky(0.75 ** abs(places - places[:, None])).T
    return (
        bnp.MultipleElasticNet("binomial"),
        X,
        expit(X @ rng.laplace(0, 0.2, 60)) > rng.random(208),
    )


def slowest(name: str, data: str) -> dict[str, Any]:
    warnings.simplefilter("ignore")
    estimator, *arguments = _job(name, Path(data))
    run = {"seed": 0, "progress_bar": False}
    estimator.fit(*arguments, num_warmup=0, num_chains=1, **run)
    began = time.perf_counter()
    fit = estimator.fit(*arguments, thinning=THINNING[name], **run)
    seconds = time.perf_counter() - began
    sizes = fit.summary()["ess_bulk"].groupby(lambda row: row.split("[")[0]).median()
    return {"slowest": sizes.idxmin(), "ess": sizes.min(), "seconds": seconds}


def beside_the_release() -> None:
    if not (data := ROOT.parent / "shared" / "data").exists():
        print("The suite mixing needs the tables in ../shared/data.")
        return
    rows = []
    with checked_out(RELEASE) as folder:
        for name in THINNING:
            old, new = (isolated(slowest, 2, name, str(data), cwd=cwd) for cwd in (folder, None))
            ratio = new["ess"] / new["seconds"] / (old["ess"] / old["seconds"])
            rows += [{"job": name, "code": RELEASE, **old}, {"code": "now", **new, "ratio": ratio}]
    show("The slowest variable's ESS, with compiled code, two cores", rows)
