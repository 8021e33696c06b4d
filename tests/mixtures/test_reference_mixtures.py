"""Mixtures against BNPqte's results. `make reproduce` runs them."""

import numpy as np
import pytest

import bayesnp as bnp
from tests.helpers import rmse, shared_table

pytestmark = pytest.mark.slow
RUN = {"seed": 0, "progress_bar": False}
SAMPLERS = "blocked", "neal8", "slice"
PAPER_RUN = {"num_chains": 1, "num_warmup": 500, "thinning": 2, "progress_bar": False}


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
            distance, error = (
                rmse(means[one], means[other]),
                (variances[one] + variances[other]) ** 0.5,
            )
            print(
                f"{one} and {other}: RMS difference {distance:.5f}, {distance / error:.1f} errors"
            )
            assert distance < 3 * error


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
