"""A default fit finds the truncation level that its clusters need."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bayesnp as bnp
from bayesnp.mixtures.estimator import MixtureEstimator
from tests.helpers import assert_same_draws

OPEN = {"num_chains": 1, "max_sweeps": 2000, "progress_bar": False}
POINTS = np.random.default_rng(0).normal(np.arange(120) % 6, 0.02)[:, None]
FEW = bnp.DPMixture(concentration=0.3, bounds=(None, None))


@pytest.fixture(autouse=True)
def _low_truncation(monkeypatch):
    usual = MixtureEstimator._truncation.fget

    def small(self):
        return usual(self)._replace(size=self.max_clusters or 6)

    monkeypatch.setattr(MixtureEstimator, "_truncation", property(small))


@pytest.mark.thorough
def test_the_truncation_grows_resumes_and_joins_a_run_that_kept_less(tmp_path, monkeypatch):
    grown = FEW.fit(POINTS, seed=0, checkpoint=tmp_path, **OPEN)
    assert grown.estimator.max_clusters == 12
    assert grown.partition().nunique() == 6
    assert_same_draws(FEW.fit(POINTS, seed=0, checkpoint=tmp_path, **OPEN), grown)
    with pytest.warns(bnp.BayesnpWarning, match="limit of 6"):
        small = FEW.fit(POINTS, seed=1, **OPEN | {"max_sweeps": 1})

    monkeypatch.setattr("bayesnp.core.truncation.warn_if_full", lambda *_: None)
    both = bnp.combine([small, grown]).extend(3).idata.posterior
    for name in "num_clusters", "log_density":
        np.testing.assert_allclose(both[name][1, :1000], small.idata.posterior[name][0], 1e-4, 1e-4)
    assert both["num_clusters"][1, 1000:].min() >= 5


@pytest.mark.thorough
def test_a_given_limit_or_length_is_kept():
    with pytest.warns(bnp.BayesnpWarning, match="limit of 6"):
        replace(FEW, max_clusters=6).fit(POINTS, seed=0, **OPEN)
    with pytest.warns(bnp.BayesnpWarning, match="limit of 6"):
        FEW.fit(POINTS, seed=0, num_chains=1, thinning=1, progress_bar=False)


@pytest.mark.slow
def test_co_clustering_raises_its_truncation_for_many_distinct_levels():
    level = np.arange(3000) % 30
    factors = pd.DataFrame({"level": level, "side": np.arange(3000) // 1500})
    y = np.random.default_rng(0).normal(level, 0.1)
    fit = bnp.CoClustering(interactions=False).fit(None, y, factors=factors, seed=0, **OPEN)
    assert fit.estimator.max_clusters > 20
    assert fit.idata.posterior["num_clusters"][..., 0].mean() > 25
