"""The joint-distribution (Geweke) test of random slopes, with injected faults."""

import jax.numpy as jnp
import numpy as np
import pytest

from bayesnp.kernels.forest import slopes
from bayesnp.kernels.forest.variance_leaves import InverseGamma
from bayesnp.models.trees import bart, bart_sampler, count_sampler, forest_blocks, offsets
from tests.joint import BINS, PRESENT, Fault, JointTest, small_trees
from tests.trees.test_joint_groups import factors, group_statistics, looser

COLUMNS = np.float32(
    [[-1, 1.2, 0.3, -0.8, 1.5, -0.4, 0.9, -1.3, 0], [1, 1, -1, 1, -1, -1, 0.5, 0, 0]]
)

FAULTS = {
    "a shear under too wide a prior": Fault(
        slopes, "shear", lambda right, k, e, s, p: right(k, e, s, 3 * p)
    ),
    "a rescaling under too narrow a prior": Fault(slopes, "rescale", looser(2)),
    "means shifted under too narrow a prior": Fault(slopes, "shift_means", looser(4)),
    "groups moved for twice their columns": Fault(
        slopes,
        "move_by_group",
        lambda right, k, old, codes, x, leaves: right(k, old, codes, 2 * x, leaves),
    ),
}


def with_slopes(num_factors, num_slopes, scale=1.0):
    return factors(num_factors)._replace(slopes=COLUMNS[:num_slopes], scale=np.float32(scale))


def slope_statistics(sites, data):
    groups, scores = data["groups"], sites["group_scores"]
    terms = slopes.row_terms(sites["group_loadings"], scores, sites["mean_slopes"], groups)
    kept, is_cached = slopes.recorded(sites, groups), abs(terms - sites["group_trend"]).max() < 1e-3
    covariance = kept["group_covariance"]
    return {
        "trend": jnp.where(is_cached, PRESENT @ terms**2, jnp.nan),
        "squared scores": jnp.sum(scores**2),
        "summed scores": jnp.sum(scores.sum(0) ** 2),
        "scores by intercepts": jnp.sum((sites["group_effect"] @ scores) ** 2),
        "mean slope": sites["mean_slopes"][0],
        "slope variance": covariance[0, 1, 1],
        "intercept loadings": jnp.sum(sites["group_loadings"][:, 0] ** 2),
        "covariance": covariance[-1, 0, -1],
    }


@pytest.mark.thorough
def test_two_slopes_by_crossed_factors_keep_the_joint_distribution_and_faults_do_not():
    def statistics(sites, data):
        fit = PRESENT @ (data["y"] - forest_blocks.fitted(sites)) ** 2 / sites["variance"]
        return group_statistics(sites, data) | slope_statistics(sites, data) | {"fit": fit}

    prior = bart.Prior(small_trees(1), np.float32(0.6), InverseGamma(*np.float32([3, 1.5])))
    data = {"bins": BINS, "weights": PRESENT, "prior": prior, "groups": with_slopes(2, 2)}
    test = JointTest(
        lambda: bart_sampler.sampler(("informed",), False, grouped=True), data, statistics, FAULTS
    )
    assert test.failures() == {}
    assert [name for name in FAULTS if not test.failures(name)] == []


@pytest.mark.slow
def test_the_slopes_of_counts_keep_the_joint_distribution():
    def statistics(sites, data):
        log_mean = sites["forest_level"] + forest_blocks.fitted(sites)
        fit = PRESENT @ (data["y"] - jnp.exp(log_mean)) ** 2 / (PRESENT @ jnp.exp(log_mean))
        return group_statistics(sites, data) | slope_statistics(sites, data) | {"fit": fit}

    prior = offsets.Prior(small_trees(2), np.float32(0.5), np.float32(0.5))
    data = {"bins": BINS, "weights": PRESENT, "offset": 0 * PRESENT, "prior": prior}
    data["groups"], faults = with_slopes(1, 1, 0.5), dict(list(FAULTS.items())[-1:])
    test = JointTest(
        lambda: count_sampler.sampler("poisson", False, True), data, statistics, faults
    )
    assert test.failures() == {}
    assert test.failures(*faults)
