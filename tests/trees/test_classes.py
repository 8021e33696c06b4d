"""Binary and multinomial BART's public interface, with inputs that broke other libraries."""

import io

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayesnp as bnp
from bayesnp import cli
from bayesnp.trees.class_probabilities import log_probabilities
from tests.helpers import QUICK, assert_same_draws, compilations, mixed_table, truth
from tests.joint import cases

BINARY, MULTINOMIAL = bnp.BinaryBART(20), bnp.MultinomialBART(20)


def classes_of(X, seed=0):
    score = truth(X) + np.random.default_rng(seed).normal(0, 0.7, len(X))
    return pd.cut(score, [-np.inf, 1.5, 3.5, np.inf], labels=["low", "=1+1", "high"]).astype(str)


@pytest.fixture(scope="module")
def X():
    return mixed_table(400)[0]


@pytest.fixture(scope="module")
def y(X):
    return classes_of(X).rename("grade")


@pytest.fixture(scope="module")
def binary(X, y):
    return BINARY.fit(X, y == "high", **QUICK)


@pytest.fixture(scope="module")
def multinomial(X, y):
    return MULTINOMIAL.fit(X, y, **QUICK)


@pytest.mark.thorough
def test_both_predict_new_rows(binary, multinomial):
    new = mixed_table(500, seed=1)[0]
    y = classes_of(new, seed=1)
    assert np.mean(binary.predict(new) == (y == "high")) > 0.85
    assert list(multinomial.classes) == ["=1+1", "high", "low"]
    proba = multinomial.predict_proba(new)
    np.testing.assert_allclose(proba.sum(1), 1)
    accuracy = multinomial.accuracy(new, y)
    assert accuracy["mode"] == np.mean(multinomial.predict(new) == y) > 0.7
    assert accuracy["agreement"] == pytest.approx(proba[pd.get_dummies(y)].mean())
    np.testing.assert_allclose(multinomial.predict_proba(new[7:8]), proba[7:8], rtol=1e-5)
    with pytest.raises(bnp.InputError, match="not in training in row 0: 'other'"):
        multinomial.accuracy(new[:1], ["other"])
    with pytest.raises(bnp.InputError, match="no offset"):
        multinomial.predict(new, offset=1)


@pytest.mark.parametrize("size", [1, 2, 4])
def test_class_probabilities_are_normal_integrals(size):
    rng = np.random.default_rng(size)
    mean, covariance = rng.normal(size=size), np.atleast_2d(np.cov(rng.normal(size=(size, 9))))
    utilities = rng.multivariate_normal(mean, covariance, 400_000)
    shares = np.bincount(np.c_[np.zeros(len(utilities)), utilities].argmax(1)) / len(utilities)
    draw = mean[None, None, :, None], covariance[None, None]
    integrals = [np.exp(log_probabilities(*draw, k).item()) for k in range(size + 1)]
    np.testing.assert_allclose(integrals, shares, atol=0.003)
    far = log_probabilities(np.full((1, 1, size, 1), 20.0), np.eye(size)[None, None], 0)
    assert far.item() == pytest.approx(size * special.log_ndtr(-20), rel=1e-4)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:.*shape parameter")
@pytest.mark.parametrize("name", ["binary", "multinomial"])
def test_likelihood_predictive_and_probabilities_agree(request, name, X):
    fit = request.getfixturevalue(name)
    observed = fit.classes[fit.idata.observed_data["y"]]
    proba = fit.predict_proba(X)[observed[:, None] == fit.classes]
    np.testing.assert_allclose(
        np.exp(fit.log_likelihood()).mean(("chain", "draw")), proba, atol=0.01
    )
    hits = (fit.posterior_predictive() == observed).mean(("chain", "draw"))
    assert abs(stats.zscore(hits - proba)).max() < 6
    assert float((hits - proba).mean()) == pytest.approx(0, abs=0.007)
    assert az.loo(fit.idata, pointwise=True).pareto_k.shape == (400,)
    assert fit.idata.sample_stats["forest_depth"].min() > 0.5
    assert set(np.unique(fit.prior_predictive(20))) == set(fit.classes)
    fit.plot().canvas.draw()
    fit.plot_partial_dependence("dose", max_rows=20).canvas.draw()


