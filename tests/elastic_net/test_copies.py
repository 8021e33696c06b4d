"""Chains of nearly collinear columns, and their effect on a fit."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesnp as bnp
from bayesnp.elastic_net import multiple_elastic_net
from bayesnp.elastic_net.copies import chains_of_copies
from tests.helpers import rmse


@settings(max_examples=50, derandomize=True, deadline=None, database=None)
@given(st.lists(st.integers(0, 5), min_size=1, max_size=9), st.sampled_from([0, 0.1]))
def test_each_group_of_copies_is_one_chain_in_any_units(groups, noise):
    rng, groups = np.random.default_rng(0), np.array(groups)
    X = rng.normal(size=(99, 6))[:, groups] + noise * rng.normal(size=(99, len(groups)))
    neighbours = chains_of_copies(X)
    np.testing.assert_array_equal(
        chains_of_copies(X * rng.lognormal(0, 5, len(groups))), neighbours
    )
    before, after = np.full((2, len(groups)), -1) if neighbours is None else neighbours
    linked = np.flatnonzero(before >= 0)
    assert sorted(groups[before < 0]) == sorted(groups[after < 0]) == sorted(set(groups))
    np.testing.assert_array_equal(after[before[linked]], linked)
    np.testing.assert_array_equal(groups[before[linked]], groups[linked])


@pytest.mark.slow
@pytest.mark.parametrize(("step", "most"), [(1, 0.8), (5, 1.05)])
def test_links_help_where_all_copies_matter_and_cost_little_where_one_does(step, most):
    ratios = []
    for seed in range(3):
        table = bnp.datasets.grouped_predictors(1100, 2000, seed=seed)
        X = table.iloc[:, :2000].to_numpy()
        y = 3 * X[:, :15:step].sum(1) + table["y"] - table["f"]
        run = {"num_chains": 2, "num_warmup": 300, "num_samples": 300, "progress_bar": False}
        nets = bnp.MultipleElasticNet(), bnp.MultipleElasticNet(copy_chance=0)
        new, old = (net.fit(X[:100], y[:100], seed=seed, **run).predict(X[100:]) for net in nets)
        ratios.append((rmse(new, y[100:]) / rmse(old, y[100:])) ** 2)
    print(f"\none copy in {step} matters: error with links over that without {np.round(ratios, 2)}")
    assert np.mean(ratios) < most


@pytest.mark.slow
def test_a_default_fit_searches_longer_while_its_chains_are_apart(monkeypatch):
    table = bnp.datasets.grouped_predictors(30, 15)
    monkeypatch.setattr(multiple_elastic_net, "_APART", 0)
    fit = bnp.MultipleElasticNet().fit(
        table.iloc[:, :15], table["y"], num_chains=2, max_sweeps=5500, seed=0, progress_bar=False
    )
    assert (fit._chains.run.num_warmup, fit._chains.run.thinning) == (4000, 1)
