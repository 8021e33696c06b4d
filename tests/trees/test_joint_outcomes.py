"""The joint-distribution tests of ordinal, count and survival BART, with injected faults."""

from dataclasses import replace
from functools import cache
from unittest.mock import patch

import jax.numpy as jnp
import numpy as np
import pytest

from bayesnp.kernels import langevin
from bayesnp.kernels.forest import count_intercepts, newton, shares
from bayesnp.kernels.forest.level_and_scale import PriorScales
from bayesnp.kernels.forest.native import library
from bayesnp.models.trees import (
    count_sampler,
    offsets,
    ordinal_sampler,
    survival_sampler,
    zeros_sampler,
)
from bayesnp.models.trees.forest_blocks import fitted
from bayesnp.models.trees.scales import HalfNormalScale
from bayesnp.models.trees.survival import Spells
from tests import native
from tests.joint import (
    BINS,
    PRESENT,
    Fault,
    JointTest,
    always_jointly,
    forest_statistics,
    small_trees,
)
from tests.trees.test_joint_groups import factors, group_statistics, looser

PASSES = "informed", "recut"


def data_of(spread, num_factors, in_sets=False, **extra):
    trees = replace(small_trees(3, in_sets=in_sets), variable_prob=np.float32([0.4, 0.3, 0.3]))
    prior = offsets.Prior(trees, np.float32(1), np.float32(spread))
    groups = {"groups": factors(num_factors)} if num_factors else {}
    return {"bins": BINS, "weights": PRESENT, "prior": prior} | groups | extra


def shared_statistics(sites, data):
    scale, values = sites["forest_scale"], sites["forest"].value
    scalars = {"scale": scale, "scores": jnp.sum(values**2) / scale**2}
    groups = group_statistics(sites, data) if "groups" in data else {}
    return forest_statistics(sites) | scalars | groups


@cache
def ordinal(num_factors, jointly=False):
    def statistics(sites, data):
        cuts = sites["cutpoints"]
        low, high = ordinal_sampler.intervals(cuts, fitted(sites), data["y"])
        of_cuts = {
            "first": cuts[0],
            "last": cuts[-1],
            "gap": cuts[1] - cuts[0],
            "top": cuts[2] - cuts[1],
        }
        fit = PRESENT @ ordinal_sampler.log_mass(low, high)
        return shared_statistics(sites, data) | ({} if jointly else of_cuts) | {"fit": fit}

    faults = {
        "no Jacobian of the spacings": Fault(
            ordinal_sampler, "log_jacobian", lambda _, x, __: 0 * x
        ),
        "no determinant": Fault(langevin, "log_normalizer_ratio", lambda *_: jnp.zeros(())),
        "a level traded under the wrong prior": Fault(offsets, "shift_forest_level", looser(3)),
    }
    data = data_of([1.2] * 3, num_factors)
    if jointly:
        flat = lambda right, *args: right(*args)._replace(power=0.0)  # noqa: E731
        faults = {"no Jacobian of the scale": Fault(HalfNormalScale, "prior", flat)}

    def sampler():
        whole = ordinal_sampler.sampler(PASSES, False, num_factors > 0)
        # The forest's block alone, so that no other move of the scale masks a fault.
        return always_jointly(replace(whole, blocks=whole.blocks[:1])) if jointly else whole

    return JointTest(sampler, data, statistics, faults)


@cache
def survival(num_factors):
    def statistics(sites, data):
        score, baseline = survival_sampler.scores(sites, data), sites["baseline"]
        scalars = {
            "first": baseline[0],
            "contrast": baseline[1] - baseline[0],
            "late": score[:3].sum(),
        }
        scalars |= {"censored": score[2:6].sum(), "fit": PRESENT @ ((2 * data["y"] - 1) * score)}
        return shared_statistics(sites, data) | scalars

    faults = {
        "no ghosts": Fault(survival_sampler, "ghosts", lambda _, key, x, __: (0 * x, 0 * x)),
        "censored at the interval's end": Fault(
            survival_sampler, "errors", lambda right, *args: right(*args[:3], 0 * args[3])
        ),
    }
    spells = Spells(
        np.int32([0, 1, 0, 1, 0, 1, 0, 1, 0]),
        np.float32([-0.3, 0.4]),
        np.float32([0.7, 0.5, 0.3, 0]),
        np.float32([0, 0, 0.3, 0.6, 0.5, 0.2, 0, 0, 0]),
    )
    data = data_of(0.8, num_factors, spells=spells)
    return JointTest(
        lambda: survival_sampler.sampler(PASSES, False, num_factors > 0), data, statistics, faults
    )


