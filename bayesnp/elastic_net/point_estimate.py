"""The elastic net's sparse estimate: the loop of Monte Carlo EM, and its result."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any, Self

import jax
import numpy as np
import pandas as pd
from scipy import special

from bayesnp.driver.chains import STAGE, Chains
from bayesnp.elastic_net.data import LinearTraining
from bayesnp.errors import ConvergenceWarning, InputError, warn
from bayesnp.kernels.block import Data, Sites
from bayesnp.models.elastic_net import elastic_net, em
from bayesnp.runtime.jax_settings import own_jax_settings
from bayesnp.runtime.jit import QUICK_CODEGEN, Jit
from bayesnp.runtime.keys import as_key, key_data
from bayesnp.saving import records, storage
from bayesnp.saving.atomic import PathLike

ESTIMATE = "elastic-net-estimate"
FIRST_DRAWS, MOST_DRAWS = 100, 2000
_FLOOR = 0.001  # δ₁ of both stopping rules


@dataclass(frozen=True, eq=False, repr=False)
class PointEstimate:
    """A sparse estimate of the multiple elastic net, from `MultipleElasticNet.fit_map`.

    Attributes
    ----------
    converged : bool
        Whether EM met its tolerance.
    history : pandas.DataFrame
        For each iteration, its number of `draws`, and the `relative` and `standardized` change of
        the parameters.
    """

    converged: bool
    history: pd.DataFrame
    _training: LinearTraining
    _coefficients: np.ndarray
    _intercept: np.ndarray

    def coefficients(self) -> pd.Series:
        """Give each term's coefficient, in the units of the data.

        Returns
        -------
        pandas.Series
            The estimates. One is exactly 0 if the null cluster is its most probable cluster.
        """
        values = self._training.to_user(self._coefficients).ravel()
        return pd.Series(values, self._training.terms, name="estimate")

    @property
    def intercept(self) -> float | pd.Series:
        """The intercept or, with tasks, a Series of each task's intercept."""
        values = self._training.intercepts(self._coefficients, self._intercept)
        tasks = self._training.tasks
        return pd.Series(values, tasks.index) if tasks else values.item()

    def predict(self, X: Any, *, task: Any = None) -> np.ndarray:
        """Give the mean of the outcome or, for a binary one, the more probable class.

        Parameters
        ----------
        X : DataFrame or array-like
            The predictors of the rows to predict, with the columns of the training table.
        task : label or array-like, optional
            Each row's task, or one label for all. It is needed if the fit had tasks.

        Returns
        -------
        numpy.ndarray
            One number or label for each row.
        """
        scores, classes = self._scores(X, task), self._training.outcome.classes
        return np.array(classes)[(scores > 0).astype(int)] if classes else scores

    def predict_proba(self, X: Any, *, task: Any = None) -> np.ndarray:
        """Give the probability of each class of a binary outcome.

        Parameters
        ----------
        X : DataFrame or array-like
            The predictors of the rows to predict, with the columns of the training table.
        task : label or array-like, optional
            Each row's task, or one label for all. It is needed if the fit had tasks.

        Returns
        -------
        numpy.ndarray
            An array of shape (rows, 2), with the classes in sorted order.
        """
        if not self._training.outcome.classes:
            raise InputError('Only a fit with family="binomial" has probabilities. Use predict.')
        return special.expit(np.outer(self._scores(X, task), [-1, 1]))

    def save(self, path: PathLike) -> None:
        """Write the estimate to one netCDF file, which `bayesnp.load` opens.

        If writing fails, any file that was at the path is left as it was.

        Parameters
        ----------
        path : str or path-like
            The file to write. The usual suffix is ``.nc``.
        """
        history = {name: column.to_numpy() for name, column in self.history.items()}
        storage.write(path, {}, vars(self) | {"model": ESTIMATE, "history": history})

    @classmethod
    def _restored(cls, saved: Mapping[str, Any]) -> Self:
        training = records.build(LinearTraining, saved["_training"])
        history, values = (
            pd.DataFrame(saved["history"]),
            (saved["_coefficients"], saved["_intercept"]),
        )
        return cls(saved["converged"], history, training, *values)

    def _scores(self, X: Any, task: Any) -> np.ndarray:
        rows = self._training.new_rows(X, task)[1:]
        return self._training.scores(self._coefficients, self._intercept, *rows)

    def __repr__(self) -> str:
        values = self.coefficients()
        state = "converged" if self.converged else "stopped"
        return (
            f"Sparse estimate for {self._training.outcome.name}: {np.count_nonzero(values)} of "
            f"{len(values)} coefficients are not 0; {state} after {len(self.history)} iterations"
        )


