"""A short run of the installed package, outside the checkout. Its argument is ArviZ's version."""

import subprocess
import sys
import warnings
from importlib.util import find_spec
from pathlib import Path

import arviz as az
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.special import ndtr

import bayesnp as bnp
from bayesnp.cli import demo
from bayesnp.summaries import diagnostics
from tests.arviz_plots import draw_usual_plots
from tests.cases import CASES

assert Path(bnp.__file__).is_relative_to(sys.prefix), bnp.__file__
assert az.__version__.startswith(f"{sys.argv[1]}."), az.__version__
assert find_spec("models") is None
assert find_spec("kernels") is None
warnings.simplefilter("ignore", bnp.ConvergenceWarning)
warnings.filterwarnings("ignore", module="arviz")  # it warns of so few draws

demo.main(Path("output"), num_warmup=50, num_samples=50)
fit = bnp.load("output/nhefs.nc").extend(10, progress_bar=False)
scale, df = fit.summary().loc[["sigma", "df"], "mean"]
assert 6 < scale * (df / (df - 2)) ** 0.5 < 8, "the standard deviation of Student's noise"
assert "sigma" in az.summary(fit.idata).index
az.plot_trace(fit.idata)
fit.log_likelihood()
assert np.isfinite(az.loo(fit.idata, pointwise=True).pareto_k).any()
assert fit.posterior_predictive().shape == (4, 60, 1566)

for case in CASES:
    case.fit().save("case.nc")
    loaded = bnp.load("case.nc")
    assert np.isfinite(loaded.summary()["mean"]).all(), case
    loaded.plot().savefig("case.png")
    draw_usual_plots(loaded)

draws = np.random.default_rng(0).normal(size=(12, 10))
assert np.isclose(diagnostics.nested_rhat(draws, 4), diagnostics.numpy_nested_rhat(draws, 4))
table = bnp.datasets.three_choices(200)
options = {"num_warmup": 50, "num_samples": 50, "seed": 0, "progress_bar": False}


def model(X: object, y: object = None) -> None:
    numpyro.sample("y", dist.Bernoulli(ndtr(bnp.forest("f", X, num_trees=10, scale=2.0))), obs=y)


sampled = bnp.sample(model, table.drop(columns="y"), y=table["y"] == 1, checkpoint="run", **options)
assert sampled.plan.loc["f_trees", "block"] == "forest, conjugate probit"
assert sampled.posterior_predictive(table[:3])["y"].shape == (4, 50, 3)

assert Path("output/effects.png").exists()
bnp.datasets.nhefs().to_parquet("nhefs.parquet")
command = [Path(sys.executable).with_name("bayesnp"), "predict", "output/nhefs.nc", "nhefs.parquet"]
assert len(subprocess.check_output(command).splitlines()) == 1567
print(f"End to end: Python {sys.version.split()[0]}, ArviZ {az.__version__}: ok")
