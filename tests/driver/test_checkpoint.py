"""Runs that are stopped, killed or refused, and what they leave on disk."""

import errno
import os
import shutil
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest

import bayesnp as bnp
from bayesnp.driver import checkpoint
from tests.cases import Case
from tests.helpers import QUICK, ROOT, assert_same_draws, compilations, quick_fit, stopped_after

SCRIPT = """
import sys, warnings
from bayesnp.driver import checkpoint, engine
from tests.helpers import mixed_table, quick_fit
warnings.simplefilter("ignore")
# Short rounds, each written at once, so that many kills land in a write.
engine.ROUND_SECONDS, checkpoint.MOST_SECONDS, checkpoint.WRITING_SHARE = 0.01, 0, 1
quick_fit(*mixed_table(), checkpoint=sys.argv[1], **eval(sys.argv[2]))
"""


def contents(folder):
    return {file.name: (file.read_bytes(), file.stat().st_mtime_ns) for file in folder.iterdir()}


def sweeps(folder):
    file = folder / "state.npz"
    return int(checkpoint._read(file, checkpoint._Progress).sweeps.sum()) if file.exists() else 0


def running(folder, options):
    """A process that has added to the checkpoint."""
    before, command = sweeps(folder), [sys.executable, "-c", SCRIPT, folder, repr(options)]
    child = subprocess.Popen(command, cwd=ROOT, stderr=subprocess.DEVNULL)
    while sweeps(folder) == before:
        assert child.poll() is None
        time.sleep(0.005)
    return child


@pytest.fixture
def begun(table, tmp_path):
    with stopped_after(6), pytest.raises(KeyboardInterrupt):
        quick_fit(*table, checkpoint=tmp_path / "run", num_samples=2000)
    return tmp_path / "run"


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("kills", "options"),
    [
        (2, {"num_warmup": 300, "num_samples": 3000}),
        pytest.param(20, {"num_warmup": 700, "num_samples": 10_000}, marks=pytest.mark.slow),
        pytest.param(
            4,
            {"num_warmup": 500, "num_samples": 3000, "chain_method": "vectorized", "num_chains": 6},
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_run_that_is_killed_at_random_equals_one_that_is_not(table, tmp_path, kills, options):
    reached = []
    for delay in np.random.default_rng(0).uniform(0, 0.3, kills):
        child = running(tmp_path, options)
        time.sleep(delay)
        child.kill()
        assert child.wait() == -signal.SIGKILL
        reached.append(sweeps(tmp_path) // 2)
    print(f"killed at sweeps {reached}")
    resumed, whole = (
        quick_fit(*table, **options, checkpoint=folder) for folder in (tmp_path, None)
    )
    assert_same_draws(resumed, whole)
    np.testing.assert_array_equal(resumed.predict(table[0]), whole.predict(table[0]))
    np.testing.assert_equal(resumed._chains.state, whole._chains.state)


@pytest.mark.thorough
def test_a_second_run_is_refused_and_sigterm_stops_the_first(table, tmp_path):
    options = {"num_warmup": 10**8}
    child = running(tmp_path, options)
    try:
        with pytest.raises(bnp.InputError, match="Another run is writing"):
            quick_fit(*table, checkpoint=tmp_path, **options)
        child.terminate()
        assert child.wait(60) == -signal.SIGTERM
    finally:
        child.kill()
    assert sorted(contents(tmp_path).keys() - {"lock"}) == ["state.npz"]


def test_ctrl_c_keeps_what_was_drawn_since_the_last_write(table, tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint.Checkpoint, "write_if_due", lambda self: None)
    with stopped_after(4), pytest.raises(KeyboardInterrupt):
        quick_fit(*table, checkpoint=tmp_path, num_warmup=10**8)
    assert sweeps(tmp_path) >= 4


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda X, y: {"seed": 2}, "seed was 1 and is now 2"),
        (lambda X, y: {"thinning": 2}, "thinning was 1 and is now 2"),
        (
            lambda X, y: {"estimator": bnp.BART(20, shrinkage=3)},
            "shrinkage was None and is now 3.0",
        ),
        (lambda X, y: {"estimator": bnp.MeanVarianceTree()}, "model was 'bart' and is now 'mean-"),
        (lambda X, y: {"y": y + 1e-3 * (y.index == 7)}, "data differ, in 'y'"),
        (lambda X, y: {"X": X.assign(smoker=~X["smoker"])}, "data differ, in 'predictors.bins'"),
    ],
)
def test_another_run_is_refused_and_touches_nothing(table, begun, change, message):
    given = QUICK | {"X": table[0], "y": table[1], "num_samples": 2000} | change(*table)
    before = contents(begun)
    with pytest.raises(bnp.InputError, match=message):
        given.pop("estimator", bnp.BART(20)).fit(**given, checkpoint=begun)
    assert contents(begun) == before


