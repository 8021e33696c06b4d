"""Default fits against other libraries' results. `make reproduce` runs them."""

import numpy as np
import pytest

import bayesnp as bnp
from benchmarks.regression import quality
from tests.helpers import rmse, shared_table

pytestmark = pytest.mark.slow


def default_fit(X, y):
    return bnp.BART().fit(X, y, seed=0, progress_bar=False)


@pytest.mark.parametrize(("rows", "most_rmse", "least_ess"), [(1000, 0.58, 40), (10000, 0.27, 22)])
def test_friedman(rows, most_rmse, least_ess, tmp_path):
    train, test = shared_table(f"friedman_{rows}"), shared_table("friedman_test")
    fit = default_fit(train.filter(like="x"), train["y"])
    fit.save(tmp_path / "fit.nc")
    size = (tmp_path / "fit.nc").stat().st_size / 1e6
    figures = quality(fit.predict_draws(test).to_numpy(), test["f"].to_numpy())
    print(f"\nFriedman, {rows} rows: {figures}, file {size:.1f} MB")
    assert figures["rmse"] <= most_rmse
    assert figures["coverage"] >= 0.88
    assert figures["ess"] >= least_ess
    assert size < 50


def test_ozone():
    table = shared_table("ozone").drop(columns="V9").dropna()
    X, y, fold = table.drop(columns="V4"), table["V4"], np.arange(len(table)) % 5
    predicted = np.empty(len(y))
    for k in range(5):
        predicted[fold == k] = default_fit(X[fold != k], y[fold != k]).predict(X[fold == k])
    print(f"\nozone: RMSE {rmse(predicted, y):.3f}, dbarts 3.95")
    assert rmse(predicted, y) <= 1.03 * 3.95


@pytest.mark.filterwarnings("default:.*depth limit")
def test_diamonds():
    table = shared_table("diamonds")
    X, y, held = table.drop(columns="price"), np.log(table["price"]), table.index % 5 == 0
    error = rmse(default_fit(X[~held], y[~held]).predict(X[held]), y[held])
    print(f"\ndiamonds: RMSE {error:.4f}, dbarts 0.0997")
    assert error <= 1.03 * 0.0997


def test_crossed_schools_reach_the_mixed_model():
    table = shared_table("scots_sec")
    X, group = table[["verbal", "sex", "social"]], table[["primary", "second"]]
    held, y = table.index % 5 == 0, table["attain"]
    fit = bnp.BART().fit(X[~held], y[~held], group=group[~held], seed=0, progress_bar=False)
    with pytest.warns(bnp.BayesnpWarning, match="new level"):
        error = rmse(fit.predict(X[held], group=group[held]), y[held])
    print(f"\nscots_sec: RMSE {error:.3f}, {fit!r}\n{fit.summary()[-3:]}")
    assert error <= 2.01
