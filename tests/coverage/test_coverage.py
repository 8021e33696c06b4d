"""The harness's verdicts, and a quick part of `make coverage`."""

import numpy as np
import pytest

from bayesnp.errors import warn
from bayesnp.registry import MODELS
from tests.coverage import classical, harness
from tests.coverage.designs import DESIGNS


def test_every_estimator_has_a_small_table_a_null_and_two_awkward_designs():
    assert DESIGNS.keys() == MODELS.keys()
    assert all({"small", "null"} < set(names) and len(names) >= 4 for names in DESIGNS.values())


@pytest.mark.parametrize(
    ("error", "warns", "result"),
    [(1.2, False, "covers"), (0.5, False, "misses"), (0.5, True, "warns"), (3, False, "too wide")],
)
def test_the_harness_tells_intervals_apart(error, warns, result, monkeypatch):
    def design(rng, run):
        if warns:
            warn("The model does not fit the data.")
        mean = rng.normal()
        return {
            "mean": harness.Intervals(0, classical.about(mean, error), classical.about(mean, 1.2))
        }

    monkeypatch.setitem(DESIGNS, "made up", {"only": design})
    assert harness.study("made up", "only", 200)["result"].item() == result


@pytest.mark.thorough
@pytest.mark.optimised
@pytest.mark.parametrize(
    ("model", "name"), [("bart", "student noise"), ("count-bart", "extra zeros")]
)
def test_a_few_replicates_cover(model, name):
    table = harness.study(model, name, 6, 6)
    assert harness.meets_the_standard(table), table
    assert np.all(table["width"] < harness.MOST_WIDTH), table
