"""The sampler of ordered mixtures against the joint distribution."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest

from bayesnp.kernels.clusters import marginal_hmc
from bayesnp.kernels.clusters.sticks import Gamma
from bayesnp.kernels.linear import spike_slab
from bayesnp.kernels.variates import truncated
from bayesnp.models.mixtures import (
    ordered_mixture_hmc,
    ordered_mixture_jumps,
    ordered_mixture_paths,
    ordered_mixture_sampler,
)
from bayesnp.models.mixtures import ordered_mixture_hyperpriors as hyperpriors
from bayesnp.models.mixtures.ordered_mixture import Learned, Mixtures, Prior
from tests.joint import PRESENT, Fault, JointTest, no_slope

pytestmark = pytest.mark.thorough

F = np.float32
GAMMA = Gamma(F(4), F(3))
PAPER = {
    "group": np.int32([0, 0, 0, 1, 1, 2, 2, 2, 0]),
    "present": PRESENT,
    "rounding": F(0.02),
    "prior": Prior(GAMMA, F([0.6, 0.4]), *F([0.7, -1, 1.2, 1.5, 3]), GAMMA, np.zeros(3, F)),
}

LEARNED = Learned(GAMMA, F([1.2, 2]), F(0.8))
DATA = PAPER | {"prior": PAPER["prior"]._replace(local_chance=F(0.4), learned=LEARNED)}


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


def test_the_sampler_keeps_the_joint_distribution_and_wrong_ones_do_not():
    def with_hyperpriors(sites, data):
        steps, (mean, sd) = data["prior"].of_steps(sites), data["prior"].of_levels(sites)
        scores = (sites["steps"] - steps.location) / steps.spread
        return statistics(sites, data) | {
            "pattern's chance": sites["pattern"][0, 0],
            "pattern's size": sites["pattern"][1, 1],
            "steps' scores": jnp.sum(scores * (sites["steps"] > 0)),
            "levels' mean": mean,
            "levels' sd": jnp.log(sd),
            "levels' scores": jnp.sum(abs(sites["level"] - mean)) / sd,
        }

    def untruncated(right, slope, curvature, current, priors):
        slabs, evidence = right(slope, curvature, current, priors)
        return slabs, evidence + truncated.log_cdf(priors.location / priors.spread)[:, None]

    def unshrunk(right, key, occupied, sites, learned, sd_of_mean):
        return right(key, occupied, sites, learned, 3 * sd_of_mean)

    faults = {
        "a flat prior of patterns": Fault(hyperpriors, "log_pattern_prior", lambda f, x: 0 * f(x)),
        "the truncation's mass left out": Fault(hyperpriors, "slabs_and_evidence", untruncated),
        "the levels' mean unshrunk": Fault(hyperpriors, "draw_level_prior", unshrunk),
    }
    joint = JointTest(ordered_mixture_sampler.sampler, DATA, with_hyperpriors, faults)
    assert joint.failures() == {}
    assert [name for name in faults if not joint.failures(name)] == []


@pytest.mark.slow
def test_the_papers_sampler_keeps_the_joint_distribution_and_a_wrong_one_does_not():
    def whole_normal(right, odds, chance, gains, *uniform):
        return right(odds, chance, gains - np.log(2), *uniform)

    faults = {"the half-normal's 2 left out": Fault(spike_slab, "switch", whole_normal)}
    joint = JointTest(
        lambda: ordered_mixture_sampler.sampler(jumps=False), PAPER, statistics, faults
    )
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


def test_the_jumps_alone_keep_the_joint_distribution_and_wrong_ones_do_not():
    def move_statistics(sites, data):
        scalars = statistics(sites, data)
        names = "differs", "steps in use", "moved", "shift", "first row's level", "fit"
        return {name: scalars[name] for name in names} | {"level": sites["level"].sum()}

    def short(right, uniform, prior):
        return 0.7 * right(uniform, prior)

    faults = {"steps not from the prior": Fault(ordered_mixture_jumps, "draw_steps", short)}
    joint = JointTest(with_labels("jumps"), DATA, move_statistics, faults)
    assert joint.failures() == {}
    assert all(map(joint.failures, faults))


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
        "steps about 0": Fault(
            ordered_mixture_hmc, "step_squares", lambda f, x, on, p: f(x, 0 * on, p)
        ),
        "unordered sticks": Fault(marginal_hmc, "log_sticks", lambda right, logs, rest: logs),
    }
    joint = JointTest(with_labels("glide"), data, move_statistics, faults, problems=8000)
    assert joint.failures() == {}
    assert all(map(joint.failures, faults))
