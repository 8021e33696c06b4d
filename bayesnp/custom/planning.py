"""The plan for a user's model: its sampler and data, and what tells it from other models."""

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
    """`table` has each latent site's `block`, and `schemes` is by the sites of forests' trees.

    `sites` are the recorded ones. `fingerprint` stands for the arguments and, through the densities
    at one point, for the model's code.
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
    """With `outcome`, a model without data takes its last site for the outcome.

    Without `hierarchies`, Dirichlet weights about sticks are left to NUTS, as in older fits.
    """
    with own_jax_settings(double):
        trace = (bound := Bound(model, args, kwargs, text_splits=text_splits)).survey()
        _check_sites(trace)
        observed = _observed(bound, trace, outcome)
        bound = replace(bound, outcomes=tuple(observed))
        trace = bound.survey(y=observed)
        forests = sources(trace)
        each = {
            own.name: (own.scheme.bin(own.table), own.prior(own.scheme)) for own in forests.values()
        }
        reader = Reader(bound, trace, {"y": observed, "forests": each, "owners": {}})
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
        _fingerprint(bound, each) | densities,
    )


def _fingerprint(bound: Bound, forests: dict[str, Any]) -> Fingerprint:
    given = {f"argument {k + 1}": own for k, own in enumerate(bound.args)}
    given |= {f"argument {name}": own for name, own in bound.kwargs.items()}
    given |= {f"forest {name}": own for name, own in forests.items()}
    return {
        name: [fingerprints.digest(np.asarray(x)) for x in jax.tree.leaves(own) if _is_data(x)]
        for name, own in given.items()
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
    names = [name for name, site in trace.items() if is_outcome(site)]
    if needed and not names:
        names = [name for name, site in trace.items() if is_latent(site)][-1:]

    def values(key: Array) -> Sites:
        return {name: jnp.asarray(bound.trial_trace(key, {}, {})[name]["value"]) for name in names}

    moving = eval_provenance(values, key=jax.random.key(0))
    for name in names:
        if is_outcome(trace[name]) and moving[name]:
            raise InputError(f"What site {name!r} observes depends on other sites. Use a factor.")
    return jax.device_get(Jit(values, options=UNOPTIMISED_CODEGEN)(jax.random.key(0)))
