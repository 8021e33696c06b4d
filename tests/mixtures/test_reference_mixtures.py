"""Mixtures and quantile effects beside BNPqte's results. `make reproduce` runs them."""

import numpy as np
import pytest

import bayesnp as bnp
from tests.helpers import ROOT, rmse, shared_table

pytestmark = pytest.mark.slow
RUN = {"seed": 0, "progress_bar": False}
SAMPLERS = "blocked", "neal8", "slice"
PAPER_RUN = {"num_chains": 1, "num_warmup": 500, "thinning": 2, "progress_bar": False}
PROBS = [0.1, 0.25, 0.5, 0.75, 0.9]


def compare(fit_with, read, reference):
    """Each sampler against the reference and the others, in Monte Carlo standard errors.

    The errors come from eight independent runs. The reference gives none of its own, and is
    taken to be as exact as one such run.
    """
    means, variances = {}, {}
    for name in SAMPLERS:
        lengths = {"num_chains": 2, "num_warmup": 2000, "num_samples": 500, "thinning": 10}
        runs = np.array([read(fit_with(name, **RUN | lengths | {"seed": s})) for s in range(8)])
        means[name], variances[name] = runs.mean(0), runs.var(0, ddof=1).mean() / 8
    means["reference"], variances["reference"] = reference, 8 * variances["blocked"]
    for place, one in enumerate(means):
        for other in list(means)[:place]:
            gap, error = rmse(means[one], means[other]), (variances[one] + variances[other]) ** 0.5
            print(f"{one} and {other}: RMS difference {gap:.5f}, {gap / error:.1f} errors")
            assert gap < 3 * error


def test_three_normals():
    Z, known = shared_table("three_normals"), shared_table("reference/three_normals_density")
    compare(
        lambda name, **run: bnp.DPMixture(sampler=name).fit(Z, **run),
        lambda fit: np.exp(fit.log_density(known)),
        known["density"],
    )


def test_dunson():
    table, known = shared_table("dunson"), shared_table("reference/dunson_mean")
    compare(
        lambda name, **run: bnp.DensityRegression(sampler=name).fit(
            table[["x"]], table["y"], **run
        ),
        lambda fit: fit.predict(known),
        known["mean"],
    )


def test_faithful():
    table = shared_table("faithful")
    held = table.index % 5 == 0
    score = bnp.DPMixture().fit(table[~held], **RUN).log_density(table[held]).mean()
    print(f"\nfaithful: held-out mean log density {score:.3f}")
    assert score >= -4.33


def effects(table, link="probit", **run):
    fit = bnp.QuantileEffects(link).fit(
        table.filter(regex="^x"), table["y"], treatment=table["treated"], **run
    )
    return fit.effects(PROBS)


def test_the_papers_table():
    found = effects(shared_table("qte"), **RUN)
    print(f"\n{found.round(2)}")
    np.testing.assert_allclose(found["mean"], [-0.11, 0.05, 0.28, 0.21, 0.14], atol=0.12)


@pytest.mark.parametrize(
    ("link", "confounded"), [("probit", False), ("logit", False), ("probit", True)]
)
def test_replications(link, confounded):
    large = bnp.datasets.treatment_study(2_000_000, confounded, seed=1000)
    true = large["y1"].quantile(PROBS) - large["y0"].quantile(PROBS)
    raw = large.groupby("treated")["y"].quantile(PROBS)
    tables = (bnp.datasets.treatment_study(2000, confounded, seed=seed) for seed in range(30))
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
    assert result["coverage"].mean() >= 0.85
    if confounded:
        assert abs(result["raw"] - true).min() >= 0.8
