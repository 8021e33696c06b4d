"""A single tree warns of a smooth function, and not of steps."""

import numpy as np
import pandas as pd
import pytest

import bayesnp as bnp
from bayesnp.trees import leaf_trends
from tests.helpers import QUICK


def checked(rng, rows, width, slope):
    """With the true leaves, of unequal noise, as the one draw."""
    X = pd.DataFrame(rng.random((rows, width))).assign(upper=lambda t: 1 * (t[0] > 0.5))
    means = X["upper"].to_numpy(float)[None]
    scale = 1 + 4 * means
    return leaf_trends.check(rng.normal(slope * X[0].to_numpy(), scale), scale, means, X)


@pytest.mark.parametrize(("rows", "width"), [(5, 2), (200, 2), (200, 300)])
def test_chance_alone_seldom_shows_a_trend(rows, width):
    rng = np.random.default_rng(0)
    assert np.mean([checked(rng, rows, width, 0).p_value < 0.1 for _ in range(40)]) <= 0.25


def test_a_trend_fails_also_among_many_columns():
    assert not checked(np.random.default_rng(0), 400, 300, 6).passes


@pytest.mark.thorough
@pytest.mark.filterwarnings("error:The model does not fit")
def test_a_fit_warns_of_a_smooth_function_and_not_of_steps():
    rng = np.random.default_rng(0)
    X, weights, offset = rng.random((500, 3)), rng.uniform(1, 9, 500), rng.normal(0, 5, 500)
    given = {"weights": weights, "offset": offset, **QUICK}
    rest = rng.normal(offset, weights**-0.5)
    bnp.MeanVarianceTree().fit(X, 2 * (X[:, 0] > 0.5) + rest, **given)
    with pytest.warns(bnp.BayesnpWarning, match=r"smooth trend.*BART\(variance_trees=40\)"):
        bnp.MeanVarianceTree().fit(X, X.sum(1) + rest, **given)
