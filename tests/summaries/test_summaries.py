"""Bands and summary partitions, against direct computations."""

import tracemalloc

import arviz as az
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal, stats

from bayesnp.summaries import diagnostics, partitions
from bayesnp.summaries.bands import Band
from tests.helpers import partitions as every_partition

SEEDED = settings(max_examples=25, derandomize=True, deadline=None, database=None)


@SEEDED
@given(st.integers(1, 40), st.floats(0.01, 0.99), st.integers(0, 99))
def test_bands(count, prob, seed):
    draws = np.random.default_rng(seed).gamma(1, size=(2, count, 3))
    tails = np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2], axis=(0, 1))
    np.testing.assert_allclose(Band(prob)(draws), [draws.mean((0, 1)), *tails])
    values, (_, lower, upper) = draws[..., 0].ravel(), Band(prob, "hdi")(draws)[:, 0]
    enough = [
        b - a for a in values for b in values if np.mean((a <= values) & (values <= b)) >= prob
    ]
    assert upper - lower == min(enough)


def direct_loss(one, other, loss):
    if loss == "binder":
        return np.sum((one[:, None] == one) != (other[:, None] == other))
    entropies = [stats.entropy(np.bincount(labels)) for labels in (one, other, 10 * one + other)]
    return 2 * entropies[2] - entropies[0] - entropies[1]


@pytest.mark.parametrize("loss", ["vi", "binder"])
@pytest.mark.parametrize("seed", range(4))
def test_the_summary_partition_has_the_least_loss_of_all(loss, seed):
    rng = np.random.default_rng(seed)
    labels = np.where(rng.random((12, 5)) < 0.3, rng.integers(0, 4, (12, 5)), [0, 0, 1, 1, 2])

    def risk(partition):
        return np.mean([direct_loss(partition, draw, loss) for draw in labels])

    best = partitions.least_loss(labels, loss)
    assert risk(best) == pytest.approx(min(map(risk, every_partition(5))))
    assert (np.diff(np.bincount(best)) <= 0).all()
    pairs = labels[:, None] == labels[..., None]
    np.testing.assert_allclose(partitions.together(labels), pairs.mean(0))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("loss", partitions.LOSSES)
def test_no_move_or_merger_improves_the_summary_partition(loss, seed):
    rng = np.random.default_rng(seed)
    labels = np.where(rng.random((6, 14)) < 0.6, rng.integers(0, 7, (6, 14)), np.arange(14) % 4)
    best = partitions.least_loss(labels, loss)
    moves = [np.arange(14) == item for item in range(14)] + [best == k for k in set(best)]
    changed = [np.where(moved, to, best) for moved in moves for to in range(best.max() + 2)]
    risks = [np.mean([direct_loss(one, draw, loss) for draw in labels]) for one in (best, *changed)]
    assert risks[0] <= min(risks) + 1e-9


def test_the_summary_of_many_segments_needs_memory_linear_in_the_rows():
    rng, row = np.random.default_rng(0), np.arange(2400)
    ends = np.arange(10, 2400, 10) + rng.choice([-1, 0, 1], (30, 239), p=[0.1, 0.8, 0.1])
    labels = np.array([np.searchsorted(draw, row, "right") for draw in ends])
    tracemalloc.start()
    best = partitions.least_loss(labels, "vi")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(best, row // 10)
    assert peak < 8 * labels.nbytes  # one dense table of intersections would take 24 times


@SEEDED
@given(st.integers(1, 4), st.integers(4, 300), st.floats(-0.9, 0.999), st.booleans())
def test_the_summarys_errors_and_sizes_are_those_of_arviz(chains, length, memory, is_count):
    noise = np.random.default_rng(length).normal(size=(chains, length))
    draws = signal.lfilter([1], [1, -memory], noise)
    draws = (3 * draws).round() if is_count else draws
    summary = diagnostics.summarize(xr.Dataset({"x": (("chain", "draw"), draws)}), 0.9).loc["x"]
    expected = az.mcse(draws), az.ess(draws), az.ess(draws, method="tail", prob=(0.05, 0.95))
    np.testing.assert_allclose(summary[["mcse_mean", "ess_bulk", "ess_tail"]], np.hstack(expected))
