"""The two promises: released programs keep working, and released files keep opening."""

import inspect
import json
import re
from dataclasses import fields

import numpy as np
import pytest
import xarray as xr

import bayesnp as bnp
from bayesnp.chains import Run
from bayesnp.registry import MODELS
from tests.helpers import ROOT, mixed_table

FIXTURES = ROOT / "tests" / "fixtures"
PREDICTIONS = json.loads((FIXTURES / "predictions-1.json").read_text())
DOCS = "".join(path.read_text() for path in (ROOT / "docs").glob("*.md"))


@pytest.mark.parametrize("model", PREDICTIONS)
def test_a_file_of_format_1_predicts_as_it_did(model):
    fit, new = bnp.load(FIXTURES / f"{model}-1.nc"), mixed_table(5, seed=9)[0]
    found = getattr(fit, "predict_proba", fit.predict)(new)
    np.testing.assert_allclose(found, PREDICTIONS[model], rtol=1e-3)


@pytest.mark.parametrize("model", MODELS)
def test_a_saved_file_opens_whole_and_extends(model):
    path = min(FIXTURES.glob(f"{model}-[0-9].nc"))
    fit, saved = bnp.load(path), xr.load_dataset(path, group="posterior", engine="h5netcdf")
    longer = fit.extend(2).idata.posterior
    for name, draws in saved.data_vars.items():
        np.testing.assert_allclose(fit.idata.posterior[name], draws, rtol=1e-3, atol=1e-3)
        np.testing.assert_allclose(longer[name][:, :-2], draws, rtol=1e-3, atol=1e-3)
        assert np.isfinite(longer[name]).all()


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
