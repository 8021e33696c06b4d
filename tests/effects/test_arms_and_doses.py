"""The causal forest with several arms, doses and surveys, and the checks of its adjustment."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import bayesnp as bnp
from bayesnp.cli import main
from bayesnp.effects.confounders import dose_weights
from bayesnp.inputs.tables import as_table
from bayesnp.inputs.treatments import read_propensities, read_treatment
from tests.cases import quietly
from tests.effects.test_causal_bart import MODEL, fit_of, study  # noqa: F401
from tests.helpers import QUICK, mixed_table, rmse, truth

X, Y = mixed_table()
TABLE, ROWS = as_table(X), np.arange(len(X))


def read(values, control=None, treated=None, dose=False):
    return read_treatment(pd.Series(values, name="mg"), TABLE, control, treated, dose)


@pytest.mark.parametrize(
    ("values", "settings", "words"),
    [
        (ROWS / 7, {}, "'mg' has 120 distinct numbers.*dose=True"),
        (ROWS % 2, {"dose": True}, "leave out dose=True"),
        (ROWS % 3, {"treated": 1}, "treated is for two"),
        (ROWS % 3, {"control": 7}, "control is 7. Choose from"),
        (ROWS % 2, {"control": 1, "treated": 1}, "both 1"),
        (np.array(["a", "b", "B "])[ROWS % 3], {}, "capitals or spaces"),
        (np.where(ROWS < 2, 2, ROWS % 2), {}, "at least 3 rows"),
        (ROWS, {"dose": True, "control": "low"}, "Give a dose"),
    ],
)
def test_a_treatment_that_cannot_be_read_is_refused(values, settings, words):
    with pytest.raises(bnp.InputError, match=words):
        read(values, **settings)


def test_the_control_is_the_one_that_is_named_or_sounds_like_one():
    arms = np.array(["high", "placebo", "low"])[ROWS % 3]
    for given, labels in (None, ("placebo", "high", "low")), ("low", ("low", "high", "placebo")):
        found = read(arms, given)
        assert found.labels == labels
        np.testing.assert_array_equal(np.array(labels)[found.codes], arms)
    assert read(ROWS % 2, control=1).labels == (1, 0)
    doses = read(ROWS * (ROWS > 100), dose=True)
    assert (doses.control, doses.treated) == (0, 110)


def test_the_propensities_of_several_arms_go_by_label_and_sum_to_1():
    columns = read_propensities({"b": 0.5, "c": 0.2, "a": 0.3}, ("a", "b", "c"), TABLE)
    assert [column[0] for column in columns] == [0.3, 0.5, 0.2]
    for given, words in (0.5, "a dict with the keys"), ({1: 0.5, 2: 0.5, 3: 0.5}, "is not 1"):
        with pytest.raises(bnp.InputError, match=words):
            read_propensities(given, (1, 2, 3), TABLE)


@pytest.fixture(scope="module")
def fit(study):  # noqa: F811
    return fit_of(study, propensity=study[3])


def test_balance_is_that_of_inverse_propensity_weights(fit, study):  # noqa: F811
    _, _, arm, chances = study
    np.testing.assert_allclose(fit.propensity(), chances, atol=1e-6)
    treated, table = arm == "drug", fit.balance()
    for name, x in ("dose", X["dose"]), ("site: east", X["site"] == "east"):
        spread = np.sqrt(x.groupby(arm).var(ddof=0).mean())
        weights = {"all": 1, "treated": chances}
        for among, target in weights.items():
            w = target / chances.where(treated, 1 - chances)
            means = (w * x).groupby(arm).sum() / w.groupby(arm).sum()
            assert fit.balance(among=among).loc[name, "after"] == pytest.approx(
                means.diff().iloc[1] / spread, abs=1e-4
            )
        assert table.loc[name, "before"] == pytest.approx(
            x.groupby(arm).mean().diff().iloc[1] / spread, abs=1e-4
        )
    assert table.loc["dose", "before"] > 2 * abs(table.loc["dose", "after"])
    holes = fit.balance(pd.DataFrame({"a": X["dose"].mask(treated & (X.index < 60)), "one": 1}))
    assert holes.loc["a: missing", "before"] > 1
    assert holes.loc["one"].tolist() == [0, 0]
    assert fit.plot_balance(most=3).axes[0].get_yticklabels()[-1].get_text() == "dose"
    with pytest.raises(bnp.InputError, match="119"):
        fit.balance(X[1:])


def test_potential_outcomes_differ_by_the_effect_and_fit_the_rows(fit, study):  # noqa: F811
    _, y, arm, chances = study
    draws = fit.potential_outcomes(draws=True)
    np.testing.assert_allclose(draws.diff("arm").squeeze("arm"), fit.effect_draws(), atol=1e-4)
    means = fit.potential_outcomes()["mean"]
    assert rmse(means.loc[list(zip(arm, X.index, strict=True))].to_numpy(), y) < y.std() / 3
    np.testing.assert_allclose(fit.potential_outcomes(X.join(chances))["mean"], means, atol=1e-4)
    average = fit.potential_outcomes(average=True, draws=True)
    np.testing.assert_allclose(average, draws.mean("row"), atol=1e-4)
    with pytest.raises(bnp.InputError, match="needs a binary outcome"):
        fit.average_effect(kind="ratio")


def test_the_e_value_is_vanderweele_and_dings(fit, study):  # noqa: F811
    table, effect = fit.sensitivity(), fit.average_effect()
    ratios = np.exp(0.91 * effect[["mean", "lower"]].to_numpy() / study[1].std(ddof=0))
    np.testing.assert_allclose(table["e_value"], ratios + np.sqrt(ratios * (ratios - 1)))
    other = fit_of(study, bnp.CausalBART(20, 20, control="drug"), propensity=1 - study[3])
    np.testing.assert_allclose(other.sensitivity()["e_value"], table["e_value"], rtol=1e-3)
    null = fit_of(study, y=Y, treatment=ROWS % 2, propensity=0.5).sensitivity(0.9999)
    assert null.loc["limit", "e_value"] == 1


def test_a_survey_gives_the_populations_average_on_any_scale(fit, study):  # noqa: F811
    weights = 1 + 9.0 * X["smoker"]
    weighted, scaled = (
        fit_of(study, propensity=study[3], sampling_weights=k * weights) for k in (1, 1000)
    )
    np.testing.assert_allclose(weighted.average_effect(), scaled.average_effect())
    np.testing.assert_array_equal(weighted.effect_draws(), fit.effect_draws())
    effects, draws = fit.conditional_effects()["mean"], weighted.average_effect(draws=True)
    fixed = np.average(effects, weights=weights)
    assert abs(draws.mean() - fixed) < draws.std() < fixed - fit.average_effect()["mean"]
    assert draws.std() > np.linalg.norm(weights * (effects - fixed)) / weights.sum()
    equal = fit_of(study, propensity=study[3], sampling_weights=0 * weights + 7)
    added = equal.average_effect(draws=True) - fit.average_effect(draws=True)
    assert abs(added.mean()) < 0.03
    assert added.std() == pytest.approx(effects.std() / 120**0.5, rel=0.3)
    np.testing.assert_allclose(weighted.idata.posterior["average_effect"], draws)
    np.testing.assert_allclose(weighted.effects_by(["all"] * 120, draws=True).squeeze(), draws)


def test_weights_that_x_does_not_explain_correct_the_average_and_are_warned_of():
    treated, weights = ROWS % 2, 1 + 9.0 * (ROWS % 3 == 0)
    with pytest.warns(bnp.BayesnpWarning) as caught:
        fit = MODEL.fit(
            X,
            Y + (treated - 0.5) * weights,
            treatment=treated,
            propensity=0.5,
            sampling_weights=weights,
            **QUICK,
        )
    assert any("Add the weights" in str(warning.message) for warning in caught)
    for among in "all", "treated":
        lower, upper = fit.average_effect(among=among)[["lower", "upper"]]
        assert weights.mean() < lower < np.average(weights, weights=weights) < upper
    np.testing.assert_allclose(fit.effects_by(treated)["mean"], (lower + upper) / 2, rtol=0.05)


def test_a_propensity_may_go_by_label_and_one_of_the_wrong_arm_is_warned_of(fit, study):  # noqa: F811
    X, y, arm, chances = study
    by_label = fit_of(study, propensity={"control": 1 - chances, "drug": chances})
    np.testing.assert_allclose(by_label.propensity(), fit.propensity(), atol=1e-6)
    with pytest.raises(bnp.BayesnpWarning, match="may be that of another arm"):
        MODEL.fit(X, y, treatment=arm == "drug", propensity=1 - chances)


def test_a_doses_weights_balance_and_do_no_harm_where_most_doses_are_0():
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, 2000))
    for dose, expected in (x / 2 + noise, x / 2), (np.exp(noise) * (noise > 0.8), x / 50):
        spread = np.cov(x, dose, aweights=dose_weights(dose, expected))
        assert abs(spread[0, 1]) < 0.1 * np.sqrt(spread[0, 0] * spread[1, 1])


@pytest.mark.thorough
def test_three_confounded_arms(tmp_path, capsys):
    utilities = np.c_[0 * ROWS, X["dose"] / 25 - 1, 1 - X["dose"] / 25]
    codes = np.argmax(utilities + np.random.default_rng(0).gumbel(size=(120, 3)), 1)
    arm = pd.Series(np.array(["placebo", "high", "low"])[codes], name="drug")
    effects = pd.DataFrame({"placebo": 0.0, "high": 1 + 3 * X["smoker"], "low": -2.0})
    y = Y + truth(X) + effects.to_numpy()[ROWS, codes]
    fit_of((X, y, arm)).save(path := str(tmp_path / "fit.nc"))
    fit = bnp.load(path)
    table, chances = fit.average_effect(0.99), fit.propensity()
    assert effects.mean()[table.index].between(table["lower"], table["upper"]).all()
    assert (table["upper"] - table["lower"] < 2).all()
    np.testing.assert_allclose(fit.average_effect(0.99, arm="low"), table.loc["low"])
    for among, rows in (
        ("all", ROWS >= 0),
        ("treated", arm == "high"),
        ("control", arm == "placebo"),
    ):
        expected = fit.effect_draws(arm="high")[..., np.asarray(rows)].mean("row")
        np.testing.assert_allclose(
            fit.average_effect(among=among, draws=True).sel(arm="high"), expected, atol=1e-4
        )
    np.testing.assert_allclose(chances.sum(axis=1), 1)
    assert rmse(chances.to_numpy(), special.softmax(utilities, 1)) < 0.13
    assert fit.overlap().loc[("low", "low"), "rows"] == np.sum(arm == "low")
    assert (
        fit.balance().loc[("high", "dose"), "before"]
        > 0
        > fit.balance(arm="low").loc["dose", "before"]
    )
    means, shap = fit.conditional_effects(X).loc["high", "mean"], fit.shap_values(X)["high"]
    np.testing.assert_allclose(shap.sum(axis=1), means - means.mean(), atol=1e-4)
    assert abs(shap).mean().idxmax() == "smoker"
    assert fit.effects_by("smoker")["mean"].idxmax() == ("high", True)
    np.testing.assert_allclose(
        fit.potential_outcomes(X[::-1])["mean"].sort_index(),
        fit.potential_outcomes()["mean"].sort_index(),
        atol=1e-4,
    )
    assert fit.sensitivity().shape == (4, 3)
    assert len(fit.plot().axes) == 4
    assert main(["table", path, "average-effect", "--arm", "low"]) == 0
    assert str(table.loc["low", "mean"])[:6] in capsys.readouterr().out
    assert main(["table", path, "potential-outcomes", "--average"]) == 0
    assert len(capsys.readouterr().out.splitlines()) == 4
    with pytest.raises(bnp.InputError, match="which is the control"):
        fit.average_effect(arm="placebo")
    with pytest.raises(bnp.InputError, match="need shared forests"):
        fit_of((X, y, arm), bnp.CausalBART(forests="separate"))


@pytest.mark.thorough
def test_a_confounded_dose_with_a_peak(tmp_path):
    dose = pd.Series(X["dose"] / 25 + np.random.default_rng(0).normal(size=120), name="mg")
    y = Y + truth(X) + 3 * np.exp(-((dose - 1) ** 2))
    fit_of((X, y, dose), bnp.CausalBART(20, 20, dose=True)).save(tmp_path / "fit.nc")
    fit, grid = bnp.load(tmp_path / "fit.nc"), np.array([0, 0.5, 1, 1.5, 2])
    curve, expected = (
        fit.dose_response(grid, 0.99),
        2 * truth(X).mean() + 3 * np.exp(-((grid - 1) ** 2)),
    )
    assert curve["mean"].idxmax() == 1
    assert pd.Series(expected, grid).between(curve["lower"], curve["upper"]).all()
    steps = fit.dose_response(fit.arms, draws=True).diff("mg").squeeze("mg")
    np.testing.assert_allclose(fit.average_effect(draws=True), steps, atol=1e-4)
    assert fit.average_effect(arm=1)["lower"] > 0
    assert fit.propensity().corr(X["dose"]) > 0.7
    assert fit.balance().loc["dose", "before"] == pytest.approx(dose.corr(X["dose"]), abs=1e-4)
    assert fit.overlap()["rows"].sum() == 120
    assert fit.plot().axes[0].get_xlabel() == "mg"
    with pytest.warns(bnp.BayesnpWarning, match="mg of 9.0 lies outside"):
        fit.dose_response([1, 9])


@pytest.mark.slow
def test_a_treatments_slope_varies_by_site():
    X, y = mixed_table(1200)
    rng, site = np.random.default_rng(2), pd.Series(X.index % 20, name="clinic")
    slopes, treated = rng.normal(2, 1, 20), pd.Series(rng.random(1200) < 0.5, name="drug")
    given = {
        "y": y + treated * slopes[site],
        "treatment": treated,
        "group": site,
        "propensity": 0.5,
    }
    fit = fit_of((X,), **given, slopes="drug", num_warmup=500, num_samples=300)
    assert fit.idata.posterior["slope_scale"].mean() == pytest.approx(slopes.std(), rel=0.25)
    assert rmse(fit.effects_by("clinic")["mean"], slopes) < 0.15
    np.testing.assert_allclose(
        fit.average_effect(draws=True), fit.effect_draws().mean("row"), atol=1e-4
    )
    with quietly():
        new = fit.conditional_effects(X[:1], group="new").iloc[0]
    assert new["lower"] < slopes.mean() - 1 < slopes.mean() + 1 < new["upper"]
