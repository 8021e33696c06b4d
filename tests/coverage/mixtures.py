"""The designs of the models of densities, clusters and features."""

from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import stats

import bayesnp as bnp
from tests.coverage import classical
from tests.coverage.harness import Intervals, designs

NORMAL, PROBS = stats.norm(), np.array([0.05, 0.25, 0.5, 0.75, 0.95])
ONE_SAMPLE = {
    "small": {"rows": 40, "law": stats.gamma(5)},
    "null": {"rows": 200, "law": NORMAL},
    "skew": {"rows": 200, "law": stats.lognorm(0.8)},
    "bounds": {"rows": 200, "law": stats.uniform()},
    "exponential_with_bounds": {"rows": 40, "law": stats.expon(), "bounds": (0, None)},
    "lognormal_with_bounds": {"rows": 200, "law": stats.lognorm(1), "bounds": (0, None)},
    "beta_with_bounds": {"rows": 200, "law": stats.beta(1, 3), "bounds": (0, 1)},
}


def density(rng, run, rows, law, bounds=None):
    """At five quantiles, beside a kernel estimate."""
    y, points = law.rvs(rows, rng), law.ppf(PROBS)
    ours = bnp.DPMixture(bounds=bounds).fit(y[:, None], **run).density(points[:, None])
    return {"density": Intervals(law.pdf(points), ours, classical.kernel_density(y, points))}


def quantiles(rng, run, rows, law, bounds=None):
    y = law.rvs(rows, rng)
    ours = bnp.PolyaTree(bounds=bounds).fit(y, **run).quantile(PROBS)
    return {"quantiles": Intervals(law.ppf(PROBS), ours, classical.order_statistics(y, PROBS))}


designs("dp-mixture", density, **ONE_SAMPLE)
designs("polya-tree", quantiles, **ONE_SAMPLE)


def conditional_quantiles(
    rng, run, model, rows=200, slope=2.0, law=NORMAL, columns=3, probs=(0.1, 0.5, 0.9)
):
    """Quantiles at eight new rows, beside linear quantile regression."""
    X, new = rng.random((rows, columns)), rng.uniform(0.1, 0.9, (8, columns))
    y = slope * X[:, 0] + law.rvs(rows, rng)
    truth, ours = slope * new[:, :1] + law.ppf(probs), model.fit(X, y, **run).quantile(new, probs)
    return {"quantiles": Intervals(truth, ours, classical.quantile_regression(X, y, new, probs))}


for name, model in {
    "density-regression": bnp.DensityRegression(),
    "probit-stick-regression": bnp.ProbitStickRegression(),
}.items():
    designs(
        name,
        partial(conditional_quantiles, model=model),
        small={"rows": 50},
        null={"slope": 0.0},
        skew={"law": stats.expon()},
        heavy_tails={"law": stats.t(3)},
    )


WIDE = {"model": bnp.DensityRegression(), "rows": 50, "columns": 5, "probs": [0.9]}
designs(
    "density-regression",
    conditional_quantiles,
    upper_quantile_of_five_columns=WIDE,
    skewed_upper_quantile_of_five_columns=WIDE | {"law": stats.expon()},
)


def shift(rng, run, sizes=(100, 100), law=NORMAL, by=0.5):
    """Beside Welch's interval."""
    first, second = law.rvs(sizes[0], rng), by + law.rvs(sizes[1], rng)
    fit = bnp.OrderedDPMixture().fit(np.r_[first, second], group=np.repeat([0, 1], sizes), **run)
    return {"shift": Intervals(by, fit.shifts(), classical.welch(first, second))}


designs(
    "ordered-dp-mixture",
    shift,
    small={"sizes": (20, 20), "by": 0.8},
    null={"by": 0.0},
    skew={"law": stats.lognorm(0.8)},
    unequal_groups={"sizes": (180, 20)},
)


