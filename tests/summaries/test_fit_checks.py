"""`check_fit`: each kind of misfit gets its own advice, and data that suit the model get none."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import special, stats

import bayesnp as bnp
from bayesnp.summaries import cures, fit_checks, replicate_checks, residual_checks
from tests.cases import quietly
from tests.helpers import QUICK, mixed_table, truth

X = mixed_table()[0]


def failures(checks):
    return {check.name for check in checks if not check.passes}


def uniform_columns(rng, rows):
    return pd.DataFrame(rng.random((rows, 3)), columns=list("abc"))


@pytest.mark.parametrize(
    ("noise", "first"),
    [
        (lambda rng, x: rng.normal(0, 0.05 + 1.5 * x**3), "spread by column"),
        (lambda rng, x: rng.standard_t(2, len(x)), "tails"),
        (lambda rng, x: rng.standard_t(4, len(x)), "tails"),
        (lambda rng, x: rng.exponential(size=len(x)), "skew"),
        (lambda rng, x: rng.normal(size=len(x)).clip(0), "ties"),
        (lambda rng, x: rng.normal(0, 1.5, len(x)).round(), None),
        (lambda rng, x: rng.normal(0, 1 + 0.2 * x), None),
        (lambda rng, x: rng.standard_t(15, len(x)), None),
    ],
)
def test_the_first_failure_is_the_misfit_and_a_small_one_passes(noise, first):
    rng = np.random.default_rng(0)
    y = noise(rng, (columns := uniform_columns(rng, 2000))["b"].to_numpy())
    center = y.mean() + rng.normal(0, 0.01, (3, 2000))
    checks = residual_checks.of_numbers(y, center, y.std(), columns)
    table = fit_checks.table(checks, cures.of_numbers(y, "", ""))
    assert next(iter(table.index[~table["passes"]]), None) == first
    assert ("'b'" in table["advice"].sum()) == (first == "spread by column")


@pytest.mark.parametrize("rows", [5, 50, 400])
def test_chance_alone_seldom_fails_a_check(rows):
    """With the true parameters as the one draw, which is the least cautious case."""
    rng, alarms = np.random.default_rng(0), []
    for _ in range(60):
        columns, f = uniform_columns(rng, rows), rng.normal(size=(1, rows))
        chances, counts = special.expit(np.stack([2 - f, f - 2], 1)), stats.poisson(np.exp(f))
        classes = 1 * (rng.random(rows) < chances[0, 1])
        each = (
            residual_checks.of_numbers(rng.normal(f[0]), f, 1.0, columns),
            residual_checks.of_counts(
                counts.rvs(random_state=rng).ravel(), counts.cdf, f, columns, rng
            ),
            residual_checks.of_classes(classes, chances, "ab", columns),
        )
        alarms += [bool(failures(checks)) for checks in each]
    assert np.mean(alarms) < 0.05


def test_replicates_show_a_bound_a_point_mass_and_a_correlation():
    rng = np.random.default_rng(0)

    def failed(y):
        copies = xr.DataArray(rng.normal(y.mean(0), y.std(0), (2, 50, *y.shape)))
        return failures(
            replicate_checks.of_replicates(xr.DataArray(y), copies, pd.DataFrame(), rng)
        )

    z = rng.normal(size=(300, 2))
    assert failed(z) == failed((2 * z).round()) == set()
    assert failed(np.exp(z)) == {"range", "distribution"}
    assert "ties" in failed(np.where(rng.random((300, 1)) < 0.3, 0, z))
    assert failed(z.cumsum(1)) == {"correlation"}


def warnings_of(estimator, y):
    with pytest.warns(bnp.BayesnpWarning) as caught:
        fit = estimator.fit(X, y, **QUICK)
    (message,) = (str(w.message) for w in caught if "does not fit" in str(w.message))
    assert not fit.check_fit()["passes"].all()
    return message


@pytest.mark.filterwarnings("error:The model does not fit")
def test_a_fit_warns_once_and_names_the_setting():
    rng = np.random.default_rng(0)
    assert bnp.BART().fit(*mixed_table(), **QUICK).check_fit()["passes"].all()
    uneven = truth(X) + rng.normal(0, np.where(X["smoker"], 3, 0.3))
    assert "'smoker'" in (message := warnings_of(bnp.BART(20), uneven))
    assert "variance_trees" in message
    assert 'noise="student"' in warnings_of(bnp.BART(), truth(X) + rng.standard_t(1.5, 120))
    with_zeros = rng.poisson(20, 120) * (rng.random(120) > 0.4)
    assert "zero_inflated" in warnings_of(bnp.CountBART(num_trees=20), with_zeros)
    assert "OrdinalBART" in warnings_of(bnp.CountBART(num_trees=20), rng.binomial(12, 0.8, 120))


def simulated(rng, rows):
    x = rng.random((rows, 4))
    f = np.sin(5 * x[:, 0]) + x[:, 1]
    latent = rng.normal(f)
    return x, {
        bnp.BART(50): latent,
        bnp.BART(50, noise="student"): f + rng.standard_t(3, rows),
        bnp.BinaryBART(50): latent > 1,
        bnp.OrdinalBART(num_trees=50): np.searchsorted([0, 1], latent),
        bnp.CountBART(): rng.negative_binomial(3, 3 / (3 + np.exp(f))),
        bnp.MultipleElasticNet(): rng.normal(x[:, 0] * 2),
    }


@pytest.mark.slow
@pytest.mark.parametrize(("rows", "replicates"), [(50, 60), (1000, 20), (50_000, 3)])
def test_fewer_than_one_fit_in_twenty_warns_on_data_that_suit_it(rows, replicates):
    rng, failed = np.random.default_rng(0), Counter()
    for _ in range(replicates):
        x, outcomes = simulated(rng, rows)
        for estimator, y in outcomes.items():
            with quietly():
                table = estimator.fit(x, y, **QUICK | {"num_warmup": 300}).check_fit()
            failed[estimator] += not table["passes"].all()
    print(rows, replicates, list(failed.values()))
    assert max(failed.values()) <= replicates / 20
    assert failed.total() < replicates * len(outcomes) / 20
