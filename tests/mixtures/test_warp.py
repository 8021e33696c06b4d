"""The learned scale of ordered groups, and the spreading of ties. Nothing here samples."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from bayesnp.inputs.bounds import read_bounds
from bayesnp.mixtures.ties import spread_ties
from bayesnp.mixtures.warped_units import WarpedUnits

CODES = np.arange(400) % 2
NORMAL = np.random.default_rng(0).normal(0.5 * CODES)
SKEWED = np.exp(1.5 * NORMAL)
MAPS = {
    "right skew": SKEWED,
    "left skew": -np.exp(-NORMAL),
    "heavy tails": np.sinh(2 * NORMAL),
    "two edges": stats.norm.cdf(NORMAL),
    "an outlier": np.where(NORMAL.max() == NORMAL, 1e9, NORMAL),
    "zeros, far from the rest": (100 + SKEWED) * (NORMAL > 0),
}


def learn(values, bounds=(None, None)):
    limits = read_bounds(bounds, pd.DataFrame({"y": values}))
    return WarpedUnits.learn(values[:, None], 0, limits).warped(values, CODES)


@pytest.mark.parametrize("name", MAPS)
def test_an_increasing_map_of_normal_groups_is_undone(name):
    latent = learn(MAPS[name])[1]
    assert stats.probplot(latent)[1][2] > 0.99 > stats.probplot(MAPS[name])[1][2]


def test_normal_groups_and_modes_keep_their_scale():
    for values in NORMAL, NORMAL + 20 * CODES, NORMAL + 6 * (np.arange(400) < 120):
        assert learn(values)[0].is_linear


@pytest.mark.parametrize("bounds", [(None, None), (0, None)], ids=str)
def test_a_normal_has_its_density_and_its_mean_in_the_users_units(bounds):
    units, law = learn(SKEWED, bounds)[0], stats.norm(0.2, 0.7)
    assert units.warp is not None
    levels = (np.arange(20_000) + 0.5) / 20_000
    points = units.to_user(law.ppf(levels))
    assert law.cdf(units.to_model(points)) == pytest.approx(levels, abs=1e-5)
    density = law.pdf(units.to_model(points)) * np.exp(units.log_slope(points))
    assert np.trapezoid(density, points) == pytest.approx(1, abs=2e-3)
    mean = units.normal_means(np.array([0.2]), np.array([0.7]))
    assert mean == pytest.approx(points.mean(), rel=0.01)


def test_ties_are_spread_within_their_step_and_favour_no_group():
    values = np.repeat(NORMAL[:200].round(), 2) + np.where(CODES, 0.1 + 0.2, 0.3)
    spread, masses = spread_ties(values, CODES)
    assert len(np.unique(spread)) == 400
    assert len(masses) == 0
    assert abs(spread - values).max() <= 0.5
    assert abs(np.diff(spread.reshape(-1, 2).mean(0))) < 0.02


def test_a_point_mass_is_found_and_stays_narrow():
    spread, masses = spread_ties(MAPS["zeros, far from the rest"], CODES)
    assert masses.shape == (1, 2)
    assert masses[0, 0] < 0 < masses[0, 1] < 1
    np.testing.assert_array_equal(spread[NORMAL > 0], 100 + SKEWED[NORMAL > 0])
