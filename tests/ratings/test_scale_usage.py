"""Scale usage's public interface. Tables of 300 × 5 on five levels share one compilation."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import bayesnp as bnp
from bayesnp import cli
from bayesnp.core.tables import table_names
from bayesnp.models.ratings import learned_prior
from bayesnp.models.ratings.cutpoint_priors import Parabola
from bayesnp.ratings import likelihood
from tests.helpers import QUICK, assert_same_draws, compilations

pytestmark = pytest.mark.filterwarnings("ignore:These questions cannot tell a habit")
WORDS = ["never", "seldom", "=sometimes", "often", "always"]
LONG = QUICK | {"num_warmup": 300, "num_samples": 300}


@pytest.fixture(scope="module")
def whole():
    return bnp.datasets.ratings(300, 5, 5).set_axis([f"r{i}" for i in range(300)])


@pytest.fixture(scope="module")
def ratings(whole):
    return whole.mask(np.random.default_rng(0).random(whole.shape) < 0.1)


@pytest.fixture(scope="module")
def survey(ratings):
    return bnp.ScaleUsage().fit(ratings, **LONG)


def correlations(covariance):
    scales = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))
    return covariance / scales[..., None] / scales[..., None, :]


@pytest.mark.thorough
def test_the_truth_is_found_and_named(survey, ratings):
    assert list(survey.levels) == [1, 2, 3, 4, 5]
    truth = [-10, -10 / 3, 10 / 3, 10, *np.linspace(-2, 4, 5)]
    estimates = pd.concat([survey.cutpoints(), survey.means()])["mean"].to_numpy()
    assert (abs(estimates - truth) <= 4 * survey.summary()["sd"][:9]).all()
    # A factor common to all questions is confounded with the respondent's location, so the data
    # identify only the contrasts' covariance.
    contrasts, places = np.eye(5) - 1 / 5, np.arange(5)
    true = contrasts @ (36 * 0.6 ** abs(places - places[:, None])) @ contrasts
    fitted = contrasts @ survey.covariance().to_numpy() @ contrasts
    spread = (contrasts @ survey.idata.posterior["covariance"].to_numpy() @ contrasts).std((0, 1))
    assert (abs(fitted - true) <= 4 * spread).all()
    assert (abs(fitted - np.trace(true) / 4 * contrasts) > 4 * spread).any()  # uncorrelated answers
    assert survey.covariance().loc["q3", "q3"] == pytest.approx(36, rel=0.35)
    draws = survey.idata.posterior["covariance"].to_numpy()
    np.testing.assert_allclose(survey.correlation(), correlations(draws).mean((0, 1)), atol=1e-5)
    assert survey.correlation().loc["q1", "q5"] < ratings.corr().loc["q1", "q5"]
    people = survey.respondents()
    assert people["location"].corr(ratings.mean(axis=1)) > 0.9
    middling = ratings.mean(axis=1).between(2, 4)  # answers at one end hide the scale
    assert people["scale"][middling].corr(ratings.std(axis=1)) > 0.7
    total = people["location"].var() + (people["location_sd"] ** 2).mean()
    assert total == pytest.approx(np.mean(survey._draws("location_sd") ** 2), rel=0.15)
    # Of the locations' variance and that common factor's, the data identify only the sum.
    common = survey._draws("location_sd") ** 2 + draws.mean((2, 3))
    true_common = 16 + np.mean(36 * 0.6 ** abs(places - places[:, None]))
    for habit, true in (common, true_common), (survey._draws("log_scale_sd"), 0.35):
        assert abs(habit.mean() - true) <= 3 * habit.std()
    assert survey.plot().axes[0].get_xticklabels()[0].get_text() == "q1"


@pytest.mark.thorough
def test_imputed_answers_beat_the_median(survey, ratings, whole):
    filled, hidden = survey.impute(), ratings.isna().to_numpy()
    np.testing.assert_array_equal(filled.to_numpy()[~hidden], whole.to_numpy()[~hidden])
    errors = [abs(guess - whole).to_numpy()[hidden].mean() for guess in (filled, ratings.median())]
    assert errors[0] < 0.8 * errors[1]
    chances = survey.answer_probabilities()
    assert (chances.idxmax(axis=1) == survey.impute("mode").stack()[chances.index]).all()


@pytest.mark.thorough
def test_predictive_checks(survey):
    check = survey.answer_frequencies(0.99)
    assert check["observed"].between(check["lower"], check["upper"]).all()
    np.testing.assert_allclose(check.groupby("question")[["observed", "mean"]].sum(), 1)
    draws = survey.posterior_predictive()
    assert (draws[..., 0] == 5).mean() == pytest.approx(check.loc[("q1", 5), "mean"], abs=0.005)
    assert survey.prior_predictive(20).shape == (1, 20, 300, 5)


@pytest.mark.slow
def test_the_likelihood_is_that_of_simulated_respondents(survey):
    sites = {name: draws[:1, :1] for name, draws in survey._recorded.items()}
    rng, count, training = np.random.default_rng(0), 400_000, survey._training
    errors = rng.multivariate_normal(np.zeros(5), np.linalg.inv(sites["precision"][0, 0]), count)
    shape = learned_prior.scale_df(sites["scale_spread"].item()) / 2
    scales = stats.invgamma(shape, scale=shape - 1).rvs((count, 1), rng) ** 0.5
    latent = sites["mean"][0, 0] + rng.normal(0, sites["location_sd"], (count, 1)) + scales * errors
    codes = np.searchsorted(sites["cutpoints"][0, 0], latent)
    shares = np.array(
        [((codes == answers) | (answers < 0)).all(1).mean() for answers in training.codes[:40]]
    )
    common = shares > 0.002
    exact = likelihood.by_respondent(sites, survey._data, 4096)[0, 0, :40]
    np.testing.assert_allclose(exact[common], np.log(shares[common]), atol=0.12)
    assert np.median(abs(survey.log_likelihood()[0, 0, :40] - exact)) < 0.1


@pytest.mark.thorough
def test_text_levels_and_dtypes_give_the_same_draws(survey, ratings):
    words = ratings.map(lambda x: WORDS[int(x) - 1], na_action="ignore")
    ordered = words.astype(pd.CategoricalDtype(WORDS, ordered=True))
    with compilations() as compiled:
        fits = [bnp.ScaleUsage(WORDS).fit(words, **LONG), bnp.ScaleUsage().fit(ordered, **LONG)]
        fits.append(bnp.ScaleUsage(range(5)).fit((ratings - 1).astype("Int8"), **LONG))
    assert compiled == []
    for fit in fits:
        assert_same_draws(fit, survey)
    assert fits[0].impute().loc["r0"].isin(WORDS).all()


@pytest.mark.thorough
def test_an_unused_level_and_odd_respondents(whole):
    odd = whole.replace(2, 1).astype(float)
    odd.iloc[0], odd.iloc[1], odd.iloc[2] = 5, 3, np.nan
    fit = bnp.ScaleUsage().fit(odd, **QUICK)
    assert len(fit.levels) == 5
    assert 0 < np.diff(fit.cutpoints()["mean"])[0] < 0.2
    assert np.isfinite(fit.respondents()).all(axis=None)
    assert fit.respondents().loc["r0", "location"] > 3


def test_three_levels_one_row_and_one_question():
    once = QUICK | {"num_chains": 1, "num_warmup": 0, "num_samples": 1}
    fit = bnp.ScaleUsage(3).fit([[2]], **once)
    assert fit.idata.posterior["covariance"].shape == (1, 1, 1, 1)
    assert fit.cutpoints()["mean"].tolist() == [-10, 10]


def test_the_parabola_is_rossis():
    k, prior = np.arange(1.0, 10), Parabola(8)

    def cutpoints(b):
        values = b * k + 0.05 * k**2
        return values - values.mean()

    matched = cutpoints(optimize.brentq(lambda b: cutpoints(b).var() - k.var(), 0, 2))
    shares = np.float32(np.diff(matched) / np.ptp(matched))
    free = prior.to_free(shares)
    assert prior.most * np.tanh(free / 2) == pytest.approx(0.05, rel=1e-4)
    np.testing.assert_allclose(np.exp(prior.log_shares(free)), shares, rtol=1e-4)


@pytest.mark.slow
def test_no_default_from_the_shell_saved_and_extended(ratings, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (ratings - 3).to_csv("data.csv", index=False)
    options = (
        "--levels=-2,-1,0,1,2 --sampler decomposition --cutpoints quadratic --cutpoint-bound 5 "
        "--gap-shape 2 --mean-variance 9 --covariance-df 12 --covariance-scale 30 --rho 0.8 "
        "--location-variance 4 --scale-df 6 --decomposition optimal --no-progress-bar "
        "--num-chains 1 --num-warmup 200 --num-samples 100 --seed 1"
    )
    assert cli.main(f"fit scale-usage data.csv --out fit.nc {options}".split()) == 0
    fit = bnp.load("fit.nc")
    assert abs(fit.summary().loc["curvature", "mean"]) < 0.06
    capsys.readouterr()
    for name in table_names(fit):
        assert cli.main(["table", "fit.nc", name]) == 0
        assert len(pd.read_csv(io.StringIO(capsys.readouterr().out))) == len(getattr(fit, name)())
    longer = fit.estimator.fit(ratings - 3, **vars(fit._chains.run) | {"num_samples": 110})
    assert_same_draws(fit.extend(10), longer)
    np.testing.assert_array_equal(fit.extend(10).respondents(), longer.respondents())


@pytest.mark.parametrize(
    ("value", "settings", "message"),
    [
        (99, {}, "'q2' is outside the scale in row 'r7': '99'"),
        (-1, {}, "'q2' is outside the scale in row 'r7'"),
        (6, {"levels": 5}, "'q2' is outside the scale in row 'r7'"),
        (2.5, {}, "'q2' is not a whole number in row 'r7'"),
        (np.inf, {}, "'q2' is not a whole number in row 'r7'"),
        ("no idea", {}, "'no idea'.*give levels"),
        (1, {"levels": 2}, "3 to 201"),
        (1, {"levels": [1, 2, 2, 3]}, "different answers"),
        (1, {"covariance_df": 6}, "give over 6"),
        (1, {"gap_shape": [1, 2]}, "Give 1 or 3"),
        (1, {"mean_variance": np.eye(2)}, "5 × 5"),
        (1, {"prior": "learned", "scale_df": 4}, "scale_df belongs to the paper's"),
        (1, {"rho": 0}, "above 0 and at most 1"),
    ],
)
def test_bad_input_is_refused_before_anything_compiles(whole, value, settings, message):
    spoilt = whole.astype(object)
    spoilt.loc["r7", "q2"] = value
    with compilations() as compiled, pytest.raises(bnp.InputError, match=message):
        bnp.ScaleUsage(**settings).fit(spoilt)
    assert compiled == []
