"""Scale usage against Hans and others' results. `make reproduce` runs them."""

from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpyro.diagnostics import autocorrelation

import bayesnp as bnp
from tests.helpers import ROOT, shared_table

pytestmark = pytest.mark.slow
RUN = {"seed": 0, "progress_bar": False}
paper = partial(bnp.ScaleUsage, prior="paper")


def reference_name(name):
    kind, place = name.split("_")
    return {"cutpoint": "cutpoints[{0}]", "mean": "mean[{0}]", "variance": "covariance[{0}, {0}]"}[
        kind
    ].format(place)


@pytest.mark.parametrize("sampler", ["warp", "decomposition"])
def test_the_reference_posterior(sampler):
    run = RUN if sampler == "warp" else RUN | {"num_chains": 2, "num_warmup": 2000, "thinning": 4}
    summary = paper(sampler=sampler).fit(shared_table("customer_sat"), **run).summary()
    known = shared_table("reference/customer_sat_posterior")
    known = known.set_axis(known["parameter"].map(reference_name))
    summary = summary.loc[known.index]
    errors = (summary["mean"] - known["mean"]) / np.hypot(summary["mcse_mean"], known["mcse"])
    ratios, cutpoints = summary["sd"] / known["sd"], summary.filter(like="cutpoints", axis=0)
    print(f"\n{sampler}: at most {abs(errors).max():.1f} errors off")
    print(f"sd ratios {ratios.min():.2f} to {ratios.max():.2f}\n{cutpoints.round(3).to_string()}")
    assert abs(errors).max() < 4
    assert (abs(ratios - 1) < 4 * np.sqrt(0.5 / summary["ess_bulk"] + 0.5 / 286)).all()
    if sampler == "warp":
        assert cutpoints["r_hat"].max() < 1.01
        assert cutpoints["ess_bulk"].min() > 400


def test_figures_1_and_2():
    """The paper's chains have 100,000 and a million sweeps."""
    settings = {"standard": {"sampler": "standard"}}
    settings |= {f"ρ = {r}": {"sampler": "decomposition", "rho": r} for r in (0.05, 0.25, 1)}
    settings |= {"warp": {}}
    ratings, run = shared_table("customer_sat"), RUN | {"num_chains": 1, "num_samples": 5000}
    figures = [plt.subplots(2, 4, figsize=(12, 6), layout="constrained") for _ in range(2)]
    at_fifty = {}
    for name, options in settings.items():
        draws = paper(**options).fit(ratings, **run).idata.posterior["cutpoints"][0, :, 1:-1]
        lags = autocorrelation(draws.to_numpy())[:500]
        at_fifty[name] = lags[50].mean().round(2).item()
        for (_, grid), values, label in zip(figures, (draws, lags), ("draw", "lag"), strict=True):
            for k, axes in enumerate(grid.ravel()[:7]):
                axes.plot(values[:, k], label=name, linewidth=0.8)
                axes.set(title=f"cutpoint {k + 2}", xlabel=label)
    (ROOT / "output").mkdir(exist_ok=True)
    for number, (figure, grid) in enumerate(figures, 1):
        grid[1, 3].legend(*grid[0, 0].get_legend_handles_labels(), frameon=False)
        grid[1, 3].axis("off")
        figure.savefig(ROOT / "output" / f"scale_usage_figure_{number}.png")
    print(f"\nmean autocorrelation at lag 50: {at_fifty}")
    assert at_fifty["standard"] > at_fifty["ρ = 1"] > at_fifty["warp"]
    assert at_fifty["ρ = 0.05"] > at_fifty["ρ = 1"]


def test_quadratic_cutpoints():
    fit = paper(cutpoints="quadratic").fit(shared_table("customer_sat"), **RUN)
    curvature = fit.summary().loc["curvature"]
    print(f"\ncurvature: {curvature.round(4).to_dict()}")
    assert curvature["r_hat"] < 1.01


def test_hidden_personality_answers():
    ratings = shared_table("bfi").iloc[:, :25]
    hidden = (np.random.default_rng(0).random(ratings.shape) < 0.05) & ratings.notna().to_numpy()
    shown = ratings.mask(hidden)
    filled = bnp.ScaleUsage(6).fit(shown, num_chains=2, num_samples=1000, **RUN).impute()
    errors = [abs(guess - ratings).to_numpy()[hidden].mean() for guess in (filled, shown.median())]
    print(f"\nbfi: mean absolute error {errors[0]:.3f}, and {errors[1]:.3f} by each item's median")
    assert errors[0] < errors[1]
