"""The joint-distribution (Geweke) test of co-clustering."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bayesnp.kernels.clusters.sticks import Gamma
from bayesnp.models.co_clustering import atom_moves, co_clustering, co_clustering_sampler
from tests.joint import Fault, JointTest, cases

CELLS = np.array([[0, 0, 1, 1, 2], [0, 1, 0, 1, 1], [1, 0, 0, 1, 0]])
FAULTS = {
    "new clusters favoured": Fault(
        co_clustering_sampler, "log_new_cluster", lambda right, *args: right(*args) + 1
    ),
    "a trade that favours zeros": Fault(
        atom_moves, "log_labelling", lambda right, n, zeros, *rest: right(n, zeros, *rest) + zeros
    ),
}


@pytest.fixture(autouse=True)
def _small_steps(monkeypatch):
    """Lower two limits, so that the joint draw changes size and only some units are reassigned."""
    monkeypatch.setattr(atom_moves, "_SIZES", (4,))
    monkeypatch.setattr(co_clustering_sampler, "_IN_TURN", 3)


def cell_statistics(sites, data):
    layout = data["layout"]
    coefficients, weights = (
        co_clustering.coefficients(sites, layout),
        co_clustering.unit_log_weights(sites, layout),
    )
    scores, codes = (
        jnp.sum(data["X"] * coefficients[layout.cell], axis=1),
        (1 + sites["labels"]) * (1 - sites["zero"]),
    )
    names = {"concentration", "zero_share", "lasso", "lasso_rate", "log_variances", "mean", "atoms"}
    names |= {"sharpness", "noise_rate", "widths", "heights", "height_sharpness"}
    return {
        f"{name} {k}": sites[name].ravel()[k] for name in names & sites.keys() for k in (0, -1)
    } | {
        "zeros": jnp.sum(sites["zero"] * layout.present),
        "together": jnp.sum((codes[:, 0] == codes[:, 1]) & (codes[:, 0] > 0)),
        "own weights": jnp.sum(
            (1 - sites["zero"][0, :3]) * weights[0, np.arange(3), sites["labels"][0, :3]]
        ),
        "cell": coefficients[1, 1],
        "sizes": jnp.sum(sites["atoms"] ** 2 / jnp.exp(sites["log_variances"])[:, None]),
        "fit": jnp.sum(
            (data["y"] - (scores if "sharpness" in sites else jax.nn.sigmoid(scores))) ** 2
        ),
    }


def cells_test(family, num_factors, interactions, features):
    rng, units = (
        np.random.default_rng(0),
        np.vstack([CELLS[:num_factors], *[np.arange(5)] * interactions]),
    )
    present = 1.0 * (np.arange(units.max() + 1) <= units.max(1, keepdims=True))
    pools = 1.0 * (CELLS[1][:, None] == np.arange(2 * (family == "gaussian")))
    distances = np.array([[[0, 1], [0.3, 0.7], [1, 0]], [[0, np.inf], [2, np.inf], [np.inf] * 2]])
    layout = co_clustering.Layout(
        np.arange(10) % 5, units, present, pools, np.arange(2 * features), distances[: 2 * features]
    )
    prior = co_clustering.Prior(Gamma(2.0, 2.0), np.array([1.5, 2.5]), 1.0, np.zeros(3))
    data = {
        "X": np.column_stack([np.ones(10), rng.normal(size=10)]) / 2,
        "layout": layout,
        "prior": prior,
    }
    sampler = co_clustering_sampler.sampler(family)
    return JointTest(lambda: sampler, data, cell_statistics, FAULTS, 3000, 6, refresh=True)


TESTS = {
    "gaussian PMCCI": lambda: cells_test("gaussian", 2, True, True),
    "gaussian MCCI": lambda: cells_test("gaussian", 2, True, False),
    "logit MCCI of three factors": lambda: cells_test("logit", 3, True, False),
    "probit MCC": lambda: cells_test("probit", 2, False, False),
}
NAMES = cases(TESTS, ["gaussian MCCI"], thorough=["gaussian PMCCI"])


@cache
def joint(name):
    return TESTS[name]()


@pytest.mark.parametrize("name", NAMES)
def test_the_sweep_keeps_the_joint_distribution(name):
    assert joint(name).failures() == {}


@pytest.mark.parametrize("name", NAMES)
def test_an_injected_fault_is_rejected(name):
    assert all(map(joint(name).failures, FAULTS))
