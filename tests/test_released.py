"""The two promises: released programs keep working, and released files keep opening."""

import inspect
import json
import re
from dataclasses import fields

import numpy as np
import pytest

import bayesnp as bnp
from bayesnp.chains import Run
from bayesnp.registry import MODELS
from tests.helpers import ROOT, mixed_table

FIXTURES = ROOT / "tests" / "fixtures"
DOCS = "".join(path.read_text() for path in (ROOT / "docs").glob("*.md"))


@pytest.mark.parametrize("model", MODELS)
def test_a_file_of_format_1_opens_and_extends(model):
    fit, new = bnp.load(FIXTURES / f"{model}-1.nc"), mixed_table(5, seed=9)[0]
    expected = json.loads((FIXTURES / "predictions-1.json").read_text())[model]
    np.testing.assert_allclose(getattr(fit, "predict_proba", fit.predict)(new), expected, rtol=1e-3)
    longer = fit.extend(2).idata.posterior["f"]
    np.testing.assert_array_equal(longer[:, :-2], fit.idata.posterior["f"])
    assert np.isfinite(longer).all()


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
