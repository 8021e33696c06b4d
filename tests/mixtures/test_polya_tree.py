"""PolyaTree against its closed form and the joint distribution, and its public interface."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayesnp as bnp
from bayesnp import cli
from bayesnp.models.mixtures import polya_tree, polya_tree_sampler
from bayesnp.models.mixtures.polya_tree import Prior
from tests.cases import SHORT, Case, fitted, quietly
from tests.helpers import shared_table
from tests.joint import PRESENT, Fault, JointTest

CASE = Case("polya-tree")


def test_with_a_fixed_normal_the_posterior_is_the_closed_form():
    """A correct sampler fails with probability 0.001."""
    y, cuts = np.random.default_rng(0).gamma(2, 3, 120), stats.norm(5, 4).ppf(np.arange(129) / 128)
    tree = bnp.PolyaTree(center=5, spread=4, concentration=0.5, growth=2, bounds=(None, None))
    fit = tree.fit(y, **SHORT | {"num_samples": 1000})
    masses, scores = np.exp(fit._recorded["log_masses"]).reshape(2000, -1), []
    for level in range(1, 8):
        counts = np.histogram(y, cuts[:: 128 >> level])[0].reshape(-1, 2) + 0.5 * level**2
        halves = masses.reshape(2000, -1, 2, 128 >> level).sum(-1)
        scores.extend(stats.beta(*counts.T).cdf(halves[..., 0] / halves.sum(-1)).T)
    assert min(stats.kstest(node_scores, "uniform").pvalue for node_scores in scores) > 0.001 / 127


def test_a_learned_centre_has_the_posterior_of_the_beta_functions():
    """A correct sampler fails with probability 0.001."""
    y = np.random.default_rng(0).gamma(4, 3, 120)
    tree = bnp.PolyaTree(spread=7, concentration=2, growth=2, bounds=(None, None))
    draws = tree.fit(y, **SHORT | {"num_samples": 1000}).idata.posterior["center"].to_numpy()
    scores = np.linspace(-2, 2, 33)
    centers, logs = y.mean() + y.std() * scores / 4, -(scores**2) / 2
    for k, center in enumerate(centers):
        normal = stats.norm(center, 7)
        logs[k] += normal.logpdf(y).sum()
        for level in range(1, 8):
            halves = np.histogram(normal.cdf(y), 2**level, (0, 1))[0].reshape(-1, 2)
            logs[k] += special.betaln(*(halves + 2 * level**2).T).sum()
    empirical_cdf = np.mean(draws.reshape(-1, 1) < centers + 1e-6, axis=0)
    assert abs(empirical_cdf - np.cumsum(special.softmax(logs))).max() < stats.kstwo.isf(
        0.001, 2000
    )


@pytest.mark.thorough
def test_rows_that_crowd_into_one_cell_get_a_warning():
    y = np.random.default_rng(0).lognormal(0, 2, 120)
    with pytest.warns(bnp.BayesnpWarning, match="one of the tree's 128 cells.*fit the log"):
        bnp.PolyaTree(bounds=(None, None)).fit(y, **SHORT)
    with pytest.warns(bnp.BayesnpWarning, match="100% of y.*in y's units"):
        bnp.PolyaTree(center=0, spread=1).fit(100 + np.log(y), **SHORT)
    bnp.PolyaTree().fit(np.log(y), **SHORT)


def test_the_density_integrates_to_1_and_agrees_with_the_cdf_and_quantiles():
    fit, grid = fitted(CASE), np.linspace(-1500, 1500, 20_000)
    density = fit.density(grid)["mean"].to_numpy()
    below = np.cumsum(density) * (grid[1] - grid[0])
    np.testing.assert_allclose(below[-1], 1, atol=1e-3)
    np.testing.assert_allclose(np.exp(fit.log_density(grid)), density, rtol=1e-5)
    np.testing.assert_allclose(fit.cdf(grid)["mean"], below, atol=1e-3)
    # In each draw, the quantile is below a point just when the cdf there is above its level.
    quantiles = fit._read("quantile", 0, np.array([0.3]), np.asarray)
    shares = fit._read("cdf", 0, quantiles.ravel(), np.asarray).reshape(20, 20)
    np.testing.assert_allclose(np.diagonal(shares), 0.3, atol=1e-4)


def test_rounded_values_make_no_spikes():
    y = np.random.default_rng(0).normal(0, 4, 120).round()
    fit = CASE.fit({"y": y}, num_samples=100)
    on, between = (fit.log_density(np.arange(-5, 5) + shift).mean() for shift in (0, 0.5))
    assert abs(on - between) < 0.1


def test_a_constant_and_a_table_without_the_column_are_refused():
    with quietly(), pytest.raises(bnp.InputError, match="one value only"):
        CASE.estimator.fit(np.ones(9))
    with pytest.raises(bnp.InputError, match="with the column 'score'"):
        fitted(CASE).density(pd.DataFrame({"a": [1], "b": [2]}))


def test_the_command_line_fits_and_gives_quantiles(tmp_path, capsys):
    data, out = str(tmp_path / "data.csv"), str(tmp_path / "fit.nc")
    CASE.data()["y"].assign(note="a").to_csv(data, index=False)
    short = ["--num-chains", "2", "--num-warmup", "20", "--num-samples", "10", "--out", out]
    assert cli.main(["fit", CASE.name, data, "--target", "score", *short]) == 0
    assert (
        cli.main(["predict", out, data])
        == cli.main(["table", out, "quantile", "--probs", "0.3"])
        == 0
    )
    assert "quantile,mean,lower,upper\n0.3," in capsys.readouterr().out


@pytest.mark.parametrize(
    "size", [pytest.param(5, marks=pytest.mark.thorough), pytest.param(4, marks=pytest.mark.slow)]
)
def test_the_sampler_keeps_the_joint_distribution_and_a_wrong_one_does_not(monkeypatch, size):
    monkeypatch.setattr(polya_tree, "GRID", (7, 5, 3, 3))
    monkeypatch.setattr(polya_tree, "SKEW_GRID", (5, 3, 3, 3, 5))
    means, scales = np.array([[0.5, 0.2, -0.5, 0.3, 0], [0.7, 0.4, 1, 0.4, 0.4]])[:, :size]
    prior = Prior(means, scales, np.zeros(8))

    def statistics(sites, data):
        kept = polya_tree_sampler.record(sites, data)
        logs = kept.pop("log_masses")
        score = (data["y"][0] - kept["center"]) / kept["spread"]
        return kept | {
            "first cell": logs[0],
            "evenness": logs.sum(),
            "deep split": abs(logs[2] - logs[3]),
            "score": score,
        }

    def twice(right, *args):
        return 2 * right(*args)

    faults = {"squared evidence": Fault(polya_tree_sampler, "log_evidence", twice)}
    data = {"present": PRESENT.astype(float), "prior": prior}
    joint = JointTest(polya_tree_sampler.sampler, data, statistics, faults, sweeps=4, refresh=True)
    assert joint.failures() == {}
    assert joint.failures("squared evidence")


@pytest.mark.slow
@pytest.mark.parametrize("column", ["eruptions", "waiting"])
def test_the_held_out_score_is_near_that_of_a_dp_mixture(column):
    """Near is within a tenth of a nat a row, in five folds."""
    y, scores = shared_table("faithful")[column], []
    run = {"seed": 0, "progress_bar": False}
    brief = {"num_chains": 2, "num_warmup": 500, "num_samples": 500}
    for fold in range(5):
        out = y.index % 5 == fold
        fits = bnp.PolyaTree().fit(y[~out], **run), bnp.DPMixture().fit(y[~out], **run, **brief)
        scores.append([fit.log_density(y[out]) for fit in fits])
    tree, mixture = np.concatenate(scores, axis=1)
    print(column, tree.mean(), mixture.mean(), stats.sem(tree - mixture))
    assert tree.mean() > mixture.mean() - 0.1
