"""What static analysis proves about a model's program, and the sampling plans that follow."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.scipy.special import erf, ndtr
from jax.scipy.stats import norm

import bayesnp as bnp
from bayesnp.models.custom.form import MANY_ROWS, Degree, Program
from bayesnp.models.custom.likelihood import KINDS, Likelihood

GROUP = np.array([0, 1, 1, 2, 3, 0])
ROWS = np.arange(6.0)

STEPS = [
    lambda x, f: 2 * x - ROWS,
    lambda x, f: x + f,
    lambda x, f: x * f,
    lambda x, f: x[::-1],
    lambda x, f: x[GROUP],
    lambda x, f: jnp.roll(x, 1),
    lambda x, f: x - x.mean(),
    lambda x, f: jnp.cumsum(x),
    lambda x, f: jnp.tanh(x),
    lambda x, f: jax.nn.softplus(x),
    lambda x, f: jnp.where(GROUP > 1, x, f),
    lambda x, f: jnp.where(f > 0, x, 1),
    lambda x, f: x.at[:2].set(f[4:]),
    lambda x, f: x.at[GROUP].add(f),
    lambda x, f: x.reshape(2, 3).T.ravel(),
    lambda x, f: jnp.stack([x, f], 1) @ np.array([0.5, -2]),
    lambda x, f: jnp.einsum("nk,nk->n", x[:, None] * np.ones(2), np.ones((6, 2))),
    lambda x, f: np.tril(np.ones((6, 6))) @ x,
    lambda x, f: jnp.pad(x[1:], (0, 1)),
    lambda x, f: x / (2 + f**2),
]


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from(STEPS), min_size=1, max_size=3))
def test_what_is_proved_is_true_of_the_derivatives(steps):
    def function(f):
        x = f
        for step in steps:
            x = step(x, f)
        return x

    (form,) = Program(function, jnp.zeros(6)).outputs
    points = jnp.asarray(np.random.default_rng(0).normal(size=(4, 6)), "float32")
    slopes = np.asarray(jax.vmap(jax.jacfwd(function))(points))
    for involved, owner in zip((slopes != 0).any(0), form.owners, strict=True):
        assert owner == MANY_ROWS or involved.sum() <= 1
        assert not 0 <= owner < 6 or not np.delete(involved, owner).any()
    if form.degree <= Degree.AFFINE:
        np.testing.assert_allclose(slopes, np.broadcast_to(slopes[0], slopes.shape), atol=1e-6)


def kind_of(make):
    def model(f=None):
        fn = make(numpyro.deterministic("f", f))
        numpyro.sample("y", fn, obs=jnp.ones(fn.shape()))

    def read(f):
        likelihood = Likelihood(model, "f", ("y",), {"f": f}, {})
        other = "coupled" if likelihood.couples_rows() else "metropolis"
        kinds.append(next(filter(likelihood.is_conjugate, KINDS), other))

    kinds = []
    jax.eval_shape(read, jnp.zeros(6))
    return kinds[0]


@pytest.mark.parametrize(
    ("make", "kind"),
    [
        (lambda f: dist.Normal(2 * f[GROUP] + 1, 3).mask(GROUP > 0), "normal"),
        (lambda f: dist.Normal(f[:, None] * np.arange(3), 1).to_event(2), "normal"),
        (lambda f: dist.Normal(jnp.stack([f, ROWS], 1) @ np.ones(2), 1), "normal"),
        (lambda f: dist.Normal(jnp.where(GROUP > 0, f / 3, -f), 1), "normal"),
        (lambda f: dist.Normal(jnp.clip(f, -50, 50), 1), "metropolis"),
        (lambda f: dist.Normal(jnp.where(f > 8, 3, 0), 1), "metropolis"),
        (lambda f: dist.Normal(f + 3 * (f > 1e4), 1), "metropolis"),
        (lambda f: dist.Normal(f + jnp.floor(f / 1e4), 1), "metropolis"),
        (lambda f: dist.Normal(f + jax.lax.stop_gradient(f), 1), "metropolis"),
        (lambda f: dist.Normal(f, jnp.exp(f)), "metropolis"),
        (lambda f: dist.Poisson(jnp.exp(f)).to_event(1), "metropolis"),
        (lambda f: dist.Normal(f - f.mean(), 1), "coupled"),
        (lambda f: dist.Normal(f + 1e-9 * f.sum(), 1), "coupled"),
        (lambda f: dist.Normal(f.mean(), 1e6), "coupled"),
        (lambda f: dist.Normal(f[1:] - f[:-1], 1), "coupled"),
        (lambda f: dist.MultivariateNormal(f, np.eye(6) + 0.5), "coupled"),
        (lambda f: dist.Bernoulli(logits=f - 1), "logit"),
        (lambda f: dist.Bernoulli(logits=f[::-1]), "metropolis"),
        (lambda f: dist.Bernoulli(logits=f).expand([2, 6]), "metropolis"),
        (lambda f: dist.Bernoulli(norm.cdf(f - 1)), "probit"),
        (lambda f: dist.Bernoulli(ndtr(ROWS * f)), "probit"),
        (lambda f: dist.Bernoulli(dist.Normal(1, 2).cdf(f)), "probit"),
        (lambda f: dist.Bernoulli(0.5 * (1 + erf(f / 2**0.5))), "probit"),
        (lambda f: dist.Bernoulli(0.9999 * norm.cdf(f)), "metropolis"),
        (lambda f: dist.Bernoulli(jnp.clip(norm.cdf(f), 1e-6, 1)), "metropolis"),
        (lambda f: dist.Bernoulli(jnp.where(f > 8, 0.5, norm.cdf(f))), "metropolis"),
    ],
)
def test_only_what_is_proved_conjugate_counts_as_such(make, kind):
    assert kind_of(make) == kind


@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_the_plan_does_not_depend_on_units(unit):
    def model(unit, coupled):
        f = bnp.forest("f", ROWS, num_trees=3, scale=unit)
        numpyro.sample("y", dist.Normal(f, 1000 * unit), obs=unit * ROWS)
        numpyro.sample("first", dist.Normal(f.mean() if coupled else f[0], 25 * unit), obs=0.0)

    plans = [bnp.plan(model, jnp.float32(unit), flag).loc["f_trees", "block"] for flag in (0, 1)]
    assert plans == ["forest, conjugate normal", "forest, Metropolis"]
