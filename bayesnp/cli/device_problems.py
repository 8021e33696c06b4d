"""A small simulated problem for each estimator, on which two devices or two releases compare."""

import inspect
from typing import Any

import numpy as np
import pandas as pd

MAIN_METHODS = {
    "bart": "predict",
    "binary-bart": "predict_proba",
    "multinomial-bart": "predict_proba",
    "ordinal-bart": "predict_proba",
    "count-bart": "predict",
    "survival-bart": "survival",
    "mean-variance-tree": "predict",
    "dp-mixture": "density",
    "density-regression": "quantile",
    "probit-stick-regression": "quantile",
    "ordered-dp-mixture": "shifts",
    "polya-tree": "density",
    "indian-buffet": "features",
    "hierarchical-dp-mixture": "density",
    "nested-dp-mixture": "group_partition",
    "distance-crp-mixture": "partition",
    "quantile-effects": "effects",
    "causal-bart": "average_effect",
    "scale-usage": "means",
    "multiple-elastic-net": "predict",
    "ordered-classes": "ranking",
    "co-clustering": "predict",
}
"""The method of each model's result that a user would call first."""


def arguments(name: str, estimator: Any, num_rows: int) -> dict[str, Any]:
    """Simulate the arguments that the estimator's `fit` requires."""
    rng, row = np.random.default_rng(0), np.arange(num_rows)
    X = pd.DataFrame(rng.random((num_rows, 5)), columns=[f"x{k}" for k in range(1, 6)])
    group, treated = row % 4, rng.random(num_rows) < 0.3 + 0.4 * X["x2"]
    score = 2 * (X["x1"] > 0.5) + X["x2"] + 0.5 * treated + 0.3 * group
    y = (score + rng.normal(size=num_rows)).rename("y")
    points = pd.DataFrame(rng.normal(size=(num_rows, 2)), columns=["z1", "z2"])
    answers = y.to_numpy()[:, None] / 2 + rng.normal(2, 1, (num_rows, 5))
    outcomes = {
        "binary-bart": y > y.median(),
        "multinomial-bart": pd.qcut(y, 3, ["a", "b", "c"]).astype(str),
        "ordinal-bart": pd.qcut(y, 3, ["low", "middle", "high"]),
        "count-bart": pd.Series(rng.poisson(np.exp(y / 2)), name="y"),
        "survival-bart": np.exp(y / 2),
    }
    by_role = {
        "X": X,
        "y": outcomes.get(name, y),
        "Y": y.to_frame(),
        "Z": points.add(4 * (row >= num_rows / 2), axis=0),
        "ratings": pd.DataFrame(answers.round().clip(1, 5)).add_prefix("q"),
        "event": rng.random(num_rows) < 0.75,
        "treatment": treated.rename("treated"),
        "group": pd.Series(group, name="group"),
        "positions": pd.Series(1.0 * row, name="day"),
        "factors": pd.DataFrame({"ward": group, "shift": row % 3}),
    }
    return {role: by_role[role] for role in _required(estimator.fit)}


def main_answer(name: str, fit: Any, given: dict[str, Any]) -> Any:
    """Call the result's main method, at the first twenty of the `given` rows if it takes rows."""
    method = getattr(fit, MAIN_METHODS[name])
    rows: dict[str, Any] = given | {"points": given.get("Z", given.get("y"))}
    roles = ["X"] if name == "survival-bart" else _required(method)
    return method(**{role: rows[role][:20] for role in roles})


def _required(function: Any) -> list[str]:
    parameters = inspect.signature(function).parameters.values()
    return [parameter.name for parameter in parameters if parameter.default is parameter.empty]
