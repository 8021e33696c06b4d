"""Causal forests against stochtree's, and interval coverage. `make reproduce` runs them."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import bayesnp as bnp
from tests.cases import quietly
from tests.helpers import rmse, shared_table

pytestmark = pytest.mark.slow
STOCHTREE = pd.Series({1: 0.43, 2: 0.21, 3: 0.11, 4: 1.05, 5: 1.20, 7: 2.27})
CONSTANT = [2, 3]
"""The files in which every row has the same effect."""


def test_the_acic_files():
    X, rows, run = shared_table("acic_x"), {}, {"seed": 0, "progress_bar": False}
    for number in STOCHTREE.index:
        table = shared_table(f"acic_{number}")
        with quietly():  # most have poor overlap by design
            fit = bnp.CausalBART().fit(X, table["y"], treatment=table["treated"], **run)
            plain = bnp.BART(sparse=True).fit(X.assign(z=table["treated"]), table["y"], **run)
        effects, worst = fit.conditional_effects(), fit._verdicts[0]
        differences = plain.predict(X.assign(z=1)) - plain.predict(X.assign(z=0))
        rows[number] = {
            "rmse": rmse(effects["mean"], table["effect"]),
            "one_forest": rmse(differences, table["effect"]),
            "coverage": table["effect"].between(effects["lower"], effects["upper"]).mean(),
            **(fit.average_effect() - table["effect"].mean()),
            "sweeps": fit._chains.run.num_sweeps,
            "rhat": worst.rhat,
        }
        print(number, rows[number], flush=True)
    result = pd.DataFrame(rows).T
    ratios = (result["rmse"] / result["one_forest"]).drop(CONSTANT)
    assert ratios.mean() <= 1
    assert ratios.max() <= 1.1
    assert (result["rmse"] <= STOCHTREE).all()
    assert result.loc[CONSTANT, "rmse"].max() < 0.12
    assert result["coverage"].min() >= 0.85


def targeted_study(seed, num_rows=500):
    """Those with a poor prognosis are treated, which misleads a forest without the propensity."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(10, num_rows))
    prognosis = x[0] + np.abs(x[1]) + 0.7 * x[2] * (x[3] > 0) - 0.8
    treated = rng.random(num_rows) < 0.05 + 0.9 * expit(-1.2 * prognosis)
    effect = 1 + (seed % 2) * 0.5 * x[4] * (1 + (x[0] > 0))
    return x.T, 1.5 * prognosis + treated * effect + rng.normal(size=num_rows), treated, effect


def skewed_study(seed):
    table = bnp.datasets.treatment_study(500, confounded=True, seed=seed)
    return table.filter(like="x"), table["y"], table["treated"] == 1, np.full(500, 0.9)


@pytest.mark.parametrize("study", [skewed_study, targeted_study])
def test_the_average_effect_is_covered(study):
    rows, run = [], {"num_chains": 1, "num_warmup": 500, "num_samples": 500, "progress_bar": False}
    for seed in range(300):  # a hundred studies measure a coverage to ±0.025 only
        X, y, treated, effect = study(seed)
        with quietly():
            fit = bnp.CausalBART().fit(X, y, treatment=treated, seed=seed, **run)
        raw, outside = y[treated].mean() - y[~treated].mean(), fit.overlap()["outside"].max()
        rows.append([*(fit.average_effect() - effect.mean()), raw - effect.mean(), outside])
    errors = pd.DataFrame(rows, columns=["mean", "lower", "upper", "raw", "outside"])
    covered = (errors["lower"] < 0) & (errors["upper"] > 0)
    print(f"\ncoverage by hundreds: {covered.to_numpy().reshape(-1, 100).mean(1)}")
    print(f"{errors.agg(['mean', 'std']).round(3)}")
    assert abs(errors["raw"].mean()) > 0.8
    assert covered.mean() >= 0.92


def test_nhefs_agrees_with_the_weighted_estimate():
    table = bnp.datasets.nhefs()
    X, y = table.drop(columns=["qsmk", "wt82_71"]), table["wt82_71"]
    fit = bnp.CausalBART().fit(X, y, treatment=table["qsmk"], seed=0, progress_bar=False)
    print(f"\n{fit!r}\n{fit.average_effect()}")
    assert abs(fit.average_effect()["mean"] - 3.4) < 0.3
