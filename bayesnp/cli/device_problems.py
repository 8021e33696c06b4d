"""A small simulated problem for each estimator, on which two devices or two releases compare."""

import inspect
from typing import Any

import numpy as np
import pandas as pd

from bayesnp.inputs import roles


def arguments(estimator: Any, num_rows: int) -> dict[str, Any]:
    """Simulate the arguments that the estimator's `fit` requires."""
    rng, row = np.random.default_rng(0), np.arange(num_rows)
    X = pd.DataFrame(rng.random((num_rows, 5)), columns=[f"x{k}" for k in range(1, 6)])
    group, treated = row % 4, rng.random(num_rows) < 0.3 + 0.4 * X["x2"]
    score = 2 * (X["x1"] > 0.5) + X["x2"] + 0.5 * treated + 0.3 * group
    y = (score + rng.normal(size=num_rows)).rename("y")
    points = pd.DataFrame(rng.normal(size=(num_rows, 2)), columns=["z1", "z2"])
    answers = y.to_numpy()[:, None] / 2 + rng.normal(2, 1, (num_rows, 5))
    outcomes = {
        roles.Binary: y > y.median(),
        roles.Categorical: pd.qcut(y, 3, ["a", "b", "c"]).astype(str),
        roles.Ordinal: pd.qcut(y, 3, ["low", "middle", "high"]),
        roles.Counts: pd.Series(rng.poisson(np.exp(y / 2)), name="y"),
        roles.Times: np.exp(y / 2),
    }
    by_role = {
        "X": X,
        "y": outcomes.get(roles.role_of(estimator, "y"), y),
        "Y": y.to_frame(),
        "Z": points.add(4 * (row >= num_rows / 2), axis=0),
        "ratings": pd.DataFrame(answers.round().clip(1, 5)).add_prefix("q"),
        "event": rng.random(num_rows) < 0.75,
        "treatment": treated.rename("treated"),
        "group": pd.Series(group, name="group"),
        "positions": pd.Series(1.0 * row, name="day"),
        "factors": pd.DataFrame({"ward": group, "shift": row % 3}),
    }
    return {role: by_role[role] for role in roles.required(estimator.fit)}


def known_propensity(estimator: Any) -> dict[str, float]:
    """A fixed propensity if `fit` takes one, so that only the outcome's model is sampled."""
    takes_one = "propensity" in inspect.signature(estimator.fit).parameters
    return {"propensity": 0.5} if takes_one else {}
