"""The causal forest of Hahn, Murray and Carvalho, "Bayesian regression tree models for causal
inference".
"""

from typing import NamedTuple

import numpyro
from jax import Array

from bayesnp.kernels.forest.intercepts import Factors
from bayesnp.kernels.forest.level_and_scale import Spreads
from bayesnp.kernels.forest.prior import TreePrior
from bayesnp.kernels.forest.trees import Bins
from bayesnp.kernels.forest.variance_leaves import InverseGamma
from bayesnp.models.distributions.gamma_family import QuickInverseGamma
from bayesnp.models.trees import bart, binary
from bayesnp.models.trees.forest_sites import sample_scaled, with_intercepts


class Prior(NamedTuple):
    """`trees` and `spreads` are those of the effect. A probit model has no `variance`.

    `density` is that of both forests' split probabilities, if they are sparse.
    """

    trees: TreePrior
    spreads: Spreads
    prognostic_trees: TreePrior
    prognostic_spreads: Spreads
    variance: InverseGamma | None
    density: Array


def causal_forest(
    bins: Bins,
    weights: Array,
    dose: Array,
    prior: Prior,
    y: Array | None = None,
    groups: Factors | None = None,
) -> None:
    """The mean or the probit score of y is μ(x) + dose × τ(x).

    `dose` is a row's arm, 0 or 1, less its propensity. That is also the last predictor, which
    only the prognosis μ splits on.
    """
    of_prognosis = prior.prognostic_trees, prior.prognostic_spreads, bins, prior.density
    prognosis = sample_scaled("prognostic_forest", "prognosis", *of_prognosis)
    effect = sample_scaled("forest", "f", prior.trees, prior.spreads, bins, prior.density)
    score = with_intercepts(prognosis + dose * effect, groups)
    if prior.variance is None:
        binary.observe_probit(score, weights, y)
    else:
        variance = numpyro.sample("variance", QuickInverseGamma(*prior.variance))
        bart.observe(score, variance, weights, y)