@cache
def counts(family, num_factors=0, lift=0.0, in_jax=False, inflated=False, **how):
    def statistics(sites, data):
        score = data["offset"] + sites["forest_level"] + fitted(sites)
        scalars = {"level": sites["forest_level"], "rate": score[2]}
        scalars["fit"] = PRESENT @ (jnp.log(data["y"] + 0.5) - score) ** 2
        scalars |= {name: sites[name] for name in sites.keys() & {"variation"}}
        if inflated:
            score = zeros_sampler.zero_score(sites)
            scalars |= {name: sites[name] for name in ("zero_forest_level", "zero_forest_scale")}
            scalars |= forest_statistics(sites, "zero_forest", "zero_score")
            scalars["fit of the zeros"] = PRESENT @ ((data["y"] == 0) * score)
        return shared_statistics(sites, data) | scalars

    def sampler():
        with patch.object(library, "is_wanted", lambda: not in_jax):
            return count_sampler.sampler(family, False, num_factors > 0, inflated)

    faults = {
        "leaves of the wrong prior": Fault(
            count_sampler, "leaf_precision", lambda right, sites: 2 * right(sites)
        )
    }
    if num_factors:
        faults["effects of the wrong prior"] = Fault(count_intercepts, "move_effects", looser(3))
    if in_jax:
        faults["no proposal ratio"] = Fault(newton, "log_proposal_ratio", lambda *_: jnp.zeros(()))
    offset = lift + np.float32([-1, 2, 0, 1, -2, 3, 0.5, 1.5, 0])
    data = data_of(0.7, num_factors, True, offset=offset)
    if inflated:
        spreads = PriorScales(*np.float32([0.7, 1]))
        data["prior"] = data["prior"]._replace(zero_trees=small_trees(2), zero_spreads=spreads)
        every = lambda _, key, sites, data: data["y"] == 0  # noqa: E731
        faults = {"every zero is an extra one": Fault(zeros_sampler, "draw_extra_zeros", every)}
    return JointTest(sampler, data, statistics, faults, **how)


def shared_leaves():
    """The step alone, on eight trees that mostly split one column, so their roots are alike."""

    def statistics(sites, data):
        values, scale = sites["forest"].value, sites["forest_scale"]
        error = abs(sites["f"] - sites["forest"](data["bins"])).max()
        scalars = {"scale": scale, "scores": jnp.sum(values**2) / scale**2}
        return scalars | {
            "step": (values[:, 4] - values[:, 0]) ** 2 @ (values[:, 4] != 0) / scale**2,
            "output kept": jnp.where(error < 1e-4, values[0, 0] / scale, jnp.nan),
        }

    def sampler():
        whole = count_sampler.sampler("poisson", False)
        return replace(whole, blocks=tuple(b for b in whole.blocks if b.name == "shares"))

    one_more = lambda right, *args: right(*args[:3], args[3] + 1, args[4])  # noqa: E731
    data = data_of(0.7, 0, offset=np.zeros(9, np.float32))
    trees = replace(small_trees(8), variable_prob=np.float32([0.1, 0.1, 0.8]))
    data["prior"] = data["prior"]._replace(trees=trees)
    faults = {"a fixed direction too many": Fault(shares, "scale_given_squares", one_more)}
    return JointTest(sampler, data, statistics, faults, sweeps=3)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def thorough(*values):
    return pytest.param(*values, marks=pytest.mark.thorough)


@pytest.mark.parametrize(
    ("make", "args"),
    [
        thorough(ordinal, (0,)),
        thorough(counts, ("negative_binomial",)),
        thorough(counts, ("negative_binomial", 0, 0.0, False, True)),
        thorough(shared_leaves, ()),
        slow(counts, ("poisson", 2, 0.0, False, True)),
        pytest.param(ordinal, (0, True), marks=[pytest.mark.thorough, native.needs_native]),
        slow(ordinal, (2,)),
        slow(survival, (0,)),
        slow(survival, (2,)),
        slow(counts, ("negative_binomial", 3)),
        slow(counts, ("poisson", 1)),
        slow(counts, ("poisson", 0, -2.0)),
        slow(counts, ("poisson", 0, 9.0)),
        slow(counts, ("negative_binomial", 0, 11.0)),
        slow(counts, ("negative_binomial", 0, 0.0, True)),
    ],
    ids=lambda value: getattr(value, "__name__", None) or "-".join(map(str, value)),
)
def test_the_sampler_keeps_the_joint_distribution_and_injected_faults_do_not(make, args):
    test = make(*args)
    assert test.failures() == {}
    assert [fault for fault in test.faults if not test.failures(fault)] == []


@pytest.mark.slow
@native.needs_native
def test_faults_injected_in_the_native_moves_of_counts_are_rejected():
    with native.using(native.faulty_library()):
        test = counts("poisson", problems=10_000, sweeps=30)
        assert test.failures() == {}
        for fault in "counts' proposal has no width", "counts' recut is blind":
            with native.injected(fault):
                assert test.failures(), fault


@pytest.mark.slow
def test_the_tuned_sampler_of_counts_keeps_the_joint_distribution():
    assert counts("negative_binomial", num_warmup=40).failures() == {}
