"""Batches, devices, clusters, job arrays and the refusal of what cannot fit."""

import os
import signal
import subprocess
import sys

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from distributed import Client, LocalCluster

import bayesnp as bnp
from bayesnp import cli
from bayesnp.core.runner import runner_of
from bayesnp.driver import budget, draw_store, pools
from bayesnp.driver.chains import Run
from bayesnp.runtime import memory
from bayesnp.summaries import diagnostics
from tests.helpers import QUICK, ROOT, assert_same_draws, quick_fit

FEW = {"num_warmup": 0, "num_samples": 3}


def sigma(fit):
    return fit.idata.posterior["sigma"].to_numpy()


def assert_close_at_first(actual, expected):
    """Rounding may flip a decision and make one chain diverge this early, but hardly two."""
    assert actual.shape == expected.shape
    assert len(np.unique(actual[:, 0])) == len(actual)
    assert np.sum(~np.isclose(actual, expected, rtol=1e-3).all(1)) <= 1


@pytest.mark.thorough
def test_batches_fit_the_budget_and_every_chain_arrives_once(table, fit):
    run = Run(num_chains=5, chain_method="vectorized", max_memory=1, **FEW)
    job = runner_of(fit.estimator, fit._training).job(run, run.streams)
    two = budget.fitted_engine(job, 2, 1e9, "start")
    max_bytes = 1.2 * two.working_bytes
    narrow = budget.fitted_engine(job, 5, max_bytes, "start")
    assert (narrow.width, narrow.working_bytes <= max_bytes) == (2, True)
    limit = (max_bytes + 1e9 - budget.memory_for_chains(job)) / 1e9
    batched = quick_fit(*table, num_chains=5, chain_method="vectorized", max_memory=limit, **FEW)
    assert_close_at_first(sigma(batched), sigma(quick_fit(*table, num_chains=5, **FEW)))


@pytest.mark.parametrize(
    ("cores", "chains", "width"),
    [(2, 2, 1), (2, 16, 8), (2, 7, 4), (8, 16, 2), (1, 16, 16), (2, 64, 16)],
)
@pytest.mark.thorough
def test_vectorized_chains_form_a_batch_for_each_core(fit, monkeypatch, cores, chains, width):
    monkeypatch.setattr(pools, "num_cores", lambda: cores)
    monkeypatch.setattr(budget.Engine, "compile", lambda *_: None)  # the width comes from shapes
    run = Run(num_chains=chains, chain_method="vectorized")
    with pools.local(
        runner_of(fit.estimator, fit._training).job(run, run.streams), 1e9, "start"
    ) as pool:
        assert (pool.width, pool.live >= cores) == (width, True)


@pytest.mark.thorough
def test_chains_are_sharded_over_four_devices_or_stay_on_a_chosen_one(table, tmp_path):
    script = (
        "import sys, jax; jax.config.update('jax_num_cpu_devices', 4)\n"
        "from bayesnp.driver.engine import Engine; from tests.helpers import *\n"
        "saved, seen = Engine._saved, set()\n"
        "Engine._saved = lambda e, s: seen.update(s.sites['f'].devices()) or saved(e, s)\n"
        "fit = quick_fit(*mixed_table(), num_chains=7, chain_method='vectorized', num_warmup=0,"
        " num_samples=1)\n"
        "fit.extend(2).save(sys.argv[1]); assert len(seen) == 4; seen.clear()\n"
        "with jax.default_device(chosen := jax.devices()[2]): quick_fit(*mixed_table())\n"
        "assert seen == {chosen}"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path / "fit.nc"], cwd=ROOT, check=True)
    alone = quick_fit(*table, num_chains=7, **FEW)
    assert_close_at_first(sigma(bnp.load(tmp_path / "fit.nc")), sigma(alone))


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        yield client


@pytest.mark.thorough
def test_a_worker_that_is_killed_loses_no_chain(table, client, tmp_path, monkeypatch):
    def shorten():
        pools.TASK_SECONDS = 0.05

    client.run(shorten)
    pids, add, killed = client.run(os.getpid), draw_store.DrawStore.add, []

    def add_and_kill(self, batch, drawn):
        add(self, batch, drawn)
        if min(self.sweeps) > 0 and not killed:
            killed.append(min(self.sweeps))
            os.kill(min(pids.values()), signal.SIGKILL)

    options = {"num_chains": 5, "num_samples": 3000}
    expected = quick_fit(*table, **options)
    monkeypatch.setattr(draw_store.DrawStore, "add", add_and_kill)
    recovered = quick_fit(*table, executor=client, checkpoint=tmp_path, **options)
    assert 0 < killed[0] < 3000
    assert_same_draws(recovered, expected)
    np.testing.assert_array_equal(recovered.predict(table[0]), expected.predict(table[0]))


