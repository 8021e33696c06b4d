"""Which sites a prediction from a user's model keeps, and which it draws afresh."""

import inspect
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from numpyro.ops.provenance import eval_provenance

from bayesnp.custom.bound import Bound, is_latent, is_outcome, plain_function
from bayesnp.custom.planning import Plan
from bayesnp.inputs.tables import as_table
from bayesnp.kernels.target import run_model, site_log_prob


def final_outcomes(plan: Plan) -> tuple[str, ...]:
    """The observed sites on which the distribution of no other site depends."""

    def densities(key: Any, **observed: Any) -> dict[str, Any]:
        sites = plan.bound.trial(key, plan.data)
        trace = run_model(plan.bound, sites, {"y": {k: observed[f"_{k}"] for k in outcomes}})
        names = (name for name, site in trace.items() if is_latent(site) or is_outcome(site))
        return {name: site_log_prob(trace[name]) for name in names}

    outcomes = plan.bound.outcomes
    given = {f"_{name}": value for name, value in plan.data["y"].items()}
    dependencies = eval_provenance(densities, key=jax.random.key(0), **given)
    return tuple(
        name
        for name in outcomes
        if not any(f"_{name}" in dependencies[k] for k in dependencies if k != name)
    )


def sites_of_other_rows(plan: Plan, new: Bound) -> set[str]:
    """The latent sites with a value for each training row. Empty if `new` has those same rows."""
    sizes = {len(y) for y in plan.data["y"].values() if np.ndim(y)}
    if _has_same_rows(plan.bound, new, sizes):
        return set()
    trace = plan.bound.survey(plan.schemes, plan.data["y"])
    shapes = {name: site["like"].shape for name, site in trace.items() if is_latent(site)}
    by_row = {name for name, shape in shapes.items() if sizes.intersection(shape)}
    # A site may have that size by coincidence. If so, it keeps its shape when the model gets
    # another row.
    if by_row and (longer := _shapes_with_another_row(plan, sizes)):
        return {name for name in by_row if longer.get(name) != shapes[name]}
    return by_row


def _shapes_with_another_row(plan: Plan, sizes: set[int]) -> dict[str, tuple[int, ...]]:
    """The latent sites' shapes with one more row of data, or {} if they cannot be determined."""

    def longer(value: Any) -> Any:
        if isinstance(value, int | np.integer):
            return value + (value in sizes)
        if not _has_rows(value, sizes):
            return value
        rows = np.append(np.arange(len(value)), 0)
        if hasattr(value, "columns"):
            return as_table(value).frame.iloc[rows].reset_index(drop=True)
        return np.asarray(value)[rows]

    bound = plan.bound
    args, kwargs = tuple(map(longer, bound.args)), {k: longer(v) for k, v in bound.kwargs.items()}
    try:
        trace = replace(bound, args=args, kwargs=kwargs).survey(plan.schemes)
    except Exception:  # the user's code may refuse these arguments in any way
        return {}
    shapes = {name: site["like"].shape for name, site in trace.items() if is_latent(site)}
    grew = any(shapes.get(name) != np.shape(y) for name, y in plan.data["y"].items())
    return shapes if grew else {}


def _has_same_rows(old: Bound, new: Bound, sizes: set[int]) -> bool:
    signature = inspect.signature(plain_function(old.model))
    before, after = (
        signature.bind_partial(*bound.args, **bound.kwargs).arguments for bound in (old, new)
    )
    given = {name: value for name, value in after.items() if value is not None}
    return any(_has_rows(value, sizes) for value in given.values()) and all(
        _equal(value, before.get(name)) for name, value in given.items()
    )


def _has_rows(value: Any, sizes: set[int]) -> bool:
    is_array = isinstance(value, list) or len(getattr(value, "shape", ())) > 0
    return is_array and len(value) in sizes


def _equal(one: Any, other: Any) -> bool:
    if one is other:
        return True
    if isinstance(one, dict | tuple) or np.shape(one) != np.shape(other):
        return False
    return bool(np.array_equal(np.asarray(one).astype(str), np.asarray(other).astype(str)))
