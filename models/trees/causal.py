"""The causal forest of Hahn, Murray and Carvalho, "Bayesian regression tree models for causal
inference".
"""

from typing import NamedTuple

import numpyro
from jax import Array

from bayesnp.kernels.forest.intercepts import Factors
from bayesnp.kernels.forest.level_and_scale import PriorScales
from bayesnp.kernels.forest.prior import TreePrior
from bayesnp.kernels.forest.trees import Bins
from bayesnp.kernels.forest.variance_leaves import InverseGamma
from bayesnp.models.distributions.gamma_family import QuickInverseGamma
from bayesnp.models.trees import bart, binary
from bayesnp.models.trees.forest_sites import sample_scaled, with_intercepts


class Prior(NamedTuple):
    """The hyperparameters of `causal_forest`.

    `trees` and `spreads` belong to the treatment effect τ, and the `prognostic_` fields to the
    prognostic function μ. A probit model has no `variance`.

    If the forests are sparse, `density` sets the Dirichlet prior of both forests' split
    probabilities, as in `kernels/forest/sparse.py`.
    """

    trees: TreePrior
    spreads: PriorScales
    prognostic_trees: TreePrior
    prognostic_spreads: PriorScales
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
    """One forest for the prognosis, and another for the treatment effect::

        ηᵢ = μ(xᵢ) + (zᵢ − πᵢ) τ(xᵢ) + bᵢ
        yᵢ ~ N(ηᵢ, σ² / wᵢ), or P(yᵢ = 1) = Φ(ηᵢ)   site `y`; w is `weights`
        μ(x) = a level + a sum of trees             sites `prognostic_forest_level`, `prognosis`
        τ(x) = a level + a sum of trees             sites `forest_level`, `f`
        σ² ~ InverseGamma(`prior.variance`)         site `variance`

    `dose` is z − π: a row's treatment, 0 or 1, less its propensity score. The propensity is also
    the last predictor, on which only μ splits. bᵢ is the sum of row i's random intercepts.
    `sample_scaled` gives the priors of each forest's level and leaves.
    """
    prognostic_arguments = prior.prognostic_trees, prior.prognostic_spreads, bins, prior.density
    prognosis = sample_scaled("prognostic_forest", "prognosis", *prognostic_arguments)
    effect = sample_scaled("forest", "f", prior.trees, prior.spreads, bins, prior.density)
    score = with_intercepts(prognosis + dose * effect, groups)
    if prior.variance is None:
        binary.observe_probit(score, weights, y)
    else:
        variance = numpyro.sample("variance", QuickInverseGamma(*prior.variance))
        bart.observe(score, variance, weights, y)
