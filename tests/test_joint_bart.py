import jax.numpy as jnp
import numpy as np
import pytest

from bayesnp.kernels.forest import plan
from bayesnp.kernels.forest.block import PASSES
from bayesnp.kernels.forest.leaves import NormalLeaves
from bayesnp.kernels.forest.variance_leaves import InverseGamma
from bayesnp.models import bart
from tests.joint import BINS, PRESENT, Fault, JointTest, forest_statistics, small_trees

FAULTS = {
    "no proposal ratio": Fault(plan, "log_pick_odds", lambda right, *args: 0.0),
    "weights left out of the variance": Fault(
        bart,
        "draw_variance",
        lambda right, key, sites, data: right(key, sites, data | {"weights": PRESENT}),
    ),
    "leaves drawn a tenth too close to their mean": Fault(
        NormalLeaves, "draw", lambda right, self, noise, *args: right(self, 0.9 * noise, *args)
    ),
}


def statistics(sites, data):
    squares = jnp.sum(data["weights"] * (data["y"] - sites["f"]) ** 2)
    own = {"variance": sites["variance"], "fit": squares / sites["variance"]}
    return forest_statistics(sites) | own


@pytest.fixture(scope="module")
def joint():
    prior = bart.Prior(small_trees(3), np.float32(0.6), InverseGamma(*np.float32([3, 1.5])))
    weights = PRESENT * np.float32([1, 2, 0.5, 3, 1, 1, 4, 2, 1])
    data = {"bins": BINS, "weights": weights, "prior": prior}
    return JointTest(lambda: bart.sampler(tuple(PASSES), False), data, statistics, FAULTS)


def test_the_sweep_keeps_the_joint_distribution(joint):
    assert joint.failures() == {}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_planted_error_is_rejected(joint, fault):
    assert joint.failures(fault)
