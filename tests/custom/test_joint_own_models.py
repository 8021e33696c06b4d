"""Joint-distribution tests of users' models, tuned as in a fit. The examples are the docs'."""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy.stats import norm

import bayesnp as bnp
from bayesnp.kernels.forest import newton
from bayesnp.models.custom import forest_block, rescaling, shifting
from tests.custom.examples import DOCS, FEW, GROUP

pytestmark = pytest.mark.optimised


def with_likelihood(make, **options):
    def model(X, y=None):
        f = bnp.forest("f", X, **{"num_trees": 3, "scale": 1.0, "max_depth": 3} | options)
        numpyro.sample("y", make(f), obs=y)

    return model


def by_group(y=None):
    labels = numpyro.sample("labels", dist.Categorical(jnp.array([0.25, 0.25, 0.5])).expand([4]))
    numpyro.sample("y", dist.Normal(labels[GROUP], 1.0), obs=y)


def learned_scale(X, y=None):
    scale = numpyro.sample("scale", dist.LogNormal(0.0, 0.3))
    spread = jnp.exp(bnp.forest("g", X[:, :1], num_trees=2, scale=0.5, max_depth=3))
    numpyro.sample(
        "y",
        dist.StudentT(4, bnp.forest("f", X, num_trees=2, scale=scale, max_depth=3), spread),
        obs=y,
    )


POISSON = with_likelihood(lambda f: dist.Poisson(3 * jnp.exp(f)))
COUPLED = with_likelihood(lambda f: dist.Poisson(3 * jnp.exp(jnp.cumsum(f) / 3)))
TUNED = {"num_problems": 1000, "num_warmup": 20}
CHECKED = {
    "few Poisson trees": (POISSON, FEW),
    "random intercepts": (DOCS["schools"], FEW, GROUP),
    "causal forest": (DOCS["causal"], FEW, GROUP % 2),
    "Poisson": (DOCS["counts"], FEW, 1.0 + GROUP),
    "mixture": (DOCS["mixture"], 6),
    "logit": (with_likelihood(lambda f: dist.Bernoulli(logits=GROUP * f - 1)), FEW),
    "probit": (with_likelihood(lambda f: dist.Bernoulli(norm.cdf(0.5 - 2 * f))), FEW),
    "Student t with a forest for the scale": (learned_scale, FEW),
    "labels of groups": (by_group,),
    "coupled rows": (COUPLED, FEW),
}


def in_ci(name):
    """CI checks each kind of block. The slow cases combine the same blocks in other ways."""
    is_slow = name in (
        "Student t with a forest for the scale",
        "causal forest",
        "Poisson",
    )
    marks = pytest.mark.slow if is_slow else pytest.mark.thorough
    return pytest.param(name, marks=[] if name == "labels of groups" else marks)


@pytest.mark.parametrize("name", list(map(in_ci, CHECKED)))
def test_the_tuned_sampler_passes(name):
    report = bnp.check_sampler(*CHECKED[name], **TUNED)
    assert report.passed, report


def stretched_scale(X, y=None):
    scale = numpyro.sample("scale", dist.LogNormal(0.0, 0.5))
    f = bnp.forest("f", X, num_trees=3, scale=scale, max_depth=3)
    numpyro.sample("y", dist.Normal(numpyro.sample("level", dist.Normal()) + f, 1.0), obs=y)


FAULTS = {
    "Metropolis": (POISSON, forest_block, "approximate", lambda leaves, change: 0.0),
    "Newton": (COUPLED, newton, "log_proposal_ratio", lambda *args: 0.0),
    "rescaling": (stretched_scale, rescaling, "stretch", lambda value, ratio: value),
    "shift": (stretched_scale, shifting, "new_level", lambda key, spread: 0 * spread),
}


@pytest.mark.parametrize(
    "move",
    [pytest.param(k, marks=pytest.mark.thorough) for k in ("Metropolis", "Newton")]
    + [pytest.param(k, marks=pytest.mark.slow) for k in ("rescaling", "shift")],
)
def test_an_injected_fault_is_caught(move, monkeypatch):
    model, *fault = FAULTS[move]
    monkeypatch.setattr(*fault)
    assert not bnp.check_sampler(model, FEW, **TUNED)


@pytest.mark.thorough
def test_a_learned_scale_and_an_intercept_pass():
    report = bnp.check_sampler(stretched_scale, FEW, **TUNED)
    assert report.passed, report


@pytest.mark.slow
def test_a_proposal_that_goes_on_tuning_is_caught(monkeypatch):
    def follows_the_chain(private, f, context):
        return private | {"center": jnp.where(context.num_warmup > 0, 4 * f, 0)}

    monkeypatch.setattr(forest_block, "_tracked", follows_the_chain)
    monkeypatch.setattr(newton, "newton_pass", lambda key, state, *_: state)
    assert bnp.check_sampler(POISSON, FEW)
    assert not bnp.check_sampler(POISSON, FEW, num_problems=6000, num_warmup=20)


@pytest.mark.slow
def test_inner_splits_are_recut_under_the_exact_likelihood(monkeypatch):
    deep = with_likelihood(lambda f: dist.Poisson(3 * jnp.exp(f)), num_trees=1, split_power=0.3)
    monkeypatch.setattr(newton, "newton_pass", lambda key, state, *_: state)
    assert bnp.check_sampler(deep, FEW, num_problems=6000)
    recut = forest_block.recut.recut_pass
    monkeypatch.setattr(forest_block.recut, "recut_pass", lambda *args: recut(*args[:5]))
    assert not bnp.check_sampler(deep, FEW, num_problems=6000)
