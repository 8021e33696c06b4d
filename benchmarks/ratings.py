"""Scale usage against bayesm's rscaleUsage, on the customer satisfaction survey."""

import shutil
import subprocess
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

from bayesnp import datasets
from benchmarks.harness import isolated, show, sweep_seconds

SURVEY = Path(__file__).parents[2] / "shared" / "data" / "customer_sat.csv"
RUN: dict[str, Any] = {"num_chains": 1, "seed": 0, "progress_bar": False}
BAYESM = """
data <- list(k = 10, x = as.matrix(read.csv(commandArgs(TRUE))))
run <- function(n) system.time(capture.output(
  bayesm::rscaleUsage(Data = data, Mcmc = list(R = n, nprint = 0))))[["elapsed"]]
invisible(run(2))
cat(1000 * (run(22) - run(2)) / 20)
"""


def survey() -> pd.DataFrame:
    return pd.read_csv(SURVEY) if SURVEY.exists() else datasets.ratings(1811)


def bayesm() -> dict[str, float]:
    if not shutil.which("Rscript"):
        return {}
    with tempfile.TemporaryDirectory() as folder:
        survey().to_csv(path := Path(folder, "survey.csv"), index=False)
        Path(folder, "time.R").write_text(BAYESM)
        done = subprocess.run(["Rscript", Path(folder, "time.R"), path], capture_output=True)
    return {} if done.returncode else {"ms": float(done.stdout.split()[-1])}


def mixing(sampler: str, count: int) -> dict[str, float]:
    import bayesnp as bnp

    warnings.simplefilter("ignore", bnp.BayesnpWarning)
    fit = bnp.ScaleUsage(sampler=sampler).fit(survey(), num_samples=4, **RUN).extend(1)
    began = time.perf_counter()
    fit = fit.extend(count)
    elapsed = time.perf_counter() - began
    ess = fit.summary().filter(like="cutpoints", axis=0)["ess_bulk"].min()
    return {"sweeps": count, "ms": 1e3 * elapsed / count, "ess": ess, "ess_per_s": ess / elapsed}


def large_fit(num_rows: int) -> dict[str, float]:
    import bayesnp as bnp

    warnings.simplefilter("ignore", bnp.ConvergenceWarning)
    fit = bnp.ScaleUsage().fit(datasets.ratings(num_rows), num_warmup=200, num_samples=4, **RUN)
    return {"ms": 1e3 * sweep_seconds(fit, 900_000 // num_rows)}


def speed() -> None:
    if not SURVEY.exists():
        print("The survey is not beside this checkout, so a simulated one of its size stands in.")
    lengths = {"warp": 5000, "decomposition": 10_000}
    rows = [{"sampler": name, **isolated(mixing, 1, name, n)} for name, n in lengths.items()]
    if peer := isolated(bayesm, 1).get("ms"):
        rows.append({"sampler": "bayesm", "ms": peer})
        rows = [row | {"times_as_fast": peer / row["ms"]} for row in rows]
    else:
        print("R or its package bayesm is absent (Debian: r-cran-bayesm), so its row is skipped.")
    show("Scale usage on one core, with the ESS of the slowest cutpoint", rows)


def growth() -> None:
    rows = [{"respondents": size, **isolated(large_fit, 1, size)} for size in (1800, 18_000)]
    show("A warp sweep of ten questions as the respondents grow, one core", rows)
