"""The two promises: released programs keep working, and released files keep opening."""

import ast
import inspect
import json
import re
import shutil
from dataclasses import fields

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray as xr

import bayesnp as bnp
from bayesnp.driver import checkpoint
from bayesnp.driver.chains import Run
from bayesnp.elastic_net.point_estimate import PointEstimate
from bayesnp.registry import MODELS, SAVED
from bayesnp.saving import migrations, releases, storage
from tests.cases import Case
from tests.helpers import ROOT, mixed_table

FIXTURES = ROOT / "tests" / "fixtures"
PREDICTIONS = json.loads((FIXTURES / "predictions-1.json").read_text())
ARGUMENTS = json.loads((FIXTURES / "model-arguments-4.json").read_text())
CHECKPOINTED = [Case(path.name) for path in sorted((FIXTURES / "checkpoints-2").iterdir())]
DOCS = "".join(path.read_text() for path in (ROOT / "docs").glob("*.md"))


@pytest.mark.parametrize("model", PREDICTIONS)
def test_a_file_of_format_1_predicts_as_it_did(model):
    fit, new = bnp.load(FIXTURES / f"{model}-1.nc"), mixed_table(5, seed=9)[0]
    predicted = getattr(fit, "predict_proba", fit.predict)(new)
    np.testing.assert_allclose(predicted, PREDICTIONS[model], rtol=1e-3)


def text_model(X, y=None):
    numpyro.sample("y", dist.Normal(bnp.forest("f", X, num_trees=10, scale=3.0), 0.5), obs=y)


@pytest.mark.parametrize("model", ["bart", pytest.param("user-model", marks=pytest.mark.thorough)])
def test_a_file_of_format_3_keeps_its_rule_for_text(model, tmp_path):
    fit, (X, y) = bnp.load(FIXTURES / f"{model}-text-3.nc"), mixed_table()
    fit.save(tmp_path / "again.nc")
    fit = bnp.load(tmp_path / "again.nc")
    fit = fit if model == "bart" else fit.attach(text_model, X, y=y)
    new = mixed_table(3, seed=9)[0].assign(site=["south", "west", None])
    with pytest.warns(bnp.BayesnpWarning, match="'west'. They are treated as missing values"):
        predicted = (
            fit.predict(new)
            if model == "bart"
            else fit.posterior_predictive(new)["f"].mean(["chain", "draw"])
        )
    expected = json.loads((FIXTURES / "predictions-text-3.json").read_text())[model]
    np.testing.assert_allclose(predicted, expected, rtol=1e-5)
    longer, block = fit.extend(50), "forest" if model == "bart" else "f"
    assert not longer._recorded["forest" if model == "bart" else "f_trees"].is_set.any()
    assert "shrinkage" not in longer.idata.posterior
    assert not longer.idata.sample_stats[f"{block}_native"][:, :5].any()


def test_a_file_of_format_4_predicts_as_it_did_and_extends():
    fit, new = bnp.load(FIXTURES / "bart-text-4.nc"), mixed_table(3, seed=9)[0]
    with pytest.warns(bnp.BayesnpWarning, match="'west'"):
        predicted = fit.predict(new.assign(site=["south", "west", None]))
    expected = json.loads((FIXTURES / "predictions-text-4.json").read_text())["bart"]
    np.testing.assert_allclose(predicted, expected, rtol=1e-5)
    assert fit.extend(2).idata.posterior["shrinkage"].shape == (2, 7)


def opened_and_extended():
    """CI opens every file. The models that it does not extend, it resumes from checkpoints."""
    in_ci = "bart", "multinomial-bart", "dp-mixture", "quantile-effects", "causal-bart"
    for model in MODELS:
        yield model, 0
        marks = pytest.mark.thorough if model in in_ci else pytest.mark.slow
        yield pytest.param(model, 2, marks=marks)


@pytest.mark.parametrize(("model", "more"), list(opened_and_extended()))
def test_a_saved_file_opens_whole_and_extends(model, more):
    path = min(FIXTURES.glob(f"{model}-[0-9].nc"))
    fit, saved = bnp.load(path), xr.load_dataset(path, group="posterior", engine="h5netcdf")
    posterior, count = (fit.extend(more) if more else fit).idata.posterior, saved.sizes["draw"]
    assert posterior.sizes["draw"] == count + more
    for name, draws in saved.data_vars.items():
        np.testing.assert_allclose(posterior[name][:, :count], draws, rtol=1e-3, atol=1e-3)
        assert np.isfinite(posterior[name]).all()


def test_older_files_keep_the_defaults_of_their_time():
    assert not bnp.load(FIXTURES / "quantile-effects-2.nc").estimator.balance
    assert bnp.load(FIXTURES / "multiple-elastic-net-2.nc").estimator.copy_chance == 0
    assert bnp.load(FIXTURES / "scale-usage-2.nc").estimator.prior == "paper"
    assert bnp.load(FIXTURES / "indian-buffet-4.nc").estimator.noise_prior == (1, 0.01)
    assert bnp.load(FIXTURES / "distance-crp-mixture-4.nc").estimator.new_clusters == "log"
    assert bnp.load(FIXTURES / "ordered-dp-mixture-4.nc").estimator.prior == "paper"


def digests(arguments):
    """Each array's shape, and a sum of it that depends on the order of its values."""

    def digest(array):
        values = np.nan_to_num(np.asarray(array, float), posinf=0, neginf=0).ravel()
        return [list(np.shape(array)), values @ (2 + np.sin(np.arange(len(values))))]

    leaves = jax.tree.leaves_with_path(arguments)
    return {jax.tree_util.keystr(path, simple=True, separator="."): digest(v) for path, v in leaves}


