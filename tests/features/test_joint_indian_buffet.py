"""The buffet's prior against the process, and its sampler against the joint distribution."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from bayesnp.kernels.clusters.sticks import Gamma
from bayesnp.models.features import (
    assignments,
    feature_moves,
    indian_buffet_sampler,
    parameters,
    rare_features,
    split_mix,
)
from bayesnp.models.features.buffet_prior import Buffet
from bayesnp.models.features.indian_buffet import Prior
from tests.joint import PRESENT, Fault, JointTest

SEEN = np.outer(PRESENT, [1.0, 1.0])
SEEN[[0, 3], [1, 0]] = 0
DATA = {
    "present": PRESENT.astype(float),
    "seen": SEEN,
    "rounding": np.array([0.1, 0.2]),
    "prior": Prior(Gamma(3.0, 4.0), Gamma(3.0, 4.0), Gamma(3.0, 2.0), 0.5, np.zeros(3)),
}


def test_the_prior_has_poisson_numbers_of_features_in_all_and_in_each_row():
    """A correct prior fails with probability 0.001."""
    draws = np.asarray(
        jax.jit(lambda key: Buffet(1.5, PRESENT, 20).sample(key, (5000,)))(jax.random.key(0))
    )
    harmonic, shared = sum(1 / np.arange(1, 9)), draws[..., 2] * draws[..., 6]
    rates = [
        (draws.any(2), 1.5 * harmonic),
        (draws[..., 0], 1.5),
        (draws[..., 7], 1.5),
        (shared, 0.75),
    ]
    for has, rate in rates:
        top = int(stats.poisson.isf(0.005, rate))
        chances = np.diff(stats.poisson.cdf([-1, *range(top), np.inf], rate))
        observed = np.bincount(has.sum(1).astype(int).clip(max=top), minlength=top + 1)
        assert stats.chisquare(observed, 5000 * chances).pvalue > 0.001 / 4
    assert not draws[..., 8].any()


def test_the_priors_probabilities_sum_to_1():
    every = np.unpackbits(np.arange(64, dtype=np.uint8)[:, None], axis=1)[:, 2:].reshape(-1, 2, 3)
    logs = jax.jit(lambda matrix: Buffet(1.5, jnp.ones(3), 2).log_prob(matrix))(
        every.astype(np.float32)
    )
    assert abs(special.logsumexp(logs)) < 1e-5


def test_the_quick_generator_gives_the_published_numbers_and_the_right_distributions():
    """The p-values of 200 seeds are uniform. A correct generator fails with probability 0.001."""

    def draw(seed):
        single = split_mix.uniform(seed, 2000, dtype=np.float32)
        others = split_mix.uniform(seed, 2000), single, split_mix.normal(seed, 2000)
        return split_mix.split(seed, 2), others

    with jax.enable_x64(True):
        bits, others = jax.device_get(jax.jit(jax.vmap(draw))(np.arange(200, dtype=np.uint64)))
    assert bits[0].tolist() == [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4]
    for samples, kind in zip(others, [stats.uniform, stats.uniform, stats.norm], strict=True):
        each = stats.ks_1samp(samples, kind.cdf, method="asymp", axis=1).pvalue
        assert stats.kstest(each, "uniform").pvalue > 0.001 / 3


def statistics(sites, data):
    has, weights = sites["assignments"], sites["weights"]
    sizes = has.sum(1)
    return {
        "features": jnp.sum(sizes > 0),
        "single features": jnp.sum(sizes == 1),
        "ones": sizes.sum(),
        "largest": sizes.max(),
        "overlap": jnp.triu(has @ has.T, 1).sum(),
        "first row's": has[:, 0].sum(),
        "concentration": sites["concentration"],
        "tightness": sites["tightness"],
        "precision": sites["precision"][0],
        "baseline": weights[0, 1],
        "weights": sites["tightness"] * jnp.sum(weights**2 * sites["precision"]),
        "a missing cell's mean": indian_buffet_sampler.fitted(sites, data)[0, 1],
        "fit": indian_buffet_sampler.log_likelihood(sites, data),
    }


def test_the_sampler_keeps_the_joint_distribution_and_a_wrong_one_does_not(monkeypatch):
    monkeypatch.setattr(rare_features, "MOST_ROWS", 3)  # so that eight rows can exceed it
    faults = {
        "births at twice the rate": Fault(
            feature_moves, "log_birth", lambda right, a, b: right(2 * a, b)
        )
    }
    joint = JointTest(indian_buffet_sampler.sampler, DATA, statistics, faults, 1500, 3)
    assert joint.failures() == {}
    assert all(map(joint.failures, faults))


@pytest.mark.slow
def test_so_it_does_in_many_more_problems_against_errors_in_each_move(monkeypatch):
    monkeypatch.setattr(rare_features, "MOST_ROWS", 3)

    def always_chosen(right, others, *args):
        return right(others + 1e6, *args) + jnp.log(1e6)

    faults = {
        "the choice of a rare feature": Fault(rare_features, "log_sizes", always_chosen),
        "no overlap": Fault(
            assignments, "opposite_pair", lambda right, *rest: right(*rest[:3], 0.0)
        ),
        "always the middle of the arc": Fault(
            assignments, "opposite_pair", lambda right, u, *rest: right(0 * u + 0.5, *rest)
        ),
        "too little noise in a mirrored step": Fault(
            parameters, "mirrored", lambda right, x, noise, by: right(x, noise * (1 - by), by)
        ),
        "the odds' proposal taken as exact": Fault(
            parameters, "log_excess", lambda right, *rest: 0.0
        ),
    }
    joint = JointTest(indian_buffet_sampler.sampler, DATA, statistics, faults, 10_000, 6)
    assert joint.failures() == {}
    assert all(map(joint.failures, faults))
