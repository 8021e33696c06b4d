from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.distributions.transforms import ExpTransform

from bayesnp.driver.chains import Run
from bayesnp.driver.job import Job
from bayesnp.driver.loop import drive
from bayesnp.kernels.blackjax_block import METHODS, BlackJAXBlock
from bayesnp.kernels.block import Gibbs
from bayesnp.kernels.sweep import Sampler
from bayesnp.kernels.target import conditional_target, draw_sites
from tests.joint import Fault, JointTest


def model(unit, y=None):
    scale = numpyro.sample("scale", dist.Weibull(1.0, 3.0))
    # A support that moves with another site of the same block.
    share = numpyro.sample("share", dist.Uniform(0.0, scale))
    mean = numpyro.sample("mean", dist.Normal(0.0, unit))
    center = numpyro.deterministic("center", mean / unit + share)
    numpyro.sample("y", dist.Normal(center, scale).expand([3]), obs=y)


def draw_mean(key, sites, data):
    precision = 1 + 3 / sites["scale"] ** 2
    total = jnp.sum(data["y"] - sites["share"]) / sites["scale"] ** 2
    standard = total / precision + jax.random.normal(key) / jnp.sqrt(precision)
    return {"mean": standard * data["unit"], "center": standard + sites["share"]}


def start(key, data):
    return draw_sites(model, key, data)


def record(sites, data):
    return sites


def statistics(sites, data):
    return sites | {"fit": jnp.sum((data["y"] - sites["center"]) ** 2) / sites["scale"] ** 2}


def with_gibbs(method):
    blocks = BlackJAXBlock("rest", ("scale", "share"), method, 2), Gibbs("mean", draw_mean)
    return Sampler(model, blocks, start, record)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.thorough
def test_it_keeps_the_joint_distribution_and_a_lost_jacobian_does_not(method):
    faults = {"no Jacobian": Fault(ExpTransform, "log_abs_det_jacobian", lambda *args: 0.0)}
    joint = JointTest(partial(with_gibbs, method), {"unit": 1.0}, statistics, faults, 2000)
    assert joint.failures() == {}
    assert joint.failures("no Jacobian")


@pytest.mark.thorough
@pytest.mark.parametrize("method", METHODS)
def test_it_learns_the_scales_in_warm_up_and_then_stays_fixed(method):
    block = BlackJAXBlock("all", ("scale", "share", "mean"), method, 3)
    sampler = Sampler(model, (block,), start, record)
    data = {"unit": np.float32(100), "y": np.float32([0.5, 1.0, 2.0])}
    run = Run(num_chains=2, num_samples=300, seed=0, progress_bar=False)
    first = drive(Job(sampler, data, run, run.streams), None, {})

    # Sites are flattened in alphabetical order, and `mean` has a spread of about 50.
    learned = first.state["private.all.variance"][:, 0] ** 0.5
    np.testing.assert_allclose(learned, first.sites["mean"].std(), rtol=0.5)
    if aim := METHODS[method][2]:
        assert first.stats["all_acceptance_rate"].mean() == pytest.approx(aim, abs=0.17)
    center = first.sites["mean"] / 100 + first.sites["share"]
    np.testing.assert_allclose(first.sites["center"], center, atol=1e-5)

    job = Job(sampler, data, replace(run, num_samples=600), run.streams)
    longer, whole = (drive(job, earlier, {}) for earlier in (first, None))
    np.testing.assert_array_equal(longer.sites["scale"], whole.sites["scale"])
    for name in first.state:
        if name.startswith("private"):
            np.testing.assert_array_equal(first.state[name], longer.state[name])


def test_a_site_that_it_cannot_sample_is_named():
    def coin():
        numpyro.sample("heads", dist.Bernoulli(0.5))

    with pytest.raises(ValueError, match="'heads' is discrete"):
        conditional_target(coin, ["heads"], {"heads": 1}, {})
    with pytest.raises(ValueError, match="no latent site 'tails'"):
        conditional_target(coin, ["tails"], {"heads": 1}, {})
