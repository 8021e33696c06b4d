"""A real table to try the models on, and simulators from the papers."""

from importlib.resources import files

import numpy as np
import pandas as pd

__all__ = ["friedman", "nhefs"]


def nhefs() -> pd.DataFrame:
    """Weight change in kg from 1971 to 1982 (`wt82_71`) and quitting smoking (`qsmk`).

    1,566 people of the US NHANES I follow-up study, as prepared by Hernán and Robins.
    """
    with (files("bayesnp") / "data" / "nhefs.csv").open() as file:
        return pd.read_csv(file)


def friedman(num_rows: int, num_columns: int = 10, *, seed: int = 0) -> pd.DataFrame:
    """Uniform `x1`, `x2`, …, Friedman's function `f` of the first five, and `y` = f + N(0, 1)."""
    rng = np.random.default_rng(seed)
    x = rng.random((num_rows, num_columns)).T
    f = 10 * np.sin(np.pi * x[0] * x[1]) + 20 * (x[2] - 0.5) ** 2 + 10 * x[3] + 5 * x[4]
    return _table(x).assign(y=f + rng.normal(size=num_rows), f=f)


def _table(x: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(x.T, columns=[f"x{j + 1}" for j in range(len(x))])
