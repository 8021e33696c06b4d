"""ProbitStickRegression's public interface. Quick tests reuse test_contract.py's compiled case."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayesnp as bnp
from bayesnp import cli
from bayesnp.mixtures import measures
from bayesnp.models.mixtures.probit_stick import Sticks
from bayesnp.models.mixtures.probit_stick_table import Rows, Table
from tests.cases import Case, fitted, quietly
from tests.helpers import mixed_table, shared_table

CASE = Case("probit-stick-regression")
RUN = {"num_chains": 2, "num_warmup": 1000, "num_samples": 1000, "seed": 0, "progress_bar": False}


def two_of_fifteen(num_rows, seed):
    """x0 sets the chance of each of two modes, and x1 separates them."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.random((num_rows, 15))).add_prefix("x")
    upper = rng.random(num_rows) < special.expit(5 * (X["x0"] - 0.5))
    return X, np.where(upper, rng.normal(1 + 2 * X["x1"], 0.3), rng.normal(-1 - X["x1"], 0.5))


def held_out(fit, X, y):
    """The mean log density of a `DensityRegression`, which has no method for it."""
    points = fit._training.units.to_model(np.column_stack([X, y]))
    reader = measures.conditional_log_density
    logs = fit._measures.read(reader, points, reduce=lambda v: special.logsumexp(v, (0, 1)))
    return logs - np.log(fit._measures.log_weights[..., 0].size * fit._outcome.scale)


def test_it_includes_the_columns_that_matter_by_their_names():
    inclusion = CASE.fit(num_warmup=400, thinning=10).inclusion()
    assert list(inclusion.index) == ["dose", "site", "smoker", "seen", "noise"]
    assert inclusion[:3].min() > 0.95
    assert inclusion[3:].max() < 0.5


@pytest.mark.slow
def test_no_column_is_included_for_an_outcome_that_ignores_them():
    y = np.random.default_rng(0).gamma(2, size=120)
    inclusion = CASE.fit(CASE.data() | {"y": y}, num_warmup=500, num_samples=1000).inclusion()
    print(inclusion)
    assert inclusion.max() < 0.5


def test_a_density_integrates_to_1_and_agrees_with_log_density():
    fit, X = fitted(CASE), CASE.data()["X"][:4]
    grid = np.linspace(-6000, 6000, 3001)
    density = fit.pdf(X, grid)["mean"]
    np.testing.assert_allclose(density.integrate("y"), 1, atol=2e-3)
    expected = np.log(density.sel(y=grid[1520]))
    np.testing.assert_allclose(fit.log_density(X, [grid[1520]] * 4), expected, atol=1e-3)


def test_a_constant_column_is_never_included():
    X, y = mixed_table()
    assert CASE.fit({"X": X.assign(fixed=2.0), "y": y}).inclusion()["fixed"] == 0
    with pytest.raises(bnp.InputError, match="No column of X varies"):
        CASE.fit({"X": np.ones(120), "y": y})


@pytest.mark.thorough
def test_an_exact_line_on_collinear_columns_is_found():
    """Empty sticks have wild lines from the prior, which take many draws to average out."""
    X = mixed_table()[0].assign(noise=lambda table: 2 * table["dose"])
    fit = CASE.fit({"X": X, "y": np.sqrt(2) * X["dose"]}, num_warmup=500, num_samples=500)
    np.testing.assert_allclose(fit.predict(X), np.sqrt(2) * X["dose"], atol=0.5)


def test_an_outlier_gets_a_stick_of_its_own():
    X, y = mixed_table()
    fit = CASE.fit({"X": X, "y": y.mask(y.index == 7, 99_999)}, num_warmup=300)
    assert (fit.partition() == fit.partition()[7]).sum() == 1


def test_the_moves_read_the_models_likelihood_however_many_terms_are_included():
    rng = np.random.default_rng(0)
    included, (x, y) = np.int32([1, 0, 1, 1, 0, 1, 1]), np.split(rng.normal(size=(8, 9)), [7])
    decay, center, slopes = rng.random((3, 5, 7)) * included / 3
    sticks = Sticks(rng.normal(size=5), decay, center, rng.normal(size=5), slopes, rng.random(5))

    @jax.jit
    def both(sticks, data):
        table = Table.of(sticks._asdict() | {"breaks": 3})
        rows = Rows.of(table, included, data)
        of_moves = jax.numpy.log(rows.likelihood(table)) + rows.log_unit - np.log(2 * np.pi) / 2
        return of_moves, sticks.ending_at(4).curves(data["x"]).log_pdf(data["y"])

    np.testing.assert_allclose(*both(sticks, {"x": x, "y": y[0], "rounding": 0.0}), atol=1e-5)


def test_the_command_line_fits_and_lists_the_columns(tmp_path, capsys):
    X, y = mixed_table()
    X.assign(score=y).to_csv(data := str(tmp_path / "data.csv"), index=False)
    short = ["--num-chains", "2", "--num-warmup", "20", "--num-samples", "10"]
    out = str(tmp_path / "fit.nc")
    assert cli.main(["fit", CASE.name, data, "--target", "score", "--out", out, *short]) == 0
    capsys.readouterr()
    assert cli.main(["table", out, "inclusion"]) == 0
    assert capsys.readouterr().out.startswith("column,inclusion\ndose,")


@pytest.mark.slow
def test_it_finds_two_columns_of_fifteen_and_beats_density_regression():
    train, new = two_of_fifteen(1000, 1), two_of_fifteen(1000, 2)
    fit = bnp.ProbitStickRegression().fit(*train, **RUN)
    with quietly():
        other = bnp.DensityRegression().fit(*train, **RUN | {"num_warmup": 300, "num_samples": 100})
    gain = fit.log_density(*new) - held_out(other, *new)
    print(
        fit._verdicts, fit.inclusion(), fit.log_density(*new).mean(), gain.mean(), stats.sem(gain)
    )
    assert fit.inclusion()[:2].min() > 0.95
    assert fit.inclusion()[2:].max() < 0.5
    assert gain.mean() > 3 * stats.sem(gain)


@pytest.mark.slow
def test_it_is_as_good_as_density_regression_on_dunsons_table():
    table, new = shared_table("dunson"), bnp.datasets.dunson(2000, seed=1)
    # Run to convergence, since a short run's Monte Carlo error is as large as the tolerance.
    fit = bnp.ProbitStickRegression().fit(table[["x"]], table["y"], seed=0, progress_bar=False)
    other = bnp.DensityRegression().fit(table[["x"]], table["y"], **RUN)
    log_density = fit.log_density(new[["x"]], new["y"])
    gain = log_density - held_out(other, new[["x"]], new["y"])
    print(fit._verdicts, log_density.mean(), gain.mean(), stats.sem(gain))
    assert gain.mean() > -2 * stats.sem(gain)


@pytest.mark.slow
def test_a_default_fit_raises_its_truncation_if_it_needs_it(monkeypatch):
    """Four parallel lines, and an initial truncation level of three."""
    usual, rng = bnp.ProbitStickRegression._truncation.fget, np.random.default_rng(0)
    small = property(lambda self: usual(self)._replace(size=self.max_clusters or 3))
    monkeypatch.setattr(bnp.ProbitStickRegression, "_truncation", small)
    x = rng.random(120)
    y = rng.normal(np.arange(120) % 4 + x, 0.05)
    run = {"num_chains": 2, "max_sweeps": 2000, "seed": 0, "progress_bar": False}
    with quietly():
        fit = bnp.ProbitStickRegression().fit(x, y, **run)
    assert fit.estimator.max_clusters == 6
    assert fit.cluster_counts().idxmax() == 4
