"""Shapley values against their definition."""

from itertools import combinations
from math import comb

import numpy as np
import pandas as pd
import pytest
from scipy import special

import bayesnp as bnp
from bayesnp.trees import shapley
from tests.cases import Case, fitted
from tests.helpers import mixed_table, quick_fit


def brute_force(predict, X, background):
    """Rows by columns, from the mean prediction of every coalition."""
    names = list(X)
    repeated = X.loc[X.index.repeat(len(background))].reset_index(drop=True)
    others = pd.concat([background] * len(X), ignore_index=True)
    subsets = [frozenset(s) for size in range(len(names) + 1) for s in combinations(names, size)]
    mixed = pd.concat(
        [others.assign(**{k: repeated[k] for k in s}) for s in subsets], ignore_index=True
    )
    worth = dict(
        zip(subsets, predict(mixed).reshape(len(subsets), len(X), -1).mean(2), strict=True)
    )
    gains = (
        sum(
            (worth[s | {k}] - worth[s]) / comb(len(names) - 1, len(s))
            for s in subsets
            if k not in s
        )
        for k in names
    )
    return np.column_stack(list(gains)) / len(names)


@pytest.fixture(scope="module")
def tangled():
    """Interactions of numbers, text and missing values, so that boxes have several columns."""
    X, y = mixed_table()
    y = y * (1 + X["smoker"]) * np.sign(X["noise"])
    X = X.assign(dose=X["dose"].mask(X.index % 7 == 0), site=X["site"].mask(X.index % 9 == 0))
    with pytest.warns(bnp.ConvergenceWarning):
        return quick_fit(X, y), X


def test_they_equal_brute_force_in_batches_of_any_size(tangled, monkeypatch):
    fit, X = tangled
    expected = brute_force(fit.predict, X[:10], X[20:33])
    assert abs(expected).max() > 1
    values = fit.shap_values(X[:10], X[20:33])
    np.testing.assert_allclose(values, expected, atol=2e-4)
    assert list(values) == list(X)
    assert values.index.equals(X.index[:10])
    monkeypatch.setattr(shapley, "PARTS_AT_ONCE", 256)
    monkeypatch.setattr(shapley, "_BACKGROUND_AT_ONCE", 5)
    np.testing.assert_allclose(fit.shap_values(X[:10], X[20:33]), expected, atol=2e-4)


def test_they_add_up_to_the_prediction_less_the_mean_of_the_training_rows(tangled):
    fit, X = tangled
    total = fit.shap_values(X.iloc[::-1, ::-1]).sum(axis=1).sort_index()
    np.testing.assert_allclose(total, fit.predict(X) - fit.predict(X).mean(), atol=2e-4)
    np.testing.assert_allclose(fit.shap_values(X[:1], X[:1]), 0, atol=1e-5)


def test_a_single_tree_explains_its_mean():
    fit, X = fitted(case := Case("mean-variance-tree")), case.data()["X"]
    expected = brute_force(fit.predict, X[:4], X[4:12])
    np.testing.assert_allclose(fit.shap_values(X[:4], X[4:12]), expected, atol=2e-3)


def test_two_classes_are_explained_on_the_link_scale():
    fit, X = fitted(case := Case("binary-bart")), case.data()["X"]

    def score(table):
        return special.ndtri(fit._mean_draws(fit._new_rows(table))).mean((0, 1))

    expected = brute_force(score, X[:4], X[4:12])
    np.testing.assert_allclose(fit.shap_values(X[:4], X[4:12]), expected, atol=1e-4)


def test_each_utility_of_a_multinomial_has_its_own():
    fit, X = fitted(case := Case("multinomial-bart")), case.data()["X"]
    values = fit.shap_values(X)
    f = fit.idata.posterior["f"].mean(["chain", "draw"])
    for label, utility in zip(f[f.dims[0]].to_numpy(), f.to_numpy(), strict=True):
        total = values[label].sum(axis=1)[f["probe_row"]].to_numpy()
        np.testing.assert_allclose(total - total[0], utility - utility[0], atol=1e-3)
    assert len(fit.plot_shap(X).axes) == 3


def test_the_swarm_puts_the_largest_first(fit, table):
    axes = fit.plot_shap(table[0], most=3).axes[0]
    largest = abs(fit.shap_values(table[0])).mean().nlargest(3)
    assert [label.get_text() for label in axes.get_yticklabels()] == list(largest.index)
    assert len(axes.collections[0].get_offsets()) == 3 * 120
    with pytest.raises(bnp.InputError, match="'dose'"):
        fit.shap_values(table[0], table[0].drop(columns="dose"))
