"""The joint-distribution test of BART with Student's noise, with injected faults."""

import jax.numpy as jnp
import numpy as np
import pytest

from bayesnp.kernels.forest.variance_leaves import InverseGamma
from bayesnp.models.trees import (
    bart,
    bart_sampler,
    heteroscedastic,
    heteroscedastic_sampler,
    student_sampler,
)
from bayesnp.models.trees.forest_blocks import fitted
from bayesnp.models.trees.student import Tails
from tests.joint import BINS, PRESENT, Fault, JointTest, forest_statistics, small_trees
from tests.trees.test_joint_groups import factors, group_statistics

WEIGHTS = PRESENT * np.float32([1, 2, 0.5, 3, 1, 1, 4, 2, 1])
VARIANCE, TAILS = InverseGamma(*np.float32([3, 1.5])), Tails(*np.float32([2, 1]))


def statistics(sites, data):
    log_variance = jnp.log(sites["variance"]) if "variance" in sites else sites["log_variance"]
    squares = WEIGHTS * (data["y"] - fitted(sites)) ** 2 * jnp.exp(-log_variance)
    df = 1 + sites["extra_df"]
    scalars = {"df": df, "log variance": jnp.mean(log_variance), "fit": jnp.log1p(squares).sum()}
    scalars["fit under its df"] = (df + 1) * jnp.log1p(squares / df).sum()
    groups = group_statistics(sites, data) if "groups" in data else {}
    return forest_statistics(sites) | scalars | groups


@pytest.mark.parametrize(
    "variant",
    [
        pytest.param("plain", marks=pytest.mark.thorough),
        pytest.param("groups", marks=pytest.mark.slow),
        pytest.param("variance trees", marks=pytest.mark.slow),
    ],
)
def test_the_sweep_keeps_the_joint_distribution_and_injected_faults_do_not(variant):
    module, mean = bart_sampler, (small_trees(3), np.float32(0.6))
    prior = bart.Prior(*mean, VARIANCE, np.float32(1), TAILS)
    if variant == "variance trees":
        module, factor = heteroscedastic_sampler, (small_trees(2), VARIANCE, np.float32(0.1))
        prior = heteroscedastic.Prior(*mean, *factor, np.float32(1), TAILS)
    data = {"bins": BINS, "weights": WEIGHTS, "prior": prior}
    data |= {"groups": factors(2)} if variant == "groups" else {}
    faults = {
        "latent precisions that ignore the residuals": Fault(
            module, "latent_precisions", lambda right, key, z, sites: right(key, 0 * z + 1, sites)
        ),
        "a density without its constant": Fault(
            student_sampler, "log_density", lambda right, z, df: right(z, df) - right(0 * z, df)
        ),
    }
    given = ("informed", "recut"), False, True, variant == "groups", True
    test = JointTest(lambda: module.sampler(*given), data, statistics, faults)
    assert test.failures() == {}
    assert [fault for fault in faults if not test.failures(fault)] == []
