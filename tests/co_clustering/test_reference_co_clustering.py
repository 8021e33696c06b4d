"""Co-clustering against the thesis's results. `make reproduce` runs them."""

import jax
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV

import bayesnp as bnp
from benchmarks import peers
from tests.helpers import rmse, shared_table

pytestmark = pytest.mark.slow
RUN = {"seed": 0, "progress_bar": False}


def test_scots_sec():
    table = shared_table("scots_sec")
    X, factors, held = (
        table[["verbal", "sex", "social"]],
        table[["primary", "second"]],
        table.index % 5 == 0,
    )
    fit = bnp.CoClustering().fit(X[~held], table["attain"][~held], factors=factors[~held], **RUN)
    error = rmse(fit.predict(X[held], factors=factors[held]), table["attain"][held])
    print(
        f"\nscots_sec: held-out RMSE {error:.3f}, largest R-hat {fit.summary()['r_hat'].max():.2f}"
    )
    assert error <= 2.03


def ridge(X, y, h, p):
    """Each cell's coefficients, from penalised main effects and interactions."""
    cells = np.column_stack(
        [np.ones(16), np.eye(4).repeat(4, 0), np.tile(np.eye(4), (4, 1)), np.eye(16)]
    )
    design = (cells[4 * h + p][..., None] * X[:, None]).reshape(len(y), -1)
    search = GridSearchCV(
        LogisticRegression(fit_intercept=False),
        {"C": np.geomspace(0.03, 30, 7)},
        scoring="neg_log_loss",
    )
    return cells @ search.fit(design, y).best_estimator_.coef_.reshape(-1, 3)


def replication(simulation, seed):
    table = bnp.datasets.hospitals(simulation, cell_size=220, seed=seed)
    train, test = table[table.index % 220 < 20], table[table.index % 220 >= 20]
    true, factors = table[["b0", "b1", "b2"]].to_numpy()[::220], train[["hospital", "procedure"]]
    X, new = (np.insert(part[["x1", "x2"]].to_numpy(), 0, 1, axis=1) for part in (train, test))
    (h, p), y = factors.to_numpy().T - 1, train["y"].to_numpy()
    estimates = {}
    for name in "PMCCI", "MCCI", "MCC":
        features = train.filter(like="feature") if name == "PMCCI" else None
        run = RUN | {"num_chains": 1, "num_warmup": 500, "seed": seed}
        fit = bnp.CoClustering("logit", name != "MCC").fit(
            X[:, 1:], y, factors=factors, factor_features=features, **run
        )
        estimates[name] = fit.coefficients()["mean"].to_numpy().reshape(16, 3)
    draws = peers.nuts(
        peers.standard_model, jax.random.key(seed), 500, 1000, X[:, 1:], h, p, y, shape=(4, 4)
    )
    mean = {name: np.asarray(values.mean(0)) for name, values in draws.items()}
    intercepts = (mean["mean"] + mean["first"][:, None] + mean["second"]).ravel()
    estimates |= {
        "ridge": ridge(X, y, h, p),
        "standard": np.column_stack([intercepts, np.tile(mean["slopes"], (16, 1))]),
        "true": true,
    }
    wrong = {
        name: np.mean((np.sum(new * estimate.repeat(200, 0), 1) > 0) != test["y"])
        for name, estimate in estimates.items()
    }
    return pd.DataFrame(
        {
            "error": {name: rmse(estimate, true) ** 2 for name, estimate in estimates.items()},
            "wrong": wrong,
        }
    )


@pytest.mark.parametrize("simulation", [1, 2, 3])
def test_section_4_4(simulation):
    errors = sum(replication(simulation, seed) for seed in range(20)) / 20
    print(f"\nsimulation {simulation}\n{errors.T.round(3)}")
    assert errors.loc["MCCI", "error"] < errors.loc["ridge", "error"]
    assert errors.loc["MCCI", "wrong"] < errors.loc["standard", "wrong"]
