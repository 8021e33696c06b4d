"""The plan for a user's model: its sampler, its data and its fingerprint."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from numpyro.ops.provenance import eval_provenance

from bayesnp.custom.bound import Bound, is_kept, is_latent, is_outcome, sources
from bayesnp.custom.reading import Reader, is_special
from bayesnp.custom.sites import Scheme
from bayesnp.custom.starting import Start
from bayesnp.errors import InputError
from bayesnp.kernels.block import Data, Model, Sites
from bayesnp.kernels.sweep import Sampler
from bayesnp.kernels.target import Trace
from bayesnp.runtime.jax_settings import own_jax_settings
from bayesnp.runtime.jit import UNOPTIMISED_CODEGEN, Jit
from bayesnp.saving import fingerprints
from bayesnp.saving.fingerprints import Fingerprint

FREE_STICKS = "sticks, by nuts"


class Plan(NamedTuple):
    """How a user's model is sampled.

    `table` has each latent site's `block`. `schemes` is keyed by the sites of the forests' trees,
    and `sites` are the recorded sites. `fingerprint` identifies the arguments and, through the
    densities at one point, the model's code.
    """

    bound: Bound
    sampler: Sampler
    data: Data
    table: pd.DataFrame
    schemes: dict[str, Scheme]
    sites: tuple[str, ...]
    fingerprint: Fingerprint


def make_plan(
    model: Model,
    args: tuple,
    kwargs: dict[str, Any],
    blocks: Mapping | None,
    double: bool = False,
    outcome: bool = False,
    text_splits: str = "sets",
    hierarchies: bool = True,
) -> Plan:
    """Analyse a model, and choose a block for each of its latent sites.

    With `outcome`, a model without observed sites takes its last site as the outcome. Without
    `hierarchies`, Dirichlet weights that are centred on stick-breaking weights are left to NUTS, as
    in older fits.
    """
    with own_jax_settings(double):
        trace = (bound := Bound(model, args, kwargs, text_splits=text_splits)).survey()
        _check_sites(trace)
        observed = _observed(bound, trace, outcome)
        bound = replace(bound, outcomes=tuple(observed))
        trace = bound.survey(y=observed)
        forests = sources(trace)
        forest_data = {
            source.name: (source.scheme.bin(source.table), source.prior(source.scheme))
            for source in forests.values()
        }
        reader = Reader(bound, trace, {"y": observed, "forests": forest_data, "owners": {}})
        chosen = reader.blocks(blocks or {}, hierarchies)
        start = Start(bound, tuple(block for block, _, how in chosen if how == "labels"))
        densities = reader.start_densities(start)
    sampler = Sampler(bound, tuple(block for block, _, _ in chosen), start, bound.record, double)
    rows = [
        (site, FREE_STICKS if how == "nuts" and is_special(trace[site]) else how)
        for _, sites, how in chosen
        for site in sites
    ]
    table = pd.DataFrame(rows, columns=["site", "block"])
    return Plan(
        bound,
        sampler,
        reader.data,
        table.set_index("site"),
        {k: v.scheme for k, v in forests.items()},
        tuple(name for name, site in trace.items() if is_kept(site)),
        _fingerprint(bound, forest_data) | densities,
    )


def _fingerprint(bound: Bound, forests: dict[str, Any]) -> Fingerprint:
    given = {f"argument {k + 1}": value for k, value in enumerate(bound.args)}
    given |= {f"argument {name}": value for name, value in bound.kwargs.items()}
    given |= {f"forest {name}": value for name, value in forests.items()}
    return {
        name: [fingerprints.digest(np.asarray(x)) for x in jax.tree.leaves(value) if _is_data(x)]
        for name, value in given.items()
    }


def _is_data(value: Any) -> bool:
    is_key = isinstance(value, Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
    return np.isscalar(value) or (hasattr(value, "__array__") and not is_key)


def _check_sites(trace: Trace) -> None:
    for name, site in trace.items():
        if site["type"] in ("param", "mutable"):
            raise InputError(
                f"Site {name!r} is a {site['type']}, which has no prior. Make it a sample site."
            )
        if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
            raise InputError(
                f"The plate {name!r} takes a subsample, which is not exact. Use all rows."
            )
        if is_latent(site) and site["scale"] is not None and is_special(site):
            raise InputError(
                f"Site {name!r} is scaled, which its block cannot follow. Declare it outside."
            )
    if not any(map(is_latent, trace.values())):
        raise InputError("The model has no latent site. Declare one with numpyro.sample.")


def _observed(bound: Bound, trace: Trace, needed: bool) -> dict[str, Any]:
    """The outcomes' values. If one is `needed` and none is observed, use the last latent site."""
    names = [name for name, site in trace.items() if is_outcome(site)]
    if needed and not names:
        names = [name for name, site in trace.items() if is_latent(site)][-1:]

    def values(key: Array) -> Sites:
        return {name: jnp.asarray(bound.trial_trace(key, {}, {})[name]["value"]) for name in names}

    dependencies = eval_provenance(values, key=jax.random.key(0))
    for name in names:
        if is_outcome(trace[name]) and dependencies[name]:
            raise InputError(f"What site {name!r} observes depends on other sites. Use a factor.")
    return jax.device_get(Jit(values, options=UNOPTIMISED_CODEGEN)(jax.random.key(0)))
