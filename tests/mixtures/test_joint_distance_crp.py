"""The distance CRP's sampler against the joint distribution and enumerated posteriors."""

import itertools
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from bayesnp.kernels.clusters import links, normals
from bayesnp.kernels.clusters.links import Neighbours
from bayesnp.kernels.clusters.sticks import Gamma
from bayesnp.mixtures.nearness import Nearness
from bayesnp.models.mixtures import distance_crp_sampler, mixture, mixture_sampler
from tests.helpers import partitions
from tests.joint import PRESENT, Fault, JointTest
from tests.mixtures.test_joint_mixture import (
    FIXED,
    POINTS,
    ROUNDING,
    first_five_labels,
    log_posterior,
)


def small_data(positions, decay, width, prior, rounding):
    """With one row of padding."""
    size = len(positions) + 1
    near = Nearness(np.array(positions, float)[:, None], decay, width).neighbours
    data = {
        "present": PRESENT[-size:],
        "rounding": np.array(rounding),
        "prior": prior._replace(slots=np.zeros(size)),
    }
    data = jax.tree.map(lambda x: np.asarray(x, float), data)
    return data | {"near": Neighbours(*(part[:size] for part in near))}


def statistics(sites, data):
    moments, labels = mixture_sampler.moments_at(sites, data), sites["labels"]
    clusters = jnp.sum(moments.counts > 0)
    return {
        "clusters": clusters,
        "largest": moments.counts.max(),
        "roots' rows": jnp.arange(9) @ (moments.counts > 0),
        "roots' reach": data["near"].reach @ (moments.counts > 0),
        "lengths": sites["links"].sum(),
        "the last one's link": sites["links"][2],
        "two rows together": labels[2] == labels[4],
        "concentration": sites["concentration"],
        "clusters by concentration": clusters / sites["concentration"],
        "base weight": sites["base_weight"],
        "fit": normals.log_likelihood(sites["atoms"], moments),
    }


FAULTS = {
    "runs that count once": Fault(
        links, "shortlist", lambda right, *args: (right(*args)[0], 0 * right(*args)[1])
    ),
    "half the reach": Fault(
        links, "draw_concentration", lambda right, *a: right(*a[:3], a[3] / 2, a[4])
    ),
}


def joint(faults, without=None, **how):
    def chosen(sites, data):
        return {k: v for k, v in statistics(sites, data).items() if k != without}

    prior = mixture.Prior(Gamma(3, 4), np.ones(1), Gamma(3, 6), np.ones((1, 1)), 4, None)
    data = small_data([1, 0, 9, 1, 5, 4.5, 2, 8], "exponential", 3, prior, [0.02])
    return JointTest(distance_crp_sampler.sampler, data, chosen, faults, **how)


@pytest.mark.thorough
def test_the_sweep_keeps_the_joint_distribution_and_injected_faults_do_not(monkeypatch):
    monkeypatch.setattr(links, "_SINGLY", 2)  # so that eight rows have runs
    monkeypatch.setattr(links, "ROOT_SHIFTS", 4)
    test = joint(FAULTS, sweeps=6)
    assert test.failures() == {}
    assert [fault for fault in FAULTS if not test.failures(fault)] == []


@pytest.mark.slow
def test_handovers_alone_keep_the_joint_distribution(monkeypatch):
    """Gibbs draws of links would mask a fault. Without them, the number of clusters is fixed."""
    monkeypatch.setattr(links, "relink", lambda key, old, *_: old)
    fault = Fault(links, "log_proposal_ratio", lambda right, *args: 0.0)
    test = joint({"no sums of the decay": fault}, without="clusters", problems=10_000, sweeps=5)
    assert test.failures() == {}
    assert test.failures("no sums of the decay")


POSITIONS = np.array([0, 1, 1.5, 3, 3.4])
DECAYS = {
    "window": lambda distance: 1.0 * (distance <= 2),
    "exponential": lambda distance: np.exp(-distance / 2),
    "logistic": lambda distance: 1 / (1 + np.exp(5 * (distance - 2) / 2)),
}


def canonical(labels):
    return tuple(map(list(dict.fromkeys(labels)).index, labels))


def by_links(decay, concentration):
    """Each partition's posterior, summed over all 120 sets of links."""
    prior = Counter()
    for parents in itertools.product(*(range(row + 1) for row in range(5))):
        labels = list(parents)
        for row in range(5):
            labels[row] = labels[labels[row]]
        distances, is_root = POSITIONS - POSITIONS[list(parents)], np.arange(5) == parents
        prior[canonical(labels)] += np.where(is_root, concentration, decay(distances)).prod()

    def evidence(labels):
        whole = log_posterior(labels, POINTS, FIXED._replace(concentration=1), ROUNDING)
        return np.exp(whole - special.gammaln(np.bincount(labels)).sum())

    return np.array([prior[tuple(partition)] * evidence(partition) for partition in partitions(5)])


@jax.jit
def last_labels(data):
    return first_five_labels(distance_crp_sampler.sampler(), 15, 4000, data)


def sampled_partitions(decay, width):
    data = small_data(POSITIONS, decay, width, FIXED, ROUNDING)
    with jax.enable_x64(True):
        labels = last_labels(data | {"y": np.vstack([POINTS, [[9, 9]]]).astype(float)})
    counts = Counter(map(canonical, np.asarray(labels).tolist()))
    return np.array([counts[tuple(partition)] for partition in partitions(5)])


def p_value(counts, weights):
    """Rare partitions are pooled with the commonest."""
    expected = weights / weights.sum() * counts.sum()
    cells = np.where(expected < 5, expected.argmax(), np.arange(len(counts)))
    seen, expected = (np.bincount(cells, values)[np.unique(cells)] for values in (counts, expected))
    return stats.chisquare(seen, expected).pvalue


@pytest.mark.slow
@pytest.mark.parametrize("decay", DECAYS)
def test_the_posterior_over_partitions_of_five_rows(decay):
    counts, exact = sampled_partitions(decay, 2), by_links(DECAYS[decay], FIXED.concentration)
    print(p_value(counts, exact))
    assert p_value(counts, exact) > 1e-4
    assert counts[exact == 0].sum() == 0
    assert p_value(counts, by_links(DECAYS[decay], 1.1)) < 1e-4


@pytest.mark.slow
def test_a_window_that_holds_all_rows_gives_the_ordinary_process():
    ordinary = special.softmax(
        [log_posterior(partition, POINTS, FIXED, ROUNDING) for partition in partitions(5)]
    )
    assert p_value(sampled_partitions("window", 10), ordinary) > 1e-4
    assert p_value(sampled_partitions("window", 2), ordinary) < 1e-4
