"""Ordered classes against the thesis's results. `make reproduce` runs them."""

import itertools

import numpy as np
import pytest

import bayesnp as bnp
from bayesnp.ranking import rankings
from tests.helpers import shared_table

pytestmark = pytest.mark.slow
RUN = {"seed": 0, "progress_bar": False}


def disagreement(fit):
    """The largest mean difference in Pr(i < j) between two chains."""
    each = [rankings.less(classes) for classes in fit._recorded["classes"]]
    return max(abs(one - other).mean() for one, other in itertools.combinations(each, 2))


@pytest.mark.parametrize("predictor", [False, True])
def test_section_3_4(predictor):
    table = bnp.datasets.procedures()
    given = table[["rating"]] if predictor else None
    fit = bnp.OrderedClasses().fit(
        table.filter(regex="^y"), group=table["procedure"], group_predictors=given, **RUN
    )
    less = fit.prob_less().to_numpy()
    sure = np.mean(np.append(less[:30, 30:45], less[30:45, 45:]) > 0.95)
    print(
        f"\npredictor {predictor}: {sure:.1%} of the pairs sure, Pr(T1 < T2) "
        f"{less[:15, 15:30].mean():.2f}, Pr(T2 < T1) {less[15:30, :15].mean():.2f}, chains "
        f"differ by {disagreement(fit):.3f}, largest R-hat {fit.summary()['r_hat'].max():.2f}"
    )
    assert sure >= 0.95
    assert disagreement(fit) < 0.1


def test_chem97():
    table = shared_table("chem97")
    fit = bnp.OrderedClasses().fit(table["gcsescore"], group=table["lea"], **RUN)
    ranking, raw = fit.ranking(), table.groupby("lea")["gcsescore"].mean()
    agreement = ranking["rank"].corr(raw, "spearman")
    print(f"\nchem97: {ranking.groupby('rank')['mean'].agg(['size', 'mean']).round(2).T}")
    print(
        f"rank correlation with raw means {agreement:.2f}, chains differ by {disagreement(fit):.3f}"
    )
    assert agreement > 0.9
    assert disagreement(fit) < 0.1
