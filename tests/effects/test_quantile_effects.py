"""Quantile treatment effects."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import bayesnp as bnp
from tests.helpers import QUICK, assert_same_draws, compilations

pytestmark = pytest.mark.optimised

OPTIONS = {"num_propensity_draws": 3, "propensity_thinning": 20}
CONFOUNDERS = ["x1", "x2", "x3"]


@pytest.fixture(scope="module")
def study():
    table = bnp.datasets.treatment_study(900, confounded=True)
    return table.assign(treated=table["treated"].map({0: "placebo", 1: "drug"}))


def fit_to(table, run=None, **settings):
    estimator = bnp.QuantileEffects(**OPTIONS | {"treated": "drug"} | settings)
    run = QUICK | (run or {})
    return estimator.fit(table[CONFOUNDERS], table["y"], treatment=table["treated"], **run)


@pytest.fixture(scope="module")
def effects(study):
    return fit_to(study)


@pytest.mark.thorough
def test_confounding_is_removed(effects, study):
    large, probs = bnp.datasets.treatment_study(200_000, True, seed=1), [0.25, 0.5, 0.75]
    true = large["y1"].quantile(probs) - large["y0"].quantile(probs)
    raw = study.groupby("treated")["y"].quantile(probs)
    assert (raw["drug"] - raw["placebo"] - true).min() > 0.7
    assert abs(effects.effects(probs)["mean"] - true).max() < 0.4
    assert effects.average_effect()["mean"] == pytest.approx(0.9, abs=0.3)
    assert list(effects.arms) == ["placebo", "drug"]
    assert "'drug' against 'placebo'" in repr(effects)
    for table in effects.effects(), effects.average_effect():
        assert "treated 'drug' less 'placebo'" in repr(table)


@pytest.mark.thorough
def test_the_score_balances_what_predicts_the_outcome(effects, study):
    def left_over(fit):
        """The arms' difference in the outcome's mean, adjusted for the propensity score."""
        base = 0.8 * study["x1"] + 0.6 * study["x2"] + 0.3 * study["x3"] ** 2
        scores = fit._training.scores.reshape(-1, len(study))
        terms = (np.c_[fit._training.arms.treated, np.vander(score, 4)] for score in scores)
        return np.mean([np.linalg.lstsq(design, base)[0][0] for design in terms])

    assert abs(left_over(effects)) < left_over(fit_to(study, balance=False)) / 2


@pytest.mark.thorough
def test_new_outcomes_follow_the_arm_and_the_propensity(effects, study):
    draws, y = effects.posterior_predictive().to_numpy(), study["y"]
    ranks = pd.Series((draws < y.to_numpy()).mean((0, 1)))
    for _, arm_ranks in ranks.groupby(study["treated"]):
        assert stats.kstest(arm_ranks, "uniform").pvalue > 1e-4
    within = pd.DataFrame({"y": y, "fitted": draws.mean((0, 1))}).groupby(study["treated"]).corr()
    assert within.min(axis=None) > 0.3


@pytest.mark.thorough
def test_the_results_agree_with_each_other(effects):
    grid = np.linspace(-20, 20, 161)
    pdf, cdf = effects.pdf(grid)["mean"], effects.cdf(grid)["mean"]
    np.testing.assert_allclose(pdf.integrate("y"), 1, atol=0.002)
    means = (pdf * pdf["y"]).integrate("y")
    assert means[1] - means[0] == pytest.approx(effects.average_effect()["mean"], abs=0.01)
    quantiles = effects.quantile()["mean"]
    np.testing.assert_allclose(quantiles[1] - quantiles[0], effects.effects()["mean"])
    np.testing.assert_allclose(
        np.interp(quantiles[0], grid, cdf[0]), quantiles["quantile"], atol=0.01
    )
    assert effects.summary().loc["effect[0.5]", "mean"] == pytest.approx(
        effects.effects(0.5)["mean"].item()
    )
    assert -2.1 < effects.log_likelihood().mean() < -1.4
    overlap = effects.overlap()
    assert overlap["rows"].sum() == 900
    assert overlap.loc["drug", "median"] > overlap.loc["placebo", "median"]
    assert effects.plot().axes[2].get_legend().get_title().get_text() == "treated"


@pytest.mark.thorough
def test_bins_of_the_score_stand_for_all_rows(study):
    fit = fit_to(study, population="empirical")
    chain, draw, training = 1, 7, fit._training

    def median(arm):
        mixture, turn = 2 * (3 * chain + draw % 3) + arm, draw // 3
        sites = {name: v[mixture, turn].astype(float) for name, v in fit._chains.sites.items()}
        units = training.units[chain, draw % 3, arm]
        matrix = np.linalg.inv(sites["root"].mT @ sites["root"])
        (xx, xy, _, yy), (mx, my) = matrix.reshape(-1, 4).T, sites["mean"].T
        deviation = ((training.scores[chain, draw % 3] - units.center[0]) / units.scale[0])[
            :, None
        ] - mx
        weights = special.softmax(
            sites["log_weights"] - deviation**2 / xx / 2 - np.log(xx) / 2, axis=1
        )
        mean, sd = my + xy / xx * deviation, np.sqrt(yy - xy**2 / xx)
        root = optimize.brentq(
            lambda y: (weights * special.ndtr((y - mean) / sd)).sum(1).mean() - 0.5, -9, 9
        )
        return units.center[1] + units.scale[1] * root

    median_effect = fit.idata.posterior["effect"].sel(quantile=0.5)[chain, draw]
    assert median_effect == pytest.approx(median(1) - median(0), abs=0.003)


@pytest.mark.slow
def test_populations(effects, study, tmp_path):
    empirical = fit_to(study, population="empirical")
    spread = [fit._quantiles((0.5,)).std((0, 1)).sum() for fit in (effects, empirical)]
    assert spread[0] > spread[1]
    assert_same_draws(empirical, fit_to(study, population=study))
    high = fit_to(study, population=study[study["x1"] > 1])
    assert (high.quantile()["mean"] - empirical.quantile()["mean"]).min() > 0.4
    high.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(bnp.load(tmp_path / "fit.nc").effects(), high.effects())


@pytest.mark.slow
def test_a_job_keeps_its_draws_when_combined_and_other_populations_are_refused(effects, study):
    second = fit_to(study, {"num_chains": 1, "first_chain": 1})
    np.testing.assert_allclose(*(f.idata.posterior["effect"][-1] for f in (second, effects)), 1e-4)
    fits = [fit_to(study, {"seed": k}, population=study.assign(x1=k)) for k in range(2)]
    with pytest.raises(bnp.InputError, match="data differ, in 'confounders'"):
        bnp.combine(fits)


@pytest.mark.slow
def test_extend_gives_the_longer_run(effects, study, tmp_path):
    fit_to(study, {"num_samples": 97}).save(tmp_path / "fit.nc")
    assert_same_draws(bnp.load(tmp_path / "fit.nc").extend(1).extend(2), effects)


@pytest.mark.slow
def test_all_mixtures_under_one_vmap(effects, study):
    fit = fit_to(study, {"chain_method": "vectorized"})
    np.testing.assert_allclose(fit.effects()["mean"], effects.effects()["mean"], atol=0.15)
    assert_same_draws(fit.extend(6), fit.extend(2).extend(4))


@pytest.mark.thorough
def test_estimators_as_settings_are_saved(study, tmp_path):
    stages = {"propensity": bnp.BinaryBART(50, shrinkage=3)}
    stages["outcome"] = bnp.DensityRegression(concentration_shape=3)
    with pytest.warns(bnp.BayesnpWarning, match="'placebo' counts as treated"):
        fit = fit_to(study, treated=None, **stages)
    assert fit.average_effect()["upper"] < 0
    fit.save(tmp_path / "fit.nc")
    assert bnp.load(tmp_path / "fit.nc").estimator == fit.estimator


@pytest.mark.thorough
def test_poor_overlap_and_a_point_mass_warn(study):
    apart = study.assign(treated=np.where(study["x1"] > 0, "drug", "placebo"))
    with pytest.warns(bnp.BayesnpWarning, match="overlap poorly"):
        fit_to(apart)
    with pytest.warns(bnp.BayesnpWarning, match="point mass"):
        fit = fit_to(study.assign(y=study["y"].clip(0)), bounds=(None, None))
    assert np.isfinite(fit.effects()).all(axis=None)


@pytest.mark.parametrize(
    ("change", "settings", "message"),
    [
        ({"treated": "drug"}, {}, "exactly two"),
        ({"treated": None}, {}, "treatment .* is missing"),
        ({}, {"treated": "pill"}, "Choose from 'drug', 'placebo'"),
        ({}, {"population": pd.DataFrame({"x1": [0]})}, "lacks the column 'x2'"),
        ({}, {"population": "all"}, "or a table"),
        ({}, {"outcome": bnp.DPMixture()}, "or a DensityRegression"),
    ],
)
def test_bad_input_is_refused_before_anything_compiles(study, change, settings, message):
    with compilations() as compiled, pytest.raises(bnp.InputError, match=message):
        fit_to(study.assign(**change), **settings)
    assert compiled == []


@pytest.mark.thorough
def test_a_confounder_may_share_the_treatments_name(study, effects):
    estimator, arm = effects.estimator, study["treated"].rename("x1")
    assert_same_draws(
        estimator.fit(study[CONFOUNDERS], study["y"], treatment=arm, **QUICK), effects
    )


def test_the_treatment_is_no_confounder(study):
    with pytest.raises(bnp.InputError, match="X holds the treatment"):
        bnp.QuantileEffects().fit(study, study["y"], treatment=study["treated"])
