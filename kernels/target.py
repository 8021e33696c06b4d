"""Values and densities read from a NumPyro model."""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.ops.provenance import eval_provenance

from bayesnp.kernels.block import Data, Model, Sites

Trace = dict[str, dict[str, Any]]


def run_model(model: Model, sites: Sites, data: Data, key: Array | None = None) -> Trace:
    """Trace the model at `sites`. Given a key, it draws the sites that are left out."""
    fixed = handlers.substitute(model, sites)
    return handlers.trace(fixed if key is None else handlers.seed(fixed, key)).get_trace(**data)


def draw_sites(model: Model, key: Array, data: Data, given: Sites | None = None) -> Sites:
    """Draw every site that is neither observed nor `given`, with the deterministic ones."""
    return {
        name: site["value"]
        for name, site in run_model(model, given or {}, data, key).items()
        if site["type"] == "deterministic" or (site["type"] == "sample" and not site["is_observed"])
    }


def site_log_prob(site: dict[str, Any], brief: bool = False) -> Array:
    """A sample site's pointwise log density.

    With `brief`, a distribution may leave out the terms that do not involve its parameters.
    """
    fn = site["fn"]
    is_brief = brief and hasattr(fn, "log_prob_of_parameters")
    log_prob = (fn.log_prob_of_parameters if is_brief else fn.log_prob)(site["value"])
    return log_prob if site["scale"] is None else site["scale"] * log_prob


class Target(NamedTuple):
    """The conditional density of some continuous sites, on an unconstrained scale.

    `constrain` maps a position to those sites, and to the cached sites that follow them.
    """

    position: Sites
    log_density: Callable[[Sites], Array]
    constrain: Callable[[Sites], Sites]


def conditional_target(model: Model, names: Collection[str], sites: Sites, data: Data) -> Target:
    """Read the full conditional of `names` from the model.

    Terms that do not involve them are left out, since they cost time and, in float32, precision.
    """
    current = run_model(model, sites, data)
    _check_continuous(current, names)
    latent = {name: value for name, value in sites.items() if current[name]["type"] == "sample"}
    affected = _affected(model, names, latent, data)
    others = {name: value for name, value in sites.items() if name not in affected}
    others |= {name: value for name, value in latent.items() if name not in names}

    def run(position: Sites) -> tuple[Trace, Array]:
        log_jacobians = []

        def value_of(site: dict[str, Any]) -> Any:
            if site["name"] not in names:
                return others.get(site["name"])
            transform, free = biject_to(site["fn"].support), position[site["name"]]
            value = transform(free)
            log_jacobians.append(jnp.sum(transform.log_abs_det_jacobian(free, value)))
            return value

        trace = handlers.trace(handlers.substitute(model, substitute_fn=value_of)).get_trace(**data)
        return trace, jnp.asarray(sum(log_jacobians))

    def log_density(position: Sites) -> Array:
        trace, total = run(position)
        for name in affected:
            if trace[name]["type"] == "sample":
                total += jnp.sum(site_log_prob(trace[name], brief=True))
        return total

    def constrain(position: Sites) -> Sites:
        trace, _ = run(position)
        return {name: trace[name]["value"] for name in sites if name not in others}

    position = {name: biject_to(current[name]["fn"].support).inv(sites[name]) for name in names}
    return Target(position, log_density, constrain)


def _check_continuous(trace: Trace, names: Collection[str]) -> None:
    for name in names:
        site = trace.get(name)
        if site is None or site["type"] != "sample" or site["is_observed"]:
            raise ValueError(f"The model has no latent site {name!r}. Check the block's sites.")
        if site["fn"].support.is_discrete:
            raise ValueError(f"Site {name!r} is discrete. Update it with a Gibbs block.")


def _affected(model: Model, names: Collection[str], latent: Sites, data: Data) -> list[str]:
    """The sites whose density or, if deterministic, whose value depends on `names`."""

    def terms(**values: Array) -> dict[str, Array]:
        return {
            name: site_log_prob(site) if site["type"] == "sample" else site["value"]
            for name, site in run_model(model, latent | values, data).items()
            if site["type"] in ("sample", "deterministic")
        }

    sources = eval_provenance(terms, **{name: latent[name] for name in names})
    return [name for name, dependencies in sources.items() if dependencies or name in names]