@pytest.mark.thorough
def test_the_covariance_is_labelled_and_has_its_trace(multinomial, y):
    covariance = multinomial.idata.posterior["covariance"]
    assert multinomial.reference == y.mode()[0]
    assert set(covariance["utility"].to_numpy()) == set(y) - {multinomial.reference}
    np.testing.assert_allclose(np.trace(covariance, axis1=2, axis2=3), 2, rtol=1e-5)
    assert "covariance[" in "".join(az.summary(multinomial.idata).index)


@pytest.mark.thorough
def test_any_reference_and_prior_may_be_set(X, y, multinomial):
    for reference, sign in zip(multinomial.classes, [1, -1, 1], strict=True):
        scale = [[1, 0.6 * sign], [0.6 * sign, 1]]
        estimator = bnp.MultinomialBART(
            20, reference=reference, covariance_df=3000, covariance_scale=scale
        )
        fit = estimator.fit(X, y, **QUICK)
        assert fit.reference == reference
        np.testing.assert_allclose(
            fit.idata.posterior["covariance"].mean(("chain", "draw")), scale, atol=0.1
        )
        assert np.mean(fit.predict(X) == multinomial.predict(X)) > 0.9


@pytest.mark.thorough
def test_partial_dependence_of_classes(multinomial, binary, X):
    table = multinomial.partial_dependence("site", max_rows=128)
    assert table.index.names == ["grade", "site"]
    np.testing.assert_allclose(table["mean"].groupby("site").sum(), 1)
    assert table.loc[("high", "south"), "lower"] > table.loc[("high", "north"), "upper"]
    whole = binary.partial_dependence("dose", [40], max_rows=400)["mean"].item()
    assert whole == pytest.approx(binary.predict_proba(X.assign(dose=40))[:, 1].mean())


@pytest.mark.thorough
@pytest.mark.parametrize(
    "labels", [("no", "yes"), ("yes", "no"), (False, True), (-1, 1), (100, 7), (0.0, 1.0)]
)
def test_any_two_labels_will_do(X, y, binary, labels):
    relabelled = np.array(labels)[(y == "high").astype(int)]
    fit = BINARY.fit(X, relabelled, **QUICK)
    assert fit.classes.tolist() == sorted(labels)
    assert fit.predict(X).dtype == relabelled.dtype
    high = fit.predict_proba(X)[:, sorted(labels).index(labels[1])]
    difference = abs(high - binary.predict_proba(X)[:, 1]).mean()
    assert difference < (1e-12 if labels[0] < labels[1] else 0.03)


