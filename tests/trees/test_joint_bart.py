"""The joint-distribution test of BART regression under both kernels, with a learned leaf scale."""

from dataclasses import replace
from functools import cache

import jax.numpy as jnp
import numpy as np
import pytest

from bayesnp.kernels.forest import leaf_precision, plan, stretch
from bayesnp.kernels.forest.backfit import PASSES
from bayesnp.kernels.forest.leaves import NormalLeaves
from bayesnp.kernels.forest.native.library import SWITCH
from bayesnp.kernels.forest.prior import TreePrior
from bayesnp.kernels.forest.variance_leaves import InverseGamma
from bayesnp.models.trees import bart, bart_sampler
from tests import native
from tests.joint import (
    BINS,
    PRESENT,
    Fault,
    JointTest,
    always_jointly,
    forest_statistics,
    small_trees,
)

FAULTS = {
    "no proposal ratio": Fault(plan, "log_pick_odds", lambda right, *args: 0.0),
    "weights left out of the variance": Fault(
        bart_sampler,
        "draw_variance",
        lambda right, key, sites, data: right(key, sites, data | {"weights": PRESENT}),
    ),
    "leaves drawn a tenth too close to their mean": Fault(
        NormalLeaves, "draw", lambda right, self, noise, *args: right(self, 0.9 * noise, *args)
    ),
    "a leaf too many for their scale": Fault(
        leaf_precision, "log_density", lambda right, x, power, rate: right(x, power + 0.5, rate)
    ),
}


def statistics(sites, data):
    squares = jnp.sum(data["weights"] * (data["y"] - sites["f"]) ** 2)
    scalars = {"variance": sites["variance"], "fit": squares / sites["variance"]}
    leaves = sites["forest"].value
    scalars |= {
        "tightness": sites["tightness"],
        "scaled leaves": jnp.sum(leaves**2) * (1 + sites["tightness"]),
        "first leaves": jnp.sum(leaves[:, 0] ** 2),
        "cache": jnp.where(
            abs(sites["f"] - sites["forest"](data["bins"])).max() < 1e-4, squares, jnp.nan
        ),
    }
    return forest_statistics(sites, bins=data["bins"]) | scalars


def joint_test(passes, bins, weights, trees, faults, change=lambda sampler: sampler):
    prior = bart.Prior(trees, np.float32(0.6), InverseGamma(*np.float32([3, 1.5])), np.float32(1))
    data = {"bins": bins, "weights": weights, "prior": prior}
    return JointTest(
        lambda: change(bart_sampler.sampler(passes, False, True)), data, statistics, faults
    )


@cache
def in_jax():
    weights = PRESENT * np.float32([1, 2, 0.5, 3, 1, 1, 4, 2, 1])
    return joint_test(tuple(PASSES), BINS, weights, small_trees(3, in_sets=True), FAULTS)


def natively(passes=("informed", "recut"), **how):
    """Enough trees for histograms, cuts for windows, levels for two words and rows for vectors.

    The first column has missing values, so it gets no blocked Gibbs step across trees. The last
    row is padding.
    """
    rng = np.random.default_rng(0)
    num_cuts, unordered = np.int32([3, 35, 20, 10]), np.array([False, True, False, True])
    bins = np.uint8(
        [rng.integers(k > 0, top + 1, 21) for k, top in enumerate(num_cuts + ~unordered)]
    )
    weights = np.float32(rng.uniform(0.3, 3, 21))
    bins[:, -1], weights[-1] = 0, 0
    probs = np.float32([0.85, 0.4, 0.3]), np.float32([0.2, 0.2, 0.5, 0.1])
    trees = TreePrior(*probs, num_cuts, unordered, 8, 40, False, num_cuts == 35, 2)
    return joint_test(passes, bins, weights, trees, {}, **how)


@pytest.fixture
def joint(monkeypatch):
    monkeypatch.setenv(SWITCH, "1")
    return in_jax()


@pytest.mark.thorough
def test_the_sweep_in_jax_keeps_the_joint_distribution(joint):
    assert joint.failures() == {}


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.thorough
def test_an_injected_fault_is_rejected(joint, fault):
    assert joint.failures(fault)


@native.needs_native
@pytest.mark.parametrize("passes", [("informed", "recut"), ("grow_prune", "change", "swap")])
def test_the_native_sweep_keeps_the_joint_distribution(passes):
    assert natively(passes).failures() == {}


@pytest.mark.thorough
@native.needs_native
def test_faults_injected_in_the_native_sweep_are_rejected():
    with native.using(native.faulty_library()):
        test = natively()
        assert test.failures() == {}
        for fault in (
            "no proposal ratio",
            "root steps forget their sum",
            "level shared without noise",
        ):
            with native.injected(fault):
                assert test.failures(), fault


@pytest.mark.thorough
def test_the_stretch_alone_keeps_the_scale_and_an_injected_fault_does_not():
    no_jacobian = Fault(stretch, "log_prior", lambda right, c, prior: right(c, prior) + jnp.log(c))
    given = ("informed",), BINS, PRESENT, small_trees(3), {"no Jacobian": no_jacobian}
    test = joint_test(*given, lambda sampler: replace(sampler, blocks=sampler.blocks[:-1]))
    assert test.failures() == {}
    assert test.failures("no Jacobian")


@pytest.mark.thorough
@native.needs_native
def test_the_joint_move_alone_keeps_the_scale_and_injected_faults_do_not():
    def without_the_gibbs_step(sampler):
        return always_jointly(replace(sampler, blocks=sampler.blocks[:-1]))

    with native.using(native.faulty_library()):
        test = natively(change=without_the_gibbs_step)
        assert test.failures() == {}
        for fault in (
            "a coefficient too few",
            "imagined rows without noise",
            "the constant has no share of the steps",
        ):
            with native.injected(fault):
                assert test.failures(), fault
