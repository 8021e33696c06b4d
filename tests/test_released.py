"""The two promises: released programs keep working, and released files keep opening."""

import inspect
import json
import re
from dataclasses import fields

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray as xr

import bayesnp as bnp
from bayesnp.driver.chains import Run
from bayesnp.elastic_net.point_estimate import PointEstimate
from bayesnp.registry import MODELS, SAVED
from tests.helpers import ROOT, mixed_table

FIXTURES = ROOT / "tests" / "fixtures"
PREDICTIONS = json.loads((FIXTURES / "predictions-1.json").read_text())
DOCS = "".join(path.read_text() for path in (ROOT / "docs").glob("*.md"))


@pytest.mark.parametrize("model", PREDICTIONS)
def test_a_file_of_format_1_predicts_as_it_did(model):
    fit, new = bnp.load(FIXTURES / f"{model}-1.nc"), mixed_table(5, seed=9)[0]
    found = getattr(fit, "predict_proba", fit.predict)(new)
    np.testing.assert_allclose(found, PREDICTIONS[model], rtol=1e-3)


def text_model(X, y=None):
    numpyro.sample("y", dist.Normal(bnp.forest("f", X, num_trees=10, scale=3.0), 0.5), obs=y)


@pytest.mark.parametrize("model", ["bart", pytest.param("user-model", marks=pytest.mark.thorough)])
def test_a_file_of_format_3_keeps_its_rule_for_text(model, tmp_path):
    fit, (X, y) = bnp.load(FIXTURES / f"{model}-text-3.nc"), mixed_table()
    fit.save(tmp_path / "again.nc")
    fit = bnp.load(tmp_path / "again.nc")
    fit = fit if model == "bart" else fit.attach(text_model, X, y=y)
    new = mixed_table(3, seed=9)[0].assign(site=["south", "west", None])
    with pytest.warns(bnp.BayesnpWarning, match="'west'. They are treated as gaps"):
        found = (
            fit.predict(new)
            if model == "bart"
            else fit.posterior_predictive(new)["f"].mean(["chain", "draw"])
        )
    expected = json.loads((FIXTURES / "predictions-text-3.json").read_text())[model]
    np.testing.assert_allclose(found, expected, rtol=1e-5)
    longer, block = fit.extend(50), "forest" if model == "bart" else "f"
    assert not longer._recorded["forest" if model == "bart" else "f_trees"].is_set.any()
    assert "shrinkage" not in longer.idata.posterior
    assert not longer.idata.sample_stats[f"{block}_native"][:, :5].any()


def test_a_file_of_format_4_predicts_as_it_did_and_extends():
    fit, new = bnp.load(FIXTURES / "bart-text-4.nc"), mixed_table(3, seed=9)[0]
    with pytest.warns(bnp.BayesnpWarning, match="'west'"):
        found = fit.predict(new.assign(site=["south", "west", None]))
    expected = json.loads((FIXTURES / "predictions-text-4.json").read_text())["bart"]
    np.testing.assert_allclose(found, expected, rtol=1e-5)
    assert fit.extend(2).idata.posterior["shrinkage"].shape == (2, 7)


@pytest.mark.parametrize("more", [0, pytest.param(2, marks=pytest.mark.thorough)])
@pytest.mark.parametrize("model", MODELS)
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
        own = inspect.signature(function).parameters.values()
        bare = [p.replace(annotation=p.empty) for p in own if p.name != "self"]
        return str(inspect.Signature(bare))

    found = {name: getattr(bnp, name) for name in bnp.__all__}
    found |= {f"datasets.{name}": getattr(bnp.datasets, name) for name in bnp.datasets.__all__}
    found |= {f"sklearn.{k}": getattr(bnp.sklearn, k) for k in ("BARTRegressor", "BARTClassifier")}
    estimators = [entry.resolve() for entry in SAVED.values()]
    for kind in *estimators[:-1], *(own._result_type for own in estimators), PointEstimate:
        members = (name for name in dir(kind) if not name.startswith("_"))
        settings = getattr(kind, "__dataclass_fields__", ())
        found |= {f"{kind.__name__}.{k}": getattr(kind, k) for k in members if k not in settings}
    return [
        name
        + (parameters(own) if callable(own) and not name.endswith(("Error", "Warning")) else "")
        for name, own in sorted(found.items())
    ]


# What each line of the released surface has gained or changed, as it is now and as it was.
CHANGES = {
    ", text_splits='sets'": "",
    ", max_sweeps=None": "",
    ", prior=None": "",
    ", balance=True": "",
    ", copy_chance=0.5": "",
    ", temperatures=8": "",
    "max_clusters=None, concentration=": "max_clusters=50, concentration=",
    "max_clusters=None, concentration_prior": "max_clusters=20, concentration_prior",
    ", group=None": "",
    "shrinkage=None, forests": "shrinkage=1.0, forests",
    "num_warmup=None, num_samples=None": "num_warmup=1000, num_samples=1000",
    "thinning=None": "thinning=1",
    "BART(num_trees=200, shrinkage=None": "BART(num_trees=200, shrinkage=2.0",
    "seed=0, num_warmup=0, **kwargs": "seed=0, **kwargs",
    "max_depth=6, num_cuts=None": "max_depth=6, num_cuts=100",
}


def test_the_public_surface_is_as_promised():
    """The names that came with format 4 are listed as they are."""
    added = set((FIXTURES / "public-surface-4.txt").read_text().splitlines())
    lines = public_surface()
    assert added <= set(lines)
    surface = "\n".join(line for line in lines if line not in added)
    for new, old in CHANGES.items():
        assert new in surface
        surface = surface.replace(new, old)
    assert surface.splitlines() == (FIXTURES / "public-surface.txt").read_text().splitlines()