def shifts_between(rng, run, laws, size=200, times=1.0, nonzero=1.0):
    """A group from each law, `times` a factor. Only the shares `nonzero` of its rows are not 0."""
    parts = np.array([law.rvs(size, rng) for law in laws]) * times
    parts *= rng.random(parts.shape) < np.reshape(nonzero, (-1, 1))
    fit = bnp.OrderedDPMixture().fit(parts.ravel(), group=np.arange(parts.size) // size, **run)
    truth = np.diff(times * np.multiply(nonzero, [law.mean() for law in laws]))
    welch = np.reshape([classical.welch(*pair) for pair in pairwise(parts)], (-1, 2))
    return {"shift": Intervals(truth, fit.shifts(), tuple(welch.T))}


def lognormals(sigma, *scales):
    return [stats.lognorm(sigma, scale=scale) for scale in scales]


designs(
    "ordered-dp-mixture",
    shifts_between,
    lognormal_ratio={"laws": lognormals(1.5, 1, 1.6)},
    gamma_ratio={"laws": [stats.gamma(0.7), stats.gamma(0.7, scale=1.6)]},
    left_skew={"laws": lognormals(1, 1.5, 1), "times": -1.0},
    heavy_tails={"laws": [stats.t(3), stats.t(3, 0.5)]},
    counts={"laws": [stats.nbinom(1, 1 / 3), stats.nbinom(1, 1 / 4.5)]},
    zeros={"laws": lognormals(1, 1, 1.3), "nonzero": (0.5, 0.7)},
    four_skewed_groups={"laws": lognormals(1, 1, 1, 1.7, 4), "size": 100},
    crossing={"laws": [NORMAL, stats.norm(0, 1.5)]},
)


def group_densities(rng, run, model, sizes=(50,) * 4, law=NORMAL, spread=1.0):
    """Each group's density at its quartiles, beside its own kernel estimate."""
    group, shifts, at = np.repeat(range(4), sizes), rng.normal(0, spread, 4), law.ppf(PROBS[1:-1])
    y, points = shifts[group] + law.rvs(len(group), rng), shifts[:, None] + at
    fit = model.fit(y[:, None], group=group, **run)
    ours = fit.density(points.reshape(-1, 1), np.repeat(range(4), 3))
    each = [classical.kernel_density(y[group == k], points[k]) for k in range(4)]
    return {"densities": Intervals(np.tile(law.pdf(at), 4), ours, tuple(np.swapaxes(each, 0, 1)))}


for name, model in {
    "hierarchical-dp-mixture": bnp.HierarchicalDPMixture(),
    "nested-dp-mixture": bnp.NestedDPMixture(),
}.items():
    designs(
        name,
        partial(group_densities, model=model),
        small={"sizes": (12,) * 4},
        null={"spread": 0.0},
        skew={"law": stats.gamma(2)},
        unequal_groups={"sizes": (130, 50, 10, 10)},
    )


def segments(rng, run, rows=120, count=3, jump=3.0, law=NORMAL):
    """A series with jumps in its level. No classical method gives an interval for their number."""
    y = jump * (np.arange(rows) * count // rows % 2) + law.rvs(rows, rng)
    fit = bnp.DistanceCRPMixture().fit(y[:, None], positions=np.arange(rows), **run)
    return {"segments": Intervals(count, fit.summary().loc["num_clusters"])}


designs(
    "distance-crp-mixture",
    segments,
    small={"rows": 45},
    null={"count": 1},
    heavy_tails={"law": stats.t(4)},
    strong_signal={"jump": 30.0},
)


def features(rng, run, rows=120, size=2.0, law=NORMAL):
    """The noise of six measures, beside a χ² interval that knows each row's three features."""
    has, errors = rng.random((rows, 3)) < 0.4, law.rvs((rows, 6), rng) / law.std()
    Y = pd.DataFrame(has @ rng.choice([-size, size], (3, 6)) + errors)
    ours = bnp.IndianBuffet().fit(Y, **run).summary().filter(like="noise", axis=0)
    return {"noise": Intervals(np.ones(6), ours, classical.of_sd(np.sum(errors**2, 0), rows))}


designs(
    "indian-buffet",
    features,
    small={"rows": 50},
    null={"size": 0.0},
    heavy_tails={"law": stats.t(5)},
    strong_signal={"size": 20.0},
)
