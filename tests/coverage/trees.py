"""The designs of the tree models. A function is judged at 50 new rows."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import special, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

import bayesnp as bnp
from tests.coverage import classical
from tests.coverage.classical import with_constant
from tests.coverage.harness import Intervals, designs

NORMAL = stats.norm()


def wave(X):
    return np.sin(2 * np.pi * X[:, 0]) + X[:, 1] - 0.5


def flat(X):
    return np.zeros(len(X))


def step(X):
    return np.where(X[:, 2] > 0, 1.0, -1.0)


def predictors(rng, rows):
    """Training rows and new ones, of two uniform columns and a binary one."""
    X = np.column_stack([rng.random((rows + 50, 2)), rng.random(rows + 50) < 0.5])
    return X[:rows], X[rows:]


def regression(rng, run, model, rows=200, f=wave, size=1, noise=NORMAL, uneven=False):
    """Beside least squares with a quintic in the first column."""
    X, new = predictors(rng, rows)
    y = size * f(X) + noise.rvs(rows, rng) * (0.2 + 1.5 * X[:, 1] ** 2 if uneven else 1)
    fit, line = model.fit(X, y, **run), sm.OLS(y, with_constant(X, 5)).fit()
    mean = classical.of_mean(line, with_constant(new, 5))
    found = {"mean": Intervals(size * f(new), fit.predict_interval(new), mean)}
    if noise is NORMAL and not uneven and isinstance(model, bnp.BART):
        sigma = classical.of_sd(line.ssr, line.df_resid)
        found["σ"] = Intervals(1, fit.summary().loc["sigma"], sigma)
    return found


def noise_of_pairs(fit, X, y):
    """Beside least squares on each subject's difference."""
    terms = with_constant(X, 5)
    line = sm.OLS(y[1::2] - y[::2], terms[1::2] - terms[::2]).fit()
    return Intervals(1, fit.summary().loc["sigma"], classical.of_sd(line.ssr / 2, line.df_resid))


def repeated_measures(rng, run, spread):
    X, subject = predictors(rng, 200)[0], np.arange(200) // 2
    y = wave(X) + rng.normal(0, spread, 100)[subject] + rng.normal(size=200)
    return {"σ": noise_of_pairs(bnp.BART().fit(X, y, group=subject, **run), X, y)}


def trial_of_subjects(rng, run, spread, effect):
    """Half of the subjects are treated. Beside Welch's interval for the subjects' means."""
    X, subject = predictors(rng, 200)[0], np.arange(200) // 2
    X[:, 2] = subject % 2
    y = wave(X) + effect * X[:, 2] + rng.normal(0, spread, 100)[subject] + rng.normal(size=200)
    fit, means = bnp.BART().fit(X, y, group=subject, **run), (y[::2] + y[1::2]) / 2
    arms = [fit.predict_draws(np.c_[X[:20, :2], [arm] * 20]).values.mean(-1) for arm in (0, 1)]
    ours = classical.of_draws(arms[1] - arms[0], (0, 1))
    theirs = classical.welch(means[::2], means[1::2])
    return {"effect": Intervals(effect, ours, theirs), "σ": noise_of_pairs(fit, X, y)}


for name, model in ("bart", bnp.BART()), ("mean-variance-tree", bnp.MeanVarianceTree()):
    designs(
        name,
        lambda rng, run, model=model, **given: regression(rng, run, model, **given),
        small={"rows": 40},
        null={"f": flat},
        heavy_tails={"noise": stats.t(3)},
        strong_signal={"f": lambda X: step(X) * (X[:, 1] > 0.5) + step(X), "size": 20},
        uneven_spread={"uneven": True},
    )
designs("bart", regression, student_noise={"model": bnp.BART(noise="student"), "noise": stats.t(2)})
designs("bart", repeated_measures, distant_groups={"spread": 30})
designs(
    "bart",
    trial_of_subjects,
    treated_groups={"spread": 2, "effect": 1.0},
    treated_distant_groups={"spread": 10, "effect": 5.0},
)


def binary(rng, run, rows=200, f=wave, size=1, level=0):
    """Beside a logistic regression with a cubic in the first column."""
    X, new = predictors(rng, rows)
    y = rng.logistic(level + size * f(X)) > 0
    line = sm.GLM(y, with_constant(X, 3), sm.families.Binomial()).fit()
    truth, ours = special.expit(level + size * f(new)), bnp.BinaryBART().fit(X, y, **run)
    theirs = classical.of_mean(line, with_constant(new, 3))
    return {"probability": Intervals(truth, ours.predict_interval(new), theirs)}


def multinomial(rng, run, rows=200, f=wave, size=1, level=0):
    """Beside a multinomial logit with a cubic in the first column."""

    def chances(X):
        return special.softmax(
            np.c_[flat(X), size * f(X), level - size * f(1 - X[:, [1, 0, 2]])], 1
        )

    X, new = predictors(rng, rows)
    y = rng.multinomial(1, chances(X)).argmax(1)
    line, terms = (
        sm.MNLogit(y, with_constant(X, 3)).fit(method="bfgs", disp=0),
        with_constant(new, 3),
    )
    theirs = classical.of_function(
        rng, line, lambda b: line.model.predict(b.reshape(2, -1).T, terms)
    )
    ours = bnp.MultinomialBART().fit(X, y, **run).predict_interval(new)
    return {"probabilities": Intervals(chances(new), ours, theirs)}


