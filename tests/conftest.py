import gc
import os
import tempfile
from contextlib import ExitStack
from pathlib import Path

import matplotlib
import pytest

import bayesnp as bnp
from bayesnp.kernels.arrays import AS_ON_GPU, HAS_QUICK_EMITTERS
from bayesnp.kernels.forest.native import library
from bayesnp.registry import MODELS
from tests.cases import Case
from tests.helpers import QUICK, mixed_table

matplotlib.use("Agg")

UNOPTIMISED = "--xla_backend_optimization_level=0"
FAMILIES = {entry.module.partition(".")[0] for entry in MODELS.values()}


def pytest_addoption(parser):
    parser.addoption("--as-on-gpu", action="store_true", help="run the forms meant for a GPU")


def pytest_configure(config):
    if config.option.as_on_gpu:
        stack = ExitStack()
        config.add_cleanup(stack.close)
        stack.enter_context(AS_ON_GPU(True))
        os.environ[library.SWITCH] = "1"
    # Under the joint tests' vmap, too few threads could deadlock: see `kernels/dense.py`.
    os.environ.setdefault("PJRT_NPROC", "16")
    # Workers and child processes share what one of them has compiled. So do CI's suites.
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["BAYESNP_CACHE_DIR"] = os.environ.get("TESTS_CACHE_DIR", folder.name)
    if config.option.markexpr == "slow":
        return
    # Short chains mostly wait for the compiler. These flags halve that, and run slower.
    flags = f"{UNOPTIMISED} --xla_cpu_parallel_codegen_split_count=1"
    flags += " --xla_cpu_use_fusion_emitters=false" * HAS_QUICK_EMITTERS
    os.environ.setdefault("XLA_FLAGS", flags)
    if sanitized := os.environ.get("SANITIZED_LIBRARY"):
        library.runnable = lambda: [Path(sanitized)]


@pytest.hookimpl(tryfirst=True)
def pytest_itemcollected(item):
    """Tests that share compiled programs go to one worker: a family's, or else a file's."""
    case = getattr(item, "callspec", None) and item.callspec.params.get("case")
    group = item.path.stem
    if isinstance(case, Case):
        group = MODELS[case.name].module.partition(".")[0]
    elif item.path.parent.name in FAMILIES and not group.startswith("test_joint"):
        group = item.path.parent.name
    if not item.get_closest_marker("examples") and not item.get_closest_marker("sanitized"):
        item.add_marker(pytest.mark.xdist_group(group))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """A test that runs long gets bayesnp's own optimisation level, and so do its fixtures."""
    with pytest.MonkeyPatch.context() as patch:
        if item.get_closest_marker("optimised"):
            patch.setenv("XLA_FLAGS", os.environ.get("XLA_FLAGS", "").replace(UNOPTIMISED, ""))
        return (yield)


def pytest_collection_finish():
    """Keep the garbage collector from scanning every module and JAX trace again and again."""
    gc.freeze()
    gc.set_threshold(50_000)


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
