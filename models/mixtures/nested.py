"""A nested Dirichlet process whose distributions share their atoms, as a mixture of normals.

A class is a cluster of groups that have the same distribution. The classes take the place of the
groups in a hierarchical Dirichlet process.
"""

import numpyro
import numpyro.distributions as dist
from jax import Array

from bayesnp.kernels.clusters.sticks import Gamma
from bayesnp.models.distributions.sticks import LogStickBreaking, gamma_or_fixed
from bayesnp.models.mixtures.hierarchical import Groups, sample_group_weights, sample_rows
from bayesnp.models.mixtures.mixture import Prior


def nested(
    present: Array,
    rounding: Array,
    prior: Prior,
    groups: Groups,
    group_concentration: Gamma | Array,
    y: Array | None = None,
) -> None:
    """A mixture in which groups fall into classes, and the groups of a class share their weights.

    With g_i for the group of row i, and K for the truncation level of classes and clusters alike::

        κ ~ Gamma, or fixed                       `group_concentration`
        ω ~ StickBreaking(κ), truncated at K      `class_log_weights`, as logs
        c_g ~ Categorical(ω), for each group g    `classes`
        π_c ~ Dirichlet(α β), for each class c    `own_log_weights`, as logs
        z_i ~ Categorical(π_c), for c = c_{g_i}   `labels`
        y_i ~ N(μ_{z_i}, Σ_{z_i})                 `y`

    α, β, the atoms and the other arguments are as in `hierarchical`.
    """
    size = len(prior.slots)
    concentration = gamma_or_fixed("group_concentration", group_concentration)
    log_weights = numpyro.sample("class_log_weights", LogStickBreaking(concentration, size))
    with numpyro.plate("group", len(groups.slots)):
        classes = numpyro.sample("classes", dist.Categorical(logits=log_weights))
    log_weights_by_class = sample_group_weights(prior, groups, size)
    sample_rows(present, rounding, prior, log_weights_by_class[classes[groups.codes]], y)
