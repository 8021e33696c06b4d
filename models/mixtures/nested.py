"""A nested Dirichlet process whose distributions share their atoms, as a mixture of normals.

Groups fall into classes, and the classes are the groups of a hierarchical Dirichlet process.
"""

import numpyro
import numpyro.distributions as dist
from jax import Array

from bayesnp.kernels.clusters.sticks import Gamma
from bayesnp.models.distributions.sticks import LogStickBreaking, gamma_or_fixed
from bayesnp.models.mixtures.hierarchical import Groups, sample_own_weights, sample_rows
from bayesnp.models.mixtures.mixture import Prior


def nested(
    present: Array,
    rounding: Array,
    prior: Prior,
    groups: Groups,
    group_concentration: Gamma | Array,
    y: Array | None = None,
) -> None:
    """There is as much room for classes as for clusters. The rest is as in `hierarchical`."""
    size = len(prior.slots)
    concentration = gamma_or_fixed("group_concentration", group_concentration)
    log_weights = numpyro.sample("class_log_weights", LogStickBreaking(concentration, size))
    with numpyro.plate("group", len(groups.slots)):
        classes = numpyro.sample("classes", dist.Categorical(logits=log_weights))
    own = sample_own_weights(prior, groups, size)
    sample_rows(present, rounding, prior, own[classes[groups.codes]], y)