@pytest.mark.thorough
def test_a_job_array_from_the_shell(table, fit, client, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table[0].join(table[1]).to_csv("data.csv", index=False)
    common = "fit bart data.csv --target score --num-trees 20 --num-chains 1 --num-warmup 100 "
    common += "--num-samples 100 --seed 1 --no-progress-bar"
    remote = f"--scheduler {client.scheduler.address}"
    assert cli.main(f"{common} --out a.nc --checkpoint a".split()) == 0
    assert cli.main(f"{common} --out b.nc --first-chain 1 {remote}".split()) == 0
    assert cli.main(["combine", "b.nc", "a.nc", "--out", "all.nc"]) == 0
    assert_same_draws(bnp.load("all.nc"), fit)
    assert cli.main(["combine", "a.nc", "all.nc", "--out", "twice.nc"]) == 2
    assert "both hold chain 0 of seed 1" in capsys.readouterr().err


@pytest.mark.thorough
def test_a_worker_is_filled_only_to_where_dask_pauses_it(client):
    def share(dask_worker):
        return pools._thread_memory(dask_worker, None) / dask_worker.memory_manager.memory_limit

    assert list(client.run(share).values()) == pytest.approx([0.8, 0.8])


def test_a_device_without_memory_figures_has_those_of_the_machine(fit):
    assert jax.local_devices()[0].memory_stats() is None
    job = runner_of(fit.estimator, fit._training).job(Run(), Run().streams)
    assert budget._device_memory(job) == pytest.approx(memory.limit(), rel=0.1)


@pytest.mark.thorough
def test_float64_arguments_reach_a_worker_whole(client):
    def model(origin, y):
        numpyro.sample("y", dist.Normal(origin + numpyro.sample("m", dist.Normal(0, 99))), obs=y)

    with jax.enable_x64():
        origin = jax.numpy.full(5, 1.7e9 + 40)
        options = QUICK | {"blocks": {"m": "random_walk"}, "executor": client, "num_chains": 1}
        fit = bnp.sample(model, origin, np.asarray(origin), **options)
    assert abs(fit.summary().loc["m", "mean"]) < 1


def test_runs_of_different_seeds_combine_and_extend(table, fit):
    other = quick_fit(*table, seed=2)
    both = bnp.combine([other, fit]).extend(3)
    np.testing.assert_array_equal(sigma(both), [*sigma(fit.extend(3)), *sigma(other.extend(3))])


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda X, y: quick_fit(X, y, seed=2, num_samples=5), "num_samples was 100 and is now 5"),
        (lambda X, y: quick_fit(X, -y, seed=2), "data differ, in .*'y'"),
        (lambda X, y: 3, "Run 2 is a int"),
    ],
)
def test_runs_that_do_not_belong_together_are_refused(table, fit, other, message):
    with pytest.raises(bnp.InputError, match=message):
        bnp.combine([fit, other(*table)])


def test_without_the_forest_the_rest_is_kept(table, fit, tmp_path):
    quick_fit(*table, keep=["sigma"]).save(tmp_path / "fit.nc")
    lean = bnp.load(tmp_path / "fit.nc").extend(2)
    assert_same_draws(lean, fit.extend(2))
    for method in lean.importance, lambda: lean.predict(table[0]):
        with pytest.raises(bnp.InputError, match="Refit with 'forest' in keep"):
            method()
    with pytest.raises(bnp.InputError, match=r"keep names 'sigam'\. Choose from .*'sigma'"):
        quick_fit(*table, keep="sigam")


def test_many_short_chains_are_judged_by_nested_r_hat(table):
    options = {"num_chains": 32, "chains_per_start": 8, "num_samples": 2}
    warm = quick_fit(*table, **options, num_warmup=300)
    assert warm.summary()["nested_r_hat"].median() < 1.15
    assert len(np.unique(sigma(warm)[:, 0])) == 32
    with pytest.warns(bnp.ConvergenceWarning, match="nested R-hat"):
        quick_fit(*table, **options, num_warmup=0)
    with pytest.raises(bnp.InputError, match="multiple of chains_per_start"):
        quick_fit(*table, chains_per_start=3)


def test_nested_r_hat_has_the_expected_size():
    rng = np.random.default_rng(0)
    offsets = rng.normal(size=(400, 1)).repeat(10, axis=0)
    for spread in 0, 0.5:
        nested_rhat = diagnostics.nested_rhat(rng.normal(spread * offsets), 10)
        assert nested_rhat == pytest.approx((1 + 1 / 10 + spread**2) ** 0.5, abs=0.04)
    draws = rng.normal(offsets, size=(4000, 8))
    assert diagnostics.nested_rhat(draws, 10) == pytest.approx(
        diagnostics.numpy_nested_rhat(draws, 10)
    )


@pytest.mark.thorough
def test_a_chain_that_is_too_large_names_the_settings(table):
    with pytest.raises(bnp.InputError, match=r"One chain needs .* GB.*max_depth or num_trees"):
        bnp.BART(10**5, max_depth=12).fit(*table, **QUICK | FEW, max_memory=1)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")
def test_huge_jobs_are_refused_under_a_cap_on_memory_and_time():
    done = subprocess.run(
        [sys.executable, "-m", "tests.driver.huge_jobs"], cwd=ROOT, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
