"""The sampler of ordered mixtures against the joint distribution."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest

from bayesnp.kernels.clusters import marginal_hmc
from bayesnp.kernels.clusters.sticks import Gamma
from bayesnp.kernels.linear import spike_slab
from bayesnp.models.mixtures import ordered_mixture_paths, ordered_mixture_sampler
from bayesnp.models.mixtures.ordered_mixture import Mixtures, Prior
from tests.joint import PRESENT, Fault, JointTest, no_slope

pytestmark = pytest.mark.thorough

F = np.float32
GAMMA = Gamma(F(4), F(3))
DATA = {
    "group": np.int32([0, 0, 0, 1, 1, 2, 2, 2, 0]),
    "present": PRESENT,
    "rounding": F(0.02),
    "prior": Prior(GAMMA, F([0.6, 0.4]), *F([0.7, -1, 1.2, 1.5, 3]), GAMMA, np.zeros(3, F)),
}


def statistics(sites, data):
    kept, labels = ordered_mixture_sampler.record(sites, data), sites["labels"]
    curves = Mixtures.of(sites, data["prior"]).curves(data["group"][None])
    return {
        "clusters": kept["num_clusters"],
        "concentration": sites["concentration"],
        "first row's weight": sites["log_weights"][labels[0]],
        "differs": sites["differs"].sum(),
        "steps in use": jnp.sum(sites["steps"] > 0),
        "moved": kept["moved"][0],
        "shift": kept["shift"][1],
        "first row's level": sites["level"][labels[0]],
        "last row's mean": kept["means"][labels[7], 2],
        "precision": sites["precision"][labels[0]],
        "all precisions": sites["precision"].sum() * sites["noise_rate"],
        "noise rate": sites["noise_rate"],
        "fit": curves.log_pdf(data["y"])[:8].sum(),
    }


def test_the_sampler_keeps_the_joint_distribution_and_a_wrong_one_does_not():
    def whole_normal(right, odds, chance, gains, *uniform):
        return right(odds, chance, gains - np.log(2), *uniform)

    faults = {"the half-normal's 2 left out": Fault(spike_slab, "switch", whole_normal)}
    joint = JointTest(ordered_mixture_sampler.sampler, DATA, statistics, faults)
    assert joint.failures() == {}
    assert all(map(joint.failures, faults))


def with_labels(name):
    whole = ordered_mixture_sampler.sampler()
    blocks = tuple(block for block in whole.blocks if block.name in (name, "labels"))
    return lambda: replace(whole, blocks=blocks)


def test_the_paths_alone_keep_the_joint_distribution_and_wrong_ones_do_not(monkeypatch):
    """In a small pool, where it matters how many of its values a path takes."""

    def move_statistics(sites, data):
        scalars = statistics(sites, data)
        names = "steps in use", "moved", "shift", "first row's level", "last row's mean", "fit"
        return {name: scalars[name] for name in names} | {"level": sites["level"].sum()}

    def unweighted(right, uniform, pool, fits, worth, *rest):
        return right(uniform, pool, fits, 0 * worth + worth.mean(), *rest)

    monkeypatch.setattr(ordered_mixture_paths, "FRESH", 1)
    faults = {
        "always accepted": Fault(ordered_mixture_paths, "log_pool_correction", lambda *_: 0.0),
        "the pool's density left out": Fault(ordered_mixture_paths, "draw_path", unweighted),
    }
    joint = JointTest(with_labels("paths"), DATA, move_statistics, faults, sweeps=40)
    assert joint.failures() == {}
    assert [name for name in faults if not joint.failures(name)] == []


@pytest.mark.slow
def test_marginal_hmc_alone_keeps_the_joint_distribution_and_a_wrong_one_does_not():
    def move_statistics(sites, data):
        fixed = "concentration", "differs", "steps in use", "noise rate"
        scalars = {
            name: value for name, value in statistics(sites, data).items() if name not in fixed
        }
        return scalars | {f"weight {k}": sites["log_weights"][k] for k in range(3)}

    data = DATA | {"prior": DATA["prior"]._replace(slots=np.zeros(5, F))}
    faults = {
        "no Jacobian": Fault(marginal_hmc, "from_variance_stabilised", no_slope),
        "unordered sticks": Fault(marginal_hmc, "log_sticks", lambda right, logs, rest: logs),
    }
    joint = JointTest(with_labels("glide"), data, move_statistics, faults, problems=8000)
    assert joint.failures() == {}
    assert all(map(joint.failures, faults))
