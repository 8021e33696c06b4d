"""Designs for survival: single curves, curves by predictors, competing causes and paths."""

import numpy as np
from scipy import stats

import bayesnp as bnp
from tests.coverage import classical
from tests.coverage.harness import Intervals, designs

LEVELS = np.array([0.9, 0.75, 0.5, 0.25])
WEIBULL = stats.weibull_min(1.5)


def two_groups(rng, run, rows=200, ratio=1.5, share=0.5, follow_up=3.0):
    """Two groups' Weibull curves at three times, beside each group's Kaplan-Meier curve."""
    X = np.column_stack([np.arange(rows) < share * rows, rng.random(rows)])
    times, ends = ratio ** X[:, 0] * rng.weibull(1.5, rows), follow_up * rng.uniform(0.5, 1, rows)
    y, event = np.minimum(times, ends), times < ends
    at = min(follow_up, 2) * np.array([0.2, 0.4, 0.6])
    ours = bnp.SurvivalBART().fit(X, y, event=event, **run).survival([[0, 0.5], [1, 0.5]], at)
    each = [classical.kaplan_meier(y[X[:, 0] == k], event[X[:, 0] == k], at) for k in (0, 1)]
    truth = np.exp(-((at / np.array([[1], [ratio]])) ** 1.5))
    return {"survival": Intervals(truth, ours, tuple(np.swapaxes(each, 0, 1)))}


designs(
    "survival-bart",
    two_groups,
    small={"rows": 30},
    null={"ratio": 1.0},
    rare_outcome={"follow_up": 0.4},
    unequal_groups={"share": 0.1, "ratio": 4.0},
)


def one_curve(rng, run, rows=15, law=WEIBULL, step=None, censoring=None, late=False):
    """No predictors, at four levels of survival, beside the wider of two classical intervals.

    With `step`, times are rounded up to its multiples. `censoring` is the mean censoring time, in
    medians. If `late`, two subjects in three enter at some time up to the median.
    """
    entry = late * (np.arange(rows) % 3 > 0) * rng.uniform(0, law.median(), rows)
    times, at = law.isf(rng.random(rows) * law.sf(entry)), law.isf(LEVELS)
    ends = entry + (rng.exponential(censoring * law.median(), rows) if censoring else np.inf)
    if step:
        times, ends, at = (np.ceil(t / step) * step for t in (times, ends, at - step / 2))
    y, event = np.minimum(times, ends), times <= ends
    fit = bnp.SurvivalBART().fit(None, y, event=event, entry=entry if late else None, **run)
    ours = fit.survival(None, at).isel(row=0)
    peer = classical.binomial_or_greenwood(y, event, entry, at)
    return {
        f"survival of {level}": Intervals(law.sf(at[k]), ours.isel(time=k), tuple(peer[:, k]))
        for k, level in enumerate(LEVELS)
    }


designs(
    "survival-bart",
    one_curve,
    one_curve_of_15={},
    steep_hazard={"law": stats.weibull_min(4)},
    falling_hazard={"rows": 20, "law": stats.weibull_min(0.6)},
    lognormal={"rows": 300, "law": stats.lognorm(1.2)},
    heavy_ties={"rows": 40, "step": 0.25},
    heavy_censoring={"rows": 60, "censoring": 1.0},
    late_entry={"rows": 40, "late": True},
)


def by_predictors(rng, run, cumulative, rows=300, share=0.5, at=(0.25, 0.6, 1.2), follow_up=4.0):
    """Five columns, of which the first marks an arm. `cumulative(X, t)` is the cumulative hazard.

    The curves are those of ten new subjects in each arm, beside Cox's model.
    """
    X = rng.random((rows + 20, 5))
    X[:, 0] = np.append(np.arange(rows) < share * rows, np.arange(20) < 10)
    X, new, grid = X[:rows], X[rows:], np.linspace(0, follow_up**0.5, 2000) ** 2
    needed = rng.exponential(1, rows)
    times = [
        np.interp(e, h, grid, right=np.inf)
        for e, h in zip(needed, cumulative(X, grid), strict=True)
    ]
    ends = rng.uniform(0, 1.5 * follow_up, rows).clip(max=follow_up)
    y, event, at = np.minimum(times, ends), times <= ends, np.array(at)
    ours = bnp.SurvivalBART().fit(X, y, event=event, **run).survival(new, at)
    truth, cox = np.exp(-cumulative(new, at)), classical.cox(X, y, event, new, at)
    arms = {"survival in the arm": slice(10), "survival of the rest": slice(10, 20)}
    return {
        name: Intervals(truth[part], ours.isel(row=part), tuple(cox[:, part]))
        for name, part in arms.items()
    }


