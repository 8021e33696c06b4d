"""The verdict on convergence, on simulated chains whose mixing is known."""

import arviz as az
import numpy as np
import pytest
import xarray as xr
from scipy import signal

import bayesnp as bnp
from bayesnp.summaries import convergence, diagnostics

NOISE = np.random.default_rng(0).normal(size=(4, 1000))
IS_LAST = np.arange(4)[:, None] == 3


def verdicts(draws, fixed=(), **attrs):
    dims = ("chain", "draw", "element")[: draws.ndim]
    return convergence.judge(xr.Dataset({"x": (dims, draws)}, attrs=attrs), fixed)


def shortfall(draws, **attrs):
    return verdicts(draws, **attrs)[0].shortfall


def stationary(rng, shape, ess):
    """Autoregressive chains of this ESS in all, which begin at stationarity."""
    share = ess / (shape[0] * shape[1])
    memory, noise = (1 - share) / (1 + share), rng.normal(size=shape)
    noise[:, 0] /= np.sqrt(1 - memory**2)
    return signal.lfilter([1], [1, -memory], noise, axis=1)


@pytest.mark.parametrize("shape", [(4, 1000), (64, 10), (2, 5)])
@pytest.mark.parametrize("share", [1, 0.3, 0.05])
def test_r_hat_and_the_ess_are_those_of_arviz(shape, share):
    draws = stationary(np.random.default_rng(0), shape, share * np.prod(shape))
    assert diagnostics.bulk_ess(draws) == pytest.approx(az.ess(draws, method="bulk"))
    assert diagnostics.rhat(draws) == pytest.approx(az.rhat(draws))
    draws[0, 0] = np.nan
    assert np.isnan([diagnostics.bulk_ess(draws), diagnostics.rhat(draws)]).all()


def test_what_falls_short_of_the_standard():
    assert shortfall(NOISE) < 1 < shortfall(NOISE + 0.5 * IS_LAST)
    assert min(shortfall(NOISE[:, :count]) for count in (1, 3, 60)) > 1
    assert shortfall(np.where(IS_LAST, 0, NOISE)) == shortfall(0 * NOISE) == np.inf
    assert shortfall(np.where(IS_LAST, 2, 2 + (NOISE > 3))) < 1  # a count that rests at its mode


@pytest.mark.parametrize(
    ("length", "bad", "shift"),
    [(100, 49, 10), (100, 1, 10), (2000, 1, 1), (5, 1, 0.5), (100, 12, 0.5)],
)
def test_a_bad_minority_fails_and_is_named(length, bad, shift):
    draws = np.random.default_rng(0).normal(size=(4, 1000, length))
    assert shortfall(draws) < 1
    draws[3, :, -bad:] += shift
    (verdict,) = verdicts(draws)
    assert verdict.shortfall > 1
    assert int(verdict.element.strip("[]")) >= length - bad


def test_a_long_vector_that_has_mixed_passes_though_a_few_elements_miss_by_chance():
    draws = stationary(np.random.default_rng(0), (4, 1000, 100), 700)
    assert max(diagnostics.rhat(draws[..., k]) for k in range(100)) > convergence.MOST_RHAT
    assert shortfall(draws) < 1


def test_the_limit_on_nested_r_hat_falls_as_chains_lengthen():
    rng = np.random.default_rng(0)
    short, long = (verdicts(rng.normal(size=(512, n)), chains_per_start=128)[0] for n in (1, 200))
    assert short.most_rhat > 1.02 > 1.0101 > long.most_rhat
    assert max(short.shortfall, long.shortfall) < 1
    slow = stationary(rng, (8, 1000), 64)
    with pytest.warns(bnp.ConvergenceWarning, match=r"nested R-hat of x .* ESS \d+ \(at least 400"):
        convergence.warn_if_short(verdicts(slow, chains_per_start=2), 1000, None)


def test_a_run_with_nothing_to_judge_says_so():
    with pytest.warns(bnp.ConvergenceWarning, match="not judged"):
        convergence.warn_if_short(verdicts(0 * NOISE, fixed={"x"}), 1000, None)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "per_start"),
    [((4, 1000, n), 1) for n in (1, 10, 100, 1000)] + [((1024, 10, 1), 32), ((8, 1000, 1), 2)],
)
def test_false_alarms_are_as_rare_as_the_docs_say(shape, per_start):
    rng, rates = np.random.default_rng(0), {}
    for ess in 1000, 2000:
        trials = (stationary(rng, shape, ess) for _ in range(300))
        rates[ess] = np.mean([shortfall(draws, chains_per_start=per_start) > 1 for draws in trials])
    print(shape, rates)
    assert rates[1000] < 0.12
    assert rates[2000] < 0.01
