"""The designs of the linear models, of ratings and of rankings."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import stats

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


def scores(rng, run, sizes=(20,) * 10, spread=0.5, law=NORMAL):
    """The groups' means, beside least squares with a mean for each."""
    group, truth = np.repeat(range(len(sizes)), sizes), rng.normal(0, spread, len(sizes))
    y = truth[group] + law.rvs(len(group), rng) - law.mean()
    ours = bnp.OrderedClasses().fit(y[:, None], group=group, **run).ranking()
    theirs = sm.OLS(y, np.eye(len(sizes))[group]).fit().conf_int(0.1)
    return {"scores": Intervals(truth, ours, tuple(theirs.T))}


designs(
    "ordered-classes",
    scores,
    small={"sizes": (8,) * 6},
    null={"spread": 0.0},
    skew={"law": stats.expon()},
    unequal_groups={"sizes": (60, 60, 30, 20, 10, 4, 4, 4, 4, 4)},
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
