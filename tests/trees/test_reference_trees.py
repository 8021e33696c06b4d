"""Tree models against the papers' and other libraries' results. `make reproduce` runs them."""

import numpy as np
import pandas as pd
import pytest

import bayesnp as bnp
from tests.helpers import ROOT, shared_table

pytestmark = pytest.mark.slow
RUN = {"seed": 0, "progress_bar": False}

# Xu and others' tables 1 and 2: test agreement and mode accuracy for references 1, 2 and 3.
PAPER = {
    (1, "kd"): [(0.54, 0.87), (0.58, 0.87), (0.58, 0.87)],
    (1, "p1"): [(0.87, 0.91), (0.88, 0.92), (0.88, 0.92)],
    (1, "p2"): [(0.87, 0.92), (0.88, 0.91), (0.88, 0.92)],
    (2, "kd"): [(0.59, 0.87), (0.55, 0.88), (0.63, 0.89)],
    (2, "p1"): [(0.87, 0.91), (0.88, 0.91), (0.88, 0.91)],
    (2, "p2"): [(0.87, 0.91), (0.88, 0.91), (0.88, 0.91)],
}


def under_reference_3(covariance, reference):
    """Σ as the paper reports it. A change of reference is linear in the utilities."""
    utilities = np.delete(np.eye(3), reference - 1, axis=1)
    change = utilities[:2] - utilities[2]
    matrices = change @ covariance @ change.T
    return 2 * matrices / np.trace(matrices, axis1=-2, axis2=-1)[..., None, None]


def simulation(setting, algorithm, reference, forests, prior):
    train, test = (bnp.datasets.three_choices(5000, setting, seed=seed) for seed in (0, 1))
    # KD's utilities grow without bound here, and overflow after about 1,000 sweeps.
    lengths = {"num_warmup": 150, "num_samples": 150} if algorithm == "kd" else {"num_samples": 500}
    fit = bnp.MultinomialBART(
        algorithm=algorithm, reference=reference, forests=forests, prior=prior
    ).fit(train.drop(columns="y"), train["y"], num_chains=1, **lengths, **RUN)
    covariance = fit.idata.posterior["covariance"].to_numpy()[0]
    paper = PAPER.get((setting, algorithm), [(np.nan, np.nan)] * 3)[reference - 1]
    return {
        "setting": setting,
        "reference": reference,
        **fit.accuracy(test, test["y"]),
        **dict(zip(["paper agreement", "paper mode"], paper, strict=True)),
        "σ11": covariance[:, 0, 0].mean(),
        "σ12": covariance[:, 0, 1].mean(),
        "σ12 under 3": under_reference_3(covariance, reference)[:, 0, 1].mean(),
    }


@pytest.mark.filterwarnings("default:.*depth limit")
@pytest.mark.parametrize(
    ("algorithm", "forests", "prior"),
    [("exact", "class", "symmetric")]
    + [(name, "class", "paper") for name in ("exact", "p1", "p2")]
    + [(name, "utility", "paper") for name in ("p2", "kd")],
)
def test_the_multinomial_papers_simulations(algorithm, forests, prior):
    cells = [(setting, reference) for setting in (1, 2) for reference in (1, 2, 3)]
    table = pd.DataFrame(simulation(s, algorithm, r, forests, prior) for s, r in cells)
    (ROOT / "output").mkdir(exist_ok=True)
    name = f"multinomial_{algorithm}_{forests}_{prior}"
    table.round(3).to_csv(ROOT / "output" / f"{name}.csv", index=False)
    print(f"\n{name}\n{table.round(3).to_string(index=False)}")
    assert np.isfinite(table[["agreement", "mode", "σ12"]]).all(axis=None)
    if forests == "utility":  # the paper's own prior, for comparison
        return
    assert table["mode"].min() >= 0.90
    assert table["agreement"].min() >= 0.87
    assert table["σ12 under 3"].min() > 0
    negative = table.loc[table["σ12"] <= 0, ["setting", "reference"]].to_numpy().tolist()
    # There the paper's prior decides the sign, as docs/accuracy.md shows.
    assert negative == [] or (prior, negative) == ("paper", [[2, 1]])


@pytest.mark.parametrize("split_prior", ["polynomial", "exponential"])
def test_the_importance_example(split_prior):
    table = bnp.datasets.mixed_types(500)
    fit = bnp.BART(50, split_prior=split_prior).fit(table.filter(like="x"), table["y"], **RUN)
    kinds = "metropolis", "inclusion_proportion", "within_type"
    print(
        f"\n{split_prior}\n{pd.concat(map(fit.importance, kinds), axis=1).T.round(3).to_string()}"
    )
    assert set(fit.importance("metropolis").nlargest(5).index) == {"x1", "x2", "x6", "x7", "x8"}


def held_out(estimator, name, target):
    table = shared_table(name)
    X, y, held = table.drop(columns=target), table[target], table.index % 5 == 0
    fit = estimator.fit(X[~held], y[~held], **RUN)
    proba = fit.predict_proba(X[held])[y[held].to_numpy()[:, None] == fit.classes]
    loss, right = -np.log(proba).mean(), fit.accuracy(X[held], y[held])["mode"]
    rhat = fit.summary()["r_hat"].groupby(lambda name: name.split("[")[0]).median().round(2)
    print(f"\n{name}: log loss {loss:.3f}, {right:.1%} right, median R-hat {rhat.to_dict()}")
    return loss, right


@pytest.mark.parametrize(
    ("name", "target", "most"), [("glass", "Type", 0.91), ("detergent", "choice", 1.13)]
)
def test_log_loss(name, target, most):
    assert held_out(bnp.MultinomialBART(), name, target)[0] <= most


@pytest.mark.parametrize("link", ["probit", "logit"])
def test_votes(link):
    assert held_out(bnp.BinaryBART(link=link), "votes", "Class")[1] >= 0.94


@pytest.mark.parametrize("estimator", [bnp.BART(variance_trees=40), bnp.MeanVarianceTree()])
def test_mcycle(estimator):
    table = shared_table("mcycle")
    X, y, fold = table[["times"]], table["accel"], table.index % 5
    bounds = pd.concat(
        estimator.fit(X[fold != k], y[fold != k], **RUN).predict_interval(
            X[fold == k], kind="observation"
        )
        for k in range(5)
    ).sort_index()
    width, coverage = bounds["upper"] - bounds["lower"], y.between(*bounds.to_numpy().T).mean()
    ratio = width[X["times"] < 12].mean() / width[X["times"].between(27, 33)].mean()
    print(f"\nmcycle, {type(estimator).__name__}: coverage {coverage:.3f}, width ratio {ratio:.2f}")
    assert 0.85 <= coverage <= 0.95
    assert ratio <= 0.5