@cache
def _steps() -> list[Any]:
    steps = em.expect, em.maximize
    return [Jit(step, options=QUICK_CODEGEN) for step in steps]


def estimate(
    training: LinearTraining, data: Data, start: Chains, max_iterations: int, tolerance: float
) -> PointEstimate:
    """Run Monte Carlo EM from the last state of the Gibbs sampler's chain `start`."""
    sites = {k[6:]: v[0] for k, v in start.state.items() if k.startswith("sites.")}
    sites.pop("least_spread", None)  # it serves intervals, and a mode has none
    expect, maximize = _steps()
    with own_jax_settings(double=True):
        data = jax.device_put(data)
        means, spreads = map(
            np.asarray, (elastic_net.means_at(sites), elastic_net.spreads_at(sites))
        )
        sites |= maximize(means[sites["labels"]], spreads[sites["labels"]], sites, data)
        draws, converged = FIRST_DRAWS, False
        history: list[tuple[int, float, float]] = []
        while not converged and len(history) < max_iterations:
            key = as_key(key_data(start.run.seed, STAGE, len(history)))
            old, expectation = jax.device_get(expect(key, sites, data, draws // em.BATCH))
            prior = expectation.linear_term / expectation.precision, 1 / expectation.precision
            sites = old | jax.device_get(maximize(*prior, old, data))
            relative, standardized = _changes(old, sites, expectation.precision, training)
            history.append((draws, relative, standardized))
            converged = max(relative, standardized) < tolerance
            # The batches' error misses slow changes of the labels, which show as EM steps that fail
            # to shrink.
            stalled = len(history) > 1 and standardized > history[-2][2]
            if stalled or _is_swamped(old, sites, expectation, data):
                draws = min(draws + draws // 3, MOST_DRAWS)
        kept = expectation.shares.argmax(1) > 0
        final = jax.device_get(maximize(kept * prior[0], kept * prior[1], sites, data))
    if not converged:
        warn(
            f"The EM estimate still changes after {max_iterations} iterations. Raise "
            "max_iterations or tolerance, or use fit.",
            ConvergenceWarning,
        )
    table = pd.DataFrame(history, columns=["draws", "relative", "standardized"])
    return PointEstimate(
        bool(converged), table, training, final["coefficients"], final["intercept"]
    )


def _changes(
    old: Sites, new: Sites, precision: np.ndarray, training: LinearTraining
) -> list[float]:
    """The relative and standardised changes of Yang's equations 2.12 and 2.13.

    The variances are those of the complete data, which makes the rule stricter.
    """
    rows = np.bincount(training.codes)[:, None]
    before, after = (np.column_stack([s["coefficients"], 1 / s["sharpness"]]) for s in (old, new))
    noise = after[:, -1:]
    variance = noise * np.column_stack([1 / (rows + precision), 2 * noise / rows])
    return [
        (abs(after - before) / unit).max()
        for unit in (abs(before) + _FLOOR, np.sqrt(variance + _FLOOR))
    ]


def _is_swamped(old: Sites, new: Sites, expectation: em.Expectation, data: Data) -> bool:
    """Whether Monte Carlo error swamps the EM step, by Booth and Hobert's rule.

    It does if the old value lies in the 75% confidence ellipsoid of the new. The gradient's
    variance is taken as diagonal, since there may be fewer draws than predictors.
    """
    X = np.asarray(data["X"])
    error = np.asarray(expectation.error)
    step = new["coefficients"] - old["coefficients"]
    weight = 0.25 if data["prior"].noise is None else 1.0
    slope = expectation.precision * step + weight * (X @ (X.mT @ step[..., None]))[..., 0]
    noisy = error > 0
    distance = np.sum(slope[noisy] ** 2 / error[noisy])
    return bool(noisy.any() and distance < special.chdtri(noisy.sum(), 0.25))
