"""Case mix, places and adjusted rates."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayesnp as bnp
from bayesnp.ranking import rankings
from tests.helpers import QUICK, compilations

LONG = QUICK | {"num_warmup": 300, "num_samples": 200, "thinning": 2}
LEVELS = np.array([-1.0, -1, -1, 0, 0, 0])


@pytest.fixture(scope="module")
def wards():
    """The three better wards take older patients, which hides their lead."""
    rng, ward = np.random.default_rng(0), np.repeat(range(6), 300)
    age = rng.normal(60 - 10 * LEVELS[::-1][ward], 10)
    latent = LEVELS[ward] - 0.1 * (age - age.mean()) + rng.normal(size=len(ward))
    return pd.DataFrame({"ward": ward, "age": age, "latent": latent, "well": latent > 0})


@pytest.mark.thorough
def test_rates_are_adjusted_for_case_mix(wards, tmp_path):
    given = {"group": wards["ward"], "predictors": wards[["age"]]}
    bnp.OrderedClasses().fit(wards["well"], **given, **LONG).save(tmp_path / "fit.nc")
    fit, ages = bnp.load(tmp_path / "fit.nc"), (wards["age"] - wards["age"].mean()).to_numpy()
    rates, table = fit.rates(), fit.ranking()
    assert np.ptp(rates["observed"]) < 0.12
    truth = special.ndtr(LEVELS[:, None] - 0.1 * ages).mean(1)
    np.testing.assert_allclose(rates["mean"], truth, atol=0.05)
    assert table["rank"].tolist() == [1, 1, 1, 2, 2, 2]
    assert table["rank_upper"][:3].max() == table["rank_lower"][3:].min() - 1 == 3
    assert fit.prob_top(3).tolist() == pytest.approx([0, 0, 0, 1, 1, 1])

    # The bins of case mix give the average over all subjects.
    sites, X = fit._recorded, fit._training.covariates.matrix
    scores = np.take_along_axis(sites["atoms"][..., 0], sites["classes"], 2) + sites["offsets"]
    chances = special.ndtr(scores[..., None] + (sites["coefficients"] @ X.T)[:, :, None])
    np.testing.assert_allclose(rates["mean"], chances.mean((0, 1, 3)), atol=0.001)
    own = chances[:, :, wards["ward"], wards.index]
    np.testing.assert_allclose(
        np.exp(fit.log_likelihood()), np.where(wards["well"], own, 1 - own), atol=1e-4
    )
    slope = fit.summary().loc[["coefficient[age]", "loadings[well]"], "mean"].prod()
    assert slope == pytest.approx(-0.1, rel=0.15)
    with pytest.raises(bnp.InputError, match="Name one of 'well'"):
        fit.rates("age")
    with pytest.raises(bnp.InputError, match="k "):
        fit.prob_top(7)


@pytest.mark.slow
@pytest.mark.parametrize("outcomes", [["latent"], ["noisy", "well", "cured"]], ids=len)
def test_the_likelihood_and_new_subjects_follow_the_case_mix(wards, outcomes):
    noise = np.random.default_rng(1).normal(0, 0.7, (3, len(wards))) + wards["latent"].to_numpy()
    table = wards.assign(noisy=noise[0], well=noise[1] > 0, cured=noise[2] > 1)
    given = {"group": table["ward"], "predictors": table[["age"]]}
    fit = bnp.OrderedClasses().fit(table[outcomes], **given, **LONG)
    assert fit.ranking()["rank"].tolist() == [1, 1, 1, 2, 2, 2]
    mean = LEVELS[table["ward"]] - 0.1 * (table["age"] - table["age"].mean()).to_numpy()
    simulated = fit.posterior_predictive().mean(("chain", "draw"))[:, 0]
    assert np.std(simulated.to_numpy() - mean) < 0.15
    if len(outcomes) == 1:
        truth = stats.norm.logpdf(table["latent"], mean)
    else:
        rates = special.ndtr((LEVELS[:, None] + mean - LEVELS[table["ward"]] - 1) / 1.49**0.5)
        np.testing.assert_allclose(fit.rates("cured")["mean"], rates.mean(1), atol=0.04)
        scores = mean + stats.norm.ppf(np.arange(0.5, 200) / 200)[:, None]
        each = stats.norm.pdf(table["noisy"], scores, 0.7)
        for name, cut in ("well", 0), ("cured", 1):
            each *= special.ndtr((2 * table[name].to_numpy() - 1) * (scores - cut) / 0.7)
        truth = np.log(each.mean(0))
    assert abs(fit.log_likelihood().mean(("chain", "draw")) - truth).mean() < 0.1


@pytest.mark.parametrize("seed", range(5))
def test_places_are_those_of_ties_broken_at_random(seed):
    rng = np.random.default_rng(seed)
    scores = rng.binomial(3, rng.random(5), (40, 5))
    places = rankings.place_probabilities(scores)
    broken = (scores + rng.random((2000, 40, 5))).argsort().argsort().reshape(-1, 5)
    np.testing.assert_allclose(places, np.eye(5)[broken].mean(0), atol=0.01)
    assert rankings.prob_top(places, 2).sum() == pytest.approx(2)
    for place, lower, upper in zip(places, *rankings.place_interval(places, 0.8), strict=True):
        assert place[: lower - 1].sum() <= 0.1 + 1e-9 <= place[:lower].sum() + 1e-8
        assert place[upper:].sum() <= 0.1 + 1e-8


@pytest.mark.parametrize(
    ("law", "size", "atoms"),
    [
        (stats.norm(), 4, 1),
        (stats.norm(0, np.repeat([0.5, 2], 200)), 40, 1),
        (stats.poisson(2), 40, 1),
        (stats.bernoulli(0, 0.5), 4, 1),
        (stats.lognorm(0.8), 4, 24),
        (stats.t(3), 40, 24),
    ],
)
def test_only_a_continuous_outcome_far_from_normal_gets_a_mixture(law, size, atoms, monkeypatch):
    monkeypatch.setattr(bnp.OrderedClasses, "_fit", lambda self, data, run: self._num_atoms(data))
    group = np.arange(400) // size
    y = group + law.rvs(400, np.random.default_rng(0))
    assert bnp.OrderedClasses().fit(y[:, None], group=group) == atoms


def test_groups_of_one_class_are_tied_only_if_their_scores_are_close():
    less = rankings.less_by_score(np.array([[0, 0, 0, 1]]), np.array([[0, 0.5, 2, 2.1]]), 1.0)
    assert less.tolist() == [[0, 0, 1, 1], [0, 0, 1, 1], [0, 0, 0, 1], [0, 0, 0, 0]]


@pytest.mark.parametrize(
    ("settings", "change", "message"),
    [
        ({"prior": "paper"}, lambda X: X, "no case mix"),
        ({"prior": "paper", "max_atoms": 1}, lambda X: None, "2 or more"),
        ({}, lambda X: X[1:], "1800 rows and predictors has 1799"),
        ({}, lambda X: X.mask(X > 90), "'age'.*missing"),
    ],
)
def test_a_bad_case_mix_is_refused_before_anything_compiles(wards, settings, change, message):
    given = {"group": wards["ward"], "predictors": change(wards[["age"]])}
    with compilations() as compiled, pytest.raises(bnp.InputError, match=message):
        bnp.OrderedClasses(**settings).fit(wards["well"], **given)
    assert compiled == []
