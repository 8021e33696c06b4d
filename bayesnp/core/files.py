"""Saving a result to a file, and restoring it. docs/files.md gives the layout."""

from collections.abc import Mapping
from typing import Any

from bayesnp.driver.chains import Chains
from bayesnp.saving import forests, records, storage
from bayesnp.saving.atomic import PathLike


def save(fit: Any, path: PathLike) -> None:
    """Write the fit's settings, training data and chains, beside its groups for ArviZ."""
    contents = {
        "model": fit.estimator._name,
        "settings": fit.estimator,
        "training": fit._training,
        "chains": fit._chains,
    }
    storage.write(path, fit._groups, contents)


def restore(estimator_type: Any, contents: Mapping[str, Any]) -> Any:
    """Rebuild the result that `save` wrote, after checking any forests in it."""
    estimator = records.build(estimator_type, contents["settings"])
    training = records.build(estimator_type._training_type, contents["training"])
    chains = records.build(Chains, contents["chains"])
    forests.check(chains.sites, chains.state, estimator._tree_priors(training))
    return estimator_type._result_type(estimator, training, chains)
