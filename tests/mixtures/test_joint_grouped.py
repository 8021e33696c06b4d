"""The samplers of the grouped mixtures against their joint distributions."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import logsumexp

from bayesnp.kernels.clusters import franchise, group_splits, marginal_hmc, normals
from bayesnp.kernels.clusters.sticks import Gamma
from bayesnp.models.mixtures import (
    hierarchical_hmc,
    hierarchical_sampler,
    mixture,
    mixture_sampler,
    nested_sampler,
)
from bayesnp.models.mixtures.hierarchical import Groups
from tests.joint import PRESENT, Fault, JointTest, no_slope

F = np.float32


def small_data(codes):
    """One column and a fixed base, whose moves the plain mixture tests. Truncation matters."""
    prior = mixture.Prior(Gamma(F(3), F(2)), F([0.5]), F(0.5), F([[1]]), F(4), np.zeros(4, F))
    groups = Groups(np.int32(codes), np.zeros(max(codes) + 1, F), Gamma(F(3), F(1)))
    return {"present": PRESENT, "rounding": F([0.02]), "prior": prior, "groups": groups}


def statistics(sites, data):
    counts, labels = hierarchical_sampler.counts_at(sites, data), sites["labels"]
    log_weights = sites["own_log_weights"][hierarchical_sampler.owners(sites, data)[0]]
    cells, clusters = jnp.sum(counts > 0), jnp.sum(counts.sum(0) > 0)
    return {
        "clusters": clusters,
        "cells": cells,
        "largest": counts.sum(0).max(),
        "first row's slot": labels[0],
        "concentration": sites["concentration"],
        "clusters by concentration": clusters / sites["concentration"],
        "similarity": sites["similarity"],
        "cells by similarity": cells / sites["similarity"],
        "first row's shared weight": sites["log_weights"][labels[0]],
        "first row's own weight": log_weights[labels[0]],
        "its weight of the last row's cluster": log_weights[labels[7]],
        "empty weight": jnp.exp(sites["log_weights"]) @ (counts.sum(0) == 0),
        "fit": normals.log_likelihood(sites["atoms"], mixture_sampler.moments_at(sites, data)),
    }


def a_table_for_each_row(right, key, queue, parameters):
    return right(key, queue._replace(in_cell=0 * queue.in_cell), parameters)


def no_jacobian(right, key, similarity, queue, log_weights, prior):
    return right(key, similarity, queue, log_weights, prior._replace(shape=prior.shape - 1))


FAULTS = {
    "a table for each row": Fault(franchise, "draw_tables", a_table_for_each_row),
    "no Jacobian of the similarity": Fault(franchise, "move_similarity", no_jacobian),
    "splits that gain too much": Fault(
        franchise, "weigh_split", lambda right, *args: (right(*args)[0], right(*args)[1] + 1)
    ),
}
CODES = [0, 0, 0, 0, 1, 1, 1, 2, 0]


@pytest.mark.thorough
def test_the_hierarchical_sweep_keeps_the_joint_distribution_and_faults_do_not(
    monkeypatch,
):
    monkeypatch.setattr(hierarchical_sampler, "SELDOM", 1)
    test = JointTest(hierarchical_sampler.sampler, small_data(CODES), statistics, FAULTS, sweeps=6)
    assert test.failures() == {}
    assert [fault for fault in FAULTS if not test.failures(fault)] == []


@pytest.mark.slow
def test_the_hierarchical_split_and_merge_alone_keep_the_joint_distribution(monkeypatch):
    """The move runs alone, since other updates of the labels would mask its faults."""

    def without_labels():
        whole = hierarchical_sampler.sampler()
        return replace(whole, blocks=whole.blocks[len(hierarchical_sampler.LABEL_BLOCKS) :])

    monkeypatch.setattr(hierarchical_sampler, "SELDOM", 1)
    slightly = Fault(franchise, "weigh_split", lambda f, *args: (f(*args)[0], f(*args)[1] + 0.15))
    data, faults = small_data(CODES), {"slightly": slightly}
    test = JointTest(without_labels, data, statistics, faults, problems=20_000, sweeps=25)
    assert test.failures() == {}
    assert test.failures("slightly")


@pytest.mark.slow
def test_marginal_hmc_alone_keeps_the_joint_distribution_in_two_columns():
    def with_labels():
        return replace(hierarchical_sampler.sampler(), blocks=hierarchical_sampler.LABEL_BLOCKS[:2])

    def move_statistics(sites, data):
        atom, scalars = sites["atoms"].at(sites["labels"][0]), statistics(sites, data)
        del scalars["concentration"], scalars["similarity"]
        roots = {f"root {i}{j}": atom.root[i, j] for i, j in [(0, 0), (1, 0), (1, 1)]}
        weights = {f"weight {k}": sites["log_weights"][k] for k in range(3)}
        return scalars | roots | weights | {"mean 0": atom.mean[0], "mean 1": atom.mean[1]}

    def right_haar(right, atoms, base):
        return right(atoms, base) + jnp.log(atoms.root[:, 0, 0] / atoms.root[:, 1, 1])

    faults = {
        "no Jacobian": Fault(marginal_hmc, "from_variance_stabilised", no_slope),
        "the right Haar measure": Fault(hierarchical_hmc, "log_atoms", right_haar),
        "unordered sticks": Fault(marginal_hmc, "log_sticks", lambda right, logs, rest: logs),
    }
    data = small_data(CODES) | {"rounding": F([0.02, 0.01])}
    data["prior"] = data["prior"]._replace(
        base_mean=F([0.5, -1]), base_scale=F([[1, 0.4], [0.4, 2]]), base_df=F(5)
    )
    test = JointTest(with_labels, data, move_statistics, faults, problems=8000)
    assert test.failures() == {}
    assert all(map(test.failures, faults))


@pytest.mark.slow
def test_moves_of_whole_cells_keep_the_joint_distribution():
    def with_weights():
        blocks = hierarchical_sampler.LABEL_BLOCKS[2], hierarchical_sampler.GIVEN_LABELS[0]
        return replace(hierarchical_sampler.sampler(), blocks=(blocks[0].block, blocks[1]))

    def move_statistics(sites, data):
        fixed = "concentration", "similarity", "cells", "cells by similarity"
        return {name: value for name, value in statistics(sites, data).items() if name not in fixed}

    faults = {"one table": Fault(franchise, "log_rising", lambda f, start, rows: f(start, rows**0))}
    test = JointTest(with_weights, small_data(CODES), move_statistics, faults, problems=20_000)
    assert test.failures() == {}
    assert all(map(test.failures, faults))


def nested_statistics(sites, data):
    classes = sites["classes"]
    sizes = nested_sampler.class_sizes(classes, data)
    log_weights = sites["own_log_weights"][hierarchical_sampler.owners(sites, data)].T
    densities = logsumexp(log_weights + sites["atoms"].log_density(data["y"].T), axis=0)
    return statistics(sites, data) | {
        "fit without labels": densities @ data["present"],
        "classes": jnp.sum(sizes > 0),
        "largest class": sizes.max(),
        "first two groups together": classes[0] == classes[1],
        "first group's slot": classes[0],
        "its weight": sites["class_log_weights"][classes[0]],
        "group concentration": sites["group_concentration"],
        "classes by concentration": jnp.sum(sizes > 0) / sites["group_concentration"],
    }


NESTED_DATA = small_data([0, 0, 0, 1, 1, 2, 3, 4, 0]) | {"group_concentration": Gamma(F(3), F(2))}
NESTED_FAULTS = {
    "classes blind to the rows": Fault(
        nested_sampler, "group_log_likelihoods", lambda right, *args: 0 * right(*args)
    ),
    "no dealing ratio": Fault(group_splits, "log_assignment_prob", lambda right, *args: 0.0),
}


@pytest.mark.thorough
def test_the_nested_sweep_keeps_the_joint_distribution_and_injected_faults_do_not(monkeypatch):
    monkeypatch.setattr(hierarchical_sampler, "SELDOM", 1)
    monkeypatch.setattr(nested_sampler, "CLASSES_EVERY", 1)
    given = nested_sampler.sampler, NESTED_DATA, nested_statistics, NESTED_FAULTS
    test = JointTest(*given, problems=16_000, sweeps=6)
    assert test.failures() == {}
    assert [fault for fault in NESTED_FAULTS if not test.failures(fault)] == []
