"""The probit stick sampler against the joint distribution."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest

from bayesnp.kernels.clusters.sticks import Gamma
from bayesnp.kernels.linear import spike_slab
from bayesnp.models.mixtures import probit_stick_moves, probit_stick_sampler
from bayesnp.models.mixtures.probit_stick import Prior, Sticks
from tests.joint import PRESENT, Fault, JointTest

pytestmark = pytest.mark.thorough

F = np.float32
DATA = {
    "x": F([[-2, -1.5, -1, 0, 0.5, 1, 1.5, 2, 0], [2, -2, 2, 2, -2, 2, 2, -2, 0]]),
    "present": PRESENT,
    "rounding": F(0.02),
    "prior": Prior(
        None, *F([0.7, 0.5, 1.5, 0.8]), Gamma(F(3), F(2)), F(3), Gamma(F(4), F(3)), np.zeros(3, F)
    ),
}


def halved_bayes_factors(right, odds, chance, gains, *uniform):
    return right(odds, chance, gains - np.log(2), *uniform)


def no_jacobian(right, *args):
    return right(*args)[0], jnp.zeros(3)


def never_turned_back(right, *args):
    moved, gain = right(*args)
    return moved | {"center": abs(moved["center"])}, gain


def statistics(sites, data):
    sticks, first, kept = (
        Sticks.of(sites),
        sites["labels"][0],
        probit_stick_sampler.record(sites, data),
    )
    return {
        "clusters": jnp.sum(kept["counts"] > 0),
        "first label": first,
        "first row's weight": sticks.curves(data["x"]).weights[first, 0],
        "share": sites["share"],
        "included": sites["included"].sum(),
        "decays in use": jnp.sum(sticks.decay > 0),
        "slopes in use": jnp.sum(sticks.slopes != 0),
        "decays": sticks.decay.sum(),
        "first decays": sticks.decay[0].sum(),
        "first height": sticks.height[0],
        "second height": sticks.height[1],
        "last height": sticks.height[2],
        "center": sticks.center[0, 0],
        "first row's distance": abs(sticks.center[first, 0] - data["x"][0, 0]),
        "intercept": sticks.intercept[first],
        "slopes": sites["tightness"] @ jnp.sum(sticks.slopes**2, axis=1),
        "tightness": sites["tightness"][first],
        "precision": sticks.precision[first],
        "all precisions": sticks.precision.sum() * sites["noise_rate"],
        "noise rate": sites["noise_rate"],
        "fit": kept["log_likelihood"],
    }


def test_the_sampler_keeps_the_joint_distribution_and_a_wrong_one_does_not():
    faults = {"halved": Fault(spike_slab, "switch", halved_bayes_factors)}
    joint = JointTest(probit_stick_sampler.sampler, DATA, statistics, faults, sweeps=6)
    assert joint.failures() == {}
    assert joint.failures("halved")


@pytest.mark.slow
def test_the_moves_of_sticks_do_so_alone():
    """In a whole sweep, the Gibbs steps would hide most of their errors."""
    whole = probit_stick_sampler.sampler()
    faults = {
        "walk": Fault(probit_stick_moves, "walk", no_jacobian),
        "trade": Fault(probit_stick_moves, "trade", never_turned_back),
        "birth": Fault(probit_stick_moves, "log_birth", lambda right, *args: right(*args) + 0.3),
    }

    def moving(sites, data):
        found = statistics(sites, data)
        return {
            k: v for k, v in found.items() if k.startswith(("first", "second", "cen", "dec", "fit"))
        }

    joint = JointTest(
        lambda: replace(whole, blocks=whole.blocks[:1]), DATA, moving, faults, 10_000, 20
    )
    assert joint.failures() == {}
    assert all(map(joint.failures, faults))