def ordinal(rng, run, rows=200, f=wave, size=1, level=0):
    """Beside an ordered logit with a cubic in the first column."""
    (X, new), cuts = predictors(rng, rows), np.array([-1, 0, 1 - level])
    y = np.searchsorted(cuts, rng.logistic(size * f(X)))
    truth = np.diff(special.expit(cuts - size * f(new)[:, None]), prepend=0, append=1)
    terms, new_terms = (np.delete(with_constant(part, 3), 3, 1) for part in (X, new))
    line = OrderedModel(y, terms, distr="logit").fit(method="bfgs", disp=0)
    theirs = classical.of_function(rng, line, lambda b: line.model.predict(b, new_terms))
    ours = bnp.OrdinalBART(levels=4).fit(X, y + 1, **run).predict_interval(new)
    return {"probabilities": Intervals(truth, ours, theirs if len(set(y)) == 4 else None)}


for name, study in (
    ("binary-bart", binary),
    ("multinomial-bart", multinomial),
    ("ordinal-bart", ordinal),
):
    designs(
        name,
        study,
        small={"rows": 60},
        null={"f": flat},
        rare_outcome={"level": -3},
        strong_signal={"size": 4},
    )


def counts(rng, run, rows=200, f=wave, mean=3.0, log_sd=0.0, zeros=0.0):
    """Beside a Poisson regression with a cubic in the first column, and sandwich errors."""
    X, new = predictors(rng, rows)
    rate = mean * np.exp(f(X) / 2) * rng.lognormal(-(log_sd**2) / 2, log_sd, rows)
    y = rng.poisson(rate) * (rng.random(rows) >= zeros)
    line = sm.GLM(y, with_constant(X, 3), sm.families.Poisson()).fit(cov_type="HC1")
    ours = bnp.CountBART(zero_inflated=zeros > 0).fit(X, y, **run).predict_interval(new)
    truth = (1 - zeros) * mean * np.exp(f(new) / 2)
    return {"mean": Intervals(truth, ours, classical.of_mean(line, with_constant(new, 3)))}


designs(
    "count-bart",
    counts,
    small={"rows": 40},
    null={"f": flat},
    rare_outcome={"mean": 0.1},
    heavy_tails={"log_sd": 1.0},
    strong_signal={"mean": 1000.0, "f": step},
    extra_zeros={"mean": 10.0, "zeros": 0.4},
)


def causal(rng, run, rows=200, effect=0.5, share=0.5, noise=NORMAL, risk=None):
    """Confounded by the second column. Beside least squares with sandwich errors."""
    X = predictors(rng, rows)[0]
    treated = stats.rankdata(-rng.logistic(2 * X[:, 1])) <= share * rows
    effects = effect * 2 * X[:, 0]
    y = wave(X) + treated * effects + noise.rvs(rows, rng)
    y = y if risk is None else 1.0 * (rng.random(rows) < risk * 2 * X[:, 1])
    line = sm.OLS(y, np.c_[treated, with_constant(X, 3)]).fit(cov_type="HC3")
    ours = bnp.CausalBART().fit(X, y, treatment=treated, **run).average_effect(0.9)
    return {"average effect": Intervals(effects.mean(), ours, tuple(line.conf_int(0.1)[0]))}


designs(
    "causal-bart",
    causal,
    small={"rows": 50},
    null={"effect": 0.0},
    heavy_tails={"noise": stats.t(3)},
    unequal_groups={"share": 0.1},
    rare_outcome={"effect": 0.0, "risk": 0.08},
)


def quantile_effects(rng, run, rows=200, law=NORMAL, shift=0.5, stretch=1.0, share=0.5):
    """A randomised trial, beside the bootstrap of the difference of its sample quantiles."""
    X, probs = predictors(rng, rows)[0], [0.1, 0.25, 0.5, 0.75, 0.9]
    treated, y = np.arange(rows) < share * rows, law.rvs(rows, rng)
    y = np.where(treated, shift + stretch * y, y)
    low, high = (
        np.quantile(rng.choice(v, (300, len(v))), probs, 1) for v in (y[~treated], y[treated])
    )
    lengths = {key: 1 if key == "thinning" else run[key] for key in run}
    fit = bnp.QuantileEffects().fit(pd.DataFrame(X), y, treatment=treated, **lengths)
    truth = shift + (stretch - 1) * law.ppf(probs)
    return {"effects": Intervals(truth, fit.effects(probs, 0.9), classical.of_draws(high - low, 1))}


designs(
    "quantile-effects",
    quantile_effects,
    small={"rows": 60},
    null={"shift": 0.0},
    skew={"law": stats.lognorm(0.8), "stretch": 1.5},
    unequal_groups={"share": 0.15},
)
