import gc
import re
import threading

import jax
import numpy as np
import pytest

import bayesnp as bnp
from bayesnp.driver import programs
from bayesnp.driver.engine import Engine
from tests.helpers import QUICK, assert_same_draws, compilations, numbers, quick_fit


def sigma(fit):
    return fit.idata.posterior["sigma"].to_numpy()


@pytest.mark.parametrize("method", ["auto", "threads", "vectorized"])
@pytest.mark.usefixtures("one_batch")
def test_a_seed_repeats_and_chains_differ(table, fit, method):
    one, other = (quick_fit(*table, chain_method=method) for _ in range(2))
    assert_same_draws(one, other)
    assert not np.any(sigma(one)[0] == sigma(one)[1])
    assert sigma(one).mean() == pytest.approx(sigma(fit).mean(), rel=0.1)
    assert_same_draws(quick_fit(*table, chain_method=method, num_samples=30).extend(70), one)


def test_a_chain_depends_on_the_seed_and_its_number_alone(table, fit):
    np.testing.assert_array_equal(sigma(quick_fit(*table, num_chains=3))[:2], sigma(fit))
    assert not np.any(sigma(quick_fit(*table, seed=2)) == sigma(fit))


def test_a_fit_without_a_seed_tells_which_it_drew(table):
    one, other = (quick_fit(*table, seed=None) for _ in range(2))
    assert not np.any(sigma(one) == sigma(other))
    assert_same_draws(one, quick_fit(*table, seed=int(one.idata.posterior.attrs["seed"])))


def test_thinning_keeps_every_nth_sweep(table):
    every = quick_fit(*table, num_samples=1500)  # more than one buffer
    thinned = quick_fit(*table, num_samples=490, thinning=3).extend(10)
    np.testing.assert_array_equal(sigma(thinned), sigma(every)[:, 2::3])
    X = table[0][:3]
    np.testing.assert_allclose(thinned.predict_draws(X), every.predict_draws(X)[:, 2::3], atol=1e-5)


def test_extend_leaves_the_first_result_as_it_was(fit):
    before = sigma(fit).copy()
    assert_same_draws(fit.extend(5), fit.extend(5))
    np.testing.assert_array_equal(sigma(fit), before)
    with pytest.raises(bnp.InputError, match="num_samples is 0"):
        fit.extend(0)


def test_starts_are_dispersed(fit):
    keys = [np.uint32([[0, number]]) for number in range(8)]
    data = fit.estimator._data(fit._training)
    starts = [
        programs.start(fit.estimator._sampler(fit._training), None, key, data).sites["f"][0, 0]
        for key in keys
    ]
    assert np.std(starts) * fit._training.scale > 3 * fit.idata.posterior["f"][..., 0].std()


def test_the_cached_fit_equals_a_recomputation(table):
    long = quick_fit(*table, num_samples=3000)
    cached = long.idata.posterior["f"]
    recomputed = long.predict_draws(table[0].loc[cached["probe_row"]])
    np.testing.assert_allclose(cached, recomputed, atol=1e-4 * np.ptp(table[1]))


@pytest.mark.thorough
def test_many_fits_compile_once_and_leave_nothing_behind():
    bnp.BART(num_trees=20, shrinkage=2).fit(*numbers(), **QUICK)
    gc.collect()
    arrays, threads = len(jax.live_arrays()), threading.active_count()
    with compilations() as compiled:
        for seed in range(30):
            X, y = numbers(90 + seed, seed)
            X = np.where(seed == X, np.nan, X)
            options = {"seed": seed, "num_samples": 10 + seed, "thinning": 1 + seed % 2}
            bnp.BART(num_trees=20, shrinkage=1 + seed / 10).fit(X, y, **QUICK | options).predict(X)
    gc.collect()
    assert compiled == []
    assert len(jax.live_arrays()) <= arrays
    assert threading.active_count() <= threads
    with compilations() as compiled:
        jax.jit(lambda x: x + 1)(1)
    assert compiled


def test_the_callers_jax_settings_neither_change_nor_matter(table, fit):
    callers_settings = {
        "jax_enable_x64": True,
        "jax_numpy_rank_promotion": "raise",
        "jax_default_prng_impl": "rbg",
    }
    usual = dict(jax.config.values)
    try:
        for name, value in callers_settings.items():
            jax.config.update(name, value)
        again = quick_fit(*table)
        assert dict(jax.config.values) == usual | callers_settings
    finally:
        for name in callers_settings:
            jax.config.update(name, usual[name])
    assert_same_draws(again, fit)


def test_the_progress_bar_says_compiling_until_the_programs_are_ready(table, capsys, monkeypatch):
    quick_fit(*table)
    assert capsys.readouterr() == ("", "")
    shown, compile_programs = [], Engine.compile

    def watched(*args):
        shown.append(capsys.readouterr().err)
        compile_programs(*args)

    monkeypatch.setattr(Engine, "compile", watched)
    quick_fit(*table, progress_bar=True)
    assert shown[0].split("\r")[-1].startswith("compiling")
    assert re.match("sampling.*200/200", capsys.readouterr().err.split("\r")[-1])
