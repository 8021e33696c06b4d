"""The joint-distribution test of the log hazard, with injected faults."""

from dataclasses import replace
from unittest.mock import patch

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bayesnp.kernels.forest.native import library
from bayesnp.models.trees import log_hazard_moves as moves
from bayesnp.models.trees import log_hazard_sampler as hazards
from bayesnp.models.trees.log_hazard import Spells
from tests.joint import PRESENT, Fault, JointTest, forest_statistics, small_trees
from tests.trees.test_joint_outcomes import data_of, shared_statistics

# Two intervals of three bins. Rows 1, 3 and 5 enter late, as the later rows of a subject do.
EXPOSURE = np.float32(
    [[1, 1, 1], [0, 1, 1], [1, 0.5, 0], [0, 0, 1], [1, 1, 1], [0.5, 1, 0], [1, 0, 0], [1, 1, 1]]
)


def log_hazard(num_causes, is_tied, num_factors=0, in_jax=False):
    def statistics(sites, data):
        by_cause, scalars = hazards.stacked(sites, num_causes), {}
        for cause in range(num_causes):
            own = jax.tree.map(lambda x, cause=cause: x[cause], by_cause)
            level = own["forest_level"] + hazards.by_log_time(own["slope_level"], data)
            baseline = level[:, None] + hazards.log_shape(own, data)[data["spells"].interval]
            logs = baseline + hazards.scores(own, data)[:, None]
            found = {name: own[name] for name in ("forest_level", "slope_level", "roughness")}
            found |= {"trend": own["trend"][0], "departure": own["log_departure"][0, 1]}
            found |= {"first": logs[0, 0], "late": logs[3, 2], "all": PRESENT @ logs.sum(1)}
            found["fit"] = PRESENT @ ((data["y"][:, 0] == cause + 1) * logs[:, 0])
            for name in "large", "slope":
                found |= forest_statistics(own, f"{name}_forest", f"{name}_f")
            scalars |= {(cause, k): v for k, v in (found | shared_statistics(own, data)).items()}
        return {str(name): value for name, value in scalars.items()}

    def sampler():
        with patch.object(library, "is_wanted", lambda: not in_jax):
            return hazards.sampler(False, num_factors > 0)

    def from_the_start(right, exposure, place, time):
        return right(jnp.where(jnp.cumsum(exposure, -1) == 0, 1, exposure), place, time)

    def by_first_cause(right, key, by_cause, data):
        spells = data["spells"]._replace(center=data["spells"].center.at[1:].set(-30))
        return right(key, by_cause, data | {"spells": spells})

    faults = {
        "departures of the wrong prior": Fault(
            moves, "draw_departures", lambda right, key, size, *args: right(key, 2 * size, *args)
        ),
        "a trend without heavy tails": Fault(moves, "trend_spreads", lambda _, __, x: 1 + 0 * x),
        "at risk before entry": Fault(hazards, "at_risk", from_the_start),
    }
    if is_tied:
        faults["ties taken as exact"] = Fault(hazards, "exact_times", lambda *a: a[3]["y"][:, 2])
    if is_tied and num_causes > 1:
        faults["exact times that ignore a cause"] = Fault(hazards, "exact_times", by_first_cause)
    spells = Spells(
        np.int32([0, 1, 0, 1, 0, 1, 0, 1, 0]),
        np.pad(EXPOSURE, ((0, 1), (0, 0))),
        np.full((2, 3), 0.5, np.float32) if is_tied else None,
        np.linspace(-0.3, 0.3, 12, dtype=np.float32).reshape(2, 3, 2).transpose(2, 0, 1),
        np.float32([-1, 0.7]),
        np.float32([-0.3, 0.2][:num_causes]),
    )
    data = data_of(0.7, num_factors, spells=spells)
    large = replace(small_trees(2, (0.5, 0.3, 0)), variable_prob=np.float32([0.4, 0.3, 0.3]))
    data["prior"] = data["prior"]._replace(scale_spread=np.float32(0.4), large_trees=large)
    return JointTest(sampler, data, statistics, faults)


@pytest.mark.parametrize(
    "args",
    [
        pytest.param((2, True), marks=pytest.mark.thorough, id="two causes, tied"),
        pytest.param((1, False), marks=pytest.mark.slow, id="one cause"),
        pytest.param((1, True, 2), marks=pytest.mark.slow, id="tied, in groups"),
        pytest.param((1, False, 0, True), marks=pytest.mark.slow, id="in JAX"),
    ],
)
def test_the_sampler_keeps_the_joint_distribution_and_injected_faults_do_not(args):
    test = log_hazard(*args)
    assert test.failures() == {}
    assert [fault for fault in test.faults if not test.failures(fault)] == []
