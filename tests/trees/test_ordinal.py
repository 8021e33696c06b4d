"""Ordinal BART."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special

import bayesnp as bnp
from bayesnp.inputs.labels import ordered_classes
from bayesnp.models.trees.ordinal_sampler import expand
from tests.helpers import QUICK, mixed_table, truth

X = mixed_table()[0]


def test_the_order_is_the_users_and_an_unused_level_keeps_its_place():
    score = truth(X) + np.random.default_rng(0).normal(size=len(X))
    y, levels = np.where(score > 2.5, "agree", "no"), ["no", "maybe", "agree"]
    fit = bnp.OrdinalBART(levels, 20).fit(X, y, **QUICK)
    proba = fit.predict_proba(X)
    assert fit.classes.tolist() == levels
    assert 0 < proba[:, 1].min() < proba[:, 1].mean() < 0.03
    assert abs(proba[:, 2] - special.ndtr(truth(X) - 2.5)).mean() < 0.12
    assert fit.idata.posterior["cutpoint"].to_numpy().tolist() == ["no|maybe", "maybe|agree"]
    ordered = bnp.OrdinalBART(num_trees=20).fit(X, pd.Categorical(y, levels, True), **QUICK)
    np.testing.assert_array_equal(ordered.predict_proba(X), proba)

    seen = proba[np.arange(len(y)), 2 * (y == "agree")]
    np.testing.assert_allclose(
        np.exp(fit.log_likelihood()).mean(["chain", "draw"]), seen, rtol=1e-3
    )
    curves = fit.partial_dependence("dose", [0, 49])["mean"]
    assert curves["agree", 49] > curves["agree", 0] + 0.3


@pytest.mark.parametrize(
    ("values", "classes"),
    [
        ([5, 1, 3, 4], (1, 2, 3, 4, 5)),
        ([30, 10, 20], (10, 20, 30)),
        ([0.5, 1.5, 3.5], (0.5, 1.5, 3.5)),
        (pd.Categorical([3, 1, 2], [3, 1, 2]), (1, 2, 3)),
        ([True, False], (False, True)),
    ],
)
def test_numbers_are_in_their_own_order(values, classes):
    assert ordered_classes(pd.Series(values), None) == classes


def test_a_code_beyond_the_scale_is_named():
    assert ordered_classes(pd.Series([1, 2, 3, 99]), None) == (1, 2, 3, 99)
    with pytest.raises(bnp.BayesnpWarning, match=r"from 3 to 99.*levels"):
        bnp.OrdinalBART().fit(X, np.resize([1, 2, 3, 99], len(X)))


@pytest.mark.parametrize("kind", [object, "category"])
def test_text_without_an_order_is_refused(kind):
    with pytest.raises(bnp.InputError, match=r"no order.*levels"):
        bnp.OrdinalBART().fit(X, X["site"].astype(kind))
    with pytest.raises(bnp.InputError, match=r"not among the levels in rows .*'east'"):
        bnp.OrdinalBART(["north", "south", "west"]).fit(X, X["site"].astype(kind))


def test_the_cutpoints_proposal_has_the_likelihoods_slope_and_curvature():
    """A wrong proposal would leave the sampler correct but slow, so no joint test would fail."""
    rng = np.random.default_rng(0)
    data = {"y": rng.integers(0, 4, 30), "weights": np.float32(np.arange(30) < 28)}
    shape, point = np.float32(rng.normal(size=30)), np.float32([-1, 0.2, 0.9, 0.7])

    def total(x):
        bounds = jax.numpy.pad(x[:-1], 1, constant_values=(-30, 30))
        low, high = (jax.scipy.special.ndtr(bounds[data["y"] + k] - x[-1] * shape) for k in (0, 1))
        return data["weights"] @ jax.numpy.log(high - low)

    @jax.jit
    def both(x):
        expansion = expand(x[:-1], x[-1] * shape, shape, data)
        return (expansion.slope, expansion.curvature), (jax.grad(total)(x), -jax.hessian(total)(x))

    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=0.02), *both(point))
