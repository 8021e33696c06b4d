"""The exact posterior of a forest on one binary column, and the comparison of draws with it.

Such a forest has two values. Given the number of trees that split, they are bivariate normal.
"""

import jax
import numpy as np
import xarray as xr
from scipy import special, stats

from bayesnp.summaries.diagnostics import summarize

X = np.repeat([0, 1], 100)
NUM_TREES = 10
LIMIT = 4.5
"""In Monte Carlo standard errors. Over six moments, a correct sampler exceeds it with probability
0.0001.
"""


def log_prior(values, scale):
    splits = np.arange(1, NUM_TREES + 1)
    each = [
        stats.multivariate_normal.logpdf(values / scale, cov=[[1, shared], [shared, 1]])
        for shared in 1 - splits / NUM_TREES
    ]
    return special.logsumexp(each, axis=0, b=stats.binom.pmf(splits, NUM_TREES, 0.95)[:, None])


def posterior(log_likelihood, scale):
    """Points and their weights, on a grid that is fitted to the posterior in rounds."""
    line = np.linspace(-9, 9, 181)
    unit = np.stack(np.meshgrid(line, line), -1).reshape(-1, 2)
    mean, root = np.zeros(2), scale * np.eye(2)
    with jax.enable_x64():
        at = jax.jit(jax.vmap(lambda values: log_likelihood(values[X])))
        for _ in range(5):
            points = mean + unit @ root.T
            logs = np.nan_to_num(at(points), nan=-np.inf) + log_prior(points, scale)
            weights = special.softmax(logs)
            mean, cell = weights @ points, root @ root.T * np.diff(line[:2]) ** 2
            root = np.linalg.cholesky(np.cov(points.T, aweights=weights, ddof=0) + cell)
    return points, weights


def compare(draws, points, weights):
    """For both values and their contrast: the `ess`, and z-scores of the `mean` and `variance`."""
    views = np.array([[1, 0, -1], [0, 1, 1]])
    mean = weights @ points @ views
    sd = np.sqrt(weights @ (points @ views - mean) ** 2)
    scores = (np.asarray(draws, float)[..., [0, -1]] @ views - mean) / sd
    first, second = (
        summarize(xr.Dataset({"f": (("chain", "draw", "view"), moment)}), 0.9)
        for moment in (scores, scores**2 - 1)
    )
    columns = {"mean": first["mean"] / first["mcse_mean"], "ess": first["ess_bulk"], "sd": sd}
    return first[[]].assign(**columns, variance=second["mean"] / second["mcse_mean"])
