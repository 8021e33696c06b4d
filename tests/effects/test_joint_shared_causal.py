"""The joint-distribution (Geweke) test of the shared causal forest, with injected faults."""

from dataclasses import replace
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bayesnp.kernels.forest.level_and_scale import PriorScales
from bayesnp.kernels.forest.variance_leaves import InverseGamma
from bayesnp.models.trees import causal, shared_causal_sampler
from tests.effects.test_joint_causal import DOSE
from tests.joint import BINS, PRESENT, Fault, JointTest, forest_statistics, small_trees
from tests.trees.test_joint_groups import group_statistics, looser
from tests.trees.test_joint_slopes import COLUMNS, slope_statistics, with_slopes

FAULTS = {
    "coefficients under too wide a prior": Fault(
        shared_causal_sampler, "draw_coefficients", looser(3)
    ),
    "a ratio that forgets its prior": Fault(shared_causal_sampler, "draw_ratio", looser(2)),
    "errors twice as precise": Fault(
        shared_causal_sampler, "errors", lambda right, *args: (right(*args)[0], 2 * right(*args)[1])
    ),
}
GROUP_FAULTS = {
    "a shift under too wide a prior": Fault(shared_causal_sampler, "shift_all", looser(3))
}


def statistics(sites, data):
    score = shared_causal_sampler.score(sites, data)
    if "variance" in sites:
        scalars = {"fit": PRESENT @ (data["y"] - score) ** 2 / sites["variance"]}
    else:
        scalars = {"fit": PRESENT @ ((2 * data["y"] - 1) * score)}
    last = sites | {name: jax.tree.map(lambda x: x[-1], sites[name]) for name in ("forest", "f")}
    for name, output in ("forest", "f"), ("prognostic_forest", "prognosis"):
        of_forest, scale = forest_statistics(last, name, output), sites[f"{name}_scale"]
        scalars |= of_forest | {
            f"{name} scale": scale,
            f"{name} level": sites[f"{name}_level"].sum(),
        }
        scalars[f"{name} scaled leaves"] = of_forest[f"{name} leaf sizes"] / scale**2
        if data["prior"].trees.sparse:
            first = jnp.exp(sites[f"{name}_log_split_prob"][0])
            scalars[f"{name} both"] = first * (
                0.1 + of_forest[f"{name} splits on the first column"]
            )
    if "groups" in data:
        scalars |= group_statistics(sites, data, "prognostic_forest", "prognosis")
        scalars |= slope_statistics(sites, data)
    return scalars | {"coefficient": sites["coefficients"][0]}


@cache
def joint_test(probit):
    """Three arms, whose last row has a multiplier of 0, or a probit with groups and a slope."""
    trees = small_trees(2, sparse=not probit)
    prior = causal.Prior(
        replace(trees, variable_prob=np.float32([0.6, 0.4, 0])),
        PriorScales(*np.float32([1.5, 1])),
        trees,
        PriorScales(*np.float32([0.7, 1.2])),
        None if probit else InverseGamma(*np.float32([3, 1.5])),
        np.float32(0.5),
    )
    data = {"bins": BINS, "weights": PRESENT, "dose": np.stack([DOSE, COLUMNS[1]]), "prior": prior}
    data |= {"terms": COLUMNS[:1]} | ({"groups": with_slopes(2, 1)} if probit else {})
    return JointTest(
        lambda: shared_causal_sampler.sampler(("informed", "recut"), not probit, probit, probit),
        data,
        statistics,
        GROUP_FAULTS if probit else FAULTS,
    )


def test_the_sweep_keeps_the_joint_distribution():
    assert joint_test(False).failures() == {}


@pytest.mark.parametrize("fault", FAULTS)
def test_an_injected_fault_is_rejected(fault):
    assert joint_test(False).failures(fault)


@pytest.mark.slow
def test_a_probit_with_groups_keeps_it_and_an_injected_fault_does_not():
    assert joint_test(True).failures() == {}
    assert joint_test(True).failures(*GROUP_FAULTS)