def test_a_path_that_is_something_else_is_refused(table, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    for path in tmp_path, tmp_path / "notes.txt":
        with pytest.raises(bnp.InputError, match="is not a checkpoint"):
            quick_fit(*table, checkpoint=path)
    with pytest.raises(bnp.InputError, match="does not exist"):
        quick_fit(*table, checkpoint=tmp_path / "absent" / "run")
    assert os.listdir(tmp_path) == ["notes.txt"]


@pytest.mark.parametrize("failing", ["draws-", "state"])
def test_a_full_disk_leaves_the_last_checkpoint_whole(table, begun, monkeypatch, failing):
    write, before = checkpoint.atomic.write_atomically, contents(begun)

    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    def fail_some(path, content):
        with monkeypatch.context() as patch:
            if path.name.startswith(failing):
                patch.setattr(os, "fsync", full_disk)
            write(path, content)

    with monkeypatch.context() as patch:
        patch.setattr(checkpoint.Checkpoint, "write_if_due", lambda self: None)
        patch.setattr(checkpoint.atomic, "write_atomically", fail_some)
        with pytest.raises(OSError, match=r"No space left on device.*run the same call again"):
            quick_fit(*table, checkpoint=begun, num_samples=2000)
    assert contents(begun)["state.npz"] == before["state.npz"]
    resumed, whole = (quick_fit(*table, num_samples=2000, checkpoint=k) for k in (begun, None))
    assert_same_draws(resumed, whole)


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_without_locks_gives_a_warning(table, fit, tmp_path, monkeypatch, code):
    def no_locks(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr("fcntl.flock", no_locks)
    with pytest.warns(bnp.BayesnpWarning, match="has no locks"):
        assert_same_draws(quick_fit(*table, checkpoint=tmp_path), fit)


def test_a_damaged_checkpoint_is_an_error(table, fit, tmp_path):
    quick_fit(*table, checkpoint=tmp_path)
    for file in tmp_path / "draws-000000.npz", tmp_path / "state.npz":
        whole = file.read_bytes()
        middle = len(whole) // 2
        flipped = (
            whole[:middle] + bytes(255 - x for x in whole[middle:][:400]) + whole[middle:][400:]
        )
        for content in b"", whole[:middle], flipped:
            file.write_bytes(content)
            with pytest.raises(bnp.InputError, match=f"{file.name} is missing or damaged"):
                quick_fit(*table, checkpoint=tmp_path)
        file.write_bytes(whole)
    before = contents(tmp_path)["state.npz"]
    with compilations() as compiled:
        assert_same_draws(quick_fit(*table, checkpoint=tmp_path), fit)
    assert (compiled, contents(tmp_path)["state.npz"]) == ([], before)


def test_extending_takes_a_checkpoint_also_outside_the_main_thread(fit, tmp_path):
    with stopped_after(2), pytest.raises(KeyboardInterrupt):
        fit.extend(900, checkpoint=tmp_path)
    with pytest.raises(bnp.InputError, match="data differ"):
        fit.extend(1).extend(899, checkpoint=tmp_path)
    extended = []
    thread = threading.Thread(target=lambda: extended.append(fit.extend(900, checkpoint=tmp_path)))
    thread.start()
    thread.join()
    assert_same_draws(extended[0], fit.extend(900))


@pytest.mark.parametrize(
    ("version", "settings"),
    [(1, {"shrinkage": 2, "num_cuts": 100, "text_splits": "single"}), (2, {})],
)
def test_a_released_checkpoint_resumes_under_its_own_prior(version, settings, table, tmp_path):
    folder = shutil.copytree(
        ROOT / "tests" / "fixtures" / f"checkpoint-{version}", tmp_path / "run"
    )
    saved = checkpoint._read(folder / "draws-000000.npz", checkpoint._Draws)
    options = {"checkpoint": folder, "num_warmup": 3, "num_samples": 100, "seed": None}
    with stopped_after(1), pytest.raises(KeyboardInterrupt):
        quick_fit(*table, **options)
    fit = quick_fit(*table, **options)
    count = saved.counts[0]
    assert 0 < count < 100
    np.testing.assert_array_equal(fit._recorded["f"][0, :count], saved.sites["f"][:count])
    assert fit.idata.posterior.sizes["draw"] == 100
    assert fit.estimator == bnp.BART(20, **settings)
    assert fit._recorded["forest"].is_set.any() == (version > 1)


@pytest.mark.thorough
def test_quantile_effects_resume_from_a_checkpoint_of_format_1(tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "fixtures" / "checkpoint-effects-1", tmp_path / "run")
    case = Case("quantile-effects")
    resumed = case.fit(checkpoint=folder, num_samples=50)
    assert np.isfinite(resumed.effects()).all(axis=None)
    with pytest.raises(bnp.InputError, match="balance was False"):
        bnp.combine([resumed, case.fit(num_samples=50, first_chain=2)])
