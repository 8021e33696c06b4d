"""The log hazard's grid of time."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from bayesnp.trees.time_grid import Grid


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    st.integers(0, 1000),
    st.sampled_from([1, 2, 15, 400]),
    st.sampled_from([1e-12, 0.01, 0.1, 1 / 3, 5]),
    st.booleans(),
    st.integers(1, 12),
)
def test_the_periods_hold_all_follow_up_and_each_event_has_its_step(seed, rows, step, late, most):
    rng = np.random.default_rng(seed)
    y = np.round(rng.weibull(rng.uniform(0.4, 3), rows) / step) * step
    event = (rng.random(rows) < 0.7) | (np.arange(rows) == 0)
    entry = np.where(late & (y > 0), y * rng.random(rows), -np.inf)
    grid = Grid.learn(y, event, entry, most)
    assert (np.diff(grid.edges) > 0).all()
    assert len(grid.ends) <= most
    assert np.isfinite(grid.basis).all()

    row, interval, exposure = grid.periods(grid(entry), grid(y))
    np.testing.assert_allclose(np.bincount(row, exposure.sum(1), rows), grid(y) - grid(entry))
    last_interval, place = (part[grid.bin_of(y[row])] for part in grid.places)
    is_last = event[row] & (interval == last_interval)
    assert is_last.sum() == event.sum()
    assert (exposure[is_last, place[is_last]] > 0.99 * grid.resolution).all()
    # As for Kaplan and Meier, a row is at risk of the events after its entry, up to its end.
    middles = grid.times[:, None] - grid.resolution / 2
    at_risk = (entry < grid.times[:, None]) & (grid.times[:, None] <= y)
    np.testing.assert_array_equal((grid(entry) < middles) & (middles <= grid(y)), at_risk)


def test_a_heap_among_exact_times_gets_a_bin_whose_prior_expects_it():
    y = np.append(np.random.default_rng(0).uniform(0, 24, 240), np.full(60, 12.0))
    grid = Grid.learn(y, np.ones(300, bool), None, 12)
    heap = grid.bin_of(12.0)
    assert np.flatnonzero(grid.stretch > 1).tolist() == [heap]
    assert 3 < np.diff(grid.edges)[heap] * grid.stretch[heap] < 7  # 60 events at 10 a unit
