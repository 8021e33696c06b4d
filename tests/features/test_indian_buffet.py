"""IndianBuffet through its public interface. Quick tests reuse test_contract.py's compiled case."""

import numpy as np
import pandas as pd
import pytest

import bayesnp as bnp
from bayesnp import cli
from bayesnp.core.tables import table_names
from bayesnp.features import alignment, outliers
from bayesnp.features.alignment import Features
from tests.cases import Case, fitted, quietly
from tests.helpers import QUICK

CASE = Case("indian-buffet")
IMAGES = np.zeros((4, 6, 6))
IMAGES[0, :4, :3] = IMAGES[1, 2:5, 1:5] = IMAGES[3, :, 4] = IMAGES[3, 4] = 1
IMAGES[2] = np.eye(6) + np.eye(6, k=1)
IMAGES = IMAGES.reshape(4, 36)


def noisy_sums(num_rows, seed):
    """Each row has each image by the toss of a coin. Also the sums without their noise."""
    rng = np.random.default_rng(seed)
    sums = (rng.random((num_rows, 4)) < 0.5) @ IMAGES
    return rng.normal(sums, 0.5), sums


def recovers(fit):
    """Whether four features are common, and they round to the images."""
    common = fit.features()[fit.assignments().mean() > 0.1].to_numpy()
    return sorted((common.round() + 0).tolist()) == sorted(IMAGES.tolist())


def test_two_features_are_found_in_the_users_units():
    rng, truth = np.random.default_rng(0), np.array([[4000, 1.0], [0, -3.0]])
    held = rng.random((120, 2)) < [0.5, 0.2]
    Z = pd.DataFrame(rng.normal(held @ truth + 1e6, [300, 0.3]), columns=["mass", "ph"])
    fit = CASE.fit({"Z": Z}, num_warmup=400, thinning=10)
    np.testing.assert_allclose((fit.features()[:2] - truth) / [300, 0.3], 0, atol=1)
    assert np.mean((fit.assignments().iloc[:, :2] > 0.5) == held) > 0.98


def test_summaries_ignore_the_order_and_the_sides_of_features_and_drop_passing_ones():
    rng = np.random.default_rng(0)
    truth = Features(1.0 * (rng.random((3, 200)) < [[0.5], [0.25], [0.1]]), rng.random((3, 5)))

    def disguised():
        extra = np.eye(200)[rng.integers(200, size=1)], rng.random((1, 5))
        features = Features(*map(np.concatenate, zip(truth, extra, strict=True)))
        return features.turned(rng.random(4) < 0.5).take(rng.permutation(4))

    averaged = alignment.averaged(disguised(), [disguised() for _ in range(9)])
    for part, expected in zip(averaged, truth, strict=True):
        np.testing.assert_allclose(part, expected)


def test_without_missing_values_the_table_is_its_own_imputation():
    np.testing.assert_array_equal(fitted(CASE).impute(), CASE.data()["Z"])


def test_text_and_columns_of_one_value_are_refused():
    Z = CASE.data()["Z"]
    for column, message in [
        (["a", "b"] * 60, "numbers, unlike"),
        (1.0, "no two different"),
        (np.nan, "'extra'"),
    ]:
        with pytest.raises(bnp.InputError, match=message):
            CASE.estimator.fit(Z.assign(extra=column))


def test_the_command_line_fits_and_prints_every_table(tmp_path, capsys):
    data, out = str(tmp_path / "data.csv"), str(tmp_path / "fit.nc")
    CASE.data()["Z"].to_csv(data, index=False)
    short = ["--num-chains", "2", "--num-warmup", "20", "--num-samples", "10", "--out", out]
    assert cli.main(["fit", CASE.name, data, *short]) == 0
    assert [cli.main(["table", out, name]) for name in table_names(fitted(CASE))] == [0] * 5
    assert "feature,dose,noise\n" in capsys.readouterr().out


@pytest.mark.slow
def test_four_overlapping_images_are_recovered_in_19_of_20_runs():
    run = {"num_chains": 1, "num_samples": 200, "progress_bar": False}
    fits = (bnp.IndianBuffet().fit(noisy_sums(120, k)[0], seed=k, **run) for k in range(20))
    print(num_recovered := sum(map(recovers, fits)))
    assert num_recovered >= 19


@pytest.mark.slow
def test_missing_values_are_filled_from_the_features():
    values, sums = noisy_sums(120, 0)
    missing = np.random.default_rng(1).random(values.shape) < 0.2
    missing[5] = True
    run = {"num_chains": 2, "num_samples": 200, "seed": 0, "progress_bar": False}
    fit = bnp.IndianBuffet().fit(np.where(missing, np.nan, values), **run)
    filled = fit.impute().to_numpy()
    errors = [np.sqrt(np.mean((guess - sums)[missing] ** 2)) for guess in (filled, sums.mean(0))]
    print(errors)
    assert errors[0] < errors[1] / 2
    np.testing.assert_array_equal(filled[~missing], values[~missing])
    assert np.isfinite(fit.log_likelihood()).all()
    assert np.isfinite(fit.prior_predictive(5)).all()


@pytest.mark.slow
def test_the_truncation_grows_and_joins_a_run_that_kept_less(monkeypatch):
    usual, values = bnp.IndianBuffet._truncation.fget, noisy_sums(120, 0)[0]
    small = property(lambda self: usual(self)._replace(size=self.max_features or 3))
    monkeypatch.setattr(bnp.IndianBuffet, "_truncation", small)
    run = {"num_chains": 1, "progress_bar": False}
    with quietly():
        grown = bnp.IndianBuffet().fit(values, seed=0, max_sweeps=2000, **run)
        full = bnp.IndianBuffet().fit(values, seed=1, max_sweeps=1, **run)
        both = bnp.combine([grown, full]).extend(3).idata.posterior
    assert grown.estimator.max_features > 4
    assert recovers(grown)
    for name in "num_features", "log_density":
        np.testing.assert_allclose(both[name][1, :1000], full.idata.posterior[name][0])
    assert 3 <= both["num_features"][1, 1000] < 6


def test_outliers_are_restored_to_the_residuals_and_a_rare_feature_of_whole_rows_is_not():
    held, weights = np.eye(8)[:2], np.array([[3.0, 0, 0], [9, -9, 9]])
    residuals = np.zeros((8, 3))
    residuals[1, 2] = np.nan
    restored = outliers.restored(residuals, Features(held, weights))
    np.testing.assert_array_equal(restored[:3], [[3, 0, 0], [1, -1, np.nan], [0, 0, 0]])


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:The limit of 20 features")
@pytest.mark.filterwarnings("error:The model does not fit")
def test_heavy_tails_warn_and_normal_noise_is_not_taken_for_features():
    rng, run = np.random.default_rng(0), QUICK | {"num_warmup": 300}
    fit = bnp.IndianBuffet().fit(Z := rng.normal(size=(120, 6)), **run)
    assert abs(np.mean(fit.idata.posterior["noise"] / Z.std(0)) - 1) < 0.05
    with pytest.warns(bnp.BayesnpWarning, match="does not fit.*too many features"):
        fit = bnp.IndianBuffet().fit(rng.standard_t(3, (120, 6)), **run)
    assert not fit.check_fit().loc["tails", "passes"]
