"""Programs are compiled once, in a process and between processes, and never go stale."""

import os
import subprocess
import sys

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import bayesnp as bnp
from bayesnp.runtime import jit, program_cache
from bayesnp.runtime.jit import Jit
from tests.helpers import QUICK, ROOT, compilations, mixed_table

X = np.arange(2000, dtype=np.float32)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty cache, on disk and in memory."""
    monkeypatch.setenv(program_cache.FOLDER, str(tmp_path))
    monkeypatch.setattr(jit, "_by_name", type(jit._by_name)())
    return tmp_path / "programs"


def compiles(power=3, weights=X):
    """Whether a new process would compile this function, whose answer is checked."""
    jit._by_name.clear()
    with compilations() as compiled:
        answer = Jit(lambda x: jax.numpy.multiply(weights, x) + power)(X)
    np.testing.assert_allclose(answer, weights * X + power, rtol=1e-6)
    return bool(compiled)


def test_a_program_is_found_again_with_other_arrays_but_not_other_numbers(folder):
    settings = dict(jax.config.values)
    assert [compiles(), compiles(), compiles(weights=-X), compiles(4)] == [True, False, False, True]
    assert dict(jax.config.values) == settings


def test_programs_that_look_alike_are_told_apart(folder):
    for k in 0, 1:
        hidden = jax.jit(lambda x, k=k: x + (1500 + k == X))
        called = lambda x, k=k: jax.pure_callback(lambda value: value + k, X, x)  # noqa: E731
        assert Jit(lambda x, hidden=hidden: hidden(x) - x)(X).argmax() == 1500 + k
        assert Jit(called)(X)[0] == k
        assert Jit(lambda *both, k=k: both[k] + 1)(X, X + 1)[0] == k + 1


def test_a_damaged_entry_is_only_compiled_again(folder):
    compiles()
    (entry,) = folder.iterdir()
    whole = entry.read_bytes()
    for content in (
        b"",
        whole[:-9],
        whole[:-9] + bytes(9),
        program_cache._digest(entry.stem, b"?") + b"?",
    ):
        entry.write_bytes(content)
        assert [compiles(), compiles()] == [True, False]


def test_the_entries_that_were_used_last_stay_within_the_limit(folder, monkeypatch):
    compiles(0)
    size = next(folder.iterdir()).stat().st_size
    monkeypatch.setenv(program_cache.LIMIT, str(2.5 * size / 1e6))
    assert [compiles(k) for k in (1, 0, 2, 0, 1)] == [True, False, True, False, True]
    assert sum(entry.stat().st_size for entry in folder.iterdir()) <= 2.5 * size


def test_the_cache_can_be_switched_off(folder, monkeypatch):
    monkeypatch.setenv(program_cache.LIMIT, "0")
    assert [compiles(), compiles()] == [True, True]
    assert not folder.exists()
    monkeypatch.setenv(program_cache.LIMIT, "lots")
    with pytest.raises(bnp.InputError, match="BAYESNP_CACHE_MB is 'lots'"):
        compiles()


def test_an_entry_that_others_could_have_written_is_replaced_by_a_private_one(folder):
    compiles()
    (entry,) = folder.iterdir()
    entry.chmod(0o666)
    assert compiles()
    assert entry.stat().st_mode & 0o777 == 0o600
    assert not compiles()


def test_a_folder_that_others_can_write_to_or_that_cannot_be_made_is_not_used(folder, monkeypatch):
    compiles()
    folder.chmod(0o777)
    assert compiles()
    monkeypatch.setenv(program_cache.FOLDER, str(next(folder.iterdir())))
    assert compiles()


@pytest.mark.thorough
def test_a_model_on_new_data_of_one_shape_compiles_nothing():
    def model(X, z, y):
        slope = numpyro.sample("slope", dist.Normal(0.0, 10.0))
        f = bnp.forest("f", X, num_trees=20, scale=4.0)
        numpyro.sample("y", dist.Normal(f + slope * z, 0.5), obs=y)

    for slope in 0, 3:
        (X, y), z = mixed_table(seed=slope), np.random.default_rng(slope + 9).normal(size=120)
        with compilations() as compiled:
            fit = bnp.sample(model, X, z, y + slope * z, **QUICK)
            assert fit.posterior_predictive()["y"].mean() == pytest.approx(
                np.mean(y + slope * z), abs=0.2
            )
        assert fit.idata.posterior["slope"].mean() == pytest.approx(slope, abs=0.3)
    assert compiled == []


@pytest.mark.thorough
def test_two_processes_fill_one_cache_for_a_third(tmp_path):
    script = (
        "from tests.helpers import *\n"
        "with compilations() as compiled: fit = quick_fit(*mixed_table())\n"
        "print(len(compiled), fit.predict(mixed_table()[0]).sum())"
    )
    env = os.environ | {
        program_cache.FOLDER: str(tmp_path),
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "j"),
    }

    def start():
        command = [sys.executable, "-c", script]
        return subprocess.Popen(command, cwd=ROOT, env=env, stdout=subprocess.PIPE, text=True)

    runs = [process.communicate()[0].split() for process in (start(), start())]
    counts, answers = zip(*runs, start().communicate()[0].split(), strict=True)
    assert max(counts[:2]) > counts[2] == "0"
    assert len(set(answers)) == 1


def modules_after(code):
    script = f"import sys\n{code}\nprint(*sys.modules)"
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True)
    return set(printed.splitlines()[-1].split())


def test_the_import_and_the_help_load_only_the_standard_library():
    code = "import bayesnp.cli\ntry: bayesnp.cli.main(['--help'])\nexcept SystemExit: pass"
    added = {name.partition(".")[0] for name in modules_after(code) - modules_after("")}
    assert added - sys.stdlib_module_names == {"bayesnp"}


def test_a_fit_and_its_summary_load_no_library_that_they_do_not_use(fit):
    code = "from tests.helpers import *; quick_fit(*mixed_table()).summary()"
    assert not modules_after(code) & {"arviz", "matplotlib", "scipy.stats", "blackjax", "h5py"}