@pytest.mark.parametrize("name", ARGUMENTS)
@pytest.mark.thorough
def test_a_released_file_has_every_setting_and_the_prior_of_its_release(name):
    """The digests were made by the code of release 4."""
    fit = bnp.load(FIXTURES / name)
    with storage.read(FIXTURES / name) as saved:
        assert saved["settings"].keys() == vars(fit.estimator).keys()
    rebuilt = digests(fit.model_arguments())
    for path, (shape, total) in ARGUMENTS[name].items():
        assert rebuilt[path] == [shape, pytest.approx(total, rel=1e-5, abs=1e-3)], path


@pytest.mark.thorough
@pytest.mark.parametrize("case", CHECKPOINTED, ids=lambda case: case.name)
def test_a_models_checkpoint_of_format_2_resumes(case, tmp_path):
    folder = shutil.copytree(FIXTURES / "checkpoints-2" / case.name, tmp_path / "run")
    saved = checkpoint._read(folder / "draws-000000.npz", checkpoint._Draws)
    fit = case.fit(checkpoint=folder, num_warmup=2, num_samples=60)
    assert fit.estimator == releases.as_meant_in(4, case.estimator)
    assert fit._groups["posterior"].sizes["draw"] == 60
    first = np.flatnonzero(saved.counts)[0]
    count = saved.counts[first]
    for name, draws in saved.sites.items():
        if isinstance(draws, np.ndarray):
            np.testing.assert_array_equal(fit._recorded[name][first, :count], draws[:count])


def test_a_later_setting_leaves_older_files_and_checkpoints_on_their_model(monkeypatch):
    """As if `sparse` were new in a fifth release, and on by default."""
    monkeypatch.setattr(bnp.BART.__dataclass_fields__["sparse"], "default", True)
    monkeypatch.setattr(releases, "CHANGES", [releases.Change(5, ("bart",), "sparse", False)])
    assert releases.as_meant_in(4, bnp.BART(sparse=True)) == bnp.BART(sparse=False)
    assert releases.as_meant_in(5, bnp.BART(sparse=True)).sparse
    assert releases.complete_settings(4, "bart", {"num_trees": 9})["sparse"] is False
    old, new = {"model": "bart"}, {"model": "bart", "settings.sparse": False}
    assert migrations.fingerprint(old, 2, new) == new


@pytest.mark.parametrize("model", MODELS)
def test_the_docs_list_the_whole_public_surface(model):
    estimator = MODELS[model].resolve()
    members = [name for name in dir(estimator._result_type) if not name.startswith("_")]
    settings = [spec.name for spec in (*fields(estimator), *fields(Run))]
    missing = [
        name for name in [*bnp.__all__, *members, *settings] if not re.search(rf"`{name}\b", DOCS)
    ]
    assert missing == []
    assert "num_chains" in inspect.signature(estimator.fit).parameters


def public_surface():
    """Each public callable's parameters and defaults, by name."""

    def parameters(function):
        declared = inspect.signature(function).parameters.values()
        bare = [p.replace(annotation=p.empty) for p in declared if p.name != "self"]
        return str(inspect.Signature(bare))

    public = {name: getattr(bnp, name) for name in bnp.__all__}
    public |= {f"datasets.{name}": getattr(bnp.datasets, name) for name in bnp.datasets.__all__}
    public |= {f"sklearn.{k}": getattr(bnp.sklearn, k) for k in ("BARTRegressor", "BARTClassifier")}
    estimators = [entry.resolve() for entry in SAVED.values()]
    for kind in (
        *estimators[:-1],
        *(estimator._result_type for estimator in estimators),
        PointEstimate,
    ):
        members = (name for name in dir(kind) if not name.startswith("_"))
        settings = getattr(kind, "__dataclass_fields__", ())
        public |= {f"{kind.__name__}.{k}": getattr(kind, k) for k in members if k not in settings}
    return [
        name
        + (
            parameters(member)
            if callable(member) and not name.endswith(("Error", "Warning"))
            else ""
        )
        for name, member in sorted(public.items())
    ]


def test_the_public_surface_is_the_one_that_is_listed():
    """A new name or argument is a promise, so it is added to the list on purpose."""
    assert public_surface() == (ROOT / "tests" / "public-surface.txt").read_text().splitlines()


def signatures(lines):
    """By name, each parameter's place (or its stars, or None for a keyword) and its default."""

    def parameters(text):
        given = ast.parse(f"def f({text or ')'}: ...").body[0].args
        defaults = [None] * (len(given.args) - len(given.defaults)) + given.defaults
        places = [*range(len(given.args)), *[None] * len(given.kwonlyargs)]
        found = zip(
            given.args + given.kwonlyargs, places, defaults + given.kw_defaults, strict=True
        )
        starred = {stars: (stars, "") for stars in ("vararg", "kwarg") if getattr(given, stars)}
        return starred | {p.arg: (place, value and ast.unparse(value)) for p, place, value in found}

    return {line.partition("(")[0]: parameters(line.partition("(")[2]) for line in lines}


CHANGED_DEFAULTS = {
    *("num_warmup", "num_samples", "thinning", "shrinkage", "num_cuts", "split_power"),
    *("max_atoms", "max_clusters", "mean_variance", "location_variance", "scale_df"),
}


def test_every_released_call_still_binds():
    now = signatures(public_surface())
    for path in FIXTURES.glob("public-surface*.txt"):
        for name, old in signatures(path.read_text().splitlines()).items():
            for parameter, (place, default) in old.items():
                new_place, new_default = now[name][parameter]
                assert place in (None, new_place), (name, parameter)
                assert default in (None, new_default) or parameter in CHANGED_DEFAULTS, name
            assert all(now[name][k][1] is not None for k in now[name].keys() - old.keys()), name
