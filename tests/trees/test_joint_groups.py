"""The joint-distribution (Geweke) test of random intercepts, with injected faults."""

from dataclasses import replace
from functools import cache

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from bayesnp.inputs.tables import as_table
from bayesnp.kernels.forest import group_forest, intercepts
from bayesnp.kernels.forest.native.library import SWITCH
from bayesnp.kernels.forest.variance_leaves import InverseGamma
from bayesnp.models.trees import bart, bart_sampler, binary, binary_sampler
from bayesnp.trees.groups import Grouping
from tests.joint import BINS, PRESENT, Fault, JointTest, forest_statistics, small_trees

# The first factor fixes the binary column. The second crosses it, and the third is nested in it.
LABELS = pd.DataFrame({"a": list("pprrqssq"), "b": list("uvuvuvww"), "c": list("ijkklmml")})


def looser(index):
    """Take a tenth of the precision that is the argument at `index`."""
    return lambda right, *args: right(*args[:index], args[index] / 10, *args[index + 1 :])


FAULTS = {
    "no determinant": Fault(
        intercepts,
        "log_marginal",
        lambda right, variance, weighted_residual, weight: (
            right(variance, weighted_residual, weight) + jnp.log1p(weight * variance).sum() / 4
        ),
    ),
    "a level traded under the wrong prior": Fault(intercepts, "shift_forest_level", looser(3)),
    "branches traded under the wrong prior": Fault(intercepts, "shift_root_branches", looser(3)),
    "parts traded under the wrong prior": Fault(intercepts, "shift_between_factors", looser(2)),
}


def factors(count):
    """With as many rows as `BINS`, whose last is padding."""
    grouping = Grouping.read(LABELS.iloc[:, :count], as_table(LABELS))
    groups = grouping.model_data(grouping.codes, BINS[:, :8], 1.0)
    assert groups.constant[0].tolist() == [False, False, True]
    return groups._replace(codes=groups.codes[:, :9])


def group_statistics(sites, data, name="forest", output="f"):
    groups, effects = data["groups"], sites["group_effect"]
    scores = effects / sites["group_scale"][groups.factor]
    errors = (
        sites["intercept"] - effects[groups.codes].sum(0),
        sites[output] - sites[name](data["bins"]),
    )
    scalars = {"caches": jnp.where(abs(jnp.stack(errors)).max() < 1e-3, effects[0], jnp.nan)}
    for k, scale in enumerate(sites["group_scale"]):
        of_factor = scores * (groups.factor == k)
        scalars |= {
            f"scale {k}": scale,
            f"squares {k}": of_factor @ of_factor,
            f"sum {k}": of_factor.sum(),
        }
    return scalars | {"contrast": scores[:4] @ np.float32([1, 1, -1, -1])}


@cache
def regression():
    def statistics(sites, data):
        residual = data["y"] - sites["f"] - sites["intercept"]
        scalars = {"fit": data["weights"] @ residual**2 / sites["variance"]}
        return forest_statistics(sites) | group_statistics(sites, data) | scalars

    trees = replace(small_trees(3), variable_prob=np.float32([0.2, 0.1, 0.7]))
    prior = bart.Prior(trees, np.float32(0.6), InverseGamma(*np.float32([3, 1.5])))
    weights = PRESENT * np.float32([1, 2, 0.5, 3, 1, 1, 4, 2, 1])
    data = {"bins": BINS, "weights": weights, "prior": prior, "groups": factors(3)}
    passes = "informed", "recut"
    return JointTest(
        lambda: bart_sampler.sampler(passes, False, grouped=True), data, statistics, FAULTS
    )


@pytest.mark.thorough
def test_crossed_and_nested_intercepts_keep_the_joint_distribution():
    assert regression().failures() == {}


@pytest.mark.thorough
@pytest.mark.parametrize("fault", FAULTS)
def test_an_injected_fault_is_rejected(fault):
    assert regression().failures(fault)


@pytest.mark.parametrize(
    "force_jax",
    [pytest.param("", marks=pytest.mark.thorough), pytest.param("1", marks=pytest.mark.slow)],
)
def test_the_groups_own_trees_keep_the_joint_distribution(force_jax, monkeypatch):
    def statistics(sites, data):
        own, residual = sites["group_forest"], data["y"] - sites["f"] - sites["group_f"]
        is_cached = abs(sites["group_f"] - own(data["bins"]))[:8].max() < 1e-3
        return group_statistics(sites, data) | {
            "fit": data["weights"] @ (residual - sites["intercept"]) ** 2 / sites["variance"],
            "own splits": own.rules.is_split.sum(),
            "own leaves": jnp.where(is_cached, jnp.sum(own.value**2), jnp.nan),
            "own by effects": sites["group_f"] @ (PRESENT * sites["intercept"]),
        }

    monkeypatch.setenv(SWITCH, force_jax)
    own = replace(small_trees(2), variable_prob=np.float32([0, 0, 1]))
    prior = bart.Prior(small_trees(2), np.float32(0.3), InverseGamma(*np.float32([3, 1.5])))
    prior = prior._replace(group_trees=own, group_leaf_scale=np.float32(0.8))
    weights = PRESENT * np.float32([1, 2, 0.5, 3, 1, 1, 4, 2, 1])
    data = {"bins": BINS, "weights": weights, "prior": prior, "groups": factors(2)}
    faults = {
        "intercepts ignored": Fault(group_forest, "marginal_precision", lambda right, w, v: w)
    }
    test = JointTest(
        lambda: bart_sampler.sampler(("informed",), False, grouped=True, group_forest=True),
        data,
        statistics,
        faults,
    )
    assert test.failures() == {}
    assert test.failures("intercepts ignored")


@pytest.mark.slow
@pytest.mark.parametrize("link", ["probit", "logit"])
def test_intercepts_of_two_classes_keep_the_joint_distribution(link):
    def statistics(sites, data):
        fit = (2 * data["y"] - 1) * (sites["f"] + sites["intercept"]) @ PRESENT
        return forest_statistics(sites) | group_statistics(sites, data) | {"fit": fit}

    data = {"bins": BINS, "weights": PRESENT, "offset": np.linspace(-1, 1, 9, dtype=np.float32)}
    data |= {"prior": binary.Prior(small_trees(3), np.float32(0.6)), "groups": factors(1)}
    faults = dict(list(FAULTS.items())[:1])
    test = JointTest(
        lambda: binary_sampler.sampler(link, ("informed",), False, True), data, statistics, faults
    )
    assert test.failures() == {}
    assert test.failures("no determinant")
