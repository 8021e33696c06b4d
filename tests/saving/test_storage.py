import os
import pickle
import subprocess
import sys
from dataclasses import fields

import arviz as az
import h5py
import numpy as np
import pytest

import bayesnp as bnp
from tests.helpers import QUICK, ROOT, assert_same_draws


def answers(fit, X):
    """What every method gives, as arrays."""
    longer = fit.extend(7)
    return {
        "settings": np.array(repr(fit)),
        "mean": fit.predict(X, offset=1),
        "interval": fit.predict_interval(X, kind="observation", offset=1).to_numpy(),
        "scale": fit.predict_scale(X),
        "dependence": fit.partial_dependence("site").to_numpy(),
        "summary": fit.summary().to_numpy(),
        "importance": longer.importance("metropolis").to_numpy(),
        "log_likelihood": fit.log_likelihood().to_numpy(),
        "longer": longer.predict_draws(X, offset=0).to_numpy(),
    }


@pytest.mark.slow
def test_a_fit_with_no_default_gives_the_same_answers_in_a_new_process(table, tmp_path):
    X, y = table
    estimator = bnp.BART(
        num_trees=9,
        moves=["grow", "prune"],
        max_depth=7,
        num_cuts=300,
        split_base=0.3,
        split_power=1.5,
        noise_df=5,
        noise_quantile=0.7,
        shrinkage=3,
        split_prior="exponential",
        sparse=True,
        text_splits="single",
        variance_trees=2,
    )
    assert all(getattr(estimator, spec.name) != spec.default for spec in fields(estimator))
    labels = [f"né{i}" for i in X.index]
    options = QUICK | {"thinning": 2, "chain_method": "threads", "seed": 2**70}
    rows = {"weights": 1 + np.arange(120) % 3, "offset": np.arange(120) / 100}
    fit = estimator.fit(X.set_axis(labels), y.set_axis(labels), **rows, **options)
    fit.save(tmp_path / "fit.nc")
    script = (
        "import sys, numpy, bayesnp; from tests import helpers\n"
        "from tests.saving import test_storage as t\n"
        "fit = bayesnp.load(sys.argv[1] + '/fit.nc')\n"
        "numpy.savez(sys.argv[1] + '/answers', **t.answers(fit, helpers.mixed_table()[0]))"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path], cwd=ROOT, check=True)
    theirs = np.load(tmp_path / "answers.npz")
    for name, expected in answers(fit, X).items():
        np.testing.assert_array_equal(theirs[name], expected, err_msg=name)


def test_a_loaded_fit_continues_exactly_and_saves_over_its_own_file(fit, tmp_path):
    path = tmp_path / "my fit.nc"
    fit.save(path)
    bnp.load(str(path)).extend(20).save(path)
    assert_same_draws(bnp.load(path), fit.extend(20))
    assert os.listdir(tmp_path) == [path.name]


def test_arviz_opens_the_file(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    posterior = az.from_netcdf(tmp_path / "fit.nc").posterior
    np.testing.assert_array_equal(posterior["sigma"], fit.idata.posterior["sigma"])


def test_a_failed_save_leaves_the_old_file(fit, tmp_path, monkeypatch):
    path = tmp_path / "fit.nc"
    path.write_text("earlier")

    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        fit.save(path)
    assert path.read_text() == "earlier"
    assert os.listdir(tmp_path) == ["fit.nc"]
    with pytest.raises(bnp.InputError, match="does not exist"):
        fit.save(tmp_path / "absent" / "fit.nc")


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (self.path,)


def test_cut_off_and_foreign_files_are_refused(fit, tmp_path):
    path, sprung = tmp_path / "fit.nc", tmp_path / "sprung"
    fit.idata.posterior["sigma"].to_netcdf(path, engine="h5netcdf")
    foreign = path.read_bytes()
    fit.save(path)
    whole = path.read_bytes()
    with h5py.File(path) as file:
        chunk = file["bayesnp/chains.sites.forest.value"].id.get_chunk_info(0).byte_offset + 50
    damaged = whole[:chunk] + bytes([whole[chunk] ^ 1]) + whole[chunk + 1 :]
    trap = pickle.dumps(Trap(str(sprung)))
    for content in b"", b"a,b\n1,2\n", trap, foreign, whole[: len(whole) // 2], whole[:-1], damaged:
        path.write_bytes(content)
        with pytest.raises(bnp.InputError, match="not a whole bayesnp file"):
            bnp.load(path)
    assert not sprung.exists()
    with pytest.raises(FileNotFoundError, match="no file"):
        bnp.load(tmp_path / "absent.nc")


def test_a_flipped_bit_anywhere_is_refused(fit, tmp_path):
    fit.save(path := tmp_path / "fit.nc")
    whole = path.read_bytes()
    in_json, in_checksum = whole.index(b'"center": ') + 11, len(whole) - np.array([1, 40])
    for place in in_json, *in_checksum, *np.random.default_rng(0).integers(len(whole), size=100):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :])
        with pytest.raises(bnp.InputError, match="not a whole bayesnp file"):
            bnp.load(path)


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_saving_over_a_file_keeps_its_mode(fit, tmp_path, mode):
    (path := tmp_path / "fit.nc").touch()
    path.chmod(mode)
    fit.save(path)
    assert path.stat().st_mode & 0o777 == mode


def test_a_newer_format_says_to_upgrade(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    with h5py.File(tmp_path / "fit.nc", "r+") as file:
        file.attrs["bayesnp_format"] = 99
    with pytest.raises(bnp.InputError, match=r"version 99.*Upgrade"):
        bnp.load(tmp_path / "fit.nc")


def test_a_combined_file_of_format_3_opens_and_extends():
    fit = bnp.load(ROOT / "tests" / "fixtures" / "combined-3.nc")
    longer = fit.extend(2)
    assert [stream.seed for stream in longer._chains.streams] == [1, 2]
    assert "forest" not in longer._recorded
    np.testing.assert_array_equal(longer.idata.posterior["f"][:, :3], fit.idata.posterior["f"])
