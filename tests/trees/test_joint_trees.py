"""The joint-distribution tests of the other tree models, with injected faults."""

from dataclasses import replace
from functools import cache

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import log_ndtr

import bayesnp as bnp
from bayesnp.kernels.forest import sparse, tempering
from bayesnp.kernels.forest.backfit import PASSES
from bayesnp.kernels.forest.variance_leaves import InverseGamma, MeanVarianceLeaves
from bayesnp.kernels.variates import warp
from bayesnp.models.trees import (
    binary,
    binary_sampler,
    heteroscedastic,
    heteroscedastic_sampler,
    mean_variance,
    mean_variance_sampler,
    multinomial,
    multinomial_expanded_sampler,
    multinomial_moves,
    multinomial_sampler,
)
from bayesnp.models.trees.covariance_prior import TraceInverseWishart
from tests.joint import BINS, PRESENT, Fault, JointTest, forest_statistics, small_trees

DEFAULT = "informed", "recut"
WEIGHTS = PRESENT * np.float32([1, 2, 0.5, 3, 1, 1, 4, 2, 1])
VARIANCE = InverseGamma(*np.float32([3, 2]))


def binary_test(link, trees, faults):
    def statistics(sites, data):
        fit = log_ndtr((2 * data["y"] - 1) * (data["offset"] + sites["f"])) @ PRESENT
        scalars = forest_statistics(sites) | {"fit": fit}
        if trees.sparse:
            first = sites["forest_log_split_prob"][0]
            on_first = scalars["forest splits on the first column"]
            scalars |= {
                "density": sites["forest_density"],
                "first": first,
                "both": on_first * jnp.exp(first),
            }
        return scalars

    data = {
        "bins": BINS,
        "weights": PRESENT,
        "offset": np.linspace(-1, 2, 9, dtype=np.float32),
        "prior": binary.Prior(trees, np.float32(1)),
    }
    return JointTest(
        lambda: binary_sampler.sampler(link, DEFAULT, trees.sparse), data, statistics, faults
    )


def noise_statistics(mean, log_variance, data):
    fit = jnp.sum(WEIGHTS * (data["y"] - mean) ** 2 * jnp.exp(-log_variance))
    return {"fit": fit, "log variance": log_variance @ PRESENT}


def heteroscedastic_test(faults):
    def statistics(sites, data):
        forests = forest_statistics(sites) | forest_statistics(
            sites, "variance_forest", "log_variance"
        )
        return forests | noise_statistics(sites["f"], sites["log_variance"], data)

    prior = heteroscedastic.Prior(
        small_trees(2), np.float32(1), small_trees(2), VARIANCE, np.float32(0.25)
    )
    data = {"bins": BINS, "weights": WEIGHTS, "prior": prior}
    passes = "informed", "recut", "change"
    return JointTest(
        lambda: heteroscedastic_sampler.sampler(passes, False), data, statistics, faults
    )


def mean_variance_test(faults, temperatures=1, **how):
    def statistics(sites, data):
        scalars = forest_statistics(sites) | noise_statistics(*sites["f"], data)
        if trees.sparse:
            first = jnp.exp(sites["forest_log_split_prob"][0])
            scalars |= {
                "first": first,
                "both": first * scalars["forest splits on the first column"],
            }
        return scalars

    is_tempered = temperatures > 1
    trees = small_trees(1, sparse=is_tempered, in_sets=not is_tempered)
    prior = mean_variance.Prior(trees, VARIANCE, np.float32(0.02 if is_tempered else 0.5))
    data = {"bins": BINS, "weights": WEIGHTS, "prior": prior}
    passes = (*DEFAULT, "swap") if is_tempered else tuple(PASSES)
    sampler = mean_variance_sampler.sampler(passes, trees.sparse, temperatures)
    return JointTest(lambda: sampler, data, statistics, faults, **how)


def at_full_power(right, copy, rung, leaves):
    return right(copy, rung._replace(power=1.0), leaves)


def multinomial_test(
    make_sampler, size, faults, problems=4000, trees_move=True, forests="class", rate=None
):
    def statistics(sites, data):
        factor, errors = (
            multinomial_sampler.factor_at(sites),
            multinomial_sampler.errors(sites, data),
        )
        matrix = factor @ factor.T
        agree = (multinomial.choice(sites["utility"]) == data["y"]) @ PRESENT
        scalars = forest_statistics(sites) if trees_move else {}
        if rate:
            scalars["tightness"] = jnp.log1p(sites["tightness"])
            scalars["leaves"] = (1 + sites["tightness"]) * jnp.sum(sites["forest"].value ** 2)
        return scalars | {
            "variance": matrix[0, 0],
            "correlation": matrix[0, -1] / jnp.sqrt(matrix[0, 0] * matrix[-1, -1]),
            "determinant": jnp.log(jnp.diag(factor)).sum(),
            "fit": jnp.sum(multinomial_sampler.precision_at(sites) @ errors * errors),
            # Any row that contradicts its class takes this far from the prior's values.
            "utility, if classes agree": sites["utility"][0, 0] + 100 * (8 - agree),
        }

    scale, center = np.float32(0.7 * np.eye(size) + 0.3), np.linspace(-2.5, 0.3, size, dtype="f")
    loadings = np.float32(bnp.MultinomialBART(forests=forests)._loadings(size))
    df = np.float32(size + 2)
    prior = multinomial.Prior(
        small_trees(2, in_sets=True), np.float32(0.6), center, df, scale, loadings, rate
    )
    data = {"bins": BINS, "weights": PRESENT, "prior": prior}
    return JointTest(make_sampler, data, statistics, faults, problems)


