"""The probit stick sampler against the joint distribution."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest

from bayesnp.kernels.clusters.sticks import Gamma
from bayesnp.kernels.linear import spike_slab
from bayesnp.models.mixtures import probit_stick_jumps as jumps
from bayesnp.models.mixtures import probit_stick_labels, probit_stick_sampler
from bayesnp.models.mixtures import probit_stick_moves as moves
from bayesnp.models.mixtures.probit_stick import Prior, Sticks
from tests.joint import PRESENT, Fault, JointTest

pytestmark = pytest.mark.thorough

F = np.float32
DATA = {
    "x": F([[-2, -1.5, -1, 0, 0.5, 1, 1.5, 2, 0], [2, -2, 2, 2, -2, 2, 2, -2, 0]]),
    "present": PRESENT,
    "rounding": F(0.02),
    "prior": Prior(
        None,
        None,
        *F([0.5, 1.5, 0.8]),
        Gamma(F(3), F(2)),
        F(3),
        Gamma(F(4), F(3)),
        np.log(F([0.15, 0.25, 0.35, 0.25])),
    ),
}


def halved_bayes_factors(right, odds, chance, gains, *uniform):
    return right(odds, chance, gains - np.log(2), *uniform)


def never_turned_back(right, stick):
    moved = right(stick)
    return moved.at[1, 1:].set(abs(moved[1, 1:]))


def left_out(right, *args):
    return 0 * right(*args)


def statistics(sites, data):
    """Statistics of the sticks in use. The other slots hold arbitrary values."""
    sticks, first = Sticks.of(sites).ending_at(sites["breaks"] + 1), sites["labels"][0]
    kept, exists = probit_stick_sampler.record(sites, data), jnp.arange(4) <= sites["breaks"]
    slopes = exists[:, None] * sticks.slopes
    return {
        "sticks": sites["breaks"],
        "clusters": jnp.sum(kept["counts"] > 0),
        "first label": first,
        "first row's weight": sticks.curves(data["x"]).weights[first, 0],
        "decays in use": jnp.sum(sticks.decay > 0),
        "slopes in use": jnp.sum(slopes != 0),
        "decays": sticks.decay.sum(),
        "first decays": sticks.decay[0].sum(),
        "first height": sticks.height[0],
        "second height": sticks.height[1],
        "center": (sites["breaks"] > 0) * sticks.center[0, 0],
        "first row's distance": sticks.decay[first, 0] * abs(sticks.center[first, 0] + 2),
        "intercept": sticks.intercept[first],
        "last intercept": sticks.intercept[sites["breaks"]],
        "slopes": sites["tightness"] * jnp.sum(slopes**2),
        "precision": sticks.precision[first],
        "mean precision": exists @ sticks.precision / exists.sum() * sites["noise_rate"],
        "fit": kept["log_likelihood"],
    }


def with_shared(sites, data):
    names = "share", "local_share", "included", "tightness", "noise_rate"
    return statistics(sites, data) | {name: sites[name].sum() for name in names}


def test_the_sampler_keeps_the_joint_distribution_and_a_wrong_one_does_not():
    faults = {
        "halved": Fault(spike_slab, "switch", halved_bayes_factors),
        "flat": Fault(
            probit_stick_sampler, "share_shapes", lambda right, sites: right(sites) + 0.5
        ),
    }
    joint = JointTest(probit_stick_sampler.sampler, DATA, with_shared, faults, 3000, 4)
    assert joint.failures() == {}
    assert [name for name in faults if not joint.failures(name)] == []


@pytest.mark.slow
@pytest.mark.parametrize("births", [0, 4])
def test_the_moves_of_sticks_do_so_alone(monkeypatch, births):
    """Gibbs steps would mask most faults of these moves, and births those of the other moves."""
    whole = probit_stick_sampler.sampler()
    monkeypatch.setattr(probit_stick_labels, "BIRTHS", births)
    faults = {
        "walk": Fault(moves, "log_stretch", left_out),
        "switch": Fault(moves, "log_switch", lambda right, *args: right(*args) + 0.5),
        "trade": Fault(moves, "turned", never_turned_back),
        "split": Fault(jumps, "log_jacobian", left_out),
    }
    if births:
        faults = {"birth": Fault(jumps, "log_mean", lambda right, logs: right(logs) + 0.15)}
    data = DATA | {"prior": DATA["prior"]._replace(local_share=F(0.7))}  # which they do not move
    joint = JointTest(
        lambda: replace(whole, blocks=whole.blocks[:1]), data, statistics, faults, 8000, 8 - births
    )
    assert joint.failures() == {}
    assert [name for name in faults if not joint.failures(name)] == []