@pytest.mark.thorough
def test_numbers_and_categories_as_labels(X, y, multinomial):
    numbered = MULTINOMIAL.fit(X, y.map({"=1+1": 100, "high": 3, "low": 7}), **QUICK)
    assert numbered.classes.tolist() == [3, 7, 100]
    assert abs(numbered.predict_proba(X)[:, [2, 0, 1]] - multinomial.predict_proba(X)).mean() < 0.04
    categories = pd.Categorical(y, ["low", "unused", "=1+1", "high"])
    assert MULTINOMIAL.fit(X, categories, **QUICK).classes.tolist() == ["low", "=1+1", "high"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*depth limit")
@pytest.mark.parametrize("link", ["probit", "logit"])
def test_rare_ones_with_an_offset_and_separated_classes(X, link):
    estimator, rare = bnp.BinaryBART(20, link=link), np.arange(400) % 33 == 0
    fit = estimator.fit(X, rare, offset=np.full(400, -8), **QUICK)
    assert fit.predict_proba(X, offset=-8)[:, 1].mean() == pytest.approx(rare.mean(), abs=0.015)
    assert fit.predict_proba(X, offset=0)[:, 1].mean() > 0.9

    # Offsets that put the observed class 40 standard deviations into the tail.
    wrong = estimator.fit(X, rare, offset=np.where(np.arange(400) % 2, -40.0, 40.0), **QUICK)
    assert np.isfinite(wrong.log_likelihood()).all()
    split = estimator.fit(X, X["dose"] > 25, **QUICK)
    assert (split.predict(X) == (X["dose"] > 25)).all()
    assert split.predict_proba(X).min() > 0


@pytest.mark.slow
def test_a_class_seen_twice(X, y):
    y = y.replace("=1+1", "low").mask(y.index < 2, "rare")
    fit = MULTINOMIAL.fit(X, y, **QUICK)
    proba = fit.predict_proba(X)
    assert proba.min() > 0
    np.testing.assert_allclose(proba.sum(1), 1)
    assert proba[:, 2].mean() < 0.03
    assert np.isfinite(fit.log_likelihood()).all()


@pytest.mark.slow
def test_two_classes_make_the_multinomial_a_probit(X, y, binary):
    fit = bnp.MultinomialBART(20, shrinkage=2).fit(X, y == "high", **QUICK)
    assert abs(fit.predict_proba(X) - binary.predict_proba(X)).mean() < 0.03


@pytest.mark.filterwarnings("ignore:.*depth limit")  # KD grows deep trees
@pytest.mark.parametrize("algorithm", cases(["kd", "p1", "p2"], [], thorough=["p2"]))
def test_the_published_algorithms_run_save_and_extend(X, y, algorithm, tmp_path):
    # KD is unstable and claims no accuracy, so only its mechanics are tested, in a short run.
    lengths = {"num_warmup": 5, "num_samples": 5} if algorithm == "kd" else {}
    fit = bnp.MultinomialBART(20, algorithm=algorithm).fit(X, y, **QUICK | lengths).extend(5)
    assert algorithm == "kd" or fit.accuracy(X, y)["mode"] > 0.7
    np.testing.assert_allclose(
        np.trace(fit.idata.posterior["covariance"], axis1=2, axis2=3), 2, 1e-5
    )
    fit.save(tmp_path / "fit.nc")
    np.testing.assert_array_equal(
        bnp.load(tmp_path / "fit.nc").predict_proba(X), fit.predict_proba(X)
    )


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("estimator", "change", "message"),
    [
        (BINARY, lambda y: y, "3 classes.*MultinomialBART"),
        (BINARY, lambda y: y == "none", "one class only"),
        (MULTINOMIAL, lambda y: y == "none", "one class only"),
        (MULTINOMIAL, lambda y: y.mask(y.index == 7), "is missing in row 7"),
        (MULTINOMIAL, lambda y: np.arange(400) / 7, "Use BART"),
        (MULTINOMIAL, lambda y: y.astype(object).mask(y.index == 7, 1), "all text"),
        (bnp.MultinomialBART(reference="top"), lambda y: y, "Choose from the classes"),
        (bnp.MultinomialBART(covariance_df=1), lambda y: y, "2 or more"),
        (bnp.MultinomialBART(covariance_scale=np.eye(3)), lambda y: y, "2 × 2"),
    ],
)
def test_bad_classes_are_refused_before_anything_compiles(X, y, estimator, change, message):
    with compilations() as compiled, pytest.raises(bnp.InputError, match=message):
        estimator.fit(X, change(y))
    assert compiled == []


@pytest.mark.parametrize("scale", [[[1, 2], [2, 1]], [[1, 0.5], [0, 1]], [1, 1], "wide"])
def test_a_scale_must_be_a_covariance(scale):
    with pytest.raises(bnp.InputError, match="symmetric positive definite"):
        bnp.MultinomialBART(covariance_scale=scale)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("command", "estimator", "relabel"),
    [
        ("binary-bart --link logit", bnp.BinaryBART(20, link="logit"), lambda y: 1 * (y == "high")),
        (
            "multinomial-bart --reference low --covariance-scale [[2,1],[1,2]]",
            bnp.MultinomialBART(20, reference="low", covariance_scale=[[2, 1], [1, 2]]),
            lambda y: y,
        ),
    ],
)
def test_the_command_line(X, y, command, estimator, relabel, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    X.join(relabel(y)).to_csv("data.csv", index=False)
    run = "--num-trees 20 --num-chains 2 --num-warmup 100 --num-samples 60 --seed 1"
    assert cli.main(f"fit {command} data.csv --target grade --out fit.nc {run}".split()) == 0
    loaded = bnp.load("fit.nc")
    assert loaded.estimator == estimator
    assert_same_draws(loaded.extend(40), estimator.fit(X, relabel(y), **QUICK))

    capsys.readouterr()
    assert cli.main(["predict", "fit.nc", "data.csv"]) == 0
    table = pd.read_csv(io.StringIO(capsys.readouterr().out), dtype={"class": str})
    np.testing.assert_allclose(table.iloc[:, 1:], loaded.predict_proba(X))
    assert set(table["class"]) in ({"0", "1"}, {"low", "high", "'=1+1"})
    assert cli.main(["predict", "fit.nc", "data.csv", "--prob", "0.5"]) == 2
