"""The classical methods beside which intervals are judged. Each gives (lower, upper)."""

import numpy as np
import statsmodels.api as sm
from scipy import stats

from tests.coverage.harness import PROB

TAILS = np.array([1 - PROB, 1 + PROB]) / 2
Z = stats.norm.ppf(TAILS[1])


def about(estimate, error):
    return estimate - Z * error, estimate + Z * error


def of_draws(draws, axis=0):
    return tuple(np.quantile(draws, TAILS, axis=axis))


def with_constant(X, degree=1):
    """A constant and the columns, with the first one's powers up to `degree`."""
    X = np.asarray(X, float)
    return np.column_stack([X, *((X[:, 0] - 0.5) ** k for k in (0, *range(2, degree + 1)))])


def of_mean(fitted, new):
    """From a least squares or generalised linear fit."""
    return tuple(fitted.get_prediction(new).conf_int(alpha=1 - PROB).T)


def of_sd(squares, df):
    return tuple(np.sqrt(squares / stats.chi2.ppf(tail, df)) for tail in TAILS[::-1])


def of_function(rng, fitted, function):
    """Carry the estimates' normal approximation through a function of the parameters."""
    center = np.ravel(fitted.params, "F")
    try:
        draws = rng.multivariate_normal(center, fitted.cov_params(), 200)
    except (ValueError, np.linalg.LinAlgError):  # separated classes have no covariance
        return np.nan, np.nan
    return of_draws([function(draw) for draw in draws])


def order_statistics(y, probs):
    ranks = stats.binom.ppf(TAILS[:, None], len(y), probs).astype(int) - np.array([[1], [0]])
    return tuple(np.sort(y)[ranks.clip(0, len(y) - 1)])


def kernel_density(y, points):
    """A normal kernel at half of Scott's bandwidth, since intervals need undersmoothing."""
    heights = stats.norm.pdf(points, y[:, None], y.std() * len(y) ** -0.2 / 2)
    return about(heights.mean(0), stats.sem(heights))


def quantile_regression(X, y, new, probs):
    fits = [sm.QuantReg(y, with_constant(X)).fit(prob) for prob in probs]
    return tuple(np.stack([of_mean(fit, with_constant(new)) for fit in fits], -1))


def kaplan_meier(y, event, times):
    """Greenwood's interval, on the scale of the log cumulative hazard."""
    curve = stats.ecdf(stats.CensoredData.right_censored(y, ~event)).sf
    low, high = curve.confidence_interval(PROB, method="log-log")
    left = curve.evaluate(times)
    return tuple(np.where(left % 1 == 0, left, bound.evaluate(times)) for bound in (low, high))


def binomial_or_greenwood(y, event, entry, times):
    """The wider of Greenwood's interval and the exact binomial one about Kaplan-Meier's curve."""
    steps, counts = np.unique(y[event], return_counts=True)
    at_risk = ((entry < steps[:, None]) & (steps[:, None] <= y)).sum(1)
    is_past = steps <= times[:, None]
    left = np.prod(1 - is_past * counts / at_risk, 1)
    error = left * np.sqrt(is_past @ (counts / at_risk / (at_risk - counts).clip(1)))
    tests = (stats.binomtest(round(share * len(y)), len(y)) for share in left)
    exact = np.transpose([test.proportion_ci(PROB) for test in tests])
    greenwood = np.clip(about(left, error), 0, 1)
    return np.where(np.diff(greenwood, axis=0) > np.diff(exact, axis=0), greenwood, exact)


def cox(X, y, event, new, times):
    """Cox's survival curves, by row and time, with Tsiatis's errors of the cumulative hazard."""
    fit = sm.PHReg(y, X, event).fit(method="bfgs", disp=False)
    risks = (y[event, None] <= y) * np.exp(X @ fit.params)
    steps = (y[event] <= times[:, None]) / risks.sum(1)
    baseline = steps.sum(1).clip(1e-12)
    slopes = new[:, None] - steps @ (risks @ X / risks.sum(1)[:, None]) / baseline[:, None]
    variance = np.sum(steps**2, 1) / baseline**2 + np.sum(slopes @ fit.cov_params() * slopes, -1)
    logs = about(np.log(baseline) + (new @ fit.params)[:, None], np.sqrt(variance))
    return np.exp(-np.exp(logs[::-1]))


def welch(first, second):
    return tuple(stats.ttest_ind(second, first, equal_var=False).confidence_interval(PROB))
