"""The designs of the linear models, of ratings and of rankings."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import special, stats

import bayesnp as bnp
from tests.coverage import classical
from tests.coverage.harness import Intervals, designs

NORMAL, CUTS = stats.norm(), [-1.5, -0.5, 0.5, 1.5]


def coefficients(rng, run, rows=120, size=1.0, law=NORMAL):
    """Four of ten correlated columns matter, unless `size` is 0. Beside least squares."""
    X = rng.normal(size=(rows, 10)) + 0.5 * rng.normal(size=(rows, 1))
    truth = size * np.array([1.0, -0.7, 0.5, 0.3])
    y = X[:, :4] @ truth + law.rvs(rows, rng)
    ours = bnp.MultipleElasticNet().fit(X, y, **run).coefficients()[:4]
    theirs = sm.OLS(y, classical.with_constant(X)).fit().conf_int(0.1)[:4]
    return {"coefficients": Intervals(truth, ours, tuple(theirs.T))}


designs(
    "multiple-elastic-net",
    coefficients,
    small={"rows": 40},
    null={"size": 0.0},
    heavy_tails={"law": stats.t(3)},
    strong_signal={"size": 30.0},
)


def weak_coefficients(rng, run, rows=100, columns=20):
    """Four weak coefficients beside two strong ones, among independent columns."""
    X, truth = rng.normal(size=(rows, columns)), np.array([0.15, -0.2, 0.2, 0.25])
    y = X[:, :6] @ np.r_[truth, 2.0, -1.5] + rng.normal(size=rows)
    ours = bnp.MultipleElasticNet().fit(X, y, **run).coefficients()[:4]
    theirs = sm.OLS(y, classical.with_constant(X)).fit().conf_int(0.1)[:4]
    return {"coefficients": Intervals(truth, ours, tuple(theirs.T))}


designs("multiple-elastic-net", weak_coefficients, weak_effects={})


def cell_means(rng, run, sizes=(12,) * 4, spread=0.7, law=NORMAL):
    """Of 4 × 4 crossed levels, beside least squares with a mean for each cell."""
    cells = pd.DataFrame(list(np.ndindex(4, 4)), columns=["a", "b"])
    effects = rng.normal(0, spread, (3, 16))
    truth = effects[0, cells["a"]] + effects[1, cells["b"]] + effects[2] / 2
    cell = np.repeat(range(16), np.tile(sizes, 4))
    y = truth[cell] + law.rvs(len(cell), rng)
    fit = bnp.CoClustering().fit(None, y, factors=cells.iloc[cell].reset_index(drop=True), **run)
    theirs = sm.OLS(y, np.eye(16)[cell]).fit().conf_int(0.1)
    return {
        "cell means": Intervals(truth, fit.predict_interval(None, factors=cells), tuple(theirs.T))
    }


designs(
    "co-clustering",
    cell_means,
    small={"sizes": (3,) * 4},
    null={"spread": 0.0},
    heavy_tails={"law": stats.t(3)},
    unequal_groups={"sizes": (36, 6, 4, 2)},
)


def scores(rng, run, sizes=(20,) * 10, spread=0.5, law=NORMAL, sds=(1,), mix=0):
    """The groups' means, beside least squares with a mean for each."""
    group, truth = np.repeat(range(len(sizes)), sizes), rng.normal(0, spread, len(sizes))
    y = truth[group] + np.resize(sds, len(sizes))[group] * (law.rvs(len(group), rng) - law.mean())
    X = case_mix(rng, group)[:, : 2 * bool(mix)]
    return league_table(run, y + mix * X.sum(1), group, X, truth)


def case_mix(rng, group):
    """Two centred predictors, whose means differ by group."""
    X = rng.normal(size=(len(group), 2)) + rng.normal(0, 0.5, (group.max() + 1, 2))[group]
    return X - X.mean(0)


def scaled_scores(rng, run, draw):
    """The groups' means differ by a factor. `draw` gives outcomes of those means."""
    group, truth = np.repeat(range(10), 20), rng.lognormal(0, 0.4, 10)
    return league_table(run, draw(rng, truth[group]), group, np.zeros((200, 0)), truth)


def league_table(run, y, group, X, truth):
    given = {"group": group, "predictors": X if X.size else None}
    ours = bnp.OrderedClasses().fit(y[:, None], **given, **run).ranking()
    theirs = sm.OLS(y, np.c_[np.eye(len(truth))[group], X]).fit().conf_int(0.1)[: len(truth)]
    places = Intervals(stats.rankdata(truth), (ours["rank_lower"], ours["rank_upper"]))
    ranks = {"ranks": places} if np.ptp(truth) else {}
    return {"scores": Intervals(truth, ours, tuple(theirs.T))} | ranks


