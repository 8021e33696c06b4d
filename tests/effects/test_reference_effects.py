"""Quantile effects against BNPqte's results. `make reproduce` runs them."""

import numpy as np
import pytest

import bayesnp as bnp
from tests.helpers import ROOT, shared_table

pytestmark = pytest.mark.slow
RUN = {"seed": 0, "progress_bar": False}
PAPER_RUN = {"num_chains": 1, "num_warmup": 500, "thinning": 2, "progress_bar": False}
PROBS = [0.1, 0.25, 0.5, 0.75, 0.9]


def effects(table, link="probit", **run):
    fit = bnp.QuantileEffects(link).fit(
        table.filter(regex="^x"), table["y"], treatment=table["treated"], **run
    )
    return fit.effects(PROBS)


def test_the_papers_table():
    estimates = effects(shared_table("qte"), **RUN)
    print(f"\n{estimates.round(2)}")
    np.testing.assert_allclose(estimates["mean"], [-0.11, 0.05, 0.28, 0.21, 0.14], atol=0.12)


@pytest.mark.parametrize(
    ("link", "confounded"), [("probit", False), ("logit", False), ("probit", True)]
)
def test_replications(link, confounded):
    count = 60 if confounded else 30
    large = bnp.datasets.treatment_study(2_000_000, confounded, seed=1000)
    true = large["y1"].quantile(PROBS) - large["y0"].quantile(PROBS)
    raw = large.groupby("treated")["y"].quantile(PROBS)
    tables = (bnp.datasets.treatment_study(2000, confounded, seed=seed) for seed in range(count))
    runs = [effects(table, link, **PAPER_RUN, seed=seed) for seed, table in enumerate(tables)]
    result = (sum(runs) / len(runs)).assign(
        true=true,
        raw=raw[1] - raw[0],
        coverage=np.mean([true.between(run["lower"], run["upper"]) for run in runs], axis=0),
    )
    name = f"effects_{link}{'_confounded' * confounded}"
    (ROOT / "output").mkdir(exist_ok=True)
    result.round(3).to_csv(ROOT / "output" / f"{name}.csv")
    print(f"\n{name}\n{result.round(3)}")
    assert abs(result["mean"] - true).max() < 0.15
    assert result["coverage"].min() >= (0.92 if confounded else 0.85)
    if confounded:
        assert abs(result["raw"] - true).min() >= 0.8
