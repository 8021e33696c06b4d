"""A forest in a user's model, against the BART estimator and pymc-bart."""

import time
import warnings
from importlib.util import find_spec
from typing import Any

import numpy as np

from benchmarks import libraries
from benchmarks.harness import isolated, show
from benchmarks.regression import friedman, quality

RUN: dict[str, Any] = {"num_samples": 1000, "seed": 0, "progress_bar": False}


def problem(family: str) -> tuple[np.ndarray, ...]:
    """Friedman's function as a mean or a log rate, at 1,000 rows and at 300 new ones."""
    (X, y, f), (new, _, truth) = friedman(1000), friedman(300, seed=1)
    if family == "normal":
        return X, y, new, truth
    return X, np.random.default_rng(0).poisson(np.exp(f / 8)), new, truth / 8


def timed(model: Any, X: np.ndarray, y: np.ndarray) -> tuple[Any, dict[str, float]]:
    """A default fit, its whole time, and that of as many sweeps again without compiling."""
    import bayesnp as bnp

    warnings.simplefilter("ignore", bnp.ConvergenceWarning)
    began = time.perf_counter()
    fit = bnp.sample(model, X, y=y, **RUN)
    whole, longer = time.perf_counter() - began, fit.extend(1)
    began = time.perf_counter()
    longer.extend(2000)
    return fit, {"whole_s": whole, "sampling_s": time.perf_counter() - began}


def plain_bart(how: str) -> dict[str, float]:
    import numpyro
    import numpyro.distributions as dist

    import bayesnp as bnp

    X, y, new, truth = problem("normal")
    fixed = bnp.BART(shrinkage=2)
    if how == "estimator":
        fixed.fit(X, y, num_warmup=0, **RUN | {"num_samples": 1})
        elapsed, draws = libraries.bayesnp_draws(X, y, new, 0, fixed)
        return {"sampling_s": elapsed, "mean_sd": float(draws.std((0, 1)).mean())} | quality(
            draws, truth
        )
    training = bnp.BART._training_type.read(X, y, None, None, fixed._binning)
    shape, rate = fixed._variance_prior(training)

    def model(X: Any, y: Any = None) -> None:
        f = training.center + bnp.forest("f", X, num_trees=200, scale=training.scale / 4)
        variance = numpyro.sample("variance", dist.InverseGamma(shape, rate * training.scale**2))
        numpyro.sample("y", dist.Normal(numpyro.deterministic("mean", f), variance**0.5), obs=y)

    fit, times = timed(model, X, y)
    draws = fit.posterior_predictive(new)["mean"].to_numpy()
    return times | {"mean_sd": float(draws.std((0, 1)).mean())} | quality(draws, truth)


def ours(family: str) -> dict[str, float]:
    import jax.numpy as jnp
    import numpyro
    import numpyro.distributions as dist

    import bayesnp as bnp

    X, y, new, truth = problem(family)
    center = y.mean() if family == "normal" else np.log(y.mean())

    def model(X: Any, y: Any = None) -> None:
        f = numpyro.deterministic("mean", center + bnp.forest("f", X))
        if family == "normal":
            numpyro.sample("y", dist.Normal(f, numpyro.sample("sigma", dist.HalfNormal(5))), obs=y)
        else:
            numpyro.sample("y", dist.Poisson(jnp.exp(f)), obs=y)

    fit, times = timed(model, X, y)
    return times | _scores(
        fit.idata.posterior["mean"].to_numpy(), fit.posterior_predictive(new)["mean"], truth
    )


def pymc_bart(family: str) -> dict[str, float]:
    import pymc as pm
    import pymc_bart as pmb

    (X, y, new, truth), began = problem(family), time.perf_counter()
    with pm.Model():
        rows = pm.Data("X", X)
        f = pmb.BART("mean", rows, y if family == "normal" else np.log(y + 0.5), m=50)
        if family == "normal":
            pm.Normal("y", f, pm.HalfNormal("sigma", 5), observed=y)
        else:
            pm.Poisson("y", pm.math.exp(f), observed=y)
        fit = pm.sample(
            chains=4, cores=2, random_seed=0, progressbar=False, compute_convergence_checks=False
        )
        times = {
            "whole_s": time.perf_counter() - began,
            "sampling_s": fit.posterior.attrs["sampling_time"],
        }
        rows.set_value(new)
        draws = pm.sample_posterior_predictive(
            fit.isel(draw=slice(None, None, 10)), sample_vars=["mean"], progressbar=False
        )
    return times | _scores(
        fit.posterior["mean"].to_numpy(), draws.posterior_predictive["mean"], truth
    )


def _scores(fitted: np.ndarray, predicted: Any, truth: np.ndarray) -> dict[str, float]:
    """Diagnostics at training rows, where both keep their chains, and the error at new ones."""
    from numpyro.diagnostics import effective_sample_size

    error = np.sqrt(np.mean((np.asarray(predicted).mean((0, 1)) - truth) ** 2))
    return {"ess": float(np.median(effective_sample_size(fitted[..., :100]))), "rmse": float(error)}


def _rates(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    return [row | {"ess_per_s": row["ess"] / row["sampling_s"]} for row in rows]


def plain() -> None:
    rows = [{"how": how, **isolated(plain_bart, 2, how)} for how in ("estimator", "sample")]
    show("Plain BART at 1,000 rows, two cores", _rates(rows))


def beside_pymc() -> None:
    jobs = [ours, pymc_bart] if find_spec("pymc_bart") else [ours]
    if len(jobs) == 1:
        print("pymc-bart is not installed, so its rows are skipped.")
    rows = [
        {"family": f, "library": job.__name__, **isolated(job, 2, f)}
        for f in ("normal", "poisson")
        for job in jobs
    ]
    show("50 trees at 1,000 rows, 4 chains of 1,000 + 1,000, two cores", _rates(rows))
