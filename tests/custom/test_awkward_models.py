"""Models that are easy to write, and easy to sample wrongly or to refuse."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC
from scipy import special, stats

import bayesnp as bnp
from tests.helpers import QUICK, rmse

RNG = np.random.default_rng(0)
COUNTS = RNG.poisson(4, 200) * (RNG.random(200) < 0.7)
NOISE = RNG.normal(size=60)
LONG = QUICK | {"num_warmup": 500, "num_samples": 1000}

converges = pytest.mark.filterwarnings("error::bayesnp.ConvergenceWarning")


def assert_mean(fit, name, exact):
    row = fit.summary().loc[name]
    assert abs(row["mean"] - exact) < 4 * row["mcse_mean"], row


@pytest.mark.thorough
@converges
def test_zero_inflation_by_labels():
    def model(y):
        share = numpyro.sample("share", dist.Uniform())
        rate = numpyro.sample("rate", dist.Uniform(0, 10))
        present = numpyro.sample("present", dist.Bernoulli(share).expand([len(y)]))
        numpyro.sample("y", dist.Poisson(present * rate), obs=y)

    share, rate = np.meshgrid(np.linspace(0.4, 0.95, 100), np.linspace(2.5, 6, 100))
    each = share * stats.poisson.pmf(COUNTS[:, None, None], rate)
    weights = special.softmax(np.log(each + (1 - share) * (COUNTS == 0)[:, None, None]).sum(0))
    fit = bnp.sample(model, COUNTS, **LONG)
    assert_mean(fit, "share", np.sum(weights * share))
    assert_mean(fit, "rate", np.sum(weights * rate))


@pytest.mark.thorough
def test_beside_labels_a_forest_is_judged_and_no_array_by_cluster():
    def model(y, X=None):
        means = numpyro.sample("means", dist.Normal(0, 3).expand([2]))
        labels = numpyro.sample("labels", dist.Bernoulli(0.5).expand([len(y)]))
        f = 0 if X is None else bnp.forest("f", X, num_trees=5)
        numpyro.sample("y", dist.Normal(means[labels] + f, 1), obs=y)

    judged = bnp.sample(model, NOISE, NOISE, **QUICK)._verdicts
    assert {verdict.name for verdict in judged} == {"f", "f_scale"}
    with pytest.warns(bnp.ConvergenceWarning, match="not judged"):
        fit = bnp.sample(model, NOISE, seed=0, progress_bar=False)
    assert fit.idata.posterior.attrs["stopped"] == "not judged"


def three_means(y, form):
    weights, means = bnp.stick_breaking("weights", 1.0, 3), jnp.array([-4.0, 0, 4])
    numpyro.deterministic("first", weights[0])
    if form == "summed":
        fn = dist.MixtureSameFamily(dist.Categorical(weights), dist.Normal(means, 0.3))
    else:
        labels = numpyro.sample("labels", dist.Categorical(weights).expand([len(y)]).to_event(1))
        fn = dist.Normal(means[labels], 0.3).to_event(1)
    numpyro.sample("y", fn, obs=y)


@pytest.mark.thorough
@pytest.mark.parametrize(("form", "block"), [("summed", "sticks, by nuts"), ("event", "sticks")])
@converges
def test_weights_in_a_summed_mixture_and_labels_under_to_event(form, block):
    y = np.repeat([-4.0, 0, 4], [3, 7, 10]) + 0.3 * NOISE[:20]
    with pytest.warns(bnp.BayesnpWarning, match="max_clusters"):
        fit = bnp.sample(three_means, y, form, **LONG)
    assert fit.plan.loc["weights_log", "block"] == block
    assert_mean(fit, "first", (1 + 3) / (2 + 20))
    assert_mean(fit, "weights[2]", 18 / 22 * (1 + 10) / (2 + 17))


def mean_of(y, seen=None):
    mean = numpyro.sample("mean", dist.Normal(0, 10))
    with numpyro.plate("row", len(y)):
        numpyro.sample("y", dist.Normal(mean), obs=y, obs_mask=seen)


@pytest.mark.thorough
@converges
def test_the_unused_entries_of_an_obs_mask_raise_no_warning():
    seen = np.arange(60) % 10 > 0
    fit = bnp.sample(mean_of, NOISE, seen, **LONG)
    assert_mean(fit, "mean", NOISE[seen].sum() / (54 + 0.01))
    assert float(fit.idata.posterior["y"][..., 0].std()) == pytest.approx(1.01, abs=0.07)


@pytest.mark.slow
def test_numpyros_mcmc_follows_new_data():
    options = {"num_warmup": 100, "num_samples": 100, "progress_bar": False}
    chain = MCMC(bnp.Sweep(mean_of), jit_model_args=True, **options)
    for level, goes_on in (0, False), (10, False), (10.2, True), (10.4, True):
        chain.post_warmup_state = chain.last_state if goes_on else None
        chain.run(jax.random.key(0), np.full(400, level, "float32"))
        assert chain.get_samples()["mean"].mean() == pytest.approx(level, abs=0.05)


@pytest.mark.slow
def test_a_forest_that_never_moves_warns():
    def model(x):
        f = bnp.forest("f", x, num_trees=5, scale=1.0)
        numpyro.factor("cage", jnp.where(abs(f) < 1e-9, 0, -jnp.inf).sum())

    with pytest.warns(bnp.ConvergenceWarning, match="'f_trees' never moves"):
        bnp.sample(model, NOISE, **QUICK)


OUTCOMES = {
    "binomial": lambda score: dist.Binomial(20, logits=score),
    "Poisson": lambda score: dist.Poisson(jnp.exp(2 + score)),
    "Student": lambda score: dist.StudentT(3, score, 0.3),
}


@pytest.mark.slow
@pytest.mark.parametrize("outcome", OUTCOMES)
def test_no_chain_loses_a_learned_scale(outcome):
    def model(X, z, y):
        score = bnp.forest("f", X) + numpyro.sample("slope", dist.Normal()) * z
        numpyro.sample("y", OUTCOMES[outcome](score), obs=y)

    errors = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        X, z = rng.random((800, 3)), rng.normal(size=800)
        f = np.sin(6 * X[:, 0]) + X[:, 1] - 0.5
        y = OUTCOMES[outcome](jnp.asarray(f + 0.5 * z)).sample(jax.random.key(seed))
        run = {"num_warmup": 200, "num_samples": 100, "seed": seed, "progress_bar": False}
        draws = bnp.sample(model, X, z, y, **run).idata.posterior["f"]
        errors += [rmse(chain.mean("draw"), f) / f.std() for chain in draws]
    print(f"\n{outcome}: of {len(errors)} chains, the worst misses {max(errors):.2f} of f's spread")
    assert max(errors) < 0.3


@pytest.mark.thorough
@converges
def test_an_intercept_beside_a_forest_converges():
    def model(x, y):
        f = bnp.forest("f", x, num_trees=10, scale=1.0)
        mean = numpyro.sample("level", dist.Normal(0, 3)) + f
        numpyro.sample("y", dist.Normal(mean, 0.1), obs=y)

    x = np.arange(60) % 2
    fit = bnp.sample(model, x, x + 0.1 * NOISE, **LONG)
    assert fit.summary().loc["level", "ess_bulk"] > 1000
