"""Ordered classes through their public interface."""

import io
import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesnp as bnp
from bayesnp import cli
from bayesnp.ranking import rankings
from tests.helpers import QUICK, assert_same_draws, compilations

LONG = QUICK | {"num_warmup": 300, "num_samples": 200}
MEANS = pd.Series({7: 10.0, 100: 0, 3: 5, 12: 0, 40: 10})


@pytest.fixture(scope="module")
def wards():
    group = np.repeat(MEANS.index, [200, 60, 90, 30, 1])
    stay = 50 + np.random.default_rng(0).normal(MEANS[group], 3)
    return pd.DataFrame({"stay": stay, "ward": group}).sample(frac=1, random_state=0)


@pytest.fixture(scope="module")
def ranked(wards):
    # Normal data barely identify the kernels' α, and one excursion can fill a short chain.
    return bnp.OrderedClasses().fit(wards["stay"], group=wards["ward"], **LONG, thinning=5)


@pytest.mark.thorough
def test_groups_are_ranked_by_name_in_the_users_units(ranked, wards):
    table, less, equal = ranked.ranking(), ranked.prob_less(), ranked.prob_equal()
    # The ward of one patient may have a rank of its own.
    assert table["rank"].drop(40).rank(method="dense").to_dict() == {3: 2, 7: 3, 12: 1, 100: 1}
    np.testing.assert_allclose(table["mean"].drop(40), 50 + MEANS.drop(40).sort_index(), atol=1)
    assert min(less.loc[100, 3], less.loc[3, 7]) > 0.99
    assert equal.loc[12, 100] > 0.5
    np.testing.assert_allclose(less + less.T + equal, 1)
    assert (np.diff(ranked._recorded["atoms"], axis=2) >= 0).all()
    assert ranked.class_counts().idxmax() in (3, 4)
    assert ranked.risk() == ranked.risk(table) < ranked.risk((-MEANS).to_dict())
    assert ranked.risk([1] * 5) == pytest.approx(less.to_numpy().sum())
    assert ranked.plot().axes[2].get_ylabel() == "ward"


@pytest.mark.thorough
def test_new_subjects_follow_their_groups_distributions(ranked, wards):
    draws = ranked.posterior_predictive()[..., 0].stack(sample=["chain", "draw"]).to_pandas()
    means = draws.mean(axis=1).groupby(wards["ward"]).mean()
    np.testing.assert_allclose(means.drop(40), ranked.ranking()["mean"].drop(40), atol=0.2)
    assert draws.std(axis=1).median() == pytest.approx(3, abs=0.4)


@pytest.mark.thorough
def test_densities_and_the_likelihood_agree(ranked, wards):
    density = ranked.density(np.linspace(-20, 130, 301))["mean"]
    np.testing.assert_allclose(density.integrate("score"), 1, atol=0.003)
    means = (density * density["score"]).integrate("score")
    np.testing.assert_allclose(means, ranked.ranking()["mean"], atol=0.2)
    densities = ranked.density(wards["stay"][:3])["mean"].sel(group=wards["ward"][:3].to_numpy())
    pointwise = np.exp(ranked.log_likelihood()).mean(("chain", "draw"))
    np.testing.assert_allclose(np.diag(densities), pointwise[:3], rtol=1e-3)


@pytest.mark.parametrize("seed", range(5))
def test_the_ranking_has_the_least_risk_of_all(seed):
    classes = np.random.default_rng(seed).binomial(3, [0.1, 0.4, 0.45, 0.7], (30, 4))
    pairs = list(itertools.combinations(range(4), 2))

    def risk(ranks):
        signs = (
            (np.sign(classes[:, i] - classes[:, j]), np.sign(ranks[i] - ranks[j])) for i, j in pairs
        )
        return sum(abs(true - given).mean() for true, given in signs)

    less = rankings.less(classes)
    best = rankings.least_risk(classes, less)
    assert rankings.risk(less, best) == pytest.approx(risk(best))
    assert risk(best) == pytest.approx(min(map(risk, itertools.product(range(4), repeat=4))))


@pytest.mark.slow
def test_the_factor_model_with_missing_values_and_a_predictor_from_the_shell(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    table = bnp.datasets.procedures(8, 60)
    table["y2"] = table["y2"].map({1: "yes", 0: "no"})
    table.loc[::7, "y1"] = table.loc[::5, "y3"] = np.nan
    table.drop(columns="level").to_csv("data.csv", index=False)
    options = "--group procedure --group-predictors rating --max-classes 12 --no-progress-bar"
    options += " --num-chains 2 --num-warmup 400 --num-samples 100 --seed 1"
    assert cli.main(f"fit ordered-classes data.csv --out fit.nc {options}".split()) == 0
    fit = bnp.load("fit.nc")
    capsys.readouterr()
    assert cli.main(["table", "fit.nc", "ranking"]) == 0
    ranking = pd.read_csv(io.StringIO(capsys.readouterr().out), index_col="procedure")
    assert ranking["rank"][:4].max() < ranking["rank"][4:6].min() <= ranking["rank"][6:].min()
    assert ranking["mean"].mean() == pytest.approx(0, abs=1e-6)
    assert fit.summary().loc["loadings[y2]", "lower"] > 1
    assert_same_draws(fit.extend(3), fit.extend(1).extend(2))

    sites, rng = (
        {k: v[0, 0].astype(float) for k, v in fit._recorded.items()},
        np.random.default_rng(0),
    )
    weights = (np.exp(sites[f"{name}_log_weights"]) for name in ("atom", "kernel"))
    atom, kernel = (rng.choice(len(masses), 200_000, p=masses / masses.sum()) for masses in weights)
    score = rng.normal(
        sites["atoms"][int(sites["classes"][0]), atom], sites["kernels"][kernel] ** -0.5
    )
    means, y = sites["intercepts"] + sites["loadings"] * score[:, None], fit._training.values[1]
    center, scale = fit._training.center[0], fit._training.scale[0]
    noise = (sites["group_sharpness"][0] * sites["outcome_sharpness"][0]) ** -0.5
    each = stats.norm.cdf((2 * y[1:] - 1) * means[:, 1:]).prod(1)
    each *= stats.norm.pdf(y[0], center + scale * means[:, 0], scale * noise)
    assert fit.log_likelihood()[0, 0, 1].item() == pytest.approx(np.log(each.mean()), abs=0.05)


@pytest.mark.thorough
def test_a_binding_class_limit_warns(ranked):
    full = type(ranked)(bnp.OrderedClasses(3), ranked._training, ranked._chains)
    with pytest.warns(bnp.BayesnpWarning, match="limit of 3 classes.*max_classes=6"):
        full._warn()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: {"group": [1] * len(t)}, "1 different labels"),
        (lambda t: {"group": t["ward"].sort_index()}, "different indexes"),
        (lambda t: {"Y": t[["stay"]].assign(sex=np.resize(["f", "m"], len(t)))}, "no known order"),
        (lambda t: {"Y": t[["stay"]].assign(dead=0)}, "'dead' does not vary"),
        (lambda t: {"group_predictors": t[["stay"]]}, "'stay' of group_predictors varies"),
        (lambda t: {"group_predictors": MEANS[:4]}, "one row for '40'"),
    ],
)
def test_bad_input_is_refused_before_anything_compiles(wards, change, message):
    with compilations() as compiled, pytest.raises(bnp.InputError, match=message):
        bnp.OrderedClasses().fit(**{"Y": wards["stay"], "group": wards["ward"]} | change(wards))
    assert compiled == []
