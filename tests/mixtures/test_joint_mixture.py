"""The three mixture samplers against the joint distribution and an enumerated posterior."""

from dataclasses import replace
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.infer.util import log_density
from scipy import special, stats

from bayesnp.kernels.block import Context
from bayesnp.kernels.clusters import normals, split_merge, sticks, urn
from bayesnp.kernels.clusters.sticks import Gamma
from bayesnp.kernels.sweep import init_state, sweep
from bayesnp.kernels.target import draw_sites
from bayesnp.models.mixtures import base_moves, mixture, mixture_sampler
from bayesnp.runtime.jit import Jit
from tests.helpers import OPTIMISED, partitions
from tests.joint import PRESENT, Fault, JointTest, cases

F = np.float32
SCALE = F([[1.0, 0.4], [0.4, 0.8]])


def learned(slots):
    return mixture.Prior(
        concentration=Gamma(F(3), F(3)),
        base_mean=mixture.Normal(F([0.5, -1]), F([1, 0.5])),
        base_weight=Gamma(F(3), F(4)),
        base_scale=mixture.Wishart(F(5), 4 * SCALE),
        base_df=F(5),
        slots=np.zeros(slots, F),
    )


def statistics(sites, data):
    moments, first = mixture_sampler.moments_at(sites, data), sites["labels"][0]
    clusters, atom = jnp.sum(moments.counts > 0), sites["atoms"].at(first)
    return {
        "clusters": clusters,
        "largest": moments.counts.max(),
        "concentration": sites["concentration"],
        "clusters by concentration": clusters / sites["concentration"],
        "first row's weight": sites["log_weights"][first],
        "empty weight": jnp.exp(sites["log_weights"]) @ (moments.counts == 0),
        "first row's mean": atom.mean[1],
        "first row's slope": atom.root[1, 0],
        "first atom's distance": sites["base_weight"]
        * atom.squares(sites["base_mean"][:, None])[0],
        "all atoms": jnp.sum(sites["atoms"].root @ sites["base_scale"] * sites["atoms"].root),
        "base mean": sites["base_mean"][0],
        "base weight": sites["base_weight"],
        "base scale": sites["base_scale"][0, 0],
        "base covariance": sites["base_scale"][0, 1],
        "fit": normals.log_likelihood(sites["atoms"], moments),
    }


def half_the_concentration(right, *args):
    return right(*args[:-2], args[-2] / 2, args[-1])


def scale_without_mean_term(right, base, moments):
    return right(base, moments)._replace(scale=base.scale + moments.scatter)


# A truncation level of 3 matters here. The Pólya urn is not truncated, so it needs a high one.
CASES = {
    "blocked": (
        3,
        {
            "truncation ignored": Fault(sticks, "log_truncation", lambda right, n, a: 0 * a),
            "scale without the mean's term": Fault(normals, "posterior", scale_without_mean_term),
        },
    ),
    "neal8": (16, {"half the concentration": Fault(urn, "reseat", half_the_concentration)}),
    "slice": (
        5,
        {"slices too low": Fault(mixture_sampler, "lookup", lambda right, *a: right(*a) - 1)},
    ),
}


NAMES = cases(CASES, ["blocked"])


@cache
def joint(method):
    slots, faults = CASES[method]
    data = {"present": PRESENT, "rounding": F([0.02, 0.04]), "prior": learned(slots)}
    return JointTest(lambda: mixture_sampler.sampler(method), data, statistics, faults, sweeps=6)


@pytest.mark.parametrize("method", NAMES)
def test_the_sweep_keeps_the_joint_distribution(method):
    assert joint(method).failures() == {}


@pytest.mark.parametrize("method", NAMES)
def test_injected_faults_are_rejected(method):
    assert [fault for fault in CASES[method][1] if not joint(method).failures(fault)] == []
    assert joint(method).failures(factors=False)


def splits_and_merges_alone():
    """The move runs alone, since other updates of the labels would mask its faults."""
    whole = mixture_sampler.sampler("blocked")
    return replace(whole, blocks=whole.blocks[1:])


@pytest.mark.thorough
def test_the_moves_without_atoms_keep_the_joint_distribution(monkeypatch):
    monkeypatch.setattr(mixture_sampler, "draw_base", lambda base, *_: base)
    monkeypatch.setattr(mixture_sampler, "SELDOM", 2)
    faults = {
        "no dealing ratio": Fault(split_merge, "log_assignment_prob", lambda right, *args: 0.0),
        "no Jacobian of the scale": Fault(
            base_moves, "log_prior", lambda right, base, half, p: right(base, half, p) - 3 * half
        ),
        "a wrong weight of the order": Fault(
            sticks, "reorder", lambda right, *a: (right(*a)[0], right(*a)[1].clip(max=0) - 0.5)
        ),
    }
    data = {"present": PRESENT, "rounding": F([0.02, 0.04]), "prior": learned(4)}
    test = JointTest(splits_and_merges_alone, data, statistics, faults, sweeps=20)
    assert test.failures() == {}
    assert all(map(test.failures, faults))


