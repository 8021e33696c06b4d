"""The causal forest's designs beyond two large arms, and those of random slopes."""

import numpy as np
import statsmodels.api as sm
from scipy import special, stats

import bayesnp as bnp
from tests.coverage.classical import with_constant
from tests.coverage.harness import Intervals, designs
from tests.coverage.trees import predictors, wave


def small_arm(rng, run, treated_rows):
    """No effect on a risk of 5%, in a trial of 400 rows."""
    X, y = predictors(rng, 400)[0], rng.random(400) < 0.05
    fit = bnp.CausalBART().fit(X, y, treatment=np.arange(400) < treated_rows, **run)
    return {"average effect": Intervals(0, fit.average_effect(0.9))}


def three_arms(rng, run):
    """Confounded by two columns. Beside least squares with sandwich errors."""
    X = predictors(rng, 400)[0]
    arm = np.argmax(np.c_[0 * X[:, 0], 2 * X[:, 1] - 1, wave(X)] + rng.gumbel(size=(400, 3)), 1)
    effects = np.stack([0 * X[:, 0], X[:, 0], X[:, 2] - 1])
    y = 2 * wave(X) + effects[arm, range(400)] + rng.normal(size=400)
    line = sm.OLS(y, np.c_[arm == 1, arm == 2, with_constant(X, 5)]).fit(cov_type="HC3")
    ours = bnp.CausalBART().fit(X, y, treatment=arm, **run).average_effect(0.9)
    return {
        f"effect of arm {k}": Intervals(
            effects[k].mean(), ours.loc[k], tuple(line.conf_int(0.1)[k - 1])
        )
        for k in (1, 2)
    }


def doses(rng, run, curve):
    """The prognosis raises the dose. Beside least squares with a quintic in the dose."""
    X, grid = predictors(rng, 400)[0], np.linspace(-1.5, 1.5, 7)
    dose = 0.6 * wave(X) + rng.normal(size=400)
    y = 2 * wave(X) + curve(dose) * (0.5 + X[:, 2]) + rng.normal(size=400)
    truth = 2 * wave(X).mean() + curve(grid) * (0.5 + X[:, 2]).mean()
    terms, powers = with_constant(X, 5), np.arange(1, 6)
    line = sm.OLS(y, np.c_[dose[:, None] ** powers, terms]).fit(cov_type="HC3")
    at = np.c_[grid[:, None] ** powers, np.tile(terms.mean(0), (7, 1))]
    ours = bnp.CausalBART(dose=True).fit(X, y, treatment=dose, **run).dose_response(grid, 0.9)
    return {"curve": Intervals(truth, ours, tuple(line.t_test(at).conf_int(0.1).T))}


def survey(rng, run):
    """Rows with a small effect are sampled more. Beside the arms' weighted means, in a trial."""
    X = predictors(rng, 800)[0]
    chances = 0.9 - 0.8 * X[:, 1]
    X, chances = (part[is_in] for is_in in [rng.random(800) < chances] for part in (X, chances))
    treated = rng.random(len(X)) < 0.5
    y = wave(X) + treated * 4 * X[:, 1] + rng.normal(size=len(X))
    line = sm.WLS(y, sm.add_constant(1.0 * treated), 1 / chances).fit(cov_type="HC3")
    fit = bnp.CausalBART().fit(X, y, treatment=treated, sampling_weights=1 / chances, **run)
    return {
        "population's effect": Intervals(2, fit.average_effect(0.9), tuple(line.conf_int(0.1)[1]))
    }


designs("causal-bart", small_arm, ten_treated={"treated_rows": 10})
designs("causal-bart", three_arms, three_arms={})
designs(
    "causal-bart",
    doses,
    straight_dose={"curve": lambda dose: dose / 2},
    saturating_dose={"curve": lambda dose: 2 * special.expit(4 * dose)},
)
designs("causal-bart", survey, survey={})


def random_slopes(rng, run):
    """Twenty groups of twenty rows, whose slopes have a mean of 1 and an sd of 0.4."""
    X, group = predictors(rng, 400)[0], np.arange(400) % 20
    X[:, 1] = stats.norm.ppf(X[:, 1])
    intercepts, slopes = rng.multivariate_normal([0, 1], [[0.5, 0.15], [0.15, 0.16]], 20)[group].T
    y = np.sin(2 * np.pi * X[:, 0]) + intercepts + slopes * X[:, 1] + rng.normal(size=400)
    table = bnp.BART().fit(X, y, group=group, slopes=[1], **run).summary()
    return {"slopes' sd": Intervals(0.4, table[table.index.str.startswith("slope_scale")])}


designs("bart", random_slopes, random_slopes={})