def warp_alone():
    whole = multinomial_sampler.sampler(DEFAULT, False)
    return replace(whole, blocks=tuple(b for b in whole.blocks if b.name in ("utility", "warp")))


def clipped_normal(right, key, bound):
    """The misreading of a truncated normal as a normal draw cut off at the bound."""
    return jnp.maximum(right(key, jnp.full_like(bound, -20)) - 20 - bound, 0)


def no_mean_normaliser(right, self, stats, value):
    return right(self, stats, value) - jnp.log(self.prior_rows) / 2


SAMPLERS = {
    "sparse probit": (
        lambda faults: binary_test("probit", small_trees(3, sparse=True), faults),
        {
            "clipped normals": Fault(binary_sampler, "normal_excess", clipped_normal),
            "density blind to the splits": Fault(sparse, "log_evidence", lambda right, *args: 0.0),
        },
    ),
    "logit with the exponential prior": (
        lambda faults: binary_test("logit", small_trees(3, (1, 0.5, 0.25)), faults),
        {
            "tilt halved": Fault(
                binary_sampler, "polya_gamma", lambda right, key, tilt: right(key, tilt / 2)
            )
        },
    ),
    "heteroscedastic": (
        heteroscedastic_test,
        {
            "a row too many": Fault(
                InverseGamma,
                "draw",
                lambda right, self, key, n, *rest: right(self, key, n + 1, *rest),
            )
        },
    ),
    "mean and variance": (
        mean_variance_test,
        {"no factor for each leaf": Fault(MeanVarianceLeaves, "log_marginal", no_mean_normaliser)},
    ),
    # The tempered copies are not sites, so they settle in a warm-up on the outcome.
    "tempered": (
        lambda faults: mean_variance_test(faults, 3, num_warmup=40, problems=2000),
        {"every trade taken": Fault(tempering, "log_density", at_full_power)},
    ),
    "multinomial": (
        lambda faults: multinomial_test(
            lambda: multinomial_sampler.sampler(DEFAULT, False, True), 3, faults, rate=np.float32(1)
        ),
        {
            "no Jacobian": Fault(
                TraceInverseWishart, "log_prob", lambda right, self, x: right(self, x) - 2 * x[-1]
            ),
            "no proposal ratio": Fault(multinomial_moves, "log_proposal", lambda right, *a: 0.0),
            "a stretch without the tightness's Jacobian": Fault(
                multinomial_moves, "log_jacobian", lambda right, x, n: right(x, n + 2)
            ),
            "a reflection that shrinks": Fault(
                multinomial_sampler, "reflected", lambda right, *args: 0.8 * right(*args)
            ),
        },
    ),
    # By itself, since the other step on the covariance would mask its faults.
    "warp": (
        lambda faults: multinomial_test(warp_alone, 3, faults, trees_move=False),
        {
            "masses left out of the warp": Fault(
                warp, "from_log_ranks", lambda right, *args: (right(*args)[0], 0 * right(*args)[1])
            ),
        },
    ),
}


@cache
def joint(name):
    make, faults = SAMPLERS[name]
    return make(faults)


def marks(name):
    if name == "mean and variance":  # "tempered" is the default, and has the same leaves
        return [pytest.mark.slow]
    return [pytest.mark.thorough]


@pytest.mark.parametrize("name", [pytest.param(name, marks=marks(name)) for name in SAMPLERS])
def test_the_sweep_keeps_the_joint_distribution(name):
    assert joint(name).failures() == {}


@pytest.mark.parametrize(
    ("name", "fault"),
    [
        pytest.param(name, fault, marks=marks(name))
        for name in SAMPLERS
        for fault in SAMPLERS[name][1]
    ],
)
def test_an_injected_fault_is_rejected(name, fault):
    assert joint(name).failures(fault)


@pytest.mark.thorough
def test_the_variance_trees_feel_the_rounding_factor():
    assert joint("heteroscedastic").failures(factors=False)


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["kd", "p1", "p2"])
def test_the_published_algorithms_are_approximate(algorithm):
    """test_published_steps.py shows that the fault is the algorithms' own."""
    sampler = multinomial_expanded_sampler.sampler(algorithm, DEFAULT, False)
    test = multinomial_test(lambda: sampler, 2, {}, 20_000, forests="utility")
    print(f"\n{algorithm}: z-scores of the statistics that fail: {test.failures()}")
    assert test.failures()
