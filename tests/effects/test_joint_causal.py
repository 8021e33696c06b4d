"""The joint-distribution (Geweke) test of separate causal forests, with injected faults."""

from dataclasses import replace
from functools import cache

import jax.numpy as jnp
import numpy as np
import pytest

from bayesnp.kernels.forest import level_and_scale
from bayesnp.kernels.forest.level_and_scale import PriorScales
from bayesnp.kernels.forest.variance_leaves import InverseGamma
from bayesnp.models.trees import causal, causal_sampler
from tests.joint import BINS, PRESENT, Fault, JointTest, forest_statistics, small_trees
from tests.trees.test_joint_groups import factors, group_statistics

pytestmark = pytest.mark.slow
DOSE = np.float32([0.8, 0.7, -0.3, -0.9, 0.2, -0.6, 0.5, 0.9, 0])

FAULTS = {
    "a scale's prior without its Jacobian": Fault(
        level_and_scale, "log_prior", lambda right, x, spread: right(x, spread) - jnp.log(x)
    ),
    "a level under too wide a prior": Fault(
        level_and_scale,
        "draw_level_and_ratio",
        lambda right, *args: right(*args[:-1], args[-1]._replace(level=2 * args[-1].level)),
    ),
    "errors twice as precise": Fault(
        causal_sampler, "errors", lambda right, *args: (right(*args)[0], 2 * right(*args)[1])
    ),
}
GROUP_FAULTS = {
    "a trade that forgets the intercepts' prior": Fault(
        causal_sampler,
        "shift_against_intercepts",
        lambda right, key, sites, data: right(
            key, sites | {"group_scale": 3 * sites["group_scale"]}, data
        ),
    )
}


def statistics(sites, data):
    score = causal_sampler.score(sites, data)
    if "variance" in sites:
        scalars = {"fit": PRESENT @ (data["y"] - score) ** 2 / sites["variance"]}
        scalars["variance"] = sites["variance"]
    else:
        scalars = {"fit": PRESENT @ ((2 * data["y"] - 1) * score)}
    for name, output in ("forest", "f"), ("prognostic_forest", "prognosis"):
        of_forest, scale = forest_statistics(sites, name, output), sites[f"{name}_scale"]
        scalars |= of_forest | {name + k: sites[name + k] for k in ("_level", "_scale")}
        scalars[f"{name} scaled leaves"] = of_forest[f"{name} leaf sizes"] / scale**2
        if data["prior"].trees.sparse:
            first = jnp.exp(sites[f"{name}_log_split_prob"][0])
            scalars[f"{name} both"] = first * (
                0.1 + of_forest[f"{name} splits on the first column"]
            )
    if "groups" in data:
        scalars |= group_statistics(sites, data, "prognostic_forest", "prognosis")
    return scalars


@cache
def joint_test(probit):
    """A regression as by default, or a probit with crossed groups."""
    trees = small_trees(2, sparse=not probit)
    prior = causal.Prior(
        replace(trees, variable_prob=np.float32([0.6, 0.4, 0])),
        PriorScales(*np.float32([1.5, 1])),
        trees,
        PriorScales(*np.float32([0.7, 1.2])),
        None if probit else InverseGamma(*np.float32([3, 1.5])),
        np.float32(0.5),
    )
    data = {"bins": BINS, "weights": PRESENT, "dose": DOSE, "prior": prior}
    data |= {"groups": factors(2)} if probit else {}
    return JointTest(
        lambda: causal_sampler.sampler(("informed", "recut"), not probit, probit, probit),
        data,
        statistics,
        GROUP_FAULTS if probit else FAULTS,
    )


def test_the_sweep_keeps_the_joint_distribution():
    assert joint_test(False).failures() == {}


@pytest.mark.parametrize("fault", FAULTS)
def test_an_injected_fault_is_rejected(fault):
    assert joint_test(False).failures(fault)


def test_a_probit_with_groups_keeps_it_and_an_injected_fault_does_not():
    assert joint_test(True).failures() == {}
    assert joint_test(True).failures(*GROUP_FAULTS)