POINTS = F([[-1.2, 0.1], [-0.8, 0.5], [0.3, -0.4], [1.1, 0.9], [1.4, 0.6]])
ROUNDING = F([0.1, 0.02])
FIXED = mixture.Prior(F(0.8), F([0.2, 0]), F(0.4), SCALE, F(4), np.zeros(12, F))


def log_posterior(labels, points, prior, rounding):
    """Up to a constant, from the textbook formulas."""
    total, (alpha, mean, weight, scale, df, _) = 0.0, prior
    for members in (points[labels == label] for label in set(labels)):
        n, deviations = len(members), members - mean
        shrinkage = np.outer(deviations.sum(0), deviations.sum(0)) / (weight + n)
        after = scale + deviations.T @ deviations - shrinkage + n * np.diag(rounding)
        total += np.log(alpha) + special.gammaln(n) + np.log(weight / (weight + n))
        total += special.multigammaln((df + n) / 2, 2) - special.multigammaln(df / 2, 2)
        total += (df * np.linalg.slogdet(scale)[1] - (df + n) * np.linalg.slogdet(after)[1]) / 2
    return total


def first_five_labels(sampler, sweeps, chains, data):
    """The labels of the first five rows at the end of each chain."""

    def one(key):
        def step(number, state):
            context = Context(sampler.model, data, number, jnp.int32(0))
            return sweep(sampler, jax.random.fold_in(key, number), state, context)[0]

        start = init_state(sampler, sampler.start(key, data), data)
        return jax.lax.fori_loop(1, sweeps + 1, step, start).sites["labels"][:5]

    return jax.vmap(one)(jax.random.split(jax.random.key(0), chains))


@pytest.mark.parametrize("method", cases(CASES, [], thorough=["neal8", "slice"]))
def test_the_posterior_over_partitions_of_five_points(method):
    sampler, y = mixture_sampler.sampler(method), np.vstack([POINTS, F([[9, 9]])])
    data = jax.device_put({"present": PRESENT[3:], "rounding": ROUNDING, "prior": FIXED, "y": y})

    labels = np.asarray(Jit(first_five_labels, 3, OPTIMISED)(sampler, 30, 3000, data))
    every = partitions(5)
    pairs, known = (labelings[:, None] == labelings[..., None] for labelings in (labels, every))
    counts = (pairs[:, None] == known).all((2, 3)).sum(0)

    def p_value(prior, rounding):
        chances = special.softmax(
            [log_posterior(partition, POINTS, prior, rounding) for partition in every]
        )
        return stats.chisquare(counts, chances * len(labels)).pvalue

    assert p_value(FIXED, ROUNDING) > 1e-4
    assert p_value(FIXED._replace(concentration=1.1), ROUNDING) < 1e-4
    assert p_value(FIXED, 0 * ROUNDING) < 1e-4


def test_the_models_density_is_the_textbook_one():
    data = {"present": F([1] * 5), "rounding": F([0, 0]), "prior": FIXED, "y": POINTS}
    sites = jax.jit(lambda key: draw_sites(mixture.mixture, key, data))(jax.random.key(0))
    actual = jax.jit(lambda sites: log_density(mixture.mixture, (), data, sites)[0])(sites)
    mean, root = np.array(sites["atoms"].mean, float), np.array(sites["atoms"].root, float)
    covariance, normal = np.linalg.inv(root.mT @ root), stats.multivariate_normal.logpdf
    weights = np.exp(np.array(sites["log_weights"], float))
    left = np.cumsum(weights[::-1])[::-1]
    expected = stats.beta.logpdf((left[1:] / left[:-1]), 0.8, 1).sum()
    for center, matrix in zip(mean, covariance, strict=True):
        expected += stats.invwishart.logpdf(matrix, 4, SCALE) + normal(
            center, [0.2, 0], matrix / 0.4
        )
    for point, label in zip(POINTS, np.asarray(sites["labels"]), strict=True):
        expected += np.log(weights[label]) + normal(point, mean[label], covariance[label])
    assert actual == pytest.approx(expected, rel=1e-4)