def rates(rng, run, level, sizes):
    """Adjusted rates under a logit, beside Jeffreys's interval for each group's raw rate."""
    group, logits = np.repeat(range(len(sizes)), sizes), rng.normal(level, 0.4, len(sizes))
    X = case_mix(rng, group)
    risks = special.expit(logits[:, None] + X @ [0.8, -0.4])
    y = rng.random(len(group)) < risks[group, range(len(group))]
    ours = bnp.OrderedClasses().fit(y[:, None], group=group, predictors=X, **run).rates()
    theirs = sm.stats.proportion_confint(np.bincount(group, y), np.array(sizes), 0.1, "jeffreys")
    return {"rates": Intervals(risks.mean(1), ours, theirs)}


designs(
    "ordered-classes",
    scores,
    small={"sizes": (8,) * 6},
    null={"spread": 0.0},
    skew={"law": stats.expon()},
    unequal_groups={"sizes": (60, 60, 30, 20, 10, 4, 4, 4, 4, 4)},
    small_differences={"sizes": (30,) * 30, "spread": 0.15},
    spread_alone={"sizes": (30,) * 30, "spread": 0.0, "sds": (0.5, 1, 2)},
    skewed_spread_alone={"spread": 0.0, "sds": (0.5, 1, 2), "law": stats.expon()},
    case_mix={"mix": 1},
)
designs(
    "ordered-classes",
    scaled_scores,
    costs={"draw": lambda rng, mean: mean * rng.lognormal(-0.32, 0.8, len(mean))},
    counts={"draw": lambda rng, mean: rng.poisson(mean)},
    extra_zeros={
        "draw": lambda rng, mean: rng.binomial(1, mean / (1 + mean)) * rng.gamma(4, (1 + mean) / 4)
    },
)
designs(
    "ordered-classes",
    rates,
    binary={"level": -0.7, "sizes": (90, 40, 15, 5) * 8},
    rare_outcome={"level": -3.5, "sizes": (90, 40, 15, 5) * 8},
)


def correlations(rng, run, rows=200, shared=0.5, habits=0.7, level=0.0, opinion=0.0, reverse=()):
    """Two pairs among six items are correlated. Beside Fisher's interval for the raw answers.

    `opinion` is the share of each item's variance that all items have in common.
    """
    truth, pairs = np.eye(6), np.triu_indices(6, 1)
    truth[[0, 1, 2, 3], [1, 0, 3, 2]] = shared
    truth, signs = opinion + (1 - opinion) * truth, np.where(np.isin(range(6), reverse), -1, 1)
    latent = signs * rng.multivariate_normal(np.zeros(6), truth, rows)
    answers = 1 + np.searchsorted(CUTS, latent + rng.normal(level, habits, (rows, 1)))
    fit = bnp.ScaleUsage(levels=5).fit(pd.DataFrame(answers), reverse=reverse, **run)
    raw = np.arctanh(np.corrcoef((signs * answers).T)[pairs])
    theirs = tuple(np.tanh(classical.about(raw, (rows - 3) ** -0.5)))
    return {"correlations": Intervals(truth[pairs], fit.correlation_table(), theirs)}


def segments(rng, run, rows=200):
    """How two segments differ on six items. The latent units are 10 / 1.5 of those here."""
    segment, truth = np.arange(rows) % 4 == 0, np.array([0.6, 0.3, 0, 0, -0.3, 0])
    latent = np.outer(segment, truth) + rng.normal(size=(rows, 6)) + rng.normal(0, 0.7, (rows, 1))
    fit = bnp.ScaleUsage(levels=5).fit(1 + np.searchsorted(CUTS, latent), predictors=segment, **run)
    return {"coefficients": Intervals(truth * 10 / 1.5, fit.coefficients())}


designs(
    "scale-usage",
    correlations,
    small={"rows": 60},
    null={"shared": 0.0, "habits": 0.0},
    bounds={"level": 1.3},
    strong_signal={"shared": 0.9},
    habits_alone={"shared": 0.0, "habits": 1.0},
    worded_both_ways={"opinion": 0.4, "reverse": (1, 4)},
)
designs("scale-usage", segments, segments={})
