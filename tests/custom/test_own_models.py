"""Forests and Dirichlet processes in users' models. The examples are those of the docs."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, Predictive, log_likelihood
from numpyro.infer.inspect import get_model_relations

import bayesnp as bnp
from bayesnp.registry import MODELS
from tests.custom.examples import DOCS, FEW
from tests.helpers import QUICK, ROOT, assert_same_draws, mixed_table, rmse, truth


def two_levels(y=None):
    mean = numpyro.sample("mean", dist.Normal())
    other = numpyro.sample("other", dist.Normal())
    numpyro.sample("y", dist.Normal(mean, 1).expand([3]), obs=y)
    numpyro.deterministic("total", mean + other)


@pytest.mark.parametrize(("spread", "failed"), [(0.5, []), (0.25, ["mean"])])
def test_a_wrong_block_is_caught_and_named(spread, failed):
    blocks = {
        "mean": lambda key, values: values["y"].sum() / 4 + spread * jax.random.normal(key),
        "other": lambda log_density: blackjax.mala(log_density, 0.5),
    }
    report = bnp.check_sampler(two_levels, y=np.zeros(3), blocks=blocks)
    assert [name for name in report.failed if name != "y"] == failed
    assert repr(report).startswith("Failed at" if failed else "Passed")


def test_a_model_without_special_sites_runs_nuts():
    fit = bnp.sample(two_levels, y=np.array([1.0, 2, 3]), **QUICK | {"num_samples": 1000})
    assert list(fit.plan["block"]) == ["nuts", "nuts"]
    assert fit.summary().loc["mean", ["mean", "sd"]].tolist() == pytest.approx([1.5, 0.5], abs=0.06)
    assert len(fit.plot().axes) == 6


def chain_of_labels():
    labels = numpyro.sample("labels", dist.Bernoulli(0.5).expand([6]))
    numpyro.sample("y", dist.Normal(labels[1:] - 2 * labels[:-1]), obs=np.zeros(5))


def in_a_plate():
    with numpyro.plate("row", 6):
        bnp.forest("f", FEW, scale=1)


@pytest.mark.parametrize(
    ("model", "blocks", "message"),
    [
        (chain_of_labels, None, "labels of site 'labels' cannot be drawn at once"),
        (lambda: numpyro.sample("n", dist.Poisson(3)), None, "'n' is discrete"),
        (lambda: numpyro.param("a", 1.0), None, "'a' is a param"),
        (lambda: bnp.forest("f", FEW * numpyro.sample("a", dist.Normal())), None, "'f' is traced"),
        (in_a_plate, None, "inside a plate"),
        (lambda: two_levels(np.array([1, np.nan, 1])), None, "density of site 'y'"),
        (two_levels, {"absent": "nuts"}, "blocks names 'absent'"),
        (two_levels, {"mean": "gibbs"}, "draw\\(key, values\\)"),
    ],
)
@pytest.mark.filterwarnings("ignore:Out-of-support")
def test_what_cannot_be_sampled_exactly_is_refused(model, blocks, message):
    with pytest.raises(bnp.InputError, match=message):
        bnp.plan(model, blocks=blocks)


def grouped(X, school, y=None):
    f = bnp.forest("f", X, num_trees=20)
    u = numpyro.sample("u", dist.Normal(0, 3).expand([4]))
    numpyro.sample(
        "y", dist.Normal(f + u[school], numpyro.sample("sigma", dist.HalfNormal(1.0))), obs=y
    )


@pytest.mark.thorough
def test_a_forest_of_a_mixed_table_predicts_saves_and_works_with_numpyro(table, tmp_path):
    (X, y), school, new = table, np.arange(120) % 4, mixed_table(40, seed=1)[0]
    fit = bnp.sample(grouped, X, school, y=y + school, **QUICK | {"num_warmup": 300})
    assert fit.summary().loc["sigma", "mean"] == pytest.approx(0.5, abs=0.15)
    draws = fit.posterior_predictive(new, school[:40])
    assert rmse(draws["y"].mean(("chain", "draw")), truth(new) + school[:40]) < 0.45
    theirs = Predictive(grouped, fit.get_samples())(jax.random.key(0), new[3:4], school[3:4])
    np.testing.assert_allclose(theirs["f"][:, 0], draws["f"][..., 3].to_numpy().ravel(), atol=1e-4)
    pointwise = log_likelihood(grouped, fit.get_samples(), X, school, y=(y + school).to_numpy())
    np.testing.assert_allclose(
        fit.log_likelihood().to_numpy().reshape(200, -1), pointwise["y"], atol=1e-3
    )
    assert "f" in get_model_relations(grouped, (X, school))["sample_sample"]["y"]

    fit.save(tmp_path / "fit.nc")
    loaded = bnp.load(tmp_path / "fit.nc")
    assert_same_draws(loaded, fit)
    with pytest.raises(bnp.InputError, match="attach"):
        loaded.extend(1)
    assert_same_draws(loaded.attach(grouped, X, school, y=y + school).extend(2), fit.extend(2))


@pytest.mark.slow
def test_a_mixture_under_numpyros_mcmc():
    y = np.random.default_rng(0).poisson(np.repeat([2, 40], 30))
    options = {"num_warmup": 200, "num_samples": 100, "num_chains": 2, "progress_bar": False}
    chain = MCMC(bnp.Sweep(DOCS["mixture"]), chain_method="vectorized", **options)
    chain.run(jax.random.key(0), 60, y=y)
    draws = chain.get_samples()
    row_rates = np.take_along_axis(draws["rates"], draws["labels"], axis=1).mean(0)
    np.testing.assert_allclose(
        [row_rates[:30].mean(), row_rates[30:].mean()], [y[:30].mean(), y[30:].mean()], rtol=0.15
    )


def test_estimators_hand_out_their_models(fit):
    assert all(callable(entry.resolve()().model) for entry in MODELS.values())
    trace = jax.eval_shape(
        lambda key: Predictive(fit.estimator.model, num_samples=2)(key, **fit.model_arguments())[
            "f"
        ],
        jax.random.key(0),
    )
    assert trace.shape == (2, 128)


def counts(X, y=None):
    numpyro.sample("y", dist.Poisson(jnp.exp(bnp.forest("f", X, num_trees=3))), obs=y)


@pytest.mark.thorough
def test_a_file_of_format_2_attaches_and_extends():
    fit = bnp.load(ROOT / "tests" / "fixtures" / "user-model-2.nc")
    longer = fit.attach(counts, np.arange(8.0)[:, None], y=np.arange(8)).extend(2)
    np.testing.assert_array_equal(longer.idata.posterior["f"][:, :4], fit.idata.posterior["f"])


def line(x, y=None, keep=1.0):
    slope = numpyro.sample("slope", dist.Normal(0, keep))
    numpyro.sample("y", dist.Normal(numpyro.deterministic("mean", slope * x)), obs=y)


def test_a_checkpoint_knows_the_models_arguments_and_code(tmp_path):
    def wider(x, y=None):
        line(x, y, 2.0)

    x, options = np.arange(3.0), QUICK | {"blocks": {"slope": "random_walk"}, "y": np.ones(3)}
    options["checkpoint"] = tmp_path
    wider.__name__ = "wrapped"
    first = bnp.sample(wider, x, **options, keep="mean")
    assert list(first.idata.posterior) == ["mean"]
    with pytest.raises(bnp.InputError, match="Refit with 'slope' in keep"):
        first.posterior_predictive()
    assert_same_draws(bnp.sample(wider, x, **options, keep="mean"), first)
    with pytest.raises(bnp.InputError, match="data differ, in 'argument 1'"):
        bnp.sample(wider, x + 1e-6, **options, keep="mean")

    def wrapped(x, y=None):
        line(x, y, 3.0)

    with pytest.raises(bnp.InputError, match="data differ, in 'density of slope'"):
        bnp.sample(wrapped, x, **options, keep="mean")
    with pytest.raises(bnp.InputError, match=r"keep was \['mean'\] and is now None"):
        bnp.sample(line, x, **options, keep=2.0)  # the model's own argument


def scoped(x, y=None, sign=1):
    with numpyro.handlers.scope(prefix="part"):
        f = bnp.forest("f", x, num_trees=2, scale=1.0)
        numpyro.sample("y", dist.Normal(sign * f), obs=y)


@pytest.mark.thorough
def test_scoped_sites_save_and_another_role_of_a_forest_is_noticed(tmp_path):
    x = np.arange(4.0)
    fit = bnp.sample(scoped, x, y=x, **QUICK)
    fit.save(tmp_path / "fit.nc")
    loaded = bnp.load(tmp_path / "fit.nc")
    assert_same_draws(loaded.attach(scoped, list(x), y=x), fit)
    assert fit.posterior_predictive()["part|y"].shape == (2, 100, 4)
    assert fit.prior_predictive(2000)["part|y"].var() == pytest.approx(2, abs=0.25)
    assert fit.idata.prior["part|f"].var() == pytest.approx(1, abs=0.15)
    with pytest.warns(bnp.BayesnpWarning, match="differ, in 'density of part/y'"):
        loaded.attach(scoped, x, y=x, sign=-1)


def test_sites_that_are_not_kept_are_still_checked():
    options = QUICK | {"y": np.zeros(3), "keep": [], "num_chains": 4, "chains_per_start": 2}
    blocks = {"mean": lambda key, values: 0.0, "other": lambda key, values: 0.0}
    assert "4 × 100 draws" in repr(bnp.sample(two_levels, blocks=blocks, **options))
    with pytest.raises(FloatingPointError, match="mean"):
        bnp.sample(two_levels, blocks=blocks | {"mean": lambda key, values: jnp.nan}, **options)


@pytest.mark.thorough
def test_an_improper_prior_gives_no_prior_draws():
    def flat(y):
        mean = numpyro.sample("mean", dist.ImproperUniform(dist.constraints.real, (), ()))
        numpyro.sample("y", dist.Normal(mean), obs=y)

    with pytest.raises(bnp.InputError, match="Make each proper"):
        bnp.sample(flat, np.arange(4.0), **QUICK).prior_predictive()


def test_a_sweep_multiplies_matrices_in_full_precision():
    def model(y):
        numpyro.sample(
            "y", dist.Normal(np.eye(2) @ numpyro.sample("b", dist.Normal().expand([2]))), obs=y
        )

    kernel = bnp.Sweep(model, {"b": "random_walk"})
    state = kernel.init(jax.random.key(0), 0, None, (np.zeros(2),), {})
    text = jax.jit(lambda start: kernel.sample(start, (), {})).lower(state).as_text()
    assert 0 < text.count("dot_general") == text.count("precision = [HIGHEST, HIGHEST]")
