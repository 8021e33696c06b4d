import os
import tempfile
from contextlib import ExitStack
from importlib.metadata import version
from pathlib import Path

import matplotlib
import pytest

import bayesnp as bnp
from bayesnp.kernels.arrays import AS_ON_GPU
from bayesnp.kernels.forest.native import library
from tests.helpers import QUICK, mixed_table

matplotlib.use("Agg")

TOO_LONG = Path(__file__).with_name("too_long_for_ci.txt").read_text().splitlines()


def pytest_addoption(parser):
    parser.addoption("--as-on-gpu", action="store_true", help="run the forms meant for a GPU")


def pytest_configure(config):
    if config.option.as_on_gpu:
        stack = ExitStack()
        config.add_cleanup(stack.close)
        stack.enter_context(AS_ON_GPU(True))
        os.environ[library.SWITCH] = "1"
    # Under the joint tests' vmap, two threads could both wait; `kernels/dense.py` says why.
    os.environ.setdefault("PJRT_NPROC", "16")
    # Workers and child processes share what one of them has compiled. So do CI's suites.
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["BAYESNP_CACHE_DIR"] = os.environ.get("TESTS_CACHE_DIR", folder.name)
    if config.option.markexpr == "slow":
        return
    # The quick tests mostly wait for the compiler. These flags halve that, and run slower.
    flags = "--xla_backend_optimization_level=0"
    if version("jaxlib").startswith("0.10."):
        flags = "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1"
    flags += " --xla_llvm_disable_expensive_passes=true --xla_cpu_parallel_codegen_split_count=1"
    os.environ.setdefault("XLA_FLAGS", flags)
    if sanitized := os.environ.get("SANITIZED_LIBRARY"):
        library.runnable = lambda: [Path(sanitized)]


@pytest.hookimpl(tryfirst=True)
def pytest_itemcollected(item):
    """CI has no time for some thorough cases, which `make reproduce` runs."""
    if item.nodeid in TOO_LONG:
        item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session")
def table():
    return mixed_table()


@pytest.fixture(scope="session")
def fit(table):
    return bnp.BART(num_trees=20).fit(*table, **QUICK)


@pytest.fixture
def one_batch(monkeypatch):
    """Two vectorized chains then share a vmap, as they would not on two cores."""
    monkeypatch.setattr("bayesnp.driver.pools.num_cores", lambda: 1)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
