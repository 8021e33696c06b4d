"""The choice between the CPU and a GPU, on a machine that only claims to have a GPU."""

from unittest.mock import patch

import jax
import pytest

import bayesnp as bnp
from bayesnp.core.runner import Runner
from bayesnp.kernels.arrays import for_cpu
from bayesnp.kernels.forest.native import library
from bayesnp.runtime import placement
from tests.cases import Case


@pytest.fixture(autouse=True)
def _with_a_gpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(placement, "num_cores", lambda: 4)


def samples_on_cpu(fit, *args, **kwargs):
    """Whether the first chains of a fit would run on the CPU. None of them runs."""

    def stop(*_):
        raise InterruptedError(for_cpu())

    with patch.object(Runner, "sample", stop), pytest.raises(InterruptedError) as stopped:
        fit(*args, **kwargs)
    return stopped.value.args[0]


@pytest.mark.parametrize("cpu", [lambda: "cpu", lambda: jax.devices("cpu")[0]])
def test_the_chosen_cpu_gets_its_own_forms_in_every_thread(cpu):
    assert not for_cpu()
    assert not library.is_usable()
    with jax.default_device(cpu()), placement.Threads(1) as threads:
        assert threads.submit(for_cpu).result()
        assert threads.submit(library.is_usable).result() == (not library.fault())


def test_only_a_small_fit_on_a_gpu_that_nobody_chose_gets_a_warning(table):
    with pytest.warns(bnp.BayesnpWarning, match="the CPU is faster.*default_device"):
        assert not samples_on_cpu(bnp.BART().fit, *table)
    assert not samples_on_cpu(bnp.BART().fit, *table, num_chains=256)
    for chosen in "cpu", "gpu":
        with jax.default_device(chosen):
            assert samples_on_cpu(bnp.BART().fit, *table) == (chosen == "cpu")


@pytest.mark.parametrize(("num_chains", "least", "most"), [(4, 1, 1), (256, 4, 15)])
def test_a_default_fit_may_run_as_long_on_a_gpu_and_longer_if_large(table, num_chains, least, most):
    def cap(device):
        with (
            patch.object(Runner, "sample", side_effect=InterruptedError) as sample,
            jax.default_device(device),
            pytest.raises(InterruptedError),
        ):
            bnp.BART().fit(*table, num_chains=num_chains)
        return sample.call_args.args[0].max_sweeps

    assert least <= cap("gpu") / cap("cpu") <= most


def test_the_propensity_is_fitted_on_the_cpu_so_that_jobs_can_be_combined(monkeypatch):
    monkeypatch.setattr("bayesnp.driver.budget.memory_for_chains", lambda job: 0)
    assert samples_on_cpu(bnp.CausalBART(treated="drug").fit, **Case("causal-bart").data())
