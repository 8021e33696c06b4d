"""The causal forest through its public interface."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import bayesnp as bnp
from bayesnp.cli import main
from tests.cases import quietly
from tests.helpers import QUICK, assert_same_draws, mixed_table, rmse, stopped_after, truth

MODEL = bnp.CausalBART(20, 20)


def effect_of(X):
    return 1 + 3 * X["smoker"]


@pytest.fixture(scope="module")
def study():
    """High doses are treated more often, and raise the outcome."""
    X, y = mixed_table()
    chances = special.ndtr((X["dose"] - 25) / 25).rename("chance")
    treated = np.random.default_rng(1).random(len(X)) < chances
    arm = treated.map({True: "drug", False: "control"}).rename("arm")
    return X, (y + truth(X) + treated * effect_of(X)).rename("score"), arm, chances


def fit_of(study, model=MODEL, **changes):
    given = dict(zip(("X", "y", "treatment"), study, strict=False))
    with quietly():
        return model.fit(**given | QUICK | changes)


@pytest.fixture(scope="module")
def fit(study):
    return fit_of(study)


def test_it_removes_the_confounding_and_finds_who_benefits(fit, study):
    X, y, arm, _ = study
    effect, average = effect_of(X), fit.average_effect()
    assert y[arm == "drug"].mean() - y[arm == "control"].mean() > effect.mean() + 1.5
    assert average["lower"] < effect.mean() < average["upper"] < average["lower"] + 1.2
    assert average.index.name == "arm 'drug' less 'control'"
    assert rmse(fit.conditional_effects()["mean"], effect) < 0.6
    assert abs(fit.shap_values(X)).mean().idxmax() == "smoker"
    assert fit.partial_dependence("smoker")["mean"].tolist() == pytest.approx([1, 4], abs=0.7)
    for kind in "inclusion_proportion", "within_type", "metropolis", "split_probability":
        assert list(fit.importance(kind).index) == list(X)
    assert fit.importance("split_probability").sum() == pytest.approx(1)


def check_that_the_tables_agree(fit, X, arm):
    draws, by_row = fit.effect_draws(), fit.conditional_effects()
    for among, rows in ("all", arm > ""), ("treated", arm == "drug"), ("control", arm != "drug"):
        mean_draws = draws[..., rows.to_numpy()].mean("row")
        expected = [mean_draws.mean(), *mean_draws.quantile([0.1, 0.9])]
        np.testing.assert_allclose(fit.average_effect(0.8, among), expected, atol=1e-4)
    probes = fit.idata.posterior["effect"]
    np.testing.assert_allclose(probes, draws.sel(row=probes["probe_row"]), atol=1e-4)
    np.testing.assert_allclose(fit.conditional_effects(X[::-1])[::-1], by_row, atol=1e-4)
    expected = by_row["mean"].groupby(X["site"]).mean()
    for column in "site", X["site"], X["site"].to_numpy():
        np.testing.assert_allclose(fit.effects_by(column)["mean"], expected, atol=1e-4)


def test_its_tables_agree(fit, study):
    X, _, arm, _ = study
    check_that_the_tables_agree(fit, X, arm)
    means = fit.conditional_effects()["mean"]
    np.testing.assert_allclose(fit.shap_values(X).sum(axis=1), means - means.mean(), atol=1e-4)
    assert fit.overlap()["rows"].to_dict() == arm.value_counts().to_dict()
    assert fit.overlap().loc["drug", "median"] > 0.5 > fit.overlap().loc["control", "median"]


def test_subgroups_of_numbers_hold_the_rows_that_their_labels_say(study):
    X = study[0].assign(dose=study[0]["dose"].mask(study[0].index < 9))
    fit = fit_of(study, X=X)
    rows = fit.effects_by("dose")["rows"]
    assert rows.pop("(gaps)") == 9
    assert len(rows) == 4
    for label, count in rows.items():
        low, high = map(float, label[1:-1].split(", "))
        assert count == X["dose"].between(low, high, inclusive="right").sum() > 20
    assert fit.effects_by("smoker")["rows"].to_dict() == X["smoker"].value_counts().to_dict()
    assert fit.effects_by("seen")["rows"].sum() == 120
    assert fit.effects_by(X["noise"])["rows"].tolist() == [30] * 4
    with pytest.raises(bnp.InputError, match="no column 'age'"):
        fit.effects_by("age")
    with pytest.raises(bnp.InputError, match="119"):
        fit.effects_by(X["site"][1:])


def test_naming_the_other_arm_treated_changes_only_signs(fit, study):
    other = fit_of(study, bnp.CausalBART(20, 20, treated="control"))
    np.testing.assert_array_equal(other.effect_draws(), -fit.effect_draws())
    np.testing.assert_array_equal(other.shap_values(study[0]), -fit.shap_values(study[0]))
    among = other.average_effect(among="treated"), fit.average_effect(among="control")
    assert among[0]["upper"] == pytest.approx(-among[1]["lower"])
    assert list(other.arms) == ["drug", "control"]


def test_a_given_propensity_is_used_and_checked(study):
    X, _, arm, chances = study
    fit = fit_of(study, propensity=chances)
    np.testing.assert_allclose(fit.overlap()["median"], chances.groupby(arm).median(), atol=1e-5)
    assert rmse(fit.conditional_effects(X)["mean"], effect_of(X)) < 0.6
    with pytest.raises(bnp.InputError, match="not between 0 and 1 in row 7"):
        fit_of(study, propensity=chances.mask(X.index == 7, 1))


def test_it_shares_the_checks_of_quantile_effects(study):
    X, y, arm, _ = study
    for extra in arm, y:
        with pytest.raises(bnp.InputError, match="X holds the"):
            fit_of(study, X=X.join(extra))
    apart = (X["dose"] > 25).map({True: "b", False: "a"}).rename("arm")
    with pytest.warns(bnp.BayesnpWarning) as caught:
        MODEL.fit(X, y, treatment=apart, **QUICK)
    for words in "'b' counts as treated", "overlap poorly":
        assert sum(words in str(warning.message) for warning in caught) == 1


def test_the_prior_is_proper_if_no_confounder_varies(study, monkeypatch):
    X, y, arm, _ = study
    monkeypatch.setattr(bnp.CausalBART, "_fit", lambda self, training, _: self._prior(training))
    with pytest.warns(bnp.BayesnpWarning, match="No column of X varies"):
        prior = MODEL.fit(0 * X[["dose"]], y, treatment=arm, propensity=0.5)
    assert 0 < prior[-1] < 1


def test_a_stop_in_either_stage_loses_nothing(fit, study, tmp_path):
    for rounds in 1, 3:
        with stopped_after(rounds), pytest.raises(KeyboardInterrupt):
            fit_of(study, checkpoint=tmp_path)
    assert_same_draws(fit_of(study, checkpoint=tmp_path), fit)


def test_the_command_line_prints_effects(fit, study, tmp_path, capsys):
    fit.save(path := str(tmp_path / "fit.nc"))
    study[0].to_parquet(data := str(tmp_path / "new.parquet"))
    assert main(["predict", path, data, "--out", str(tmp_path / "new.csv")]) == 0
    written = pd.read_csv(tmp_path / "new.csv")
    np.testing.assert_allclose(written, fit.conditional_effects(), atol=1e-4)
    assert main(["table", path, "effects-by", "--column", "site"]) == 0
    assert capsys.readouterr().out.startswith("site,rows,mean,lower,upper\neast,")
    assert main(["table", path, "average-effect", "--among", "treated"]) == 0
    assert str(fit.average_effect(among="treated")["mean"])[:6] in capsys.readouterr().out


@pytest.mark.thorough
def test_two_classes_give_risk_differences(study, tmp_path):
    X, y, arm, chances = study
    labels = (y > y.median()).map({True: "yes", False: "no"})
    fit_of(study, y=labels).save(tmp_path / "fit.nc")
    fit = bnp.load(tmp_path / "fit.nc")
    check_that_the_tables_agree(fit, X, arm)
    assert 0 < fit.average_effect()["mean"] < 0.5
    assert "P(score is 'yes')" in repr(fit)
    title = f"{fit._training.arms.contrast}, on P(score is 'yes')"
    tables = fit.average_effect(), fit.effects_by("site"), fit.conditional_effects(), fit.summary()
    assert all(title in str(table) for table in (*tables, fit.partial_dependence("site")))
    assert fit.shap_values(X[:2]).attrs["contrast"] == fit.effect_draws().contrast == title
    assert fit.plot().axes[0].get_title() == title
    assert fit.plot_partial_dependence("site").get_suptitle() == title
    assert (fit.posterior_predictive() == labels.to_numpy()).mean() > 0.7
    assert -0.6 < fit.log_likelihood().mean() < 0

    given = fit_of(study, y=labels, propensity=chances)
    check_that_the_tables_agree(given, X.join(chances), arm)
    with pytest.raises(bnp.InputError, match="Pass propensity, or add the column 'chance'"):
        given.conditional_effects(X)
    check_that_the_tables_agree(fit_of(study, y=labels, propensity=0.5), X, arm)


@pytest.mark.slow
def test_groups_that_confound_and_groups_that_are_treated_whole():
    X, y = mixed_table(1200)
    rng, ward = np.random.default_rng(2), pd.Series(X.index % 30, name="ward")
    shifts = rng.normal(size=30)[ward]
    for treated, widths in (rng.normal(shifts) > 0, (0, 0.3)), (ward % 2 == 0, (0.8, 2.5)):
        outcome = y + shifts + 2 * treated
        fit = fit_of((X, outcome, treated), group=ward, num_warmup=500, num_samples=500)
        _, lower, upper = fit.average_effect(0.99)
        assert lower < 2 < upper
        assert widths[0] < upper - lower < widths[1]
        # Where wards are treated whole, the arms' mean shifts cannot be told from the effect.
        arm = pd.Series(treated).groupby(ward).mean() == 1
        is_whole = pd.Series(treated).groupby(ward).nunique().max() == 1
        identified = shifts[:30] - is_whole * pd.Series(shifts[:30]).groupby(arm).transform("mean")
        assert np.corrcoef(fit.group_effects()["mean"], identified)[0, 1] > 0.95


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesnp.ConvergenceWarning")
def test_small_groups_that_confound_are_warned_of_and_the_cure_works():
    X, y = mixed_table(1200)
    rng, pair = np.random.default_rng(2), pd.Series(X.index // 3, name="family")
    shifts, run = rng.normal(0, 0.5, 400)[pair], QUICK | {"num_warmup": 500}
    treated = pd.Series(rng.normal(2 * shifts) > 0)
    given = {"y": y + shifts + 2 * treated, "treatment": treated, "group": pair}
    with pytest.warns(bnp.BayesnpWarning, match="'family'.*share of treated rows"):
        assert MODEL.fit(X, **given, **run).average_effect()["lower"] > 2
    cured = fit_of((X.assign(share=treated.groupby(pair).transform("mean")),), **given | run)
    assert cured.average_effect(0.99)["lower"] < 2 < cured.average_effect(0.99)["upper"]
    treated = pd.Series(rng.random(1200) < 0.5)
    MODEL.fit(X, y + shifts + 2 * treated, treatment=treated, group=pair, **run)
