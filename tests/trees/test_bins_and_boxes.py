import jax
import numpy as np
import numpyro.distributions as dist
from hypothesis import given, settings
from hypothesis import strategies as st

from bayesnp.inputs.encoder import Encoder
from bayesnp.inputs.tables import as_table
from bayesnp.kernels.forest.prior import TreePrior
from bayesnp.models.distributions.forests import ForestPrior
from bayesnp.saving.kept_draws import PackedForests, by_chain, join, unstack
from bayesnp.trees.binning import Binner, Binning
from bayesnp.trees.boxes import Boxes

quick = settings(derandomize=True, database=None, deadline=None, max_examples=60)


@quick
@given(st.lists(st.floats(-1e12, 1e12) | st.just(np.nan), min_size=1), st.integers(1, 12))
def test_bins_keep_order_and_set_missing_values_apart(values, most_cuts):
    x = np.array(values)
    binner = Binner.learn(x[:, None], Encoder.learn(as_table(x)), Binning(most_cuts))
    bins, missing = binner.bin(x[:, None])[0].astype(int), np.isnan(x)
    np.testing.assert_array_equal(bins == 0, missing)
    assert (np.diff(bins[~missing][np.argsort(x[~missing])]) >= 0).all()
    assert bins.max() <= binner.num_cuts[0] + 1 < binner.num_bins
    if len(np.unique(x)) <= most_cuts + 1:
        assert len(np.unique(bins)) == len(np.unique(x))


def test_a_heavy_tie_does_not_use_up_the_cuts():
    x = np.r_[np.zeros(9000), np.arange(1000.0)]
    assert Binner.learn(x[:, None], Encoder.learn(as_table(x)), Binning(100)).num_cuts[0] > 90


def test_a_long_table_gets_more_cuts_in_bins_of_one_byte():
    for rows, most, expected in (2499, None, 100), (2500, None, 250), (2500, 100, 100):
        x = np.arange(rows, dtype=float)
        binner = Binner.learn(x[:, None], Encoder.learn(as_table(x)), Binning(most))
        assert (binner.num_cuts[0], binner.dtype) == (expected, np.uint8)


@jax.jit
def prior_forests(key, split_prob, bins):
    unordered, in_sets = np.array([[False, True, False, True], [False, False, False, True]])
    num_cuts = np.int32([6, 7, 1, 40])
    trees = TreePrior(split_prob, np.ones(4) / 4, num_cuts, unordered, 5, 48, False, in_sets, 2)
    forests = ForestPrior(trees, dist.Normal()).sample(key, (2, 3))
    return forests, forests(bins)


@quick
@given(st.integers(0, 2**31), st.floats(0, 0.95))
def test_boxes_equal_the_trees_that_they_pack(seed, split_prob):
    bins = np.random.default_rng(seed).integers(0, [[8], [8], [8], [41]], (4, 21), np.uint8)
    forests, expected = prior_forests(jax.random.key(seed), np.full(5, split_prob, "f"), bins)
    packed = PackedForests.pack(forests)
    jax.tree.map(np.testing.assert_array_equal, packed.unpack(), forests)
    boxes = Boxes.of(by_chain(join(unstack(packed)), len(packed)))
    np.testing.assert_allclose(boxes(bins), expected, atol=1e-5)
    np.testing.assert_allclose(boxes.mean(bins), np.mean(expected, axis=(0, 1)), atol=1e-5)