def proportional(X, t):
    return np.exp(0.7 * X[:, [0]] + 1.5 * X[:, [1]] - X[:, [2]] - 0.8) * t**1.3


def crossing(X, t):
    return (t * np.exp(0.5 - X[:, [1]])) ** np.where(X[:, [0]], 2.5, 0.8)


def cured(X, t):
    share = 0.2 + 0.3 * X[:, [0]] + 0.2 * X[:, [1]]
    return -np.log(share + (1 - share) * np.exp(-((2 * t) ** 1.5)))


def with_ratio(ratio):
    return lambda X, t: ratio ** X[:, [0]] * t


SMALL_GROUP = {"rows": 400, "share": 25 / 400}
designs(
    "survival-bart",
    by_predictors,
    proportional_hazards={"cumulative": proportional},
    crossing_curves={"cumulative": crossing},
    cured_share={"cumulative": cured, "at": (0.25, 0.6, 3.0)},
    a_twentieth_the_risk=SMALL_GROUP | {"cumulative": with_ratio(1 / 20), "at": (0.5, 1.5, 3)},
    twenty_times_the_risk=SMALL_GROUP | {"cumulative": with_ratio(20), "at": (0.015, 0.035, 0.07)},
)


def competing(rng, run, rows=200, rare=1.0):
    """Two arms and two causes with constant hazards, at three times."""
    X, at = np.column_stack([np.arange(rows) % 2, rng.random(rows)]), np.array([0.3, 0.8, 1.5])
    rates = np.array([[0.5, 0.3 * rare], [0.25, 0.6 * rare]])
    times = rng.exponential(1 / rates[X[:, 0].astype(int)])
    times = np.column_stack([rng.uniform(0, 4, rows), times])
    fit = bnp.SurvivalBART().fit(X, times.min(1), event=times.argmin(1), censored=0, **run)
    ours, total = fit.incidence([[0, 0.5], [1, 0.5]], at), rates.sum(1, keepdims=True)
    truth = (rates / total)[:, :, None] * -np.expm1(-total * at)[:, None]
    return {
        f"incidence of cause {cause}": Intervals(truth[:, cause - 1], ours.sel(cause=cause))
        for cause in (1, 2)
    }


designs("survival-bart", competing, competing_causes={}, rare_cause={"rows": 400, "rare": 0.1})


def switching(rng, run, rows=200, ratio=0.4):
    """A treatment that starts at a random time, and multiplies a constant hazard by `ratio`."""
    switch, needed, ends = rng.exponential([[1], [1], [3]], (3, rows))
    times = np.where(needed < switch, needed, switch + (needed - switch) / ratio)
    y, at = np.minimum(times, ends), np.array([0.4, 1.0, 1.6])
    later = np.flatnonzero(switch < y)
    subject, treated = np.r_[np.arange(rows), later], np.arange(rows + len(later)) >= rows
    stop, entry = np.r_[np.minimum(y, switch), y[later]], np.r_[np.zeros(rows), switch[later]]
    given = {"event": stop == times[subject], "entry": entry, "subject": subject}
    fit = bnp.SurvivalBART().fit(np.c_[treated, rng.random(rows)[subject]], stop, **given, **run)
    path = {"entry": [0, 0, 0.5], "subject": ["never", "switches", "switches"]}
    ours = fit.survival([[0, 0.5], [0, 0.5], [1, 0.5]], at, **path)
    truth = np.exp(-np.stack([at, np.minimum(at, 0.5 + ratio * (at - 0.5))]))
    return {"survival": Intervals(truth, ours)}


designs("survival-bart", switching, changing_predictor={})
