"""Every model compiles for an A100 at 256 chains. `make gpu-compile` runs this and prints counts.

With WHOLE="bart dp-mixture", other models are lowered, and only their scatters compiled. With
SETTINGS=unusual, every setting differs from its default.
"""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import bayesnp as bnp
from bayesnp.driver.chains import Run
from bayesnp.driver.job import Job
from bayesnp.kernels.arrays import histogram
from bayesnp.kernels.block import Gibbs
from bayesnp.kernels.sweep import Sampler
from bayesnp.registry import MODELS
from bayesnp.runtime import jit
from bayesnp.runtime.jax_settings import own_jax_settings
from benchmarks.gpu import a100, counts, scatters
from tests.cases import Case
from tests.helpers import mixed_table

pytestmark = pytest.mark.gpu

CHAINS, ROWS = 256, 1000
WHOLE = os.environ.get("WHOLE", " ".join(MODELS)).split()
MOST_BYTES = {"polya-tree": 1e9, "co-clustering": 1e9}
"""Limits on bytes moved. Under `vmap`, these models risk running a rare step in every sweep."""
ADVICE = "These compare and swap in a loop: {}. Use `histogram` or `put_rows` of kernels/arrays.py."


def screened(job):
    """Lower the start and the sweeps, and compile the sweeps' scatters."""
    sweeps = a100.lower_job(job, CHAINS)[1]
    with own_jax_settings(job.sampler.double):
        swapping = scatters.swapping(sweeps)
    assert not swapping, ADVICE.format(swapping)


def checked(job):
    """The counts of a sweep, and the bytes of the device that the batch needs."""
    programs = a100.lower_job(job, CHAINS)
    with own_jax_settings(job.sampler.double):
        start, sweeps = map(a100.build, programs)
    steps = counts.sweep_steps(sweeps.text)
    assert not sweeps.swapping, ADVICE.format(counts.origins(steps, sweeps.swapping))
    return counts.total(steps), max(start.memory, sweeps.memory)


def test_the_models_to_compile_whole_exist():
    assert set(WHOLE) <= set(MODELS)


@pytest.mark.parametrize("name", MODELS)
def test_a_model_compiles(name, capsys):
    case = Case(name, unusual=os.environ.get("SETTINGS") == "unusual")
    job, line = a100.job_of(case.estimator, case.fit), "lowered, and its scatters compiled"
    screened(job)
    if name in WHOLE:
        totals, memory = checked(job)
        assert totals.num_bytes < MOST_BYTES.get(name, np.inf) or case.unusual
        line = (
            f"{totals.launches:7,} launches a sweep{totals.open_loops:5} open loops"
            f"{totals.num_bytes / 1e6:9,.0f} MB moved{memory / 1e6:8,.0f} MB of memory"
        )
    with capsys.disabled():
        print(f"\n{name:24}{line} ", end="")


@pytest.mark.parametrize("dose", [False, True])
def test_several_arms_or_a_dose_with_random_slopes_are_lowered(dose):
    (X, y), rows = mixed_table(), np.arange(120)
    estimator = bnp.CausalBART(5, 5, dose=dose, control=0)
    given = {"treatment": rows % 3, "group": rows // 10, "slopes": ["treatment", "dose"]}
    screened(a100.job_of(estimator, lambda: estimator.fit(X, y, **given)))


def toy(change=lambda x, data: x + 1, begin=lambda x: x):
    """A job whose sweep is `change` of a vector."""
    block = Gibbs("x", lambda key, sites, data: {"x": change(sites["x"], data)})
    start = lambda key, data: {"x": begin(jax.random.uniform(key, (ROWS,)))}  # noqa: E731
    sampler = Sampler(None, (block,), start, lambda sites, data: {"first": sites["x"][0]})
    return Job(sampler, {"index": np.arange(ROWS, dtype=np.int32) % 7}, Run(), Run().streams)


def summed(x, data):
    return jnp.resize(jnp.concatenate(histogram((x, x**2), data["index"], 7)), ROWS)


@pytest.mark.parametrize("check", [screened, checked])
def test_scatters_of_complex_numbers_and_bytes_are_refused_and_the_histogram_is_not(check):
    check(toy(summed))
    with pytest.raises(AssertionError, match=r"compare and swap.*scatter-add"):
        check(toy(lambda x, data: abs((x * 1j).at[data["index"]].add(x))))
    with pytest.raises(AssertionError, match=r"compare and swap.*scatter"):
        check(toy(lambda x, data: x + (x > 0.5).at[data["index"]].set(x > 0.1)))


@pytest.mark.skipif(not jit.SWAPS_FLOATS, reason="this jaxlib adds float32 natively")
@pytest.mark.parametrize("check", [screened, checked])
def test_a_float32_scatter_is_refused_without_the_compile_option(check, monkeypatch):
    monkeypatch.setattr(jit, "SWAPS_FLOATS", False)
    with pytest.raises(AssertionError, match="compare and swap"):
        check(toy(summed))


@pytest.mark.parametrize("where", ["change", "begin"])
@pytest.mark.parametrize("prints", [False, True])
def test_a_host_callback_is_refused(where, prints):
    def on_host(x, data=None):
        if prints:
            return jax.debug.print("{}", x) or x
        return jax.pure_callback(np.sqrt, jax.typeof(x), x, vmap_method="expand_dims")

    with pytest.raises(a100.HostCallbackError):
        screened(toy(**{where: on_host}))


def test_loops_are_counted_by_their_trips():
    def count(trips):
        return checked(toy(lambda x, _: lax.fori_loop(0, trips, lambda _, y: jnp.sin(y), x)))[0]

    few, many = count(10), count(110)
    # An iteration is the sine, which reads and writes every float32, and the counter.
    assert many.launches - few.launches == 100 * 2
    assert many.num_bytes - few.num_bytes == 100 * 2 * 4 * (CHAINS * ROWS + 1)
    halved = toy(lambda x, _: lax.while_loop(lambda y: y.max() > 0.1, lambda y: y / 2, x))
    assert (few.open_loops, checked(halved)[0].open_loops) == (0, 1)


def test_a_slice_is_counted_by_what_it_reads():
    def first_of(size):
        return checked(toy(lambda x, data: x + data["index"][:size].sum()))[0].num_bytes

    assert first_of(30) - first_of(20) == 10 * 4
